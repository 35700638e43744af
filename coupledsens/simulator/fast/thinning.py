"""Thinning for membranes: one path, or several under the split coupling. It integrates no hazard.

Candidates arrive at a rate that bounds each propensity over the voltages within reach. Each comes with
a uniform height under its bound, and is a jump of every path whose propensity lies above that height,
which is the split coupling. A path's candidates are dropped where an earlier path would have jumped,
because that path's own candidates already cover those heights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...compiler.jit import Kernel, compiled, inlined
from ...compiler.lanes import first_above, load, running_sum, store, total
from ...compiler.memory import aligned, scratch
from ...compiler.pointers import at, by_reference, call
from ...model.evaluate import Floats
from ...model.intervals import enclose
from ..controls import enter_cell
from ..observer import begin_replicate, end_replicate
from ..problem import Engine, Problem
from ..run import PATROL, Run, patrol, unsigned
from ..streams import Words, exponential, new_streams, uniform
from . import arcs
from .cell import Cell, cell_of, jump, move, resum, voltage_cell
from .membrane import CELLS, WEIGHTS, analyse
from .relaxation import Relaxation
from .shape import Size, size

_LEVELS = CELLS.bit_length() - 1  # at level n the voltage may move 2^n cells before the bounds are renewed
_PATIENCE = 4  # after 2^4 iterations within reach, the reach is halved
_LOW, _HIGH = 0, 1
_FIRST_WINDOW = np.cumsum([0] + [(CELLS >> level) + 1 for level in range(_LEVELS)]).astype(np.uint32)


class Thinning(NamedTuple):
    cell: Cell
    proposals: Size  # paths times kinds
    controlled: Size  # empty without control martingales, whose code is then left out
    enclosure: Floats  # of the shapes, by table, voltage cell, side and kind
    ceiling: Floats  # by table, window and kind; a level's window w spans its blocks w - 1 and w
    shapes: int
    shape_constants: Floats
    bound: Floats  # by path and kind, like `rate`
    rate: Floats
    exact: Floats
    streams: Words


def prepare(problem: Problem) -> Engine | None:
    analysis = analyse(problem)
    if analysis is None or problem.paths * len(analysis.shapes) > 64:
        return None
    new_flow = arcs.prepare(analysis, problem.numerics.tolerance) if analysis.curves else Relaxation
    if new_flow is None:
        return None
    membrane, edges, kinds = analysis.membrane, analysis.edges, len(analysis.shapes)
    cells = edges[:-1] - 1e-6 * membrane.cell_width, edges[1:] + 1e-6 * membrane.cell_width
    enclosure = scratch((len(analysis.table_values), CELLS, 2, kinds))
    for table, values in enumerate(analysis.table_values):
        ranges = {label: (value, value) for label, value in values.items()} | {analysis.voltage: cells}
        for kind, (low, high) in enumerate(enclose(analysis.shapes, ranges)):
            enclosure[table, :, _LOW, kind], enclosure[table, :, _HIGH, kind] = low, high
    if not (np.isfinite(enclosure).all() and (enclosure >= 0).all()):
        return None
    windows = []
    for level in range(_LEVELS):
        blocks = enclosure[:, :, _HIGH].reshape(len(enclosure), -1, 1 << level, kinds).max(axis=2)
        blocks = np.pad(blocks, [(0, 0), (1, 1), (0, 0)])
        windows.append(np.maximum(blocks[:, :-1], blocks[:, 1:]))
    ceiling = aligned(np.concatenate(windows, axis=1))

    def simulate(run: Run) -> float:
        thinning = Thinning(
            cell=cell_of(membrane, new_flow(), run),
            proposals=size(problem.paths * kinds),
            controlled=size(problem.basis.size > 0),
            enclosure=enclosure,
            ceiling=ceiling,
            shapes=analysis.program.address("shapes"),
            shape_constants=analysis.shape_constants,
            bound=scratch((problem.paths, kinds)),
            rate=scratch((problem.paths, kinds)),
            exact=scratch(kinds),
            streams=new_streams(1),
        )
        return _simulate(thinning)

    return Engine(
        "thinning", simulate, 0.5 + problem.paths * (0.5 + 2.5 * bool(analysis.curves) + problem.control_cost)
    )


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
    cell, run = thinning.cell, thinning.cell.run
    t, iterations, reach = 0.0, 0, 3 << _PATIENCE
    for epoch in range(len(run.ends)):
        resum(cell, row, epoch)
        end = run.ends[epoch]
        while t < end:
            level, until = unsigned(reach >> _PATIENCE), cell.flow.plan(cell, row, epoch, t, end)
            rate, speed = _bound_rates(thinning, row, epoch, level)
            wait, span = exponential(thinning.streams, 0) / abs(rate), cell.membrane.cell_width * (1 << level)
            if wait * speed < span and t + wait < until:  # the voltage stays in its window for span / speed
                _move_all(thinning, row, epoch, t, wait, 1.0 / rate)
                _candidate(thinning, row, epoch, rate)
                t, reach = t + wait, max(reach - 1, 0)
            else:
                horizon = min(span / speed, until - t)
                _move_all(thinning, row, epoch, t, horizon, 0.0)
                t = until if horizon >= until - t else t + horizon
                if t < until or until == end:
                    reach = min(reach + (1 << _PATIENCE), (_LEVELS << _PATIENCE) - 1)
            iterations += 1
            if iterations & (PATROL - 1) == 0:
                resum(cell, row, epoch)
                if not patrol(run, row, t):
                    return False
    run.status[0].work = iterations
    return True


@inlined
def _bound_rates(thinning: Thinning, row: int, epoch: int, level: int) -> tuple[float, float]:
    """The total rate of candidates, and the speed of the fastest voltage."""
    cell, kinds, speed = thinning.cell, thinning.cell.membrane.kinds, 0.0
    for path in range(len(cell.membrane.paths)):
        slope = cell.flow.pace(cell, path, cell.run.state[row + path, 0])
        window = _FIRST_WINDOW[level] + (voltage_cell(cell, row + path) >> level) + unsigned(slope > 0.0)
        bound = load(at(thinning.ceiling, cell.membrane.table[epoch, path], window), kinds)
        store(at(thinning.bound, path), bound)
        store(at(thinning.rate, path), bound * load(at(cell.sums, path, WEIGHTS), kinds))
        speed = max(speed, abs(slope)) if path else abs(slope)
    return total(load(at(thinning.rate, 0), thinning.proposals)), speed


@inlined
def _move_all(thinning: Thinning, row: int, epoch: int, t: float, elapsed: float, mean_wait: float) -> None:
    """Move every path on. `mean_wait` is 0 unless a candidate ends the stretch.

    The martingales count only jumps below a shape's lower bound. That bound at the start, times the time,
    compensates them but for its change, which the candidates sample without bias.
    """
    cell, membrane = thinning.cell, thinning.cell.membrane
    for path in range(len(membrane.paths)):
        start, table = voltage_cell(cell, row + path), membrane.table[epoch, path]
        if len(thinning.controlled):
            enter_cell(cell.run, row + path, path, t)
        move(cell, row, path, epoch, t, elapsed)
        if len(thinning.controlled):
            before = at(thinning.enclosure, table, start, _LOW)
            after = at(thinning.enclosure, table, voltage_cell(cell, row + path), _LOW)
            for kind in range(len(membrane.kinds)):
                exposure = before[kind] * elapsed + (after[kind] - before[kind]) * mean_wait
                for member in range(len(membrane.members)):
                    hazard = exposure * _weight(cell, epoch, path, kind, member)
                    cell.run.pending[path, membrane.reaction[kind, member]] -= hazard


@inlined
def _counts(cell: Cell, path: int, kind: int) -> Floats:
    return at(cell.sums, path, WEIGHTS + len(cell.membrane.kinds) + kind * len(cell.membrane.members))


@inlined
def _weight(cell: Cell, epoch: int, path: int, kind: int, member: int) -> float:
    """A member's propensity over its shape."""
    return (
        at(cell.membrane.coefficient, epoch, path)[kind * len(cell.membrane.members) + member]
        * _counts(cell, path, kind)[member]
    )


