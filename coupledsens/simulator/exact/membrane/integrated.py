"""The flow of a membrane with curves, as one Dormand-Prince step after another.

A step's dense output, a piece, serves until it ends or until a jump changes the flow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import as_index, at
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import aligned, scratch
from coupledsens.model.evaluate import Floats

from ...batch import Records
from ...engine import Unsuited
from ..dormand_prince import STAGES, TABLEAU, Quartic, local_error, quartic, solve, steepest, value
from .analysis import BINS, Analysis
from .cubics import fit
from .patch import Patch
from .relaxation import velocity
from .sums import drive, leak, strength

_PIECE = np.dtype(
    [(field, "f8") for field in ("start", "end", "per_time", "origin", "c1", "c2", "c3", "c4", "pace", "step", "scale")]
)
_GAUSS = (0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18)  # nodes and weights


class Integrated(NamedTuple):
    """A `Flow` that is good to the tolerance."""

    cubics: Floats  # by table, bin, curve and power
    bins_per_unit: float
    sweep: float  # no step moves the voltage further than 1 / sweep, lest it pass over a narrow peak
    highest: float
    piece: Records  # by path, like the next two
    pulls: Floats  # the strengths, the drive and the leak for which the piece was made
    slopes: Floats  # by stage first

    @inlined
    def plan(self, patch: Patch, row: int, epoch: int, t: float, end: float) -> float:
        until = end
        for path in range(patch.membrane.paths):
            piece = self.piece[path]
            if _note_pulls(patch, path) or t >= piece.end or t == 0.0:
                _step(patch, path, patch.membrane.table[epoch, path], patch.batch.state[row + path, 0], t, end)
            until = min(until, piece.end)
        return until

    @inlined
    def pace(self, patch: Patch, path: int, voltage: float) -> float:
        return self.piece[path].pace

    @inlined
    def after(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float:
        piece = self.piece[path]
        return _in_range(patch, piece.origin + value(_change(piece), (t - piece.start + elapsed) * piece.per_time))

    @inlined
    def mean(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float:
        total = 0.0
        for node, weight in _GAUSS:
            total += weight * self.after(patch, path, voltage, t, node * elapsed)
        return total

    @inlined
    def time_to(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float, level: float) -> float:
        piece = self.piece[path]
        now, later = (t - piece.start) * piece.per_time, (t - piece.start + elapsed) * piece.per_time
        crossing = solve(_change(piece), level - piece.origin, now, later)
        return min(max(crossing - now, 0.0) / piece.per_time, elapsed)


def integrated_flow(analysis: Analysis, tolerance: float) -> Callable[[], Integrated]:
    """What makes the flow for a batch."""
    for bins in (BINS // 8, BINS):  # the smaller table stays in the processor's nearest cache
        edges = analysis.edges[:: BINS // bins]
        if fitted := fit(analysis, analysis.curves, edges, tolerance, _size):
            break
    else:
        raise Unsuited(f"the derivative of {analysis.voltage} is too rough for a table")
    paths, curves, sweep = analysis.membrane.paths, len(analysis.curves), fitted.sweep
    cubics = aligned(fitted.coefficients.swapaxes(2, 3))
    return lambda: Integrated(
        cubics=cubics,
        bins_per_unit=bins / (edges[-1] - edges[0]),
        sweep=sweep,
        highest=edges[-1] - 1e-3 * analysis.membrane.bin_width,
        piece=scratch(paths, _PIECE),
        pulls=scratch((paths, curves + 2)),
        slopes=scratch((STAGES, paths, 1)),
    )


def _size(curves: Floats) -> Floats:
    """Each curve's size nearby, which is not 0 where it merely changes sign."""
    return abs(curves).max(axis=1, keepdims=True) + 1e-2 * np.median(abs(curves), axis=(0, 1)) + 1e-300


@inlined
def _change(piece: Records) -> Quartic:
    return piece.c1, piece.c2, piece.c3, piece.c4


@inlined
def _in_range(patch: Patch, voltage: float) -> float:
    """The true voltage cannot leave the tables; a stage of a step that is too long can."""
    return min(patch.flow.highest, max(patch.membrane.lowest, voltage))


