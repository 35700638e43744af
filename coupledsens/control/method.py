"""Exact paths if they can finish in time, and time steps if not.

Forecasts are in work on one core, not in measured seconds, so that a seed makes one choice on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, TooManyJumps
from ..model.evaluate import tabulate
from ..model.initial import initial_law
from ..model.system import own_reactions
from ..replicates.experiment import Experiment
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from .forecast import duration
from .loop import Inquiry, rounds
from .questions import Question

SECONDS_PER_WORK = 1e-7  # a fast core takes half of this, and a slow one half as much again
DEFAULT_LIMIT = 60.0  # seconds
USUAL_NEED = 3.0  # times the fewest replicates: a precision seldom costs less
CLEARLY_CHEAPER = 2.0  # time steps must save this factor to be worth their error
SHORT_PATH = 100_000  # jumps, which take a few milliseconds


class Cost(NamedTuple):
    seconds: float
    is_least: bool  # it may be much more
    of_a_replicate: float  # work


def choose_method(runner: Runner, exact: Inquiry, stepped: Callable[[], Inquiry]) -> tuple[bool, str]:
    """Whether to take time steps, and why. `stepped` gives the same inquiry with its first time step."""
    limit = exact.goal.time_limit or DEFAULT_LIMIT
    try:
        cost = _exact_cost(runner, exact, stepped, limit)
        inquiry = stepped() if cost.seconds > limit else None
    except InputError as error:
        return False, f"time steps cannot run: {error}"
    reason = f"exact paths would take {'at least' if cost.is_least else 'about'} {duration(cost.seconds)} on one core"
    if inquiry is None:
        return False, f"{reason}, within the limit of {duration(limit)}"
    reason += f", more than the limit of {duration(limit)}"
    steps, t_end = inquiry.questions[0].time_steps, inquiry.questions[0].experiment.numerics.t_end
    assert steps is not None
    if steps.is_ours and (unresolved := steps.unresolved(steps.first)):
        return False, f"no affordable time step would do: {unresolved}"
    is_cheaper = CLEARLY_CHEAPER * _work_per_turn(inquiry) * t_end / steps.first < cost.of_a_replicate
    if is_cheaper and exact.goal.precision and not cost.is_least:  # a fine precision may call for far shorter steps
        is_cheaper = CLEARLY_CHEAPER * _from_first_rounds(runner, inquiry, limit).seconds < cost.seconds
    if not is_cheaper:
        return False, f"time steps would save little, though {reason}"
    return True, reason


def _exact_cost(runner: Runner, inquiry: Inquiry, stepped: Callable[[], Inquiry], limit: float) -> Cost:
    """From the work of one replicate; and with a precision, unless that rules it out, from the run's first rounds."""
    goal, first = inquiry.goal, inquiry.questions[0]
    work = _work_if_short(runner, first)
    if work is None:
        steps = stepped().questions[0].time_steps
        work = _work_per_turn(inquiry) * (steps.jumps if steps else math.inf)
    seconds = SECONDS_PER_WORK * work * len(inquiry.questions) * (goal.replicates or USUAL_NEED * first.fewest)
    if goal.precision and seconds <= limit:
        return _from_first_rounds(runner, inquiry, limit)
    return Cost(seconds, bool(goal.precision), work)


def _work_if_short(runner: Runner, question: Question) -> float | None:
    """Of a replicate, by running the first ones. None if paths are long, and better judged from a stepped scout."""
    experiment = question.experiment
    if _jumps_at_first(experiment) > SHORT_PATH:
        return None
    short = experiment.with_numerics(max_jumps=min(SHORT_PATH, experiment.numerics.max_jumps))
    job = replace(question, experiment=short).main_job(question.start)
    try:
        return float(runner.collect(job, job.full_batch, question.label)["work"].mean()) * question.breadth
    except TooManyJumps:
        return None


def _from_first_rounds(runner: Runner, inquiry: Inquiry, limit: float) -> Cost:
    """Until each question knows its need, or the work so far is too much already. The run itself reuses them."""
    for searches in rounds(runner, inquiry):
        if not all(search.trials for search in searches):
            continue
        spent = SECONDS_PER_WORK * sum(trial.count * trial.work for search in searches for trial in search.trials)
        left = SECONDS_PER_WORK * sum(
            search.choice.work * np.fmax(search.choice.shortfall, 1.0) ** 2 for search in searches
        )
        is_settled = all(search.count and not search.race and search.choice.shortfall >= 1 for search in searches)
        if is_settled or (USUAL_NEED * spent > limit and not math.isnan(left)):
            break
    return Cost(spent + left, not is_settled, float(np.mean([search.trials[-1].work for search in searches])))


def _work_per_turn(inquiry: Inquiry) -> float:
    """Of one replicate, for each jump or time step of one path."""
    question = inquiry.questions[0]
    job = question.main_job(question.start)
    each = sum(part.engine.iteration_cost for part in parts_of(job)) * (job.draws.trials if job.draws else 1)
    return each * question.breadth


def _jumps_at_first(experiment: Experiment) -> float:
    """Of a path whose channels kept their first propensities. Reactions may burn out, so they are left to a trial."""
    system, parameters = experiment.system, experiment.model.parameters
    start = dict(zip(system.variables, initial_law(system, parameters).mean, strict=True))
    transitions = [reaction.propensity for reaction in system.reactions[len(own_reactions(system)) :]]
    rates = tabulate(transitions, system.complete(parameters) | start | {"t": 0.0})
    return float(np.nansum(rates)) * experiment.numerics.t_end
