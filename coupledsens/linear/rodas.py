"""One step of the mean path or of its adjoint, by Rodas5P: a Rosenbrock method of order 5 (Steinebach, 2023).

A step is kept as a *curve* of five rows: its start y0, its end y1, and three bulges. At the share s of the step it is
(1 - s) y0 + s y1 + s (1 - s) (b1 + s b2 + s^2 b3).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler.intrinsics import select, spread, total
from ..compiler.kernel import compiled, inlined
from ..model.evaluate import Floats
from ..simulator.batch import Indices, Records
from .algebra import Cell, Space, factorise, find_flow, find_jacobian, solve, times_transpose

STAGES, CURVE = 8, 5
FLOOR = 1e-3  # of a variable's scale: below it, the tolerance is absolute
_CLOSER = 10.0  # times as closely are the variables followed that outputs read, as their slopes are needed too
_NUDGE = 1e-6  # of a step, for the slope's change with time

_GAMMA = 0.21193756319429014
_TIMES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
_DRIFTS = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]


def _table(text: str, *more: list[float]) -> Floats:
    rows = [[*map(float, row.split())] for row in text.split(";")] + list(more)
    return np.array([row + [0.0] * (STAGES - len(row)) for row in rows])


_TRIALS = _table(  # the last row is the step itself, and its last stage is the error
    """; 3; 2.849394379747939 0.45842242204463923; -6.954028509809101 2.489845061869568 -10.358996098473584;
    2.8029986275628964 0.5072464736228206 -0.3988312541770524 -0.04721187230404641""",
    *([*_LAST, *[1.0] * ones] for ones in range(4)),
)
_COUPLINGS = _table(
    """; -14.155112264123755; -17.97296035885952 -2.859693295451294;
    147.12150275711716 -1.41221402718213 71.68940251302358;
    165.43517024871676 -0.4592823456491126 42.90938336958603 -5.961986721573306;
    24.854864614690072 -3.0009227002832186 47.4931110020768 5.5814197821558125 -0.6610691825249471;
    30.91273214028599 -3.1208243349937974 77.79954646070892 34.28646028294783 -19.097331116725623 -28.087943162872662;
    37.80277123390563 -3.2571969029072276 112.26918849496327 66.9347231244047 -40.06618937091002 -54.66780262877968
    -9.48861652309627"""
)
_BULGES = _table(
    """25.948786856663858 -2.5579724845846235 10.433815404888879 -2.3679251022685204 0.524948541321073
    1.1241088310450404 0.4272876194431874 -0.17202221070155493;
    -9.91568850695171 -0.9689944594115154 3.0438037242978453 -24.495224566215796 20.176138334709044 15.98066361424651
    -6.789040303419874 -6.710236069923372;
    11.419903575922262 2.8879645146136994 72.92137995996029 80.12511834622643 -52.072871366152654 -59.78993625266729
    -0.15582684282751913 4.883087185713722"""
)

ENTRY = np.dtype(  # the steps of a runaway upstroke are too short to move the time, so each has its own length
    [(key, "f8") for key in ("start", "end", "length")] + [(key, "i8") for key in ("kind", "first_kick", "stop_kick")]
)
STEP, JUMP, CROSSING = range(3)  # a crossing is a jump whose time the path decides


class Tape(NamedTuple):
    """A stretch of the mean path. A jump has only the first two rows of its curve."""

    entries: Records
    curves: Floats


class Stepper(NamedTuple):
    cell: Cell
    space: Space
    tape: Tape
    now: Records
    tolerance: float
    is_timed: bool  # the slope reads the time
    watched: Indices  # the variables that outputs read, counted in rows times lanes
    state: Floats  # of the path, or of the adjoint
    scales: Floats  # the largest that each variable of the path has been, or is likely to be
    path: Floats  # under the adjoint
    trial: Floats
    slope: Floats
    drift: Floats  # the slope's own change with time
    stages: Floats


@inlined
def on_curve(curve: Any, share: Any) -> Any:
    start, end, first, second, third = curve
    return start + share * (end - start + (1.0 - share) * (first + share * (second + share * third)))


@inlined
def interpolate(curve: Floats, share: float, first: int, stop: int, out: Floats) -> None:
    for i in range(first, stop):
        out[i] = on_curve((curve[0, i], curve[1, i], curve[2, i], curve[3, i], curve[4, i]), share)


@compiled
def follow_path(stepper: Stepper, earlier: float) -> None:
    """Set `path` to the mean path so much before now, within the present entry."""
    share = (stepper.now[0].offset - earlier) / stepper.tape.entries[stepper.now[0].entry].length
    interpolate(stepper.tape.curves[stepper.now[0].entry], share, 0, len(stepper.path), stepper.path)


@inlined
def _find_slope(stepper: Stepper, state: Floats, elapsed: float, is_new_time: bool, out: Floats) -> None:
    t = stepper.now[0].t
    if stepper.space.transposed:
        if is_new_time:
            follow_path(stepper, elapsed)
            find_jacobian(stepper.cell, stepper.space, stepper.path, t - elapsed)
        times_transpose(stepper.cell, stepper.space, state, out)
    else:
        find_flow(stepper.cell, stepper.space, state, t + elapsed, out)


@inlined
def _combined(stepper: Stepper, weights: Floats, count: int, row: int) -> Any:
    result = spread(0.0, stepper.cell.lanes)
    for stage in range(count):
        result += weights[stage] * stepper.stages[stage, row]
    return result


@compiled
def _set_trial(stepper: Stepper, stage: int) -> None:
    for row in range(len(stepper.trial)):
        stepper.trial[row] = stepper.state[row] + _combined(stepper, _TRIALS[stage], stage, row)


@inlined
def _attempt(stepper: Stepper, h: float) -> None:
    cell, t = stepper.cell, stepper.now[0].t
    if stepper.is_timed:
        _find_slope(stepper, stepper.state, _NUDGE * h, True, stepper.drift)
    _find_slope(stepper, stepper.state, 0.0, True, stepper.slope)
    for row in range(len(stepper.drift) * stepper.is_timed):
        stepper.drift[row] = (stepper.drift[row] - stepper.slope[row]) * (1 / _NUDGE)
    if not stepper.space.transposed:
        find_jacobian(cell, stepper.space, stepper.state, t)
    factorise(cell, stepper.space, 1.0 / (_GAMMA * h))
    for stage in range(STAGES):
        if stage:
            _set_trial(stepper, stage)
            is_new_time = _TIMES[stage] != _TIMES[stage - 1]
            _find_slope(stepper, stepper.trial, _TIMES[stage] * h, is_new_time, stepper.slope)
        for index in range(len(cell.groups)):
            for row in range(cell.groups[index].row, cell.groups[index].row + cell.groups[index].size):
                push = stepper.slope[row] + _DRIFTS[stage] * stepper.drift[row]
                push += _combined(stepper, _COUPLINGS[stage], stage, row) * (1.0 / h)
                stepper.stages[stage, row] = select(cell.used[index] > 0.0, push, 0.0)
        solve(cell, stepper.space, stepper.stages[stage])
    _set_trial(stepper, STAGES)


@inlined
def _relative_error(stepper: Stepper, row: int) -> Any:
    """An adjoint's scale is the output's over the variable's."""
    scale = stepper.now[0].largest / stepper.scales[row] if stepper.space.transposed else stepper.scales[row]
    size = max(abs(stepper.state[row]), abs(stepper.trial[row])) + FLOOR * scale + 1e-300
    return stepper.stages[STAGES - 1, row] / (size * stepper.tolerance)


