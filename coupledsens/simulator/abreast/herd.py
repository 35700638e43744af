"""Replicates side by side, and all that happens to one lane alone: its start, epochs, samples, spikes and faults."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import compiled, inlined
from ...compiler.operations import Lanes
from ...compiler.values import Fixed
from ...model.evaluate import Floats
from ..batch import Batch, Fault, Records, Stoichiometry, fail, patrol
from ..controls import enter_zone, settle
from ..observer import begin_path, end_replicate, record_spike, sample_due, spikes_between, take_sample, threshold
from ..streams import Words, seed_word

LANES = 8
SEAT = np.dtype([(field, "i8") for field in ("replicate", "epoch", "patrols")] + [("patrolled_at", "f8")])
TIME, END, NEXT_SAMPLE, TAKEN, STEPS, CHOICE, HEIGHT = range(7)  # rows of `clock`; TAKEN is 0 in an idle lane
DRIVE, LEAK = range(2)  # a membrane's rows of `flow`
THRESHOLD, REARM, JUMPS = range(3)  # rows of `tally`


class Herd(NamedTuple):
    batch: Batch
    paths: Fixed
    changed: Fixed
    own_clocks: Fixed  # Algorithm 1, and not 2
    stoichiometry: Stoichiometry
    rates: int
    gatings: int  # 0 for a network
    membrane: Fixed
    slack: float  # no gating grows by more than slack * exp(steepness * the voltage's change)
    steepness: float
    table: Floats  # of constants, by epoch and path
    seats: Records  # by lane; a last one holds the next replicate, and counts those that have ended as its epoch
    clock: Floats  # in lanes, like all that follow
    state: Floats  # by path, like the next six; a membrane's gatings follow its variables
    constants: Floats
    flow: Floats  # or the averaged expressions of a network
    propensity: Floats
    tally: Floats
    integrals: Floats
    pending: Floats
    remaining: Floats  # by clock, like the next
    counters: Words  # of SplitMix64 streams; a last one gives the marks


@inlined
def _hand_over(herd: Herd, lane: int, path: int) -> int:
    row = herd.seats[lane].replicate * herd.paths + path
    for i in range(herd.batch.state.shape[1]):
        herd.batch.state[row, i] = herd.state[path, i, lane]
    herd.batch.observed.tally[row].jumps = int(herd.tally[path, JUMPS, lane])
    return row


@compiled
def seat(herd: Herd, lane: int) -> None:
    """Give the lane the next replicate. If there is none, it rests at a copy of a valid state."""
    batch, own, queue = herd.batch, herd.seats[lane], herd.seats[LANES]
    herd.clock[TAKEN, lane] = queue.replicate < batch.replicates
    herd.clock[TIME, lane], herd.clock[STEPS, lane] = 0.0, 0.0
    herd.clock[END, lane] = herd.clock[NEXT_SAMPLE, lane] = math.inf
    if queue.replicate >= batch.replicates and queue.epoch > 0:
        return
    own.replicate, own.epoch, own.patrols, own.patrolled_at = min(queue.replicate, batch.replicates - 1), 0, 0, 0.0
    queue.replicate += 1
    for clock in range(len(herd.counters)):
        herd.counters[clock, lane] = seed_word(batch.key[0], batch.first_replicate + own.replicate, clock, 0)
    for path in range(herd.paths):
        row = own.replicate * herd.paths + path
        begin_path(batch, row)
        tally = batch.observed.tally[row]
        herd.tally[path, THRESHOLD, lane], herd.tally[path, REARM, lane] = tally.threshold, tally.rearm
        herd.tally[path, JUMPS, lane] = 0.0
        for i in range(batch.state.shape[1]):
            herd.state[path, i, lane] = batch.state[row, i]
    _begin_epoch(herd, lane)


@compiled
def _begin_epoch(herd: Herd, lane: int) -> None:
    batch, own = herd.batch, herd.seats[lane]
    for path in range(herd.paths):
        for i in range(herd.table.shape[2]):
            herd.constants[path, i, lane] = herd.table[own.epoch, path, i]
    if herd.clock[TAKEN, lane]:
        herd.clock[END, lane] = batch.schedule.ends[own.epoch]
        herd.clock[NEXT_SAMPLE, lane] = batch.observed.tally[own.replicate * herd.paths].next_sample_time


@compiled
def end_epoch(herd: Herd, lane: int) -> bool:
    """And begin the next, or the next replicate. False after a fault."""
    batch, own = herd.batch, herd.seats[lane]
    start = batch.schedule.ends[own.epoch - 1] if own.epoch else 0.0
    for path in range(herd.paths):
        row = _hand_over(herd, lane, path)
        for i in range(herd.integrals.shape[1]):
            batch.observed.integrals[row, batch.schedule.phases[own.epoch], i] += herd.integrals[path, i, lane]
            herd.integrals[path, i, lane] = 0.0
        if herd.pending.shape[1]:  # an epoch lies in one zone
            enter_zone(batch, row, path, start)
            for k in range(herd.pending.shape[1]):
                batch.martingales.pending[path, k], herd.pending[path, k, lane] = herd.pending[path, k, lane], 0.0
            settle(batch, row, path)
    own.epoch += 1
    if own.epoch < len(batch.schedule.ends):
        _begin_epoch(herd, lane)
        return True
    batch.monitor.status[0].work = int(herd.clock[STEPS, lane])
    herd.seats[LANES].epoch += 1
    valid = end_replicate(batch, own.replicate)
    seat(herd, lane)
    return valid


@compiled
def take_samples(herd: Herd, later: Lanes) -> None:
    batch = herd.batch
    for lane in range(LANES):
        due = herd.clock[NEXT_SAMPLE, lane] < later[lane]
        for path in range(herd.paths * due):
            row = _hand_over(herd, lane, path)
            while sample_due(batch, row, later[lane]):
                sample = take_sample(batch, row)
                if herd.membrane:
                    leak, elapsed = (
                        herd.flow[path, LEAK, lane],
                        batch.schedule.sample_times[sample] - herd.clock[TIME, lane],
                    )
                    gap = batch.state[row, 0] - herd.flow[path, DRIVE, lane] / leak
                    batch.observed.samples[row, sample, 0] += gap * math.expm1(-leak * elapsed)
            herd.clock[NEXT_SAMPLE, lane] = batch.observed.tally[row].next_sample_time


@compiled
def note_crossings(herd: Herd, path: int, after: Lanes, elapsed: Lanes) -> None:
    for lane in range(LANES):
        row, before = herd.seats[lane].replicate * herd.paths + path, herd.state[path, 0, lane]
        if herd.clock[TAKEN, lane] and spikes_between(herd.batch, row, before, after[lane]):
            leak, rest = herd.flow[path, LEAK, lane], herd.flow[path, DRIVE, lane] / herd.flow[path, LEAK, lane]
            wait = math.log((before - rest) / (threshold(herd.batch, row) - rest)) / leak
            record_spike(herd.batch, row, herd.clock[TIME, lane] + min(elapsed[lane], wait))


@compiled
def patrol_lanes(herd: Herd) -> bool:
    batch, status, done = herd.batch, herd.batch.monitor.status[0], float(herd.seats[LANES].epoch)
    for lane in range(LANES):
        own = herd.seats[lane]
        if herd.clock[TAKEN, lane]:
            status.patrols, status.patrolled_at = own.patrols, own.patrolled_at
            if not patrol(batch, _hand_over(herd, lane, 0), herd.clock[TIME, lane]):
                return False
            own.patrols, own.patrolled_at = status.patrols, status.patrolled_at
            done += herd.clock[TIME, lane] / batch.schedule.ends[-1]
    batch.monitor.progress[0] = done / batch.replicates
    return True


@compiled
def blame(herd: Herd, fired: Lanes) -> bool:
    """A count below 0 after those reactions, an invalid propensity, or else a sum of them that overflows."""
    batch = herd.batch
    for lane in range(LANES):
        t = herd.clock[TIME, lane]
        for path in range(herd.paths):
            row = herd.seats[lane].replicate * herd.paths + path
            for i in range(herd.membrane, batch.state.shape[1]):
                if herd.state[path, i, lane] < 0.0:
                    return fail(batch, Fault.NEGATIVE_COUNT, row, int(fired[lane]), t, float(i))
            for k in range(herd.propensity.shape[1]):
                if not 0.0 <= herd.propensity[path, k, lane] < math.inf:
                    return fail(batch, Fault.PROPENSITY, row, k, t, herd.propensity[path, k, lane])
    return fail(batch, Fault.JUMP_LIMIT, herd.seats[0].replicate * herd.paths, 0, herd.clock[TIME, 0], math.inf)
