"""One accepted step of the flow and of every clock's hazard, for a group of paths."""

from __future__ import annotations

import math

import numpy as np

from coupledsens.compiler.kernel import compiled, inlined

from ...batch import Fault, copy_row, fail
from ..dormand_prince import NODES, STAGES, TABLEAU, local_error, quartic, value
from .group import Group, evaluate_stage, propensities_valid, read_breakpoints, relative_error
from .rosenbrock import attempt_implicitly, choose_method

_EPSILON = float(np.finfo(float).eps)
_CHATTER = 12.0  # recent steps that a breakpoint cut to almost nothing
_PATIENCE = 16  # attempts at one step, after which each at least halves it


@inlined
def _passed_breakpoint(group: Group, t: float) -> bool:
    read_breakpoints(group, 1, t)
    passed = False
    for path in range(group.moving):
        for i in range(group.marks.shape[2]):
            passed |= abs(group.marks[1, path, i] - group.marks[0, path, i]) >= 1.0
    return passed


@inlined
def _may_have_grazed(group: Group, h: float) -> bool:
    """Whether the cubic through a margin's values and slopes, with some room, reaches 0 within the step."""
    count, grazed = group.margins.shape[2] // 2, False
    for path in range(group.moving):
        first, last = group.margins[0, path], group.margins[1, path]
        for i in range(count):
            side = math.copysign(1.0, first[i])
            inner = min(side * (first[i] + 0.5 * h * first[count + i]), side * (last[i] - 0.5 * h * last[count + i]))
            # From 0 itself, it has been on both sides if it sets out one way and ends the other.
            grazed |= -math.inf < (inner if first[i] != 0.0 else first[count + i] * last[i]) < 0.0
    return grazed


@compiled
def _time_before_breakpoint(group: Group, h: float, resolution: float) -> float:
    now, low, high = group.now[0], 0.0, h
    while high - low > resolution:
        middle = 0.5 * (low + high)
        for path in range(group.moving):
            for i in range(group.continuous):
                change = value(quartic(group.flow, path, i, h), middle / h)
                group.trial[path, i] = group.batch.state[now.row + path, i] + change
        if _passed_breakpoint(group, now.t + middle):
            high = middle
        else:
            low = middle
    return low


@inlined
def _attempt(group: Group, h: float) -> None:
    now = group.now[0]
    for stage in range(1, STAGES):
        for path in range(group.moving):
            for i in range(group.continuous):
                slope = 0.0
                for earlier in range(STAGES - 1):  # a fixed length unrolls; later stages have weight 0
                    slope += TABLEAU[stage, earlier] * group.flow[earlier, path, i]
                group.trial[path, i] = group.batch.state[now.row + path, i] + h * slope
        evaluate_stage(group, stage, now.t + NODES[stage] * h)


@inlined
def _euler_error(group: Group, h: float) -> float:
    """As a multiple of the tolerance, from the first and the last stage. NaN if one of them is."""
    summed = 0.0
    for path in range(group.moving):
        for i in range(group.flow.shape[2]):
            change = abs(group.flow[STAGES - 1, path, i] - group.flow[0, path, i])
            summed += relative_error(group, path, i, h, 0.5 * h * change)
    for clock in range(group.intensity.shape[2]):
        summed += 0.5 * h * abs(group.intensity[STAGES - 1, 0, clock] - group.intensity[0, 0, clock])
    return summed / group.batch.tolerance


@inlined
def _attempt_briefly(group: Group, h: float) -> bool:
    """Heun's method, for a step that jumps keep so short that Euler's would nearly do."""
    now = group.now[0]
    for path in range(group.moving):
        for i in range(group.continuous):
            group.trial[path, i] = group.batch.state[now.row + path, i] + h * group.flow[0, path, i]
    evaluate_stage(group, STAGES - 1, now.t + h)
    error = _euler_error(group, h)
    now.brief = 0.8 * h / math.sqrt(error + 1e-4)
    if not error <= 1.0 or _passed_breakpoint(group, now.t + h) or _may_have_grazed(group, h):
        return False
    for slopes in (group.flow, group.propensity, group.intensity):
        for path in range(slopes.shape[1]):
            for i in range(slopes.shape[2]):
                first, last = slopes[0, path, i], slopes[STAGES - 1, path, i]
                for stage in range(2, STAGES - 1):  # the second has no weight in the interpolant
                    slopes[stage, path, i] = first + NODES[stage] * (last - first)
    return propensities_valid(group, STAGES - 1, False)


@inlined
def _error(group: Group, h: float) -> tuple[float, int, int]:
    """The largest error as a multiple of the tolerance, with the path and the entry of `flow` that is worst."""
    worst, worst_path, worst_entry = 0.0, 0, 0
    for path in range(group.moving):
        for i in range(group.flow.shape[2]):
            error = local_error(group.flow, path, i, h)
            if group.stiff and group.now[0].break_even:
                error = abs(group.stiff.increments[-1, i])
            error = relative_error(group, path, i, h, error)
            if not error <= worst and worst < math.inf:
                worst, worst_path, worst_entry = error if error < math.inf else math.inf, path, i
    for clock in range(group.intensity.shape[2]):  # a hazard is measured in mean waiting times
        error = local_error(group.intensity, 0, clock, h) / max(1.0, h * group.intensity[0, 0, clock])
        worst = max(worst, error if error < math.inf else 1e300)
    return worst / group.batch.tolerance, worst_path, worst_entry


