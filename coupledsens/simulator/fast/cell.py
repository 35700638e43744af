"""A membrane while its paths run: how they move on, what is observed on the way, and their jumps."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ...compiler.jit import compiled, inlined
from ...compiler.lanes import load, store
from ...compiler.memory import scratch
from ...compiler.pointers import at, call
from ...model.evaluate import Floats
from ..observer import record_spike, sample_due, spikes_between, take_sample
from ..run import Run, unsigned
from .membrane import Membrane


class Flow(Protocol):
    """How the voltage moves between jumps. It is monotone there. `voltage` is its value at `t`."""

    @staticmethod
    def plan(cell: Cell, row: int, epoch: int, t: float, end: float) -> float:
        """Until when, at most `end`, the other functions hold for all paths if none jumps."""

    @staticmethod
    def pace(cell: Cell, path: int, voltage: float) -> float:
        """A bound on the speed from now on, with the sign of the motion."""

    @staticmethod
    def after(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float: ...

    @staticmethod
    def mean(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float: ...

    @staticmethod
    def time_to_threshold(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float: ...


class Cell(NamedTuple):
    """A membrane with the changing sums of its paths. The voltage is a path's variable 0."""

    run: Run
    membrane: Membrane
    flow: Flow
    sums: Floats
    values: Floats  # of the averaged expressions


def cell_of(membrane: Membrane, flow: Flow, run: Run) -> Cell:
    values = scratch(run.integrals.shape[2])
    sums = scratch((len(membrane.paths), len(membrane.sums)))
    return Cell(run, membrane, flow, sums, values)


@compiled
def resum(cell: Cell, row: int, epoch: int) -> None:
    """Jumps update the sums by differences; this clears the rounding that builds up."""
    membrane = cell.membrane
    for path in range(len(cell.sums)):
        for j in range(cell.sums.shape[1]):
            cell.sums[path, j] = membrane.sum_offset[epoch, path, j]
            for i in range(1, cell.run.state.shape[1]):
                cell.sums[path, j] += membrane.sum_matrix[epoch, path, j, i] * cell.run.state[row + path, i]


@inlined
def cell_position(membrane: Membrane, voltage: float) -> float:
    return (voltage - membrane.lowest) * membrane.cells_per_unit


@inlined
def voltage_cell(cell: Cell, row: int) -> int:
    return unsigned(cell_position(cell.membrane, cell.run.state[row, 0]))


@inlined
def move(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float) -> None:
    run, before = cell.run, cell.run.state[row + path, 0]
    after = cell.flow.after(cell, path, before, t, elapsed)
    crossed = (before < run.threshold) != (after < run.threshold), (before < run.rearm) != (after < run.rearm)
    if crossed[0] or crossed[1] or len(cell.values) or sample_due(run, row + path, t + elapsed):
        _observe(cell, row + path, path, epoch, t, elapsed, after)
    run.state[row + path, 0] = after


@compiled
def _observe(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float, after: float) -> None:
    run, before = cell.run, cell.run.state[row, 0]
    if run.spike_variable == 0 and spikes_between(run, row, before, after):
        record_spike(run, row, t + cell.flow.time_to_threshold(cell, path, before, t, elapsed))
    while sample_due(run, row, t + elapsed):
        sample = take_sample(run, row)
        run.samples[row, sample, 0] = cell.flow.after(cell, path, before, t, run.sample_times[sample] - t)
    if len(cell.values) and elapsed > 0.0:  # they are affine in V, so their means are their values at its mean
        run.state[row, 0] = cell.flow.mean(cell, path, before, t, elapsed)
        values, constants = at(cell.values, 0), at(cell.membrane.constants, epoch, path)
        call(cell.membrane.averaged, t, at(run.state, row), constants, values, values)
        for i in range(len(cell.values)):
            run.integrals[row, run.phases[epoch], i] += elapsed * values[i]


@inlined
def jump(cell: Cell, row: int, path: int, epoch: int, k: int) -> None:
    membrane, sums, state = cell.membrane, at(cell.sums, path), at(cell.run.state, row + path)
    store(sums, load(sums, membrane.sums) + load(at(membrane.sum_change, epoch, path, k), membrane.sums))
    index, amount = at(membrane.stoichiometry.variable, k), at(membrane.stoichiometry.amount, k)
    for i in range(len(membrane.changed)):
        state[index[i]] += amount[i]
    cell.run.tally[row + path].jumps += 1
