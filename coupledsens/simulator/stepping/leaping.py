"""The tau-leap levels of multilevel Monte Carlo (Anderson and Higham, 2012).

A tau-leap path holds its propensities for a step, and moves its continuous variables by Heun's method at
fixed counts. Counts below 0 are read as 0. None of this biases the result: each such path enters two
levels, with opposite signs.
"""

from __future__ import annotations

from typing import NamedTuple

from ...compiler.kernel import Kernel, compiled
from ..batch import Batch, add_change, carry_on
from ..engine import Engine
from ..observer import begin_replicate, end_replicate
from ..problem import Problem
from ..streams import Words, new_streams, poisson
from .grid import Stepper, begin_step, end_step, evaluate, grid_time, stepper_of

REFINEMENT = 4  # steps of a level in one step of the level below


class Level(NamedTuple):
    """One path; or a fine and a coarse one under the split coupling."""

    stepper: Stepper
    refined: int  # fine steps in a step of the stepper's grid
    streams: Words


class Leaping(Engine):
    name = "tau leap"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system = problem.system
        self.iteration_cost = 1.0 + 2.0 * len(system.derivatives) + 0.8 * problem.paths * len(system.reactions)

    def simulate(self, batch: Batch) -> float:
        problem, streams = self.problem, new_streams(2 * len(self.problem.system.reactions))
        return _simulate(Level(stepper_of(problem, batch), REFINEMENT**problem.numerics.refinements, streams))


@compiled
def begin_leap(stepper: Stepper, row: int, path: int, epoch: int, t: float, end: float) -> None:
    """Fix the step's propensities, and move the continuous variables to its end."""
    begin_step(stepper, row, path)
    for i in range(stepper.continuous, stepper.trial.shape[1]):
        stepper.trial[path, i] = max(stepper.trial[path, i], 0.0)
    evaluate(stepper, 0, path, epoch, t)
    for k in range(stepper.propensity.shape[2]):
        if not 0.0 < stepper.propensity[0, path, k] < 1e300:
            stepper.propensity[0, path, k] = 0.0
    if stepper.flow.shape[2]:
        for i in range(stepper.continuous):
            stepper.trial[path, i] += (end - t) * stepper.flow[0, path, i]
        evaluate(stepper, 1, path, epoch, end)
        for i in range(stepper.continuous):
            stepper.batch.state[row + path, i] += (
                0.5 * (end - t) * (stepper.flow[0, path, i] + stepper.flow[1, path, i])
            )


@Kernel
def _simulate(model: Level) -> None:
    stepper, batch = model.stepper, model.stepper.batch
    for replicate in range(batch.replicates):
        row = begin_replicate(batch, replicate, model.streams)
        for epoch in range(len(batch.schedule.ends)):
            for step in range(stepper.steps[epoch] * model.refined):
                if not _step(model, row, epoch, step):
                    return
        if not end_replicate(batch, replicate):
            return


@compiled
def _step(model: Level, row: int, epoch: int, step: int) -> bool:
    stepper, batch, paired = model.stepper, model.stepper.batch, model.stepper.batch.paths == 2
    steps, change = stepper.steps[epoch] * model.refined, stepper.stoichiometry
    t, end = grid_time(batch, epoch, step, steps), grid_time(batch, epoch, step + 1, steps)
    coarse_start = grid_time(batch, epoch, step // REFINEMENT, max(steps // REFINEMENT, 1))
    coarse_end = grid_time(batch, epoch, step // REFINEMENT + 1, max(steps // REFINEMENT, 1))
    begin_leap(stepper, row, 0, epoch, t, end)
    if paired and step % REFINEMENT == 0:
        begin_leap(stepper, row, 1, epoch, coarse_start, coarse_end)
    for k in range(len(change.variable)):
        fine, coarse = stepper.propensity[0, 0, k], stepper.propensity[0, batch.paths - 1, k]
        shared = poisson(model.streams, k, min(fine, coarse) * (end - t))
        extra = poisson(model.streams, len(change.variable) + k, abs(fine - coarse) * (end - t))
        add_change(batch.state[row], change, change.variable.shape[1], k, shared + extra * (fine > coarse))
        if paired:
            add_change(batch.state[row + 1], change, change.variable.shape[1], k, shared + extra * (coarse > fine))
    if paired and (step + 1) % REFINEMENT == 0 and not end_step(stepper, row, 1, epoch, coarse_start, coarse_end):
        return False
    return end_step(stepper, row, 0, epoch, t, end) and carry_on(batch, row, t)
