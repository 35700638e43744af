"""A membrane between jumps, where its voltage relaxes exponentially, and at them."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...compiler.jit import compiled, inlined
from ...compiler.lanes import load, store
from ...compiler.memory import scratch
from ...compiler.pointers import at, call
from ...model.evaluate import Floats
from ..observer import record_spike, sample_due, spikes_between, take_sample
from ..run import Run, unsigned
from .membrane import DRIVE, LEAK, Membrane


class Cell(NamedTuple):
    """A membrane with the changing sums of its paths. The voltage is a path's variable 0."""

    run: Run
    membrane: Membrane
    sums: Floats
    values: Floats  # of the averaged expressions


def cell_of(membrane: Membrane, run: Run) -> Cell:
    values = scratch(run.integrals.shape[2])
    sums = scratch((len(membrane.paths), len(membrane.sums)))
    return Cell(run, membrane, sums, values)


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
def velocity(cell: Cell, path: int, voltage: float) -> float:
    sums = at(cell.sums, path)
    return sums[DRIVE] - sums[LEAK] * voltage


@inlined
def voltage_after(cell: Cell, path: int, voltage: float, elapsed: float) -> float:
    """V + V' t (1 - exp(-x)) / x with x = leak * t. Each series is exact to rounding in its range."""
    x = at(cell.sums, path)[LEAK] * elapsed
    x2 = x * x
    x4 = x2 * x2
    damping = (1.0 - x * (1 / 2)) + x2 * (1 / 6 - x * (1 / 24))
    middle = (1 / 120 - x * (1 / 720)) + x2 * (1 / 5040 - x * (1 / 40320))
    tail = (1 / 362880 - x * (1 / 3628800)) + x2 * (1 / 39916800 - x * (1 / 479001600))
    damping += x4 * middle + x4 * x4 * tail
    if x > 0.35:
        damping = (1.0 - math.exp(-x)) / x
    return voltage + velocity(cell, path, voltage) * elapsed * damping


@inlined
def cell_position(membrane: Membrane, voltage: float) -> float:
    return (voltage - membrane.lowest) * membrane.cells_per_unit


@inlined
def voltage_cell(cell: Cell, row: int) -> int:
    return unsigned(cell_position(cell.membrane, cell.run.state[row, 0]))


@inlined
def relax(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float) -> None:
    run, before = cell.run, cell.run.state[row + path, 0]
    after = voltage_after(cell, path, before, elapsed)
    crossed = (before < run.threshold) != (after < run.threshold), (before < run.rearm) != (after < run.rearm)
    if crossed[0] or crossed[1] or len(cell.values) or sample_due(run, row + path, t + elapsed):
        _observe(cell, row + path, path, epoch, t, elapsed, after)
    run.state[row + path, 0] = after


@compiled
def _observe(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float, after: float) -> None:
    run, before, leak = cell.run, cell.run.state[row, 0], cell.sums[path, LEAK]
    if run.spike_variable == 0 and spikes_between(run, row, before, after):
        slowing = velocity(cell, path, before) / velocity(cell, path, run.threshold)
        record_spike(run, row, t + (min(math.log(slowing) / leak, elapsed) if slowing >= 1.0 else elapsed))
    while sample_due(run, row, t + elapsed):
        sample = take_sample(run, row)
        run.samples[row, sample, 0] = voltage_after(cell, path, before, run.sample_times[sample] - t)
    if len(cell.values) and elapsed > 0.0:  # they are affine in V, so their means are their values at its mean
        run.state[row, 0] = (cell.sums[path, DRIVE] - (after - before) / elapsed) / leak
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
