"""Algorithms 1 and 2 for membranes, with true integrated hazards, as CRP and CRN need.

The voltage is known in closed form and each shape is a table of cubics, so the integral of a shape, its
exposure, is a short quadrature that all reactions of the kind share. The path is the one that the general
simulator gives from the same streams, to within the tolerance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.jit import Kernel, inlined
from ...compiler.landmarks import landmarks
from ...compiler.pointers import at, by_reference
from ...model.evaluate import Floats, tabulate
from ..controls import controlled, enter_cell
from ..observer import begin_replicate, end_replicate
from ..problem import Engine, Problem
from ..run import PATROL, Indices, Run, patrol
from ..streams import Words, exponential, new_streams, uniform
from .membrane import CELLS, Analysis, analyse
from .relaxation import (
    Cell,
    cell_of,
    cell_position,
    compensate,
    jump,
    leak,
    load,
    relax,
    resum,
    store,
    velocity,
    voltage_after,
    weight,
)

_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, in a cell
_CHECKS = np.array([0.0, 0.5, 1.0])


class Tabulated(NamedTuple):
    cell: Cell
    one_clock: bool  # Algorithm 2
    cubics: Floats  # by table, voltage cell, kind and power
    steepness: float  # no shape changes e-fold in less than 1 / steepness of voltage
    longest: float  # a step, in e-folding times
    place: Indices  # each reaction's kind and member
    remaining: Floats  # by kind and member; Algorithm 2 uses the first
    needed: Floats  # by kind: the exposure at which its first clock ticks
    exposure: Floats
    shape: Floats
    shape_slope: Floats  # in time
    propensity: Floats
    streams: Words


def _fit(analysis: Analysis, tolerance: float) -> tuple[Floats, float] | None:
    """Cubics for the shapes and their steepness, if the shapes are smooth enough for that."""
    sharp, smooth = landmarks(analysis.shapes, lambda node: analysis.voltage in node.names)
    points = np.concatenate([_NODES, _CHECKS])
    voltages = analysis.edges[:-1, None] + analysis.membrane.cell_width * points
    powers = np.vander(points, 4, increasing=True)
    tables, steepness = [], 0.0
    for values in analysis.table_values:
        marks = tabulate(sharp + smooth, values | {analysis.voltage: analysis.edges}, analysis.edges.shape)
        exact = tabulate(analysis.shapes, values | {analysis.voltage: voltages}, voltages.shape)
        if not ((abs(np.diff(marks, axis=0)) < 0.1).all() and np.isfinite(exact).all() and (exact > 0).all()):
            return None
        cubics = np.linalg.inv(powers[:4]) @ exact[:, :4]
        size = exact[:, :1] + 1e-6 * np.median(exact, axis=(0, 1))
        if (abs(powers[4:] @ cubics - exact[:, 4:]) > 0.1 * tolerance * size).any():
            return None
        for order in (1, 2, 3):
            derivative = math.factorial(order) * abs(cubics[:, order] / size[:, 0]).max()
            steepness = max(steepness, derivative ** (1 / order))
        tables.append(cubics.transpose(0, 2, 1))
    return np.ascontiguousarray(tables), steepness / analysis.membrane.cell_width


def prepare(problem: Problem, one_clock: bool) -> Engine | None:
    analysis = analyse(problem) if problem.paths == 1 else None
    fitted = analysis and _fit(analysis, problem.numerics.tolerance)
    if analysis is None or fitted is None:
        return None
    membrane, reactions = analysis.membrane, len(problem.system.reactions)
    place = np.array([np.argwhere(membrane.reaction == k)[0] for k in range(reactions)], np.uint32)
    # The quadrature's relative error is (step * rate of change)^6 / 604800; the factor 10 is a margin.
    longest = min(0.7, (604800 * problem.numerics.tolerance / 10) ** (1 / 6))

    def simulate(run: Run) -> float:
        by_kind = (np.zeros(len(membrane.kinds)) for _ in range(4))
        remaining = np.zeros(membrane.reaction.shape)
        streams = new_streams(2 if one_clock else reactions)
        cell = cell_of(membrane, run)
        return _simulate(Tabulated(cell, one_clock, *fitted, longest, place, remaining, *by_kind, np.zeros(reactions), streams))

    return Engine("tabulated", simulate, 3.2 + 0.7 * bool(problem.basis.size))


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
    cell, run = model.cell, model.cell.run
    load(cell, row)
    model.remaining[:, :] = math.inf
    for k in range(1 if model.one_clock else len(model.place)):
        model.remaining[model.place[k, 0], model.place[k, 1]] = exponential(model.streams, k)
    t, iterations = 0.0, 0
    for epoch in range(len(run.ends)):
        resum(cell, epoch)
        end = run.ends[epoch]
        while t < end:
            if controlled(run):
                store(cell, row, 0)
                enter_cell(run, row, 0, t)
            kind, elapsed = _next_tick(model, epoch, end - t)
            k = _choose(model, epoch, kind) if kind >= 0 else -1
            _spend(model, epoch)
            relax(cell, row, 0, epoch, t, elapsed)
            t = end if elapsed >= end - t else t + elapsed
            if k >= 0:
                jump(cell, row, 0, epoch, k)
                if controlled(run):
                    run.pending[0, k] += 1.0
                clock = 0 if model.one_clock else k
                model.remaining[model.place[clock, 0], model.place[clock, 1]] = exponential(model.streams, clock)
            iterations += 1
            if iterations & (PATROL - 1) == 0:
                resum(cell, epoch)
                if not patrol(run, row, t):
                    return False
    store(cell, row, 0)
    run.status[0].work = iterations
    return True


@inlined
def _look_up(model: Tabulated, epoch: int, voltage: float, kind: int) -> tuple[float, float]:
    """A shape and its rate of change in time."""
    membrane = model.cell.membrane
    position = cell_position(membrane, voltage)
    index = np.uint32(position)
    x, c = position - index, at(model.cubics, membrane.table[epoch, 0], index, kind)
    gradient = c[1] + x * (2.0 * c[2] + x * 3.0 * c[3])
    speed = velocity(model.cell, 0, voltage) * (1.0 / membrane.cell_width)
    return (c[0] + x * c[1]) + x * x * (c[2] + x * c[3]), gradient * speed


@inlined
def _next_tick(model: Tabulated, epoch: int, longest: float) -> tuple[int, float]:
    """The kind that ticks next (-1 for none in this step), and when. Leaves the exposures up to then."""
    cell = model.cell
    kinds, voltage = len(cell.membrane.kinds), cell.slots[0, 0]
    change = abs(velocity(cell, 0, voltage)) * model.steepness
    horizon = min(longest, model.longest / (change + leak(cell, 0)))
    total = 0.0
    for kind in range(kinds):
        model.exposure[kind] = 0.0
        model.shape[kind], model.shape_slope[kind] = _look_up(model, epoch, voltage, kind)
        total += cell.sums[0, kind] * model.shape[kind]
    if not model.one_clock:
        for kind in range(kinds):
            needed = math.inf
            for member in range(len(cell.membrane.members)):
                needed = min(needed, model.remaining[kind, member] / abs(weight(cell, epoch, 0, kind, member)))
            model.needed[kind] = needed
    curvature = total * change * (change + leak(cell, 0))
    elapsed = 0.0
    while True:  # step to the predicted tick, forwards or back, until a short expansion is enough
        first, step = _predict(model)
        if not elapsed + step < horizon:
            first, step = -1, horizon - elapsed
        step = max(step, -elapsed)
        if curvature * abs(step) * step * step <= 2.0 * cell.run.tolerance:
            break
        _integrate(model, epoch, elapsed, step)
        elapsed += step
    for kind in range(kinds):
        model.exposure[kind] += step * (model.shape[kind] + 0.5 * step * model.shape_slope[kind])
        model.shape[kind] += step * model.shape_slope[kind]
    return first, horizon if first < 0 else elapsed + step


@inlined
def _time_for(amount: float, rate: float, rate_slope: float) -> float:
    """When a linearly changing rate has delivered `amount`, to second order."""
    inverse = 1.0 / rate
    time = amount * inverse
    correction = 1.0 - 0.5 * time * rate_slope * inverse
    return time * (min(correction, 1.5) if correction > 0.5 else 0.5)


@inlined
def _predict(model: Tabulated) -> tuple[int, float]:
    first, soonest = 0, math.inf
    if model.one_clock:
        amount, rate, rate_slope = model.remaining[0, 0], 0.0, 0.0
        for kind in range(len(model.cell.membrane.kinds)):
            total = model.cell.sums[0, kind]
            amount -= total * model.exposure[kind]
            rate, rate_slope = rate + total * model.shape[kind], rate_slope + total * model.shape_slope[kind]
        return 0, _time_for(amount, rate, rate_slope) if rate > 0.0 else math.inf
    for kind in range(len(model.cell.membrane.kinds)):
        time = _time_for(model.needed[kind] - model.exposure[kind], model.shape[kind], model.shape_slope[kind])
        first, soonest = kind if time < soonest else first, min(soonest, time)
    return first, soonest


@inlined
def _integrate(model: Tabulated, epoch: int, start: float, step: float) -> None:
    """Simpson's rule with end corrections, which is exact for quintics."""
    middle, end = voltage_after(model.cell, 0, start + 0.5 * step), voltage_after(model.cell, 0, start + step)
    for kind in range(len(model.cell.membrane.kinds)):
        shape, slope = _look_up(model, epoch, end, kind)
        mean = (7 / 30) * (model.shape[kind] + shape) + (16 / 30) * _look_up(model, epoch, middle, kind)[0]
        model.exposure[kind] += step * (mean + step * (1 / 60) * (model.shape_slope[kind] - slope))
        model.shape[kind], model.shape_slope[kind] = shape, slope