@compiled
def copy_stage(group: Group, source: int, target: int) -> None:
    for slopes in (group.flow, group.propensity, group.intensity):
        for path in range(slopes.shape[1]):
            copy_row(slopes[source, path], slopes[target, path])


@compiled
def _clear_stages(group: Group) -> None:
    if group.stiff and group.now[0].break_even:
        copy_row(group.stiff.slope, group.flow[0, 0])
    for stage in range(1, STAGES):
        copy_stage(group, 0, stage)


@compiled
def _cross(group: Group, shortest: float, longest: float) -> tuple[float, bool]:
    """Prepare a tiny Euler step, which ignores the far side, just long enough that rounding does not undo it."""
    now, h = group.now[0], shortest
    _clear_stages(group)
    now.evaluated = False
    while True:
        for path in range(group.moving):
            for i in range(group.continuous):
                group.trial[path, i] = group.batch.state[now.row + path, i] + h * group.flow[0, path, i]
        crossed = _passed_breakpoint(group, now.t + h)
        if crossed or 4.0 * h > longest:
            return min(2.0 * h, max(longest, h)), crossed
        h *= 4.0


@compiled
def _may_ignore_breakpoints(group: Group, h: float) -> bool:
    """A variable that rests on one flips it by rounding, step after step. Those that time flips still count."""
    now = group.now[0]
    if now.chatter <= _CHATTER or group.events.function:
        return False
    for path in range(group.moving):
        copy_row(group.trial[path], group.spare[path])
        copy_row(group.batch.state[now.row + path], group.trial[path])
    timed = _passed_breakpoint(group, now.t + h)
    for path in range(group.moving):
        copy_row(group.spare[path], group.trial[path])
    read_breakpoints(group, 1, now.t + h)
    return not timed


@inlined
def take_step(group: Group, longest: float) -> float:
    """Fill the stages of a step that meets the tolerance, and return its length; 0 after a fault.

    The length never depends on where the clocks' next points lie, which the control martingales need.
    """
    batch, now = group.batch, group.now[0]
    if group.stiff:
        choose_method(group)
    total = 1e-300
    for clock in range(group.intensity.shape[2]):
        total += abs(group.intensity[0, 0, clock])
    shortest = 16.0 * _EPSILON * max(now.t, 1e-6 * batch.schedule.ends[-1])
    h = min(now.step, longest, max(6.0 / total, shortest))  # a jump would almost surely cut a longer one
    resolution = max(max(min(1e-4 * batch.tolerance, 1e-10), 16.0 * _EPSILON) * h, shortest)
    attempts, widest_crossing = 0, 1e-6 * h
    if not group.stiff and h < min(now.brief, 0.1 * now.step):
        if _attempt_briefly(group, h):
            return h
        attempts = 1
    while True:
        if attempts:  # a failed attempt may have left NaNs
            _clear_stages(group)
        attempts += 1
        if group.stiff and now.break_even:
            attempt_implicitly(group, h, attempts == 1)
            now.evaluated = False  # the stages only carry the interpolant
        else:
            _attempt(group, h)
        passed = _passed_breakpoint(group, now.t + h)
        if attempts == 1 and not passed:
            now.chatter *= 0.9
        if passed and not _may_ignore_breakpoints(group, h):
            if attempts == 1:  # too long a step can cross in error, and would do so again after the short one
                now.step *= 0.5
            before = _time_before_breakpoint(group, h, 0.5 * resolution)
            if attempts == 1 and before < 1e-7 * batch.schedule.ends[-1]:
                now.chatter = min(now.chatter + 1.0, 2.0 * _CHATTER)
            if before > resolution:  # the search barely shortens a step whose interpolant has overflowed
                h = before if attempts < _PATIENCE else min(before, 0.5 * h)
                continue
            crossing, crossed = _cross(group, min(2.0 * resolution, longest), min(widest_crossing, longest))
            h *= 0.25  # if only the interpolant flipped, as when a variable creeps away from 0
            if crossed or h <= crossing:
                return crossing
            continue
        error, path, entry = _error(group, h)
        if error <= 1.0 and h > resolution and now.chatter <= _CHATTER and _may_have_grazed(group, h):
            h *= 0.5
            continue
        valid = propensities_valid(group, STAGES - 1, h <= shortest and error < math.inf)
        # The error goes as h^5. Its fourth root is cheaper than its fifth, and 0.85 is a margin.
        factor = 0.85 / math.sqrt(math.sqrt(error + 1e-30)) if valid else 0.2
        if valid and error <= 1.0:
            if not group.stiff and h < 0.1 * now.step:
                now.brief = 0.8 * h / math.sqrt(_euler_error(group, h) + 1e-4)
            now.step = min(5.0 * now.step, max(factor * h, now.step if factor > 1.0 else 0.0), batch.schedule.ends[-1])
            return h
        if h <= shortest:
            if not batch.monitor.status[0].fault and entry < group.continuous:
                fail(batch, Fault.FLOW, now.row + path, entry, now.t, batch.state[now.row + path, entry])
            elif not batch.monitor.status[0].fault:
                fail(batch, Fault.AVERAGE, now.row + path, entry - group.continuous, now.t, 0.0)
            return 0.0
        h = now.step = h * max(factor, 0.2)
