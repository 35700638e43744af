"""A membrane between jumps, where its voltage relaxes exponentially, and at them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.jit import compiled, inlined
from ...compiler.pointers import at, call
from ...model.evaluate import Floats
from ..controls import controlled
from ..observer import record_spike, sample_due, spikes_between, take_sample
from ..run import Run
from .membrane import Membrane


class Cell(NamedTuple):
    """A membrane with the changing state of its paths. Slot 0 is the voltage."""

    run: Run
    membrane: Membrane
    slots: Floats
    sums: Floats
    values: Floats  # of the averaged expressions


def cell_of(membrane: Membrane, run: Run) -> Cell:
    paths, (sums, slots) = len(membrane.paths), membrane.sum_matrix.shape[2:]
    return Cell(run, membrane, np.zeros((paths, slots)), np.zeros((paths, sums)), np.zeros(run.integrals.shape[2]))


@compiled
def load(cell: Cell, row: int) -> None:
    membrane = cell.membrane
    for path in range(len(cell.slots)):
        for slot in range(cell.slots.shape[1]):
            cell.slots[path, slot] = membrane.slot_offset[path, slot]
            for i in range(membrane.slot_matrix.shape[1]):
                cell.slots[path, slot] += membrane.slot_matrix[slot, i] * cell.run.state[row + path, i]


@inlined
def store(cell: Cell, row: int, path: int) -> None:
    for i in range(cell.run.state.shape[1]):
        cell.run.state[row + path, i] = cell.slots[path, i]


@compiled
def resum(cell: Cell, epoch: int) -> None:
    """Jumps update the sums by differences; this clears the rounding that builds up."""
    for path in range(len(cell.slots)):
        for j in range(cell.sums.shape[1]):
            cell.sums[path, j] = 0.0
            for slot in range(1, cell.slots.shape[1]):
                cell.sums[path, j] += cell.membrane.sum_matrix[epoch, path, j, slot] * cell.slots[path, slot]


@inlined
def leak(cell: Cell, path: int) -> float:
    return cell.sums[path, len(cell.membrane.kinds) + 1]


@inlined
def velocity(cell: Cell, path: int, voltage: float) -> float:
    return cell.sums[path, len(cell.membrane.kinds)] - leak(cell, path) * voltage


@inlined
def voltage_after(cell: Cell, path: int, elapsed: float) -> float:
    """V + V' t (1 - exp(-x)) / x with x = leak * t. Below 1/4 the series is exact to rounding."""
    voltage, x = cell.slots[path, 0], leak(cell, path) * elapsed
    if x < 0.25:
        x2 = x * x
        x4 = x2 * x2
        head = (1.0 - x * (1 / 2)) + x2 * (1 / 6 - x * (1 / 24))
        middle = (1 / 120 - x * (1 / 720)) + x2 * (1 / 5040 - x * (1 / 40320))
        tail = (1 / 362880 - x * (1 / 3628800)) + x2 * (1 / 39916800)
        damping = head + x4 * middle + x4 * x4 * tail
    else:
        damping = (1.0 - math.exp(-x)) / x
    return voltage + velocity(cell, path, voltage) * elapsed * damping


@inlined
def cell_position(membrane: Membrane, voltage: float) -> float:
    return (voltage - membrane.lowest) * (1.0 / membrane.cell_width)


@inlined
def weight(cell: Cell, epoch: int, path: int, kind: int, member: int) -> float:
    """A member's propensity over its shape."""
    return cell.membrane.coefficient[epoch, path, kind, member] * cell.slots[path, cell.membrane.source[kind, member]]


@inlined
def relax(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float) -> None:
    run, before, after = cell.run, cell.slots[path, 0], voltage_after(cell, path, elapsed)
    if run.spike_variable == 0 and spikes_between(run, row + path, before, after):
        slowing = velocity(cell, path, before) / velocity(cell, path, run.threshold)
        delay = math.log(slowing) / leak(cell, path) if slowing >= 1.0 else elapsed
        record_spike(run, row + path, t + min(delay, elapsed))
    if len(cell.values) or sample_due(run, row + path, t + elapsed):
        _observe(cell, row, path, epoch, t, elapsed)
    cell.slots[path, 0] = after


@compiled
def _observe(cell: Cell, row: int, path: int, epoch: int, t: float, elapsed: float) -> None:
    run = cell.run
    store(cell, row, path)
    while sample_due(run, row + path, t + elapsed):
        sample = take_sample(run, row + path)
        run.samples[row + path, sample, 0] = voltage_after(cell, path, run.sample_times[sample] - t)
    if len(cell.values) and elapsed > 0.0:  # they are affine in V, so their means are their values at its mean
        mean_velocity = (voltage_after(cell, path, elapsed) - cell.slots[path, 0]) / elapsed
        run.state[row + path, 0] = (velocity(cell, path, 0.0) - mean_velocity) / leak(cell, path)
        values, constants = at(cell.values, 0), at(cell.membrane.constants, epoch, path)
        call(cell.membrane.averaged, t, at(run.state, row + path), constants, values, values)
        for i in range(len(cell.values)):
            run.integrals[row + path, run.phases[epoch], i] += elapsed * values[i]


@inlined
def jump(cell: Cell, row: int, path: int, epoch: int, k: int) -> None:
    membrane = cell.membrane
    for i in range(len(membrane.changed)):
        cell.slots[path, membrane.stoichiometry.index[k, i]] += membrane.stoichiometry.amount[k, i]
    for j in range(len(membrane.kinds) + 2):
        cell.sums[path, j] += membrane.sum_change[epoch, path, k, j]
    cell.run.tally[row + path].jumps += 1


@inlined
def compensate(cell: Cell, epoch: int, path: int, kind: int, exposure: float) -> None:
    """Book a kind's hazards for the control martingales; `exposure` is the integral of its shape."""
    if controlled(cell.run):
        for member in range(len(cell.membrane.members)):
            cell.run.pending[path, cell.membrane.reaction[kind, member]] -= exposure * weight(cell, epoch, path, kind, member)