@inlined
def _choose(model: Tabulated, epoch: int, kind: int) -> int:
    """The reaction that fires: by the mark in Algorithm 2, else the kind's first clock."""
    cell = model.cell
    if model.one_clock:
        total = 0.0
        for k in range(len(model.place)):
            total += weight(cell, epoch, 0, model.place[k, 0], model.place[k, 1]) * model.shape[model.place[k, 0]]
            model.propensity[k] = total
        target, passed = uniform(model.streams, 1) * total, 0
        for k in range(len(model.place)):
            passed += model.propensity[k] <= target
        return passed if passed < len(model.place) else -1
    chosen, least = 0, math.inf
    for member in range(len(cell.membrane.members)):
        needed = model.remaining[kind, member] / abs(weight(cell, epoch, 0, kind, member))
        chosen, least = member if needed < least else chosen, min(least, needed)
    return int(cell.membrane.reaction[kind, chosen])


@inlined
def _spend(model: Tabulated, epoch: int) -> None:
    cell = model.cell
    for kind in range(len(cell.membrane.kinds)):
        compensate(cell, epoch, 0, kind, model.exposure[kind])
        if model.one_clock:
            model.remaining[0, 0] -= cell.sums[0, kind] * model.exposure[kind]
        else:
            for member in range(len(cell.membrane.members)):
                left = model.remaining[kind, member] - weight(cell, epoch, 0, kind, member) * model.exposure[kind]
                model.remaining[kind, member] = max(left, 1e-300)  # a tie must still tick
