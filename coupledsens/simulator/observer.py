"""What is noted about a path while it runs, in constant memory. Every kernel reports here."""

from __future__ import annotations

import math

from ..compiler.jit import compiled, inlined
from .controls import settle
from .run import Fault, Run, fail, unsigned
from .streams import Words, seed


@compiled
def begin_replicate(run: Run, replicate: int, streams: Words) -> int:
    """Seed the streams and clear the tallies. Returns the replicate's first row."""
    seed(streams, run.key, run.first_replicate + replicate)
    status = run.status[0]
    status.work, status.patrols, status.patrolled_at = 0, 0, 0.0
    for row in range(replicate * run.paths, (replicate + 1) * run.paths):
        begin_path(run, row)
    return unsigned(replicate * run.paths)


@inlined
def begin_path(run: Run, row: int) -> None:
    tally = run.tally[row]
    tally.first_spike = tally.last_spike = tally.spanning_isi = math.nan
    tally.armed = run.spike_variable >= 0 and run.state[row, run.spike_variable] < run.threshold
    tally.next_sample_time = run.sample_times[0] if len(run.sample_times) else math.inf
    tally.cell = -1


@compiled
def end_replicate(run: Run, replicate: int) -> bool:
    run.work[replicate] = run.status[0].work
    for path in range(run.paths):
        row = replicate * run.paths + path
        settle(run, row, path)
        while sample_due(run, row, math.inf):
            take_sample(run, row)
        if run.tally[row].jumps > run.max_jumps:
            return fail(run, Fault.JUMP_LIMIT, row, 0, run.ends[-1], float(run.tally[row].jumps))
    return not run.stop[0] or fail(run, Fault.STOPPED, 0, 0, 0.0, 0.0)


@inlined
def spikes_between(run: Run, row: int, before: float, after: float) -> bool:
    """Follow the spike variable over a monotone stretch. If True, time the crossing and `record_spike`."""
    tally = run.tally[row]
    if before < run.threshold <= after:
        if tally.armed:
            return True
        tally.unarmed_rises += 1
    if after < run.rearm:
        tally.armed = 1
    return False


@compiled
def record_spike(run: Run, row: int, t: float) -> None:
    tally = run.tally[row]
    interval = t - tally.last_spike
    tally.armed, tally.last_spike = 0, t
    if t < run.burn_in:
        return
    if tally.spikes == 0:
        tally.first_spike, tally.spanning_isi = t, interval
    else:  # Welford's update
        deviation = interval - tally.isi_mean
        tally.isi_mean += deviation / tally.spikes
        tally.isi_squares += deviation * (interval - tally.isi_mean)
    if tally.spikes < run.spike_times.shape[1]:
        run.spike_times[row, tally.spikes] = t
    tally.spikes += 1
    tally.early_spikes += t < run.early_end


@inlined
def spike_level(run: Run, row: int) -> float:
    return run.state[row, run.spike_variable] if run.spike_variable >= 0 else math.nan


@inlined
def follow_jump(run: Run, row: int, t: float, before: float) -> None:
    """A jump or an event can carry the spike variable through a level too."""
    if spikes_between(run, row, before, spike_level(run, row)):
        record_spike(run, row, t)


@inlined
def sample_due(run: Run, row: int, until: float) -> bool:
    return run.tally[row].next_sample_time < until


@compiled
def take_sample(run: Run, row: int) -> int:
    """Store the present state as the next sample, and return its index so that the caller can refine it."""
    index = run.tally[row].next_sample
    for i in range(run.state.shape[1]):
        run.samples[row, index, i] = run.state[row, i]
    run.tally[row].next_sample += 1
    run.tally[row].next_sample_time = run.sample_times[index + 1] if index + 1 < len(run.sample_times) else math.inf
    return index