@inlined
def _error(stepper: Stepper) -> float:
    """The root mean square; but what outputs read is not lost among the rest."""
    cell, squares, count = stepper.cell, spread(0.0, stepper.cell.lanes), 0.0
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        count += group.size * total(cell.used[index])
        for row in range(group.row, group.row + group.size):
            error = _relative_error(stepper, row)
            squares += error * error
    worst = math.sqrt(total(squares) / count)
    for i in range(len(stepper.watched)):
        place = stepper.watched[i]
        worst = max(worst, _CLOSER * abs(_relative_error(stepper, place // cell.lanes)[place % cell.lanes]))
    return worst


@compiled
def take_step(stepper: Stepper, room: float, curve: Floats) -> float:
    """Fill the curve with a step of at most that length, and return its length; 0 if no step is short enough."""
    now = stepper.now[0]
    while True:
        h = room / np.ceil(room / min(now.h, room))
        _attempt(stepper, h)
        error = _error(stepper)
        factor = min(max(0.85 * math.exp(-0.2 * math.log(error + 1e-30)), 0.2), 5.0) if error < 1e30 else 0.2
        now.h = max(factor * h, now.h) if factor >= 1.0 else factor * h
        if error <= 1.0:
            break
        if now.h < 1e-100:
            return 0.0
    for row in range(len(stepper.state)):
        curve[0, row], curve[1, row] = stepper.state[row], stepper.trial[row]
        for bulge in range(CURVE - 2):
            curve[2 + bulge, row] = _combined(stepper, _BULGES[bulge], STAGES, row)
    return h