@inlined
def _note_pulls(patch: Patch, path: int) -> bool:
    """Whether a jump has changed the flow since the last call."""
    pulls, curves = at(patch.flow.pulls, path), patch.membrane.curves
    changed = (pulls[curves] != drive(patch, path)) | (pulls[curves + 1] != leak(patch, path))
    pulls[curves], pulls[curves + 1] = drive(patch, path), leak(patch, path)
    for curve in range(curves):
        changed |= pulls[curve] != strength(patch, path, curve)
        pulls[curve] = strength(patch, path, curve)
    return changed


@inlined
def _velocity(patch: Patch, path: int, table: int, voltage: float) -> float:
    flow = patch.flow
    position = (_in_range(patch, voltage) - patch.membrane.lowest) * flow.bins_per_unit
    x, slope = position - np.floor(position), velocity(patch, path, voltage)
    for curve in range(patch.membrane.curves):
        c = at(flow.cubics, table, as_index(position), curve)
        slope += at(flow.pulls, path)[curve] * ((c[0] + c[1] * x) + (c[2] + c[3] * x) * (x * x))
    return slope


@inlined
def _fill_stages(patch: Patch, path: int, table: int, voltage: float, h: float) -> None:
    """Written out, since a loop would pass each stage to the next through memory, and each waits for the last."""
    a, slopes = TABLEAU, patch.flow.slopes
    k0 = slopes[0, path, 0]
    k1 = _velocity(patch, path, table, voltage + h * a[1, 0] * k0)
    k2 = _velocity(patch, path, table, voltage + h * a[2, 0] * k0 + h * a[2, 1] * k1)
    k3 = _velocity(patch, path, table, voltage + h * (a[3, 0] * k0 + a[3, 1] * k1) + h * a[3, 2] * k2)
    k4 = _velocity(patch, path, table, voltage + h * (a[4, 0] * k0 + a[4, 1] * k1 + a[4, 2] * k2) + h * a[4, 3] * k3)
    early = a[5, 0] * k0 + a[5, 1] * k1 + a[5, 2] * k2 + a[5, 3] * k3
    k5 = _velocity(patch, path, table, voltage + h * early + h * a[5, 4] * k4)
    early = a[6, 0] * k0 + a[6, 2] * k2 + a[6, 3] * k3 + a[6, 4] * k4
    k6 = _velocity(patch, path, table, voltage + h * early + h * a[6, 5] * k5)
    slopes[1, path, 0], slopes[2, path, 0], slopes[3, path, 0] = k1, k2, k3
    slopes[4, path, 0], slopes[5, path, 0], slopes[6, path, 0] = k4, k5, k6


@compiled
def _step(patch: Patch, path: int, table: int, voltage: float, t: float, end: float) -> None:
    """Make the piece that starts here. Its error is relative to the voltage's largest size so far."""
    flow, piece = patch.flow, patch.flow.piece[path]
    if t == 0.0:
        piece.step, piece.scale = 1e-3 * patch.batch.schedule.ends[-1], 1e-3 * patch.membrane.bin_width
    piece.scale = max(piece.scale, abs(voltage))
    slopes = flow.slopes
    slopes[0, path, 0] = _velocity(patch, path, table, voltage)
    while True:
        h = min(piece.step, end - t)
        _fill_stages(patch, path, table, voltage, h)
        change = quartic(slopes, path, 0, h)
        travel = steepest(change)
        error = local_error(slopes, path, 0, h) / (patch.batch.tolerance * piece.scale)
        factor = 0.85 / max(math.sqrt(math.sqrt(error)), travel * flow.sweep, 0.17)
        if error <= 1.0 and travel * flow.sweep <= 1.0:
            break
        piece.step = h * (factor if 0.2 < factor < 1.0 else 0.2)  # the error may be NaN
    piece.start, piece.end, piece.per_time = t, end if h >= end - t else t + h, 1.0 / h
    piece.origin, piece.pace = voltage, math.copysign(travel * piece.per_time, change[0])
    piece.c1, piece.c2, piece.c3, piece.c4 = change
    piece.step = max(h * factor, piece.step if factor > 1.0 else 0.0)
