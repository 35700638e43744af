"""Where the search for a derivative begins, and what a question needs before its first round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..couplers import Coupler
from ..estimators.goal import Goal
from ..estimators.stencils import Stencil
from ..model.roles import Point
from ..replicates.checkpoint import StoredJob
from ..replicates.experiment import Experiment
from ..replicates.runner import Runner
from .decision import Rung
from .loop import Inquiry
from .questions import FEWEST, FEWEST_IN_RANKING, Estimates
from .race import likeliest
from .resume import resumed
from .time_step import time_steps
from .training import fitted_controls

# A step that is narrower than it need be shows that cheaply, and is safer. Most rows of a ranking need no wider one.
FIRST_WIDTH, FIRST_WIDTH_IN_RANKING = -1, -3


def first_step_share(goal: Goal, order: int) -> float:
    """Of a parameter's scale. An extrapolated bias goes as step^4, so this goes as the precision's fourth root."""
    precision = goal.precision.value if goal.precision and goal.precision.relative else 0.02
    return min(0.16 * (precision / 0.01) ** 0.25, 0.3) / order**0.5


def derivative_question(
    experiment: Experiment,
    stencils: Sequence[Stencil],
    couplers: Sequence[Coupler],
    chooses_step: bool,
    points: Sequence[Point] = ({},),
    is_ranking: bool = False,
    extrapolates: bool = False,
) -> Estimates:
    if experiment.method.side_by_side:  # where sharing the noise costs nothing
        couplers = [coupler for coupler in couplers if coupler.common] or couplers
    question = Estimates(
        experiment,
        stencils,
        likeliest(couplers),
        points=points,
        chooses_step=chooses_step,
        rivals=couplers,
        start=Rung(0, extrapolates or chooses_step),
        fewest=FEWEST_IN_RANKING if is_ranking else FEWEST,
    )
    if not chooses_step:
        return replace(question, checks_bias=question.has_double())
    widths = range(FIRST_WIDTH_IN_RANKING if is_ranking else FIRST_WIDTH, 0)
    rungs = (Rung(width, own) for width in widths for own in ((False, True) if is_ranking else (True,)))
    return replace(question, start=next(filter(question.allows, rungs), question.start))


def with_time_steps(runner: Runner, inquiry: Inquiry, stored: float | None) -> Inquiry:
    """All of its questions are about the same points, and start from one time step."""
    first = inquiry.questions[0]
    if not first.experiment.method.fewest_steps:
        return inquiry
    found = time_steps(runner, first.experiment, first.places, bool(inquiry.goal.precision), stored)
    return inquiry._replace(questions=[replace(question, time_steps=found) for question in inquiry.questions])


def ready(runner: Runner, inquiry: Inquiry, stored: Sequence[StoredJob]) -> Inquiry:
    """With the control variates that were asked for, and taken up where an earlier release left off."""
    questions = list(inquiry.questions)
    if stored and (steps := questions[0].time_steps) and steps.rest:  # its batches had one step throughout
        questions = [replace(question, time_steps=replace(steps, rest=0.0)) for question in questions]
    if wanting := [
        i for i, question in enumerate(questions) if isinstance(question, Estimates) and question.needs_controls
    ]:
        controls = fitted_controls(runner, questions[0].experiment)
        for i in wanting:
            questions[i] = replace(questions[i], controls=controls)  # type: ignore[call-arg]
    return inquiry._replace(questions=[resumed(runner, question, stored) for question in questions])
