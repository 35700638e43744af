"""The flow of a membrane with curves, as one Dormand-Prince step after another.

A step's dense output, an arc, serves until it ends or until a jump changes the flow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...compiler.jit import compiled, inlined
from ...compiler.memory import aligned, scratch
from ...compiler.pointers import at
from ...model.evaluate import Floats
from ..dormand_prince import STAGES, TABLEAU, Quartic, local_error, quartic, solve, steepest, value
from ..run import Records, unsigned
from .cell import Cell
from .cubics import fit
from .membrane import CELLS, DRIVE, LEAK, Analysis
from .relaxation import velocity
from .shape import Size, size

_ARC = np.dtype(
    [(field, "f8") for field in ("start", "end", "per_time", "origin", "c1", "c2", "c3", "c4", "pace", "step", "scale")]
)
_GAUSS = math.sqrt(0.15)  # the outer nodes of the three-point rule, from the middle


class Arcs(NamedTuple):
    """A `Flow` that is good to the tolerance."""

    curves: Size
    cubics: Floats  # by table, cell, curve and power
    cells_per_unit: float
    sweep: float  # no step moves the voltage further than 1 / sweep, lest it pass over a narrow peak
    highest: float
    arc: Records  # by path, like the next two
    pulls: Floats  # the strengths, the drive and the leak for which the arc was made
    slopes: Floats  # by stage first

    @staticmethod
    @inlined
    def plan(cell: Cell, row: int, epoch: int, t: float, end: float) -> float:
        until = end
        for path in range(len(cell.membrane.paths)):
            arc = _arcs(cell).arc[path]
            if _note_pulls(cell, path) or t >= arc.end or t == 0.0:
                _step(cell, path, cell.membrane.table[epoch, path], cell.run.state[row + path, 0], t, end)
            until = min(until, arc.end)
        return until

    @staticmethod
    @inlined
    def pace(cell: Cell, path: int, voltage: float) -> float:
        return _arcs(cell).arc[path].pace

    @staticmethod
    @inlined
    def after(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        arc = _arcs(cell).arc[path]
        return _in_range(cell, arc.origin + value(_change(arc), (t - arc.start + elapsed) * arc.per_time))

    @staticmethod
    @inlined
    def mean(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        total = 0.0
        for node, weight in ((0.5 - _GAUSS, 5 / 18), (0.5, 8 / 18), (0.5 + _GAUSS, 5 / 18)):
            total += weight * cell.flow.after(cell, path, voltage, t, node * elapsed)
        return total

    @staticmethod
    @inlined
    def time_to_threshold(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        arc = _arcs(cell).arc[path]
        now, later = (t - arc.start) * arc.per_time, (t - arc.start + elapsed) * arc.per_time
        crossing = solve(_change(arc), cell.run.threshold - arc.origin, now, later)
        return min(max(crossing - now, 0.0) / arc.per_time, elapsed)


def prepare(analysis: Analysis, tolerance: float) -> Callable[[], Arcs] | None:
    """What makes the flow for a run; None if the curves are too rough for a table."""
    for cells in (CELLS // 8, CELLS):  # the smaller table stays in the processor's nearest cache
        edges = analysis.edges[:: CELLS // cells]
        if fitted := fit(analysis, analysis.curves, edges, tolerance, _size):
            break
    else:
        return None
    paths, curves, sweep = len(analysis.membrane.paths), len(analysis.curves), fitted.sweep
    cubics = aligned(fitted.coefficients.swapaxes(2, 3))
    return lambda: Arcs(
        curves=size(curves),
        cubics=cubics,
        cells_per_unit=cells / (edges[-1] - edges[0]),
        sweep=sweep,
        highest=edges[-1] - 1e-3 * analysis.membrane.cell_width,
        arc=scratch(paths, _ARC),
        pulls=scratch((paths, curves + 2)),
        slopes=scratch((STAGES, paths, 1)),
    )


def _size(curves: Floats) -> Floats:
    """Each curve's size nearby, which is not 0 where it merely changes sign."""
    return abs(curves).max(axis=1, keepdims=True) + 1e-2 * np.median(abs(curves), axis=(0, 1)) + 1e-300


@inlined
def _arcs(cell: Cell) -> Arcs:
    return cell.flow  # type: ignore[return-value]


@inlined
def _change(arc: Records) -> Quartic:
    return arc.c1, arc.c2, arc.c3, arc.c4


