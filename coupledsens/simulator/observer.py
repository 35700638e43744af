"""What is noted about a path while it runs, in constant memory. Every kernel reports here."""

from __future__ import annotations

import math

from ..compiler.intrinsics import Lanes
from ..compiler.kernel import compiled, inlined
from .batch import Batch, Fault, fail
from .controls import settle
from .streams import Words, seed

TAPER = 1 / 6  # of the window, at each end


@compiled
def begin_replicate(batch: Batch, replicate: int, streams: Words) -> int:
    """Seed the streams and clear the tallies. Returns the replicate's first row."""
    seed(streams, batch.key, batch.first_replicate + replicate, 0)
    status = batch.monitor.status[0]
    status.work, status.checks, status.checked_at = 0, 0, 0.0
    for row in range(replicate * batch.paths, (replicate + 1) * batch.paths):
        begin_path(batch, row)
    return int(replicate * batch.paths)


@inlined
def begin_path(batch: Batch, row: int) -> None:
    tally = batch.observed.tally[row]
    tally.first_spike = tally.last_spike = tally.spanning_isi = math.nan
    tally.armed = batch.spike_variable >= 0 and batch.state[row, batch.spike_variable] < tally.threshold
    tally.next_sample_time = batch.schedule.sample_times[0] if len(batch.schedule.sample_times) else math.inf
    tally.zone = -1


@compiled
def end_replicate(batch: Batch, replicate: int) -> bool:
    batch.monitor.work[replicate] = batch.monitor.status[0].work
    for path in range(batch.paths):
        row = replicate * batch.paths + path
        settle(batch, row, path)
        while sample_due(batch, row, math.inf):
            take_sample(batch, row)
        if batch.observed.tally[row].jumps > batch.monitor.max_jumps:
            return fail(
                batch, Fault.JUMP_LIMIT, row, 0, batch.schedule.ends[-1], float(batch.observed.tally[row].jumps)
            )
    return not batch.monitor.stop[0] or fail(batch, Fault.STOPPED, 0, 0, 0.0, 0.0)


@inlined
def crosses(before: Lanes, after: Lanes, threshold: Lanes, rearm: Lanes) -> Lanes:
    """Whether `spikes_between` has anything to note."""
    return ((before < threshold) & (after >= threshold)) | ((before >= rearm) & (after < rearm))


@inlined
def spikes_between(batch: Batch, row: int, before: float, after: float) -> bool:
    """Follow the spike variable over a monotone stretch. If True, time the crossing and `record_spike`."""
    tally = batch.observed.tally[row]
    if before < tally.threshold <= after:
        if tally.armed:
            return True
        tally.unarmed_rises += 1
    if after < tally.rearm:
        tally.armed = 1
    return False


@compiled
def record_spike(batch: Batch, row: int, t: float) -> None:
    tally = batch.observed.tally[row]
    interval = t - tally.last_spike
    tally.armed, tally.last_spike = 0, t
    tally.all_spikes += 1
    start, end = batch.schedule.burn_in, batch.schedule.ends[-1]
    if t < start:
        return
    if tally.all_spikes > 1:
        weight = min(1.0, min(t - start, end - t) / (TAPER * (end - start)))
        tally.tapered_count += weight
        tally.tapered_sum += weight * interval
        tally.tapered_squares += weight * interval * interval
    if tally.spikes == 0:
        tally.first_spike, tally.spanning_isi = t, interval
    else:  # Welford's update
        deviation = interval - tally.isi_mean
        tally.isi_mean += deviation / tally.spikes
        tally.isi_squares += deviation * (interval - tally.isi_mean)
    if tally.spikes < batch.observed.spike_times.shape[1]:
        batch.observed.spike_times[row, tally.spikes] = t
    tally.spikes += 1
    tally.early_spikes += t < batch.schedule.early_end


@inlined
def must_realign(batch: Batch, row: int) -> bool:
    """True once after each spike, if the coupler restarts the streams there."""
    tally = batch.observed.tally[row]
    if not batch.realigns or tally.aligned_spikes == tally.all_spikes:
        return False
    tally.aligned_spikes = tally.all_spikes
    return True


@compiled
def realign(batch: Batch, row: int, streams: Words) -> None:
    seed(streams, batch.key, batch.first_replicate + row // batch.paths, batch.observed.tally[row].all_spikes)


@inlined
def spike_level(batch: Batch, row: int) -> float:
    return batch.state[row, batch.spike_variable] if batch.spike_variable >= 0 else math.nan


@inlined
def follow_line(batch: Batch, row: int, t: float, end: float, before: float, after: float) -> None:
    """The spike variable goes in a straight line from one value to another."""
    if spikes_between(batch, row, before, after):
        record_spike(batch, row, t + (end - t) * (threshold(batch, row) - before) / (after - before))


@inlined
def follow_jump(batch: Batch, row: int, t: float, before: float) -> None:
    """A jump or an event can carry the spike variable through a level too."""
    follow_line(batch, row, t, t, before, spike_level(batch, row))


@inlined
def sample_due(batch: Batch, row: int, until: float) -> bool:
    return batch.observed.tally[row].next_sample_time < until


@compiled
def take_sample(batch: Batch, row: int) -> int:
    """Store the present state as the next sample, and return its index so that the caller can refine it."""
    index = batch.observed.tally[row].next_sample
    for i in range(batch.observed.samples.shape[2]):
        batch.observed.samples[row, index, i] = batch.state[row, i]
    batch.observed.tally[row].next_sample += 1
    batch.observed.tally[row].next_sample_time = (
        batch.schedule.sample_times[index + 1] if index + 1 < len(batch.schedule.sample_times) else math.inf
    )
    return index


@inlined
def threshold(batch: Batch, row: int) -> float:
    return batch.observed.tally[row].threshold


@inlined
def follows_levels(batch: Batch) -> bool:
    return batch.observed.highest.shape[2] > 0


@compiled
def follow_level(batch: Batch, row: int, i: int, t: float, end: float, before: float, after: float) -> None:
    """An averaged expression goes in a straight line from one value to another."""
    if t < batch.schedule.burn_in:
        return
    tally, marks = batch.observed.tally[row], batch.schedule.marks
    while tally.phase < len(marks) and marks[tally.phase] <= t:
        tally.phase += 1
    highest, first = batch.observed.highest[row, tally.phase], batch.observed.first_positive[row]
    for level in (before, after):
        if not level <= highest[i] and not math.isnan(highest[i]):  # a NaN stays
            highest[i] = level
    if math.isnan(first[i]) and max(before, after) > 0.0:
        first[i] = t if before > 0.0 else t + (end - t) * before / (before - after)
