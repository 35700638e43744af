"""Thinning for membranes: one path, or several under the split coupling. It integrates no hazard.

Candidates arrive at a rate that bounds each propensity over the voltages within reach. Each comes with
a uniform height under its bound, and is a jump of every path whose propensity lies above that height,
which is the split coupling. A path's candidates are dropped where an earlier path would have jumped,
because that path's own candidates already cover those heights.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import as_index, at, call, first_lane, load, running_sum, store, total
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import aligned, scratch
from coupledsens.compiler.values import Fixed
from coupledsens.model.evaluate import Floats
from coupledsens.model.intervals import enclose

from ...batch import Batch, Indices, Records
from ...clocks import Law
from ...controls import enter_zone
from ...engine import Engine, Unsuited
from ...problem import Problem
from ...streams import Words, exponential, new_streams, uniform
from ..driver import drive, new_cursor
from ..squeeze import is_accepted
from .analysis import BINS, Analysis, analyse
from .integrated import integrated_flow
from .patch import Patch, jump, move, patch_of, resum, voltage_bin
from .relaxation import Relaxation
from .sums import kind_weights, member_counts

_LEVELS = BINS.bit_length() - 1  # at level n the voltage may move 2^n bins before the bounds are renewed
_PATIENCE = 4  # after 2^4 iterations within reach, the reach is halved
_LOW, _HIGH = 0, 1
_FIRST_WINDOW = np.cumsum([0] + [(BINS >> level) + 1 for level in range(_LEVELS)]).astype(np.uint32)


class Thinner(NamedTuple):
    """A `Paths`."""

    batch: Batch
    cursor: Records
    reach: Indices  # the level of the windows, with a fraction
    patch: Patch
    proposals: Fixed  # paths times kinds
    controlled: Fixed  # 0 without control martingales, whose code is then left out
    enclosure: Floats  # of the gatings, by table, voltage bin, side and kind
    ceiling: Floats  # by table, window and kind; a level's window w spans its blocks w - 1 and w
    gatings: int
    gating_constants: Floats
    bound: Floats  # by path and kind, like `rate`
    rate: Floats
    exact: Floats
    streams: Words

    @inlined
    def begin(self) -> None:
        self.reach[0] = 3 << _PATIENCE

    @compiled
    def renew(self) -> bool:
        resum(self.patch, self.cursor[0].row, self.cursor[0].epoch)
        return True

    @inlined
    def step(self) -> bool:
        patch, cursor, reach = self.patch, self.cursor[0], self.reach[0]
        t, row, epoch = cursor.t, cursor.row, cursor.epoch
        level, until = reach >> _PATIENCE & 63, patch.flow.plan(patch, row, epoch, t, cursor.end)
        rate, speed = _bound_rates(self, row, epoch, level)
        wait, span = exponential(self.streams, 0) / abs(rate), patch.membrane.bin_width * (1 << level)
        if wait * speed < span and t + wait < until:  # the voltage stays in its window for span / speed
            _move_all(self, row, epoch, t, wait, 1.0 / rate)
            _candidate(self, row, epoch, rate)
            cursor.t, self.reach[0] = t + wait, max(reach - 1, 0)
        else:
            horizon = min(span / speed, until - t)
            _move_all(self, row, epoch, t, horizon, 0.0)
            cursor.t = until if horizon >= until - t else t + horizon
            if cursor.t < until or until == cursor.end:
                self.reach[0] = min(reach + (1 << _PATIENCE), (_LEVELS << _PATIENCE) - 1)
        return True


class Thinning(Engine):
    name, laws = "thinning", (Law.ANY, Law.SPLIT)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._analysis = analysis = analyse(problem)
        if problem.paths * len(analysis.gatings) > 64:
            raise Unsuited("the model has too many distinct rate functions")
        self._new_flow = integrated_flow(analysis, problem.numerics.tolerance) if analysis.curves else Relaxation
        self._enclosure = enclosure_of(analysis)
        self._ceiling = _ceiling(self._enclosure[:, :, _HIGH])
        self.iteration_cost = 0.5 + problem.paths * (0.5 + 2.5 * bool(analysis.curves) + problem.control_cost)

    def simulate(self, batch: Batch) -> float:
        return drive(self._paths(batch, new_cursor()))

    def _paths(self, batch: Batch, cursor: Records) -> Thinner:
        analysis, kinds = self._analysis, len(self._analysis.gatings)
        return Thinner(
            batch=batch,
            cursor=cursor,
            reach=scratch(1, np.uint32),
            patch=patch_of(analysis.membrane, self._new_flow(), batch),
            proposals=Fixed(batch.paths * kinds),
            controlled=Fixed(self.problem.controls.size > 0),
            enclosure=self._enclosure,
            ceiling=self._ceiling,
            gatings=analysis.program.address("gatings"),
            gating_constants=analysis.gating_constants,
            bound=scratch((batch.paths, kinds)),
            rate=scratch((batch.paths, kinds)),
            exact=scratch(kinds),
            streams=new_streams(1),
        )


def enclosure_of(analysis: Analysis) -> Floats:
    edges, margin = analysis.edges, 1e-6 * analysis.membrane.bin_width
    enclosure = scratch((len(analysis.table_values), BINS, 2, len(analysis.gatings)))
    for table, values in enumerate(analysis.table_values):
        ranges: dict[str, Any] = {label: (value, value) for label, value in values.items()}
        ranges[analysis.voltage] = edges[:-1] - margin, edges[1:] + margin
        for kind, (low, high) in enumerate(enclose(analysis.gatings, ranges)):
            enclosure[table, :, _LOW, kind], enclosure[table, :, _HIGH, kind] = low, high
    if not (np.isfinite(enclosure).all() and (enclosure >= 0).all()):
        raise Unsuited("a rate has no provable bounds")
    return enclosure


def _ceiling(highest: Floats) -> Floats:
    windows = []
    for level in range(_LEVELS):
        blocks = highest.reshape(len(highest), -1, 1 << level, highest.shape[2]).max(axis=2)
        blocks = np.pad(blocks, [(0, 0), (1, 1), (0, 0)])
        windows.append(np.maximum(blocks[:, :-1], blocks[:, 1:]))
    return aligned(np.concatenate(windows, axis=1))


@inlined
def _bound_rates(thinning: Thinner, row: int, epoch: int, level: int) -> tuple[float, float]:
    """The total rate of candidates, and the speed of the fastest voltage."""
    patch, kinds, speed = thinning.patch, thinning.patch.membrane.kinds, 0.0
    for path in range(patch.membrane.paths):
        slope = patch.flow.pace(patch, path, patch.batch.state[row + path, 0])
        window = _FIRST_WINDOW[level] + (voltage_bin(patch, row + path) >> level) + (slope > 0.0)
        bound = load(at(thinning.ceiling, patch.membrane.table[epoch, path], as_index(window)), kinds)
        store(at(thinning.bound, path), bound)
        store(at(thinning.rate, path), bound * load(kind_weights(patch, path), kinds))
        speed = max(speed, abs(slope)) if path else abs(slope)
    return total(load(at(thinning.rate, 0), thinning.proposals)), speed


@inlined
def _move_all(thinning: Thinner, row: int, epoch: int, t: float, elapsed: float, mean_wait: float) -> None:
    """Move every path on. `mean_wait` is 0 unless a candidate ends the stretch.

    The martingales count only jumps below a gating's lower bound. That bound at the start, times the time,
    compensates them but for its change, which the candidates sample without bias.
    """
    patch, membrane = thinning.patch, thinning.patch.membrane
    for path in range(membrane.paths):
        start, table = voltage_bin(patch, row + path), membrane.table[epoch, path]
        if thinning.controlled:
            enter_zone(patch.batch, row + path, path, t)
        move(patch, row, path, epoch, t, elapsed)
        if thinning.controlled:
            before = at(thinning.enclosure, table, start, _LOW)
            after = at(thinning.enclosure, table, voltage_bin(patch, row + path), _LOW)
            for kind in range(membrane.kinds):
                exposure = before[kind] * elapsed + (after[kind] - before[kind]) * mean_wait
                for member in range(membrane.members):
                    hazard = exposure * _weight(patch, epoch, path, kind, member)
                    patch.batch.martingales.pending[path, membrane.reaction[kind, member]] -= hazard


@inlined
def _counts(patch: Patch, path: int, kind: int) -> Floats:
    return member_counts(patch, path, kind * patch.membrane.members)


@inlined
def _weight(patch: Patch, epoch: int, path: int, kind: int, member: int) -> float:
    """A member's propensity over its gating."""
    return (
        at(patch.membrane.coefficient, epoch, path)[kind * patch.membrane.members + member]
        * _counts(patch, path, kind)[member]
    )


