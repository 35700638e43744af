"""The mean path, written to a tape. A step ends where a switch flips, and at each point or kick of an input."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..compiler.intrinsics import any_lane, at, select
from ..compiler.kernel import Kernel, compiled, inlined
from ..model.evaluate import Floats
from ..simulator.batch import Indices, Records
from ..simulator.inputs.drive import Drive, level_at, next_kick, next_point, pass_point, slope_of
from .algebra import evaluate
from .rodas import CROSSING, JUMP, STEP, Stepper, interpolate, take_step

RUNNING, DONE, STUCK, CHATTERING = range(4)
NOW = np.dtype(
    [(key, "f8") for key in ("t", "h", "largest", "mark", "weight", "offset")]
    + [
        (key, "i8")
        for key in ("entry", "status", "stop", "kicks", "has_crossed", "jumps", "tries", "is_in_jump", "points")
    ]
)
_LOOKS = 4  # within a step, for a switch that flips and flips back
_NO_TIME = 1e-7  # of the run
_MOST_IN_NO_TIME = 20_000  # steps


class Course(NamedTuple):
    stops: Floats  # the last is the end
    drive: Drive  # its targets count rows times lanes
    slope_targets: Indices


@Kernel
def advance(stepper: Stepper, course: Course, entries: int) -> None:
    """Until the tape holds so many."""
    now = stepper.now[0]
    while now.entry < entries and now.status == RUNNING:
        entry, curve = stepper.tape.entries[now.entry], stepper.tape.curves[now.entry]
        entry.start = now.t
        if _jump(stepper, curve):
            entry.kind, now.has_crossed = CROSSING if now.has_crossed else JUMP, False
            now.jumps += 1
        elif now.t >= course.stops[-1]:
            now.status = DONE
            return
        else:
            kicks = course.drive.queues[0].next
            upcoming, now.has_crossed = _apply_inputs(stepper, course), False
            if (course.drive.queues[0].next > kicks or len(course.drive.signals) > 0) and _jump(stepper, curve):
                entry.kind = JUMP
            else:
                entry.kind = STEP
                entry.length = _step(stepper, course, upcoming, curve)
        entry.end, entry.first_kick, entry.stop_kick = now.t, now.kicks, course.drive.queues[0].next
        now.kicks = entry.stop_kick
        now.entry += 1
        _check_progress(stepper, course.stops[-1])


@inlined
def _check_progress(stepper: Stepper, t_end: float) -> None:
    now = stepper.now[0]
    if now.t > now.mark + _NO_TIME * t_end:
        now.mark, now.jumps, now.tries = now.t, 0, 0
    now.tries += 1
    if now.jumps > 1000 + 4 * len(stepper.cell.seats):
        now.status = CHATTERING
    elif now.tries > _MOST_IN_NO_TIME + 8 * len(stepper.cell.seats):
        now.status = STUCK


@inlined
def _set(stepper: Stepper, target: int, scale: float, amount: float) -> None:
    row, lane = target // stepper.cell.lanes, target % stepper.cell.lanes
    stepper.state[row, lane] = scale * stepper.state[row, lane] + amount


@compiled
def _apply_inputs(stepper: Stepper, course: Course) -> float:
    """Whatever is due by now. Returns the time of the next point or kick."""
    drive, t, upcoming = course.drive, stepper.now[0].t, math.inf
    for signal in range(len(drive.signals)):
        while next_point(drive, 0, signal) <= t:
            pass_point(drive, 0, signal)
        for i in range(drive.signals[signal].first_target, drive.signals[signal].stop_target):
            _set(stepper, course.slope_targets[i], 0.0, slope_of(drive, 0, signal))
            _set(stepper, drive.targets[i], 0.0, level_at(drive, 0, signal, t))
        upcoming = min(upcoming, next_point(drive, 0, signal))
    while next_kick(drive, 0) <= t:
        kick = drive.kicks[drive.queues[0].next]
        _set(stepper, kick.target, kick.scale, kick.amount)
        drive.queues[0].next += 1
    return min(upcoming, next_kick(drive, 0))


@compiled
def _flips(stepper: Stepper, group: Records, state: Floats, t: float) -> bool:
    """Whether a flag is out of date. The group's rows as they then become are left in `first`."""
    space, flips = stepper.space, False
    space.time[0] = t
    evaluate(stepper.cell, space, group.update, group, at(state, group.row), space.first)
    for i in range(group.size, group.size + group.flags):
        flips |= any_lane((space.first[i] != state[group.row + i]) & (stepper.cell.used[group.index] > 0.0))
    return flips


@compiled
def _jump(stepper: Stepper, curve: Floats) -> bool:
    """Bring the flags up to date, and fire the events that are due. False if there is nothing to do."""
    cell, state, has_jumped = stepper.cell, stepper.state, False
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        if group.flags and _flips(stepper, group, state, stepper.now[0].t):
            for row in range(len(state) * (not has_jumped)):
                curve[0, row] = state[row]
            has_jumped = True
            for i in range(group.size + group.flags):
                state[group.row + i] = select(cell.used[index] > 0.0, stepper.space.first[i], state[group.row + i])
    for row in range(len(state) * has_jumped):
        curve[1, row] = state[row]
    return has_jumped


@inlined
def _step(stepper: Stepper, course: Course, upcoming: float, curve: Floats) -> float:
    """Returns its length."""
    now = stepper.now[0]
    while course.stops[now.stop] <= now.t:
        now.stop += 1
    stop = min(upcoming, course.stops[now.stop])
    h = take_step(stepper, stop - now.t, curve)
    if h == 0.0:
        now.status = STUCK
        return 0.0
    end = stop if h == stop - now.t else now.t + h
    share = _first_flip(stepper, curve, end)
    now.has_crossed, now.t = share <= 1.0, _time_at(now.t, end, share)
    interpolate(curve, min(share, 1.0), 0, len(stepper.state), stepper.state)
    for row in range(len(stepper.state)):
        curve[1, row] = stepper.state[row]
        stepper.scales[row] = max(stepper.scales[row], abs(stepper.state[row]))
        if share < 1.0:  # the same polynomial, over the part that is kept
            first, second, third = curve[2, row], curve[3, row], curve[4, row]
            curve[4, row] = share * share * share * share * third
            curve[3, row] = curve[4, row] - share * share * share * (third - second)
            curve[2, row] = curve[3, row] - share * share * (second - first)
    return h * min(share, 1.0)


@inlined
def _time_at(start: float, end: float, share: float) -> float:
    return end if share >= 1.0 else min(start + share * (end - start), end)


@compiled
def _flips_at(stepper: Stepper, group: Records, curve: Floats, end: float, share: float) -> bool:
    interpolate(curve, share, group.row, group.row + group.size + group.flags, stepper.trial)
    return _flips(stepper, group, stepper.trial, _time_at(stepper.now[0].t, end, share))


@inlined
def _first_flip(stepper: Stepper, curve: Floats, end: float) -> float:
    """The share of the step just past it; above 1 if there is none."""
    for look in range(1, _LOOKS + 1):
        high, is_found = look / _LOOKS, False
        for index in range(len(stepper.cell.groups)):
            group, low = stepper.cell.groups[index], (look - 1) / _LOOKS
            if group.flags and _flips_at(stepper, group, curve, end, high):
                is_found = True
                for _ in range(40):
                    middle = 0.5 * (low + high)
                    if _flips_at(stepper, group, curve, end, middle):
                        high = middle
                    else:
                        low = middle
        if is_found:
            return high
    return 2.0