@inlined
def _candidate(thinning: Thinning, row: int, epoch: int, rate: float) -> None:
    cell, streams, membrane = thinning.cell, thinning.streams, thinning.cell.membrane
    proposal = first_above(running_sum(load(at(thinning.rate, 0), thinning.proposals)), uniform(streams, 0) * rate)
    owner = unsigned(proposal // len(membrane.kinds) if len(membrane.paths) > 1 else 0)
    kind, member = unsigned(proposal - owner * len(membrane.kinds)), unsigned(0)
    if len(membrane.members) > 1:
        coefficients = load(at(membrane.coefficient, epoch, owner, kind), membrane.members)
        weights = running_sum(coefficients * load(_counts(cell, owner, kind), membrane.members))
        member = first_above(weights, uniform(streams, 0) * at(cell.sums, owner, WEIGHTS)[kind])
    k = at(membrane.reaction, 0)[kind * len(membrane.members) + member]
    height = uniform(streams, 0) * at(thinning.bound, 0)[proposal] * _weight(cell, epoch, owner, kind, member)
    for path in range(len(membrane.paths)):
        weight, table = _weight(cell, epoch, path, kind, member), membrane.table[epoch, path]
        enclosure = at(thinning.enclosure, table, voltage_cell(cell, row + path))
        surely = height < weight * enclosure[kind]
        if surely or (
            height < weight * enclosure[_HIGH * len(membrane.kinds) + kind]
            and height < weight * _shape(thinning, row + path, table, kind)
        ):
            if path < owner:
                return
            jump(cell, row, path, epoch, k)
            if surely and len(thinning.controlled):
                cell.run.pending[path, k] += 1.0
        elif path == owner:
            return


@compiled
def _shape(thinning: Thinning, row: int, table: int, kind: int) -> float:
    exact = at(thinning.exact, 0)
    call(thinning.shapes, 0.0, at(thinning.cell.run.state, row), at(thinning.shape_constants, table), exact, exact)
    return exact[kind]