@inlined
def _candidate(thinning: Thinner, row: int, epoch: int, rate: float) -> None:
    patch, streams, membrane = thinning.patch, thinning.streams, thinning.patch.membrane
    proposal = first_lane(running_sum(load(at(thinning.rate, 0), thinning.proposals)) > uniform(streams, 0) * rate)
    owner = proposal // membrane.kinds if membrane.paths > 1 else 0
    kind, member = proposal - owner * membrane.kinds, 0
    if membrane.members > 1:
        coefficients = load(at(membrane.coefficient, epoch, owner, kind), membrane.members)
        weights = running_sum(coefficients * load(_counts(patch, owner, kind), membrane.members))
        member = first_lane(weights > uniform(streams, 0) * kind_weights(patch, owner)[kind])
    k = at(membrane.reaction, 0)[kind * membrane.members + member]
    height = uniform(streams, 0) * at(thinning.bound, 0)[proposal] * _weight(patch, epoch, owner, kind, member)
    for path in range(membrane.paths):
        weight, table = _weight(patch, epoch, path, kind, member), membrane.table[epoch, path]
        enclosure = at(thinning.enclosure, table, voltage_bin(patch, row + path))
        limits = enclosure[kind], enclosure[_HIGH * membrane.kinds + kind]
        if is_accepted(height, weight, limits, _gating, (thinning, row + path, table, kind)):
            if path < owner:
                return
            jump(patch, row, path, epoch, k)
            if thinning.controlled and height < weight * limits[_LOW]:
                patch.batch.martingales.pending[path, k] += 1.0
        elif path == owner:
            return


@compiled
def _gating(place: tuple[Thinner, int, int, int]) -> float:
    thinning, row, table, kind = place
    exact = at(thinning.exact, 0)
    call(thinning.gatings, 0.0, at(thinning.patch.batch.state, row), at(thinning.gating_constants, table), exact, exact)
    return exact[kind]
