"""Thinning for membranes: one path, or several under the split coupling. It has no integration error.

Candidates arrive at a rate that bounds each propensity over the voltages within reach. Each comes with
a uniform height under its bound, and is a jump of every path whose propensity lies above that height,
which is the split coupling. A path's candidates are dropped where an earlier path would have jumped,
because that path's own candidates already cover those heights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...compiler.jit import Kernel, compiled, inlined
from ...compiler.pointers import at, by_reference, call
from ...model.evaluate import Floats
from ...model.intervals import enclose
from ..controls import controlled, enter_cell
from ..observer import begin_replicate, end_replicate
from ..problem import Engine, Problem
from ..run import PATROL, Run, patrol
from ..streams import Words, exponential, new_streams, uniform
from .membrane import CELLS, analyse
from .relaxation import Cell, cell_of, cell_position, compensate, jump, load, relax, resum, store, velocity, weight
from .shape import Size, pick, size

_LEVELS = CELLS.bit_length() - 1  # at level n the voltage may move 2^n cells before the bounds are renewed
_PATIENCE = 24  # iterations within reach before the reach is halved
_LOW, _HIGH = 0, 1
_FIRST_WINDOW = np.cumsum([0] + [(CELLS >> level) + 1 for level in range(_LEVELS)])


class Thinning(NamedTuple):
    cell: Cell
    proposals: Size  # paths times kinds
    enclosure: Floats  # of the shapes, by table, voltage cell and kind
    ceiling: Floats  # by table, window and kind; a level's window w spans its blocks w - 1 and w
    shapes: int
    shape_constants: Floats
    bound: Floats  # by path and kind, like `rate`
    rate: Floats
    weights: Floats
    exact: Floats
    streams: Words


def prepare(problem: Problem) -> Engine | None:
    analysis = analyse(problem)
    if analysis is None:
        return None
    membrane, edges, kinds = analysis.membrane, analysis.edges, len(analysis.shapes)
    cells = edges[:-1] - 1e-6 * membrane.cell_width, edges[1:] + 1e-6 * membrane.cell_width
    enclosure = np.empty((len(analysis.table_values), CELLS, kinds, 2))
    for table, values in enumerate(analysis.table_values):
        ranges = {label: (value, value) for label, value in values.items()} | {analysis.voltage: cells}
        for kind, (low, high) in enumerate(enclose(analysis.shapes, ranges)):
            enclosure[table, :, kind, _LOW], enclosure[table, :, kind, _HIGH] = low, high
    if not (np.isfinite(enclosure).all() and (enclosure >= 0).all()):
        return None
    windows = []
    for level in range(_LEVELS):
        blocks = enclosure[..., _HIGH].reshape(len(enclosure), -1, 1 << level, kinds).max(axis=2)
        blocks = np.pad(blocks, [(0, 0), (1, 1), (0, 0)])
        windows.append(np.maximum(blocks[:, :-1], blocks[:, 1:]))
    ceiling = np.ascontiguousarray(np.concatenate(windows, axis=1))

    def simulate(run: Run) -> float:
        thinning = Thinning(
            cell=cell_of(membrane, run),
            proposals=size(problem.paths * kinds),
            enclosure=enclosure,
            ceiling=ceiling,
            shapes=analysis.program.address("shapes"),
            shape_constants=analysis.shape_constants,
            bound=np.zeros((problem.paths, kinds)),
            rate=np.zeros((problem.paths, kinds)),
            weights=np.zeros(len(membrane.members)),
            exact=np.zeros(kinds),
            streams=new_streams(1),
        )
        return _simulate(thinning)

    return Engine("thinning", simulate, 0.5 + problem.paths * (0.5 + 0.7 * bool(problem.basis.size)))


@Kernel
def _simulate(bundle: Thinning) -> None:
    thinning = by_reference(bundle)
    run = thinning.cell.run
    for replicate in range(run.replicates):
        row = begin_replicate(run, replicate, thinning.streams)
        if not _replicate(thinning, row) or not end_replicate(run, replicate):
            return


@inlined
def _replicate(thinning: Thinning, row: int) -> bool:
    cell = thinning.cell
    run, paths = cell.run, len(cell.membrane.paths)
    load(cell, row)
    t, iterations, reach = 0.0, 0, 3 * _PATIENCE
    for epoch in range(len(run.ends)):
        resum(cell, epoch)
        end = run.ends[epoch]
        while t < end:
            level = reach // _PATIENCE
            total, speed = _bound_rates(thinning, epoch, level)
            # The voltage only slows down between jumps, so it stays in its window for this long.
            horizon = min(cell.membrane.cell_width * (1 << level) / speed, end - t)
            wait = exponential(thinning.streams, 0) / total
            if 0.0 <= wait < horizon:
                _relax_all(thinning, row, epoch, t, wait, 1.0 / total)
                _candidate(thinning, row, epoch, total)
                t, reach = t + wait, max(reach - 1, 0)
            else:
                _relax_all(thinning, row, epoch, t, horizon, 0.0)
                t = end if horizon >= end - t else t + horizon
                reach = min(reach + _PATIENCE, _LEVELS * _PATIENCE - 1)
            iterations += 1
            if iterations & (PATROL - 1) == 0:
                resum(cell, epoch)
                if not patrol(run, row, t):
                    return False
    for path in range(paths):
        store(cell, row, path)
    run.status[0].work = iterations
    return True


@inlined
def _voltage_cell(cell: Cell, path: int) -> int:
    return np.uint32(cell_position(cell.membrane, cell.slots[path, 0]))  # type: ignore[return-value]


@inlined
def _bound_rates(thinning: Thinning, epoch: int, level: int) -> tuple[float, float]:
    """The total rate of candidates, and the speed of the fastest voltage."""
    cell, total, speed = thinning.cell, 0.0, 0.0
    for path in range(len(cell.membrane.paths)):
        slope = velocity(cell, path, cell.slots[path, 0])
        window = _FIRST_WINDOW[level] + (_voltage_cell(cell, path) >> level) + (slope > 0.0)
        ceiling = at(thinning.ceiling, cell.membrane.table[epoch, path], window)
        for kind in range(len(cell.membrane.kinds)):
            rate = cell.sums[path, kind] * ceiling[kind]
            thinning.bound[path, kind], thinning.rate[path, kind] = ceiling[kind], rate
            total = total + rate if path + kind else rate
        speed = max(speed, abs(slope))
    return total, speed


@inlined
def _relax_all(thinning: Thinning, row: int, epoch: int, t: float, elapsed: float, mean_wait: float) -> None:
    """Move every path on. `mean_wait` is 0 unless a candidate ends the stretch.

    The martingales count only jumps below a shape's lower bound. That bound at the start, times the time,
    compensates them but for its change, which the candidates sample without bias.
    """
    cell = thinning.cell
    for path in range(len(cell.membrane.paths)):
        start, table = _voltage_cell(cell, path), cell.membrane.table[epoch, path]
        if controlled(cell.run):
            store(cell, row, path)
            enter_cell(cell.run, row + path, path, t)
        relax(cell, row, path, epoch, t, elapsed)
        if controlled(cell.run):
            for kind in range(len(cell.membrane.kinds)):
                before = thinning.enclosure[table, start, kind, _LOW]
                after = thinning.enclosure[table, _voltage_cell(cell, path), kind, _LOW]
                compensate(cell, epoch, path, kind, before * elapsed + (after - before) * mean_wait)


@inlined
def _candidate(thinning: Thinning, row: int, epoch: int, total: float) -> None:
    cell, streams, membrane = thinning.cell, thinning.streams, thinning.cell.membrane
    proposal = np.uint32(pick(at(thinning.rate, 0), thinning.proposals, uniform(streams, 0) * total))
    owner = proposal // np.uint32(len(membrane.kinds)) if len(membrane.paths) > 1 else np.uint32(0)
    kind = np.uint32(proposal - owner * np.uint32(len(membrane.kinds)))
    member = 0
    if len(membrane.members) > 1:
        for i in range(len(membrane.members)):
            thinning.weights[i] = weight(cell, epoch, owner, kind, i)
        member = pick(at(thinning.weights, 0), membrane.members, uniform(streams, 0) * cell.sums[owner, kind])
    member, k = np.uint32(member), membrane.reaction[kind, np.uint32(member)]
    height = uniform(streams, 0) * thinning.bound[owner, kind] * weight(cell, epoch, owner, kind, member)
    for path in range(len(membrane.paths)):
        factor, table = weight(cell, epoch, path, kind, member), membrane.table[epoch, path]
        enclosure = at(thinning.enclosure, table, _voltage_cell(cell, path), kind)
        surely = height < factor * enclosure[_LOW]
        if surely or (height < factor * enclosure[_HIGH] and height < factor * _shape(thinning, path, table, kind)):
            if path < owner:
                return
            jump(cell, row, path, epoch, k)
            if surely and controlled(cell.run):
                cell.run.pending[path, k] += 1.0
        elif path == owner:
            return


@compiled
def _shape(thinning: Thinning, path: int, table: int, kind: int) -> float:
    exact = at(thinning.exact, 0)
    call(thinning.shapes, 0.0, at(thinning.cell.slots, path), at(thinning.shape_constants, table), exact, exact)
    return exact[kind]
