"""Algorithms 1 and 2 for linear membranes, with true integrated hazards, as CRP and CRN need.

The voltage is known in closed form and each shape is a table of cubics, so the integral of a shape, its
exposure, is a short quadrature that all reactions of the kind share. The path is the one that the general
simulator gives from the same streams, to within the tolerance.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...compiler.jit import Kernel, inlined
from ...compiler.lanes import first_equal, greater, least, lesser, load, store, total
from ...compiler.memory import aligned, scratch
from ...compiler.pointers import at, by_reference
from ...model.evaluate import Floats
from ..controls import controlled, enter_cell
from ..observer import begin_replicate, end_replicate
from ..problem import Engine, Problem
from ..run import PATROL, Indices, Run, patrol, unsigned
from ..streams import Words, exponential, new_streams, uniform
from .cell import Cell, cell_of, cell_position, jump, move, resum
from .cubics import fit
from .membrane import LEAK, WEIGHTS, analyse
from .relaxation import Relaxation, velocity, voltage_after

Lanes = Any  # a number for each kind


class Tabulated(NamedTuple):
    cell: Cell
    one_clock: bool  # Algorithm 2
    cubics: Floats  # by table, voltage cell, power and kind
    steepness: float  # no shape changes e-fold in less than 1 / steepness of voltage
    longest: float  # a step, in e-folding times
    place: Indices  # each reaction's place in the tables by member and kind
    remaining: Floats  # Algorithm 2 uses the first entry
    propensity: Floats
    cumulative: Floats
    streams: Words


def _size(shapes: Floats) -> Floats:
    """A shape that reaches 0 gets no size, and so no fit: the kernel divides by it."""
    return (shapes[:, :1] + 1e-6 * np.median(shapes, axis=(0, 1))) * (shapes > 0).all()


def prepare(problem: Problem, one_clock: bool) -> Engine | None:
    analysis = analyse(problem, by_member=True) if problem.paths == 1 else None
    if analysis is None or analysis.curves:
        return None
    fitted = fit(analysis, analysis.shapes, analysis.edges, problem.numerics.tolerance, _size)
    if fitted is None:
        return None
    membrane, reactions, cubics = analysis.membrane, len(problem.system.reactions), aligned(fitted.coefficients)
    derivatives = {order: math.factorial(order) * abs(fitted.relative[:, :, order]).max() for order in (1, 2, 3)}
    steepness = max(value ** (1 / order) for order, value in derivatives.items()) / membrane.cell_width
    place = np.unique(membrane.reaction, return_index=True)[1].astype(np.uint32)
    # The quadrature's relative error is (step * rate of change)^6 / 604800; the factor 10 is a margin.
    longest = min(0.7, (604800 * problem.numerics.tolerance / 10) ** (1 / 6))

    def simulate(run: Run) -> float:
        remaining, propensity = (scratch(membrane.reaction.shape) for _ in range(2))
        streams = new_streams(2 if one_clock else reactions)
        spaces = remaining, propensity, scratch(reactions), streams
        cell = cell_of(membrane, Relaxation(), run)
        return _simulate(Tabulated(cell, one_clock, cubics, steepness, longest, place, *spaces))

    return Engine("tabulated", simulate, 2.1 + problem.control_cost)


@Kernel
def _simulate(bundle: Tabulated) -> None:
    model = by_reference(bundle)
    run = model.cell.run
    for replicate in range(run.replicates):
        row = begin_replicate(run, replicate, model.streams)
        if not _path(model, row) or not end_replicate(run, replicate):
            return


@inlined
def _path(model: Tabulated, row: int) -> bool:
    cell, run, remaining = model.cell, model.cell.run, at(model.remaining, 0)
    for place in range(model.remaining.size):
        remaining[place] = math.inf
    for clock in range(1 if model.one_clock else len(model.place)):
        remaining[model.place[clock]] = exponential(model.streams, clock)
    t, iterations = 0.0, 0
    for epoch in range(len(run.ends)):
        resum(cell, row, epoch)
        end = run.ends[epoch]
        while t < end:
            if controlled(run):
                enter_cell(run, row, 0, t)
            k, elapsed = _next_tick(model, epoch, run.state[row, 0], end - t)
            move(cell, row, 0, epoch, t, elapsed)
            t = end if elapsed >= end - t else t + elapsed
            if k >= 0:
                jump(cell, row, 0, epoch, unsigned(k))
                if controlled(run):
                    run.pending[0, k] += 1.0
            iterations += 1
            if iterations & (PATROL - 1) == 0:
                resum(cell, row, epoch)
                if not patrol(run, row, t):
                    return False
    run.status[0].work = iterations
    return True


@inlined
def _weights(cell: Cell, epoch: int, member: int) -> Lanes:
    """That member of each kind: its propensity over its shape."""
    kinds = cell.membrane.kinds
    counts = load(at(cell.sums, 0, WEIGHTS + (1 + member) * len(kinds)), kinds)
    return counts * load(at(cell.membrane.coefficient, epoch, 0, member), kinds)


@inlined
def _look_up(model: Tabulated, epoch: int, voltage: float) -> tuple[Lanes, Lanes]:
    """The shapes and their rates of change in time."""
    membrane = model.cell.membrane
    position = cell_position(membrane, voltage)
    table, index = membrane.table[epoch, 0], unsigned(position)
    x = position - np.floor(position)
    a, b = (
        load(at(model.cubics, table, index, 0), membrane.kinds),
        load(at(model.cubics, table, index, 1), membrane.kinds),
    )
    c, d = (
        load(at(model.cubics, table, index, 2), membrane.kinds),
        load(at(model.cubics, table, index, 3), membrane.kinds),
    )
    speed = velocity(model.cell, 0, voltage) * membrane.cells_per_unit
    return (a + b * x) + (c + d * x) * (x * x), (b + c * (2.0 * x) + d * (3.0 * x * x)) * speed


@inlined
def _next_tick(model: Tabulated, epoch: int, voltage: float, longest: float) -> tuple[int, float]:
    """Run the clocks to the next tick. Returns its reaction (-1 for none in this step) and the time taken."""
    cell, kinds = model.cell, model.cell.membrane.kinds
    change = abs(velocity(cell, 0, voltage)) * model.steepness
    horizon = min(longest, model.longest / (change + cell.sums[0, LEAK]))
    shape, slope = _look_up(model, epoch, voltage)
    weights = load(at(cell.sums, 0, WEIGHTS), kinds)
    curvature = total(weights * shape) * change * (change + cell.sums[0, LEAK])
    exposure, elapsed = weights * 0.0, 0.0
    needed = exposure + math.inf  # the exposure at which a kind's first clock ticks
    if not model.one_clock:
        for member in range(len(cell.membrane.members)):
            needed = lesser(load(at(model.remaining, member), kinds) / _weights(cell, epoch, member), needed)
    while True:  # step to the predicted tick, forwards or back, until a short expansion is enough
        if model.one_clock:
            left, inverse = (model.remaining[0, 0] - total(weights * exposure), 1.0 / abs(total(weights * shape)))
            kind, step = unsigned(0), left * inverse
            step *= max(0.5, min(1.5, 1.0 - 0.5 * step * total(weights * slope) * inverse))
        else:
            inverses = 1.0 / shape
            times = (needed - exposure) * inverses
            times = times * lesser(greater(1.0 - times * (0.5 * slope * inverses), 0.5), 1.5)
            step = least(times)
            kind = first_equal(times, step)
        ticks = elapsed + step < horizon
        step = max(step, -elapsed) if ticks else horizon - elapsed
        if curvature * abs(step) * step * step <= 2.0 * cell.run.tolerance:
            break
        # Simpson's rule with end corrections, which is exact for quintics
        middle = _look_up(model, epoch, voltage_after(cell, 0, voltage, elapsed + 0.5 * step))[0]
        last, last_slope = _look_up(model, epoch, voltage_after(cell, 0, voltage, elapsed + step))
        exposure = (
            exposure + ((shape + last) * (7 / 30) + middle * (16 / 30) + (slope - last_slope) * (step / 60)) * step
        )
        shape, slope, elapsed = last, last_slope, elapsed + step
    exposure, shape = exposure + (shape + slope * (0.5 * step)) * step, shape + slope * step
    if controlled(cell.run):
        _compensate(model, epoch, exposure)
    if model.one_clock:
        model.remaining[0, 0] -= total(weights * exposure)
        k = _fire_by_mark(model, epoch, shape) if ticks else -1
    else:
        k = _spend(model, epoch, exposure, kind, ticks)
    return k, elapsed + step if ticks else horizon


@inlined
def _spend(model: Tabulated, epoch: int, exposure: Lanes, kind: int, ticks: bool) -> int:
    """Algorithm 1: take the exposure off every clock, and fire the first clock of the ticking kind."""
    cell, kinds = model.cell, model.cell.membrane.kinds
    place, soonest = int(kind), math.inf
    for member in range(len(cell.membrane.members)):
        weights, remaining = _weights(cell, epoch, member), load(at(model.remaining, member), kinds)
        if len(cell.membrane.members) > 1:
            store(at(model.propensity, member), remaining / weights)
            needed = model.propensity[member, kind]
            place, soonest = member * len(kinds) + kind if needed < soonest else place, min(soonest, needed)
        store(at(model.remaining, member), greater(remaining - weights * exposure, 1e-300))  # a tie must still tick
    if not ticks:
        return -1
    member, kind = divmod(unsigned(place), unsigned(len(kinds)))
    k = cell.membrane.reaction[member, kind]
    model.remaining[member, kind] = exponential(model.streams, k)
    return int(k)


@inlined
def _fire_by_mark(model: Tabulated, epoch: int, shape: Lanes) -> int:
    """Algorithm 2: the mark picks among the reactions, in the model's order."""
    for member in range(len(model.cell.membrane.members)):
        store(at(model.propensity, member), _weights(model.cell, epoch, member) * shape)
    running, passed = 0.0, 0
    for k in range(len(model.place)):
        running += at(model.propensity, 0)[model.place[k]]
        model.cumulative[k] = running
    target = uniform(model.streams, 1) * running
    for k in range(len(model.place)):
        passed += model.cumulative[k] <= target
    model.remaining[0, 0] = exponential(model.streams, 0)
    return passed if passed < len(model.place) else -1


@inlined
def _compensate(model: Tabulated, epoch: int, exposure: Lanes) -> None:
    for member in range(len(model.cell.membrane.members)):
        store(at(model.propensity, member), _weights(model.cell, epoch, member) * exposure)
    for k in range(len(model.place)):
        model.cell.run.pending[0, k] -= at(model.propensity, 0)[model.place[k]]
