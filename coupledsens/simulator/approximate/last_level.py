"""The last level of multilevel Monte Carlo: an exact path, split-coupled to the finest tau-leap path."""

from __future__ import annotations

from ...compiler.jit import Kernel
from ...compiler.pointers import by_reference
from .. import general
from ..general import advance, start
from ..integrator import Group, group_of
from ..observer import end_replicate
from ..problem import Engine, Problem
from .leaping import REFINEMENT, begin_leap
from .stepping import Stepper, end_step, grid_time, stepper_of

_LEAPING = 1  # the path


def prepare(problem: Problem) -> Engine:
    refined = REFINEMENT**problem.numerics.refinements
    return Engine(
        "exact and tau leap",
        lambda run: _simulate(group_of(problem, run, moving=1), stepper_of(problem, run), refined),
        general.iteration_cost(problem),
    )


@Kernel
def _simulate(exact: Group, leaping: Stepper, refined: int) -> None:
    group, stepper = by_reference(exact), by_reference(leaping)
    run = group.run
    for replicate in range(run.replicates):
        start(group, replicate)
        row = group.now[0].row
        for epoch in range(len(run.ends)):
            steps = stepper.steps[epoch] * refined
            if steps == 0 and not advance(group, epoch, run.ends[epoch]):  # an instant, for events
                return
            for step in range(steps):
                t, end = grid_time(run, epoch, step, steps), grid_time(run, epoch, step + 1, steps)
                begin_leap(stepper, row, _LEAPING, epoch, t, end)
                for k in range(group.held.shape[1]):
                    group.held[_LEAPING, k] = stepper.propensity[0, _LEAPING, k]
                if not (advance(group, epoch, end) and end_step(stepper, row, _LEAPING, epoch, t, end)):
                    return
        if not end_replicate(run, replicate):
            return
