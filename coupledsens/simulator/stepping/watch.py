"""A stretch of flow, with its samples, averages, spikes and events. Within it, variables move in straight lines."""

from __future__ import annotations

from typing import NamedTuple

from ...compiler.intrinsics import Lanes, any_lane, at, call, select, spread
from ...compiler.kernel import compiled, inlined
from ...model.evaluate import Floats
from ..batch import Fault
from ..events import MOST_AT_ONCE, fire_events
from ..observer import (
    crosses,
    follow_level,
    follow_line,
    follows_levels,
    must_realign,
    sample_due,
    spike_level,
    take_sample,
)
from .block import Block, fail_in, paths_in
from .flow import flow
from .noise import restart


class Watch(NamedTuple):
    """In lanes."""

    before: Floats  # the rows that are `kept`, at the start of the stretch
    after: Floats
    marks: Floats  # the triggers' breakpoints there
    opening: Floats  # the averaged expressions there
    integrals: Floats  # in this epoch
    spike: Floats  # the rows below


LEVEL, THRESHOLD, REARM = range(3)


@inlined
def run_stretch(block: Block, watch: Watch, epoch: int, t: float, end: float) -> bool:
    batch, layout, start = block.batch, block.layout, spread(t, block.lanes)
    if batch.spike_variable >= block.events.continuous:
        _follow_spikes(block, watch, start, start)
    if block.events.function or layout.averaged or sample_due(batch, block.first_row[0], end):
        return _run_closely(block, watch, epoch, start, end)
    block.time[0] = 0.5 * (t + end)
    flow(block, end - start)
    _follow_spikes(block, watch, start, spread(end, block.lanes))
    return True


@compiled
def _run_closely(block: Block, watch: Watch, epoch: int, start: Lanes, end: float) -> bool:
    """A lane whose trigger may have flipped stops there, fires its events, and then runs the rest."""
    layout = block.layout
    for _ in range(MOST_AT_ONCE):
        if block.events.function and not fire_lanes(block, watch, epoch, start):
            return False
        _keep(block, watch.before)
        _evaluate_at(block, layout.averaged, start, watch.opening)
        _evaluate_at(block, layout.breakpoints, start, watch.marks)
        block.time[0] = 0.5 * (start + end)
        flow(block, end - start)
        stop = _first_flip(block, watch, start, end)
        _evaluate_at(block, layout.averaged, stop, block.first)
        for i in range(len(watch.integrals)):
            watch.integrals[i] += 0.5 * (stop - start) * (watch.opening[i] + block.first[i])
            for lane in range(paths_in(block) * follows_levels(block.batch)):
                row, before, after = block.first_row[0] + lane, watch.opening[i, lane], block.first[i, lane]
                follow_level(block.batch, row, i, start[lane], stop[lane], before, after)
        _take_samples(block, watch, start, stop)
        _follow_spikes(block, watch, start, stop)
        if not any_lane(stop < end):
            return not block.events.function or fire_lanes(block, watch, epoch, stop)
        start = stop
    return fail_in(block, Fault.EVENT_LOOP, start < end, 0, 0, start)


@inlined
def _evaluate_at(block: Block, function: int, t: Lanes, out: Floats) -> None:
    if function:
        block.time[0] = t
        call(function, block.time, block.state, at(block.constants, block.layout.first_watched_constant), out, out)


@inlined
def _keep(block: Block, copy: Floats) -> None:
    for i in range(len(copy)):
        copy[i] = block.state[block.layout.kept[i]]


@inlined
def _flipped(block: Block, watch: Watch, t: Lanes) -> Lanes:
    _evaluate_at(block, block.layout.breakpoints, t, block.first)
    flipped = t != t
    for i in range(len(watch.marks)):
        flipped |= abs(block.first[i] - watch.marks[i]) >= 1.0
    return flipped & (block.used[0] > 0.0)


@inlined
def _first_flip(block: Block, watch: Watch, start: Lanes, end: float) -> Lanes:
    """Take the lanes in which a breakpoint has flipped back to just past it, and return each lane's time."""
    low, high = spread(0.0, block.lanes), spread(1.0, block.lanes)
    flipped = _flipped(block, watch, spread(end, block.lanes))
    if any_lane(flipped):
        _keep(block, watch.after)
        for _ in range(36):
            middle = select(flipped, 0.5 * (low + high), 1.0)
            _go_back(block, watch, middle)
            passed = _flipped(block, watch, end + (middle - 1.0) * (end - start))
            low, high = select(passed, low, middle), select(passed, middle, high)
        _go_back(block, watch, high)
    return end + (high - 1.0) * (end - start)


@inlined
def _go_back(block: Block, watch: Watch, share: Lanes) -> None:
    for first, stop in ((0, block.events.continuous), (len(block.layout.visible), len(block.layout.kept))):
        for i in range(first, stop):
            block.state[block.layout.kept[i]] = watch.after[i] + (share - 1.0) * (watch.after[i] - watch.before[i])


@inlined
def hand_over(block: Block, lane: int) -> int:
    """Copy the lane's variables to its row of the batch, and return that."""
    row = block.first_row[0] + lane
    for i in range(len(block.layout.visible)):
        block.batch.state[row, i] = block.state[block.layout.visible[i], lane]
    return row


@inlined
def _take_samples(block: Block, watch: Watch, start: Lanes, stop: Lanes) -> None:
    batch = block.batch
    for lane in range(paths_in(block)):
        while sample_due(batch, block.first_row[0] + lane, stop[lane]):
            row = hand_over(block, lane)
            sample = take_sample(batch, row)
            left = (stop[lane] - batch.schedule.sample_times[sample]) / (stop[lane] - start[lane])
            for i in range(min(block.events.continuous, batch.observed.samples.shape[2])):
                batch.observed.samples[row, sample, i] += left * (watch.before[i, lane] - batch.state[row, i])


@inlined
def _follow_spikes(block: Block, watch: Watch, start: Lanes, stop: Lanes) -> None:
    if block.batch.spike_variable >= 0:
        before, after = watch.spike[LEVEL], block.state[block.layout.visible[block.batch.spike_variable]]
        watch.spike[LEVEL] = after
        crossing = crosses(before, after, watch.spike[THRESHOLD], watch.spike[REARM])
        if any_lane(crossing):
            _note_crossings(block, crossing, before, after, start, stop)


@compiled
def _note_crossings(block: Block, crossing: Lanes, before: Lanes, after: Lanes, start: Lanes, stop: Lanes) -> None:
    batch = block.batch
    for lane in range(paths_in(block)):
        row = block.first_row[0] + lane
        if crossing[lane]:
            follow_line(batch, row, start[lane], stop[lane], before[lane], after[lane])
            if must_realign(batch, row):
                restart(block.noise, batch, row, lane)


@compiled
def fire_lanes(block: Block, watch: Watch, epoch: int, t: Lanes) -> bool:
    batch = block.batch
    for lane in range(paths_in(block)):
        row = hand_over(block, lane)
        fired = fire_events(block.events, batch, row, lane, epoch, t[lane])
        if fired < 0:
            return False
        if fired:
            for i in range(len(block.layout.visible)):
                block.state[block.layout.visible[i], lane] = batch.state[row, i]
            watch.spike[LEVEL, lane] = spike_level(batch, row)
            if must_realign(batch, row):
                restart(block.noise, batch, row, lane)
    return True
