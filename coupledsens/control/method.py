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

SECONDS_PER_WORK = 5e-8
DEFAULT_LIMIT = 60.0  # seconds
USUAL_NEED = 3.0  # times the fewest replicates: a precision seldom costs less
CLEARLY_CHEAPER = 2.0  # time steps must save this factor to be worth their error
_SETTING_UP = 10.0  # the work of starting a path


class Cost(NamedTuple):
    seconds: float
    is_least: bool  # it may be much more
    of_a_replicate: float  # work


def choose_method(runner: Runner, exact: Inquiry, stepped: Callable[[], Inquiry]) -> tuple[bool, str]:
    """Whether to take time steps, and why. `stepped` gives the same inquiry with its first time step."""
    limit = exact.goal.time_limit or DEFAULT_LIMIT
    cost = _exact_cost(runner, exact, limit)
    reason = f"exact paths would take {'at least' if cost.is_least else 'about'} {duration(cost.seconds)} on one core"
    if cost.seconds <= limit:
        return False, f"{reason}, within the limit of {duration(limit)}"
    reason += f", more than the limit of {duration(limit)}"
    try:
        inquiry = stepped()
    except InputError as error:
        return False, f"time steps cannot run: {error}"
    steps, t_end = inquiry.questions[0].time_steps, inquiry.questions[0].experiment.numerics.t_end
    assert steps is not None
    if steps.is_ours and (unresolved := steps.unresolved(steps.first)):
        return False, f"no affordable time step would do: {unresolved}"
    if CLEARLY_CHEAPER * _work_per_turn(inquiry) * t_end / steps.first > cost.of_a_replicate:
        return False, f"time steps would save little, though {reason}"
    return True, reason


def _exact_cost(runner: Runner, inquiry: Inquiry, limit: float) -> Cost:
    """From the propensities at the start; and unless those rule it out, from the run's own first rounds."""
    goal, first = inquiry.goal, inquiry.questions[0]
    replicates = len(inquiry.questions) * (goal.replicates or USUAL_NEED * first.fewest)
    seconds_per_jump = _work_per_turn(inquiry) * replicates * SECONDS_PER_WORK
    if (jumps := _jumps_at_first(first.experiment)) * seconds_per_jump > limit:
        return Cost(jumps * seconds_per_jump, bool(goal.precision), jumps * _work_per_turn(inquiry))
    most = max(int(min(2 * limit / seconds_per_jump, first.experiment.numerics.max_jumps)), 1000)
    bounded = first.experiment.with_numerics(max_jumps=most)
    trial = inquiry._replace(questions=[replace(question, experiment=bounded) for question in inquiry.questions])
    try:
        return _from_first_rounds(runner, trial, limit)
    except TooManyJumps:
        return Cost(most * seconds_per_jump, True, most * _work_per_turn(inquiry))


def _from_first_rounds(runner: Runner, inquiry: Inquiry, limit: float) -> Cost:
    """Until each question knows its need, or the work so far is too much already. The run itself reuses them."""
    if replicates := inquiry.goal.replicates:
        first = inquiry.questions[0]
        job = first.main_job(first.start)
        work = float(runner.collect(job, min(max(2, job.full_batch), replicates), first.label)["work"].mean())
        work *= _breadth(first)
        return Cost(SECONDS_PER_WORK * work * replicates * len(inquiry.questions), False, work)
    for searches in rounds(runner, inquiry):
        if not all(search.trials for search in searches):
            continue
        spent = SECONDS_PER_WORK * sum(trial.count * trial.work for search in searches for trial in search.trials)
        left = SECONDS_PER_WORK * sum(search.choice.work for search in searches)
        is_settled = all(search.count and not search.race and search.choice.shortfall >= 1 for search in searches)
        if is_settled or (USUAL_NEED * spent > limit and not math.isnan(left)):
            break
    return Cost(spent + left, not is_settled, float(np.mean([search.trials[-1].work for search in searches])))


def _work_per_turn(inquiry: Inquiry) -> float:
    """Of one replicate, for each jump or time step of one path."""
    question = inquiry.questions[0]
    job = question.main_job(question.start)
    each = sum(part.engine.iteration_cost for part in parts_of(job)) * (job.draws.trials if job.draws else 1)
    return each * _breadth(question)


def _breadth(question: Question) -> float:
    """The work of all its runs, over that of the main one."""
    runs = list(question.runs(question.start).values())
    return sum(run.share * run.job.length for run in runs) / runs[-1].job.length


def _jumps_at_first(experiment: Experiment) -> float:
    """Of a path whose channels kept their first propensities. Reactions may burn out, so they are left to a trial."""
    system, parameters = experiment.system, experiment.model.parameters
    values = system.complete(parameters) | dict(
        zip(system.variables, initial_law(system, parameters).mean, strict=True)
    )
    rates = tabulate(
        [reaction.propensity for reaction in system.reactions[len(own_reactions(system)) :]], values | {"t": 0.0}
    )
    return float(np.nansum(rates)) * experiment.numerics.t_end + _SETTING_UP