@inlined
def _in_range(cell: Cell, voltage: float) -> float:
    """The true voltage cannot leave the tables; a stage of a step that is too long can."""
    lowest, highest = cell.membrane.lowest, _arcs(cell).highest
    voltage = voltage if voltage > lowest else lowest  # one instruction, which max() is not
    return voltage if voltage < highest else highest


@inlined
def _note_pulls(cell: Cell, path: int) -> bool:
    """Whether a jump has changed the flow since the last call."""
    sums, pulls, curves = at(cell.sums, path), at(_arcs(cell).pulls, path), len(_arcs(cell).curves)
    changed = (pulls[curves] != sums[DRIVE]) | (pulls[curves + 1] != sums[LEAK])
    pulls[curves], pulls[curves + 1] = sums[DRIVE], sums[LEAK]
    for curve in range(curves):
        strength = sums[len(cell.membrane.sums) - curves + curve]
        changed |= pulls[curve] != strength
        pulls[curve] = strength
    return changed


@inlined
def _velocity(cell: Cell, path: int, table: int, voltage: float) -> float:
    arcs = _arcs(cell)
    position = (_in_range(cell, voltage) - cell.membrane.lowest) * arcs.cells_per_unit
    x, slope = position - np.floor(position), velocity(cell, path, voltage)
    for curve in range(len(arcs.curves)):
        c = at(arcs.cubics, table, unsigned(position), curve)
        slope += at(arcs.pulls, path)[curve] * ((c[0] + c[1] * x) + (c[2] + c[3] * x) * (x * x))
    return slope


@inlined
def _fill_stages(cell: Cell, path: int, table: int, voltage: float, h: float) -> None:
    """Written out, since a loop would pass each stage to the next through memory, and each waits for the last."""
    a, slopes = TABLEAU, _arcs(cell).slopes
    k0 = slopes[0, path, 0]
    k1 = _velocity(cell, path, table, voltage + h * a[1, 0] * k0)
    k2 = _velocity(cell, path, table, voltage + h * a[2, 0] * k0 + h * a[2, 1] * k1)
    k3 = _velocity(cell, path, table, voltage + h * (a[3, 0] * k0 + a[3, 1] * k1) + h * a[3, 2] * k2)
    k4 = _velocity(cell, path, table, voltage + h * (a[4, 0] * k0 + a[4, 1] * k1 + a[4, 2] * k2) + h * a[4, 3] * k3)
    early = a[5, 0] * k0 + a[5, 1] * k1 + a[5, 2] * k2 + a[5, 3] * k3
    k5 = _velocity(cell, path, table, voltage + h * early + h * a[5, 4] * k4)
    early = a[6, 0] * k0 + a[6, 2] * k2 + a[6, 3] * k3 + a[6, 4] * k4
    k6 = _velocity(cell, path, table, voltage + h * early + h * a[6, 5] * k5)
    slopes[1, path, 0], slopes[2, path, 0], slopes[3, path, 0] = k1, k2, k3
    slopes[4, path, 0], slopes[5, path, 0], slopes[6, path, 0] = k4, k5, k6


@compiled
def _step(cell: Cell, path: int, table: int, voltage: float, t: float, end: float) -> None:
    """Make the arc that starts here. Its error is relative to the voltage's largest size so far."""
    arcs, arc = _arcs(cell), _arcs(cell).arc[path]
    if t == 0.0:
        arc.step, arc.scale = 1e-3 * cell.run.ends[-1], abs(voltage) if voltage else 1e-6
    arc.scale = max(arc.scale, abs(voltage))
    slopes = arcs.slopes
    slopes[0, path, 0] = _velocity(cell, path, table, voltage)
    while True:
        h = min(arc.step, end - t)
        _fill_stages(cell, path, table, voltage, h)
        change = quartic(slopes, path, 0, h)
        travel = steepest(change)
        error = local_error(slopes, path, 0, h) / (cell.run.tolerance * arc.scale)
        factor = 0.85 / max(math.sqrt(math.sqrt(error)), travel * arcs.sweep, 0.17)
        if error <= 1.0 and travel * arcs.sweep <= 1.0:
            break
        arc.step = h * (factor if 0.2 < factor < 1.0 else 0.2)  # the error may be NaN
    arc.start, arc.end, arc.per_time = t, end if h >= end - t else t + h, 1.0 / h
    arc.origin, arc.pace = voltage, math.copysign(travel * arc.per_time, change[0])
    arc.c1, arc.c2, arc.c3, arc.c4 = change
    arc.step = max(h * factor, arc.step if factor > 1.0 else 0.0)
