"""The adjoint, from the end of a tape to its start, with the variance and the gradient that it gathers on the way."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..compiler.intrinsics import Lanes, any_lane, least, select, spread, total
from ..compiler.kernel import Kernel, compiled, inlined
from ..model.evaluate import Floats
from ..simulator.batch import Indices, Records
from ..simulator.stepping.block import finite_or_zero
from .algebra import evaluate, find_flow, set_inflows, spread_along
from .forward import STUCK
from .rodas import CROSSING, STEP, Stepper, follow_path, interpolate, take_step

_NODES = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0])  # of Gauss's rule
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_GROWTH = 1.02  # of the variance, between two points of its history
_MOST_STEPS = 10**6  # within one of the path
_NOTHING = 1e-9  # of the output's scale, over the whole run: a jump in the flow that is only rounding


class Sums(NamedTuple):
    """Arrays hold lanes, but for the shared sources, the links, the kicks and the history."""

    made: Floats  # the variance, by group and source
    rates: Floats  # at which it is being made
    shared: Indices  # the sources that all compartments share
    by_constant: Floats  # the output's derivatives
    by_link: Floats
    history: Floats  # a ring of rows: a time, and each source's variance from then on
    kicks: Records
    releases: Floats  # by row: a kick's variance over its mean squared
    release_sources: Indices
    curve: Floats
    point: Floats
    gaps: Floats  # by group: what the output gains if the present jump comes later by a unit of time
    t_end: float


@Kernel
def retreat(stepper: Stepper, sums: Sums, last: int, share: float) -> None:
    """Through the entries after `last`, and back to that share of this one, if it is a step."""
    now = stepper.now[0]
    _note_largest(stepper)
    while now.entry >= max(last, 0):
        entry = stepper.tape.entries[now.entry]
        now.offset = min(now.offset, entry.length if entry.kind == STEP else 0.0)
        now.t = entry.start + now.offset
        if entry.kind == STEP:
            now.is_in_jump, now.weight = False, 0.0
            if not _flow_back(stepper, sums, share * entry.length if now.entry == last else 0.0):
                now.status = STUCK
                return
        if now.entry == last:
            return
        if entry.kind != STEP:
            _jump_back(stepper, sums, entry.kind == CROSSING)
        _kick_back(stepper, sums, entry)
        now.entry, now.offset = now.entry - 1, math.inf


@compiled
def _note_largest(stepper: Stepper) -> None:
    largest = spread(stepper.now[0].largest, stepper.cell.lanes)
    for row in range(len(stepper.state)):
        largest = max(largest, abs(stepper.state[row]) * stepper.scales[row])
    stepper.now[0].largest = -least(-largest)


@inlined
def _flow_back(stepper: Stepper, sums: Sums, until: float) -> bool:
    now = stepper.now[0]
    tries = 0
    while now.offset > until:
        h, tries = take_step(stepper, now.offset - until, sums.curve), tries + 1
        if h == 0.0 or tries > _MOST_STEPS:
            return False
        for node in range(len(_NODES)):
            follow_path(stepper, _NODES[node] * h)
            interpolate(sums.curve, _NODES[node], 0, len(stepper.trial), stepper.trial)
            _gather(stepper, sums, now.t - _NODES[node] * h, _WEIGHTS[node] * h)
        for row in range(len(stepper.state)):
            stepper.state[row] = sums.curve[1, row]
        now.t, now.offset = now.t - h, until if h == now.offset - until else now.offset - h
        _note_largest(stepper)
        _note_history(stepper, sums)
    return True


@inlined
def _set_point(sums: Sums, group: Records, path: Floats, adjoint: Floats, weight: float) -> None:
    width = group.size + group.flags + 1
    for i in range(width):
        sums.point[i] = path[group.row + i]
    for i in range(group.size):
        sums.point[width + i] = weight * adjoint[group.row + i]
    for i in range(group.switches):
        sums.point[width + group.size + i] = 0.0


@compiled
def _gather(stepper: Stepper, sums: Sums, t: float, span: float) -> None:
    """From `path`, and the adjoint in `trial`."""
    cell, space = stepper.cell, stepper.space
    space.time[0] = t
    if len(sums.by_link):
        _gather_links(stepper, sums, span)
    for index in range(len(cell.groups)):
        group, is_used = cell.groups[index], cell.used[index] > 0.0
        _set_point(sums, group, stepper.path, stepper.trial, 1.0)
        evaluate(cell, space, group.noise, group, sums.point, space.first)
        for source in range(sums.made.shape[1]):
            sums.rates[index, source] = select(is_used, space.first[source], 0.0)
        if group.gradient:
            evaluate(cell, space, group.gradient, group, sums.point, space.first)
            for i in range(group.constants):
                sums.by_constant[group.sum + i] += span * finite_or_zero(space.first[i])
    for i in range(len(sums.shared)):
        whole = 0.0
        for index in range(len(cell.groups)):
            whole += total(sums.rates[index, sums.shared[i]])
        for index in range(len(cell.groups)):
            sums.rates[index, sums.shared[i]] *= whole
    for index in range(len(cell.groups)):
        for source in range(sums.made.shape[1]):
            sums.made[index, source] += span * sums.rates[index, source]


@inlined
def _gather_links(stepper: Stepper, sums: Sums, span: float) -> None:
    cell, space = stepper.cell, stepper.space
    set_inflows(cell, space, stepper.path)
    for node in range(1, len(cell.order)):
        space.ratios[node] = space.levels[cell.parents[node]] - space.levels[node]
    spread_along(cell, space, stepper.trial, True)
    for node in range(1, len(cell.order)):
        sums.by_link[node] += span * space.ratios[node] * (space.levels[node] - space.levels[cell.parents[node]])


@compiled
def _note_history(stepper: Stepper, sums: Sums) -> None:
    now, history, whole = stepper.now[0], sums.history, 0.0
    if len(history):
        row = history[now.points % len(history)]
        row[0] = now.t
        for source in range(sums.made.shape[1] - 1):
            row[1 + source] = 0.0
            for index in range(len(sums.made)):
                row[1 + source] += total(sums.made[index, source])
            whole += row[1 + source]
        if whole > _GROWTH * now.mark:
            now.mark, now.points = whole, now.points + 1


@inlined
def _kick_back(stepper: Stepper, sums: Sums, entry: Records) -> None:
    lanes = stepper.cell.lanes
    for i in range(entry.stop_kick - 1, entry.first_kick - 1, -1):
        kick = sums.kicks[i]
        row, lane, index = kick.target // lanes, kick.target % lanes, 0
        if sums.releases[row, lane] > 0.0:
            while index + 1 < len(stepper.cell.groups) and stepper.cell.groups[index + 1].row <= row:
                index += 1
            effect = kick.amount * stepper.state[row, lane]
            sums.made[index, sums.release_sources[row], lane] += sums.releases[row, lane] * effect * effect
        stepper.state[row, lane] *= kick.scale
        stepper.now[0].is_in_jump = False


@compiled
def _add_flows(stepper: Stepper, sums: Sums, path: Floats, sign: float) -> None:
    """Add the adjoint times the flow to the `gaps`, and leave the flow in `slope`."""
    cell = stepper.cell
    find_flow(cell, stepper.space, path, stepper.now[0].t, stepper.slope)
    for index in range(len(cell.groups)):
        for row in range(cell.groups[index].row, cell.groups[index].row + cell.groups[index].size):
            sums.gaps[index] += select(stepper.state[row] != 0.0, sign * stepper.state[row] * stepper.slope[row], 0.0)


@inlined
def _pull(stepper: Stepper, sums: Sums, group: Records) -> None:
    stepper.space.time[0] = stepper.now[0].t
    evaluate(stepper.cell, stepper.space, group.pull, group, sums.point, stepper.space.first)


@inlined
def _add_pulled(stepper: Stepper, sums: Sums, group: Records, factor: Lanes) -> None:
    for i in range(group.size):
        stepper.state[group.row + i] += select(factor != 0.0, factor * stepper.space.first[i], 0.0)
    for i in range(group.constants * (group.gradient != 0)):
        sums.by_constant[group.sum + i] += select(factor != 0.0, factor * stepper.space.second[i], 0.0)


@compiled
def _jump_back(stepper: Stepper, sums: Sums, is_crossing: bool) -> None:
    """Through what events set. Jumps at one instant come together, and the first of them may be a crossing."""
    cell, now, curve = stepper.cell, stepper.now[0], stepper.tape.curves[stepper.now[0].entry]
    if not now.is_in_jump:
        for index in range(len(cell.groups)):
            sums.gaps[index] = 0.0
        _add_flows(stepper, sums, curve[1], -1.0)
    now.is_in_jump = not is_crossing
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        if group.flags > group.switches:
            _set_point(sums, group, curve[0], stepper.state, 1.0)
            _pull(stepper, sums, group)
            for i in range(group.size):
                stepper.state[group.row + i] = 0.0
            _add_pulled(stepper, sums, group, cell.used[index])
            sums.gaps[index] += stepper.space.first[group.size]
    if is_crossing:
        _add_flows(stepper, sums, curve[0], 1.0)
        _shift_crossing(stepper, sums, curve)
        now.weight = 0.0


@inlined
def _first_flips(sums: Sums, group: Records, curve: Floats) -> Lanes:
    """In each lane, give the first switch that flips a weight of 1. Returns the lanes that have one."""
    has_any = curve[0, 0] != curve[0, 0]
    for i in range(group.switches):
        flips = (curve[0, group.row + group.size + i] != curve[1, group.row + group.size + i]) & (has_any ^ True)
        sums.point[2 * group.size + group.flags + 1 + i] = select(flips, 1.0, 0.0)
        has_any |= flips
    return has_any


@inlined
def _shift_crossing(stepper: Stepper, sums: Sums, curve: Floats) -> None:
    """A change before it moves its time by minus the change in the switch's margin, over the margin's speed."""
    cell, rest, crossings = stepper.cell, stepper.now[0].weight, 0.0
    for index in range(len(cell.groups)):
        flips = _first_flips(sums, cell.groups[index], curve)
        rest += total(select(flips, 0.0, sums.gaps[index]))
        crossings += total(select(flips, 1.0, 0.0))
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        _set_point(sums, group, curve[0], stepper.state, 0.0)
        gap = sums.gaps[index] + rest / crossings
        counts = _first_flips(sums, group, curve) & (abs(gap) * sums.t_end > _NOTHING * stepper.now[0].largest)
        if any_lane(counts):
            _pull(stepper, sums, group)
            speed = stepper.space.first[group.size]
            for i in range(group.size):
                speed += stepper.space.first[i] * stepper.slope[group.row + i]
            _add_pulled(stepper, sums, group, select(counts, -gap / speed, 0.0))
