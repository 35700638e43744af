"""The last level of multilevel Monte Carlo: an exact path, split-coupled to the finest tau-leap path."""

from __future__ import annotations

from ...compiler.kernel import Kernel
from ..batch import Batch
from ..exact.general.engine import General, advance, start
from ..exact.general.group import Group, group_of
from ..observer import end_replicate
from .grid import Stepper, end_step, grid_time, stepper_of
from .leaping import REFINEMENT, begin_leap

_LEAPING = 1  # the path


class LastLevel(General):
    name = "exact and tau leap"

    def simulate(self, batch: Batch) -> float:
        problem, refined = self.problem, REFINEMENT**self.problem.numerics.refinements
        return _simulate(group_of(problem, batch, moving=1), stepper_of(problem, batch), refined)


@Kernel
def _simulate(group: Group, stepper: Stepper, refined: int) -> None:
    batch = group.batch
    for replicate in range(batch.replicates):
        start(group, replicate)
        row = group.now[0].row
        for epoch in range(len(batch.schedule.ends)):
            steps = stepper.steps[epoch] * refined
            if steps == 0 and not advance(group, epoch, batch.schedule.ends[epoch]):  # an instant, for events
                return
            for step in range(steps):
                t, end = grid_time(batch, epoch, step, steps), grid_time(batch, epoch, step + 1, steps)
                begin_leap(stepper, row, _LEAPING, epoch, t, end)
                for k in range(group.held.shape[1]):
                    group.held[_LEAPING, k] = stepper.propensity[0, _LEAPING, k]
                if not (advance(group, epoch, end) and end_step(stepper, row, _LEAPING, epoch, t, end)):
                    return
        if not end_replicate(batch, replicate):
            return
