"""Replicates side by side, and all that happens to one lane alone: its start, epochs, samples, spikes and faults."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import Lanes
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.lane_primitives import exprel
from coupledsens.compiler.values import Fixed
from coupledsens.model.evaluate import Floats, Ints

from ...batch import Batch, Fault, Indices, Records, Stoichiometry, check_limits, fail
from ...controls import enter_zone, settle
from ...observer import (
    begin_path,
    end_replicate,
    must_realign,
    record_spike,
    sample_due,
    spikes_between,
    take_sample,
    threshold,
)
from ...streams import Words, seed_word

CURSOR = np.dtype([(field, "i8") for field in ("replicate", "epoch", "checks")] + [("checked_at", "f8")])
BEGUN, ENDED = range(2)  # of `replicates`
# Rows of `clock`. TAKEN is 0 in an idle lane, and UNWOUND is 1 where the streams are to start or restart.
TIME, END, NEXT_SAMPLE, TAKEN, UNWOUND, STEPS, TABLE, HELD, CHOICE, HEIGHT = range(10)
GATING, SLOPE, MIDDLE, EXPOSURE, WEIGHT, NEEDED, CHOSEN = range(7)  # a kind's rows
DRIVE, LEAK = range(2)  # a membrane's rows of `flow`
THRESHOLD, REARM, JUMPS = range(3)  # rows of `tally`


class Kinds(NamedTuple):
    """The reactions of a membrane, by the gating that they share."""

    size: Fixed
    of: Indices  # by reaction
    members: Indices  # the reactions, kind after kind
    first: Indices  # where each kind's begin
    cubics: Floats  # a row for each table and bin, by kind and power
    table: Indices  # by epoch
    bins: int
    lowest: float
    bins_per_unit: float
    steepness: float  # no gating changes e-fold in less than 1 / steepness of voltage
    longest: float  # a step, in e-folding times
    short: float  # one that needs no middle
    held: Floats  # in lanes, like the next: the cubics of the row HELD
    rows: Floats


class Block(NamedTuple):
    batch: Batch
    lanes: Fixed
    paths: Fixed
    changed: Fixed
    own_clocks: Fixed  # Algorithm 1, and not 2
    stoichiometry: Stoichiometry
    rates: int
    membrane: Fixed
    kinds: Any  # `Kinds` where a membrane's hazards are integrated, and otherwise None
    thins: Fixed
    gatings: int  # for thinning, like the next two
    slack: float  # no gating grows by more than slack * exp(steepness * the voltage's change)
    steepness: float
    table: Floats  # of constants, by epoch and path
    cursors: Records  # by lane
    replicates: Ints  # how many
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
def _hand_over(block: Block, lane: int, path: int) -> int:
    row = block.cursors[lane].replicate * block.paths + path
    for i in range(block.batch.state.shape[1]):
        block.batch.state[row, i] = block.state[path, i, lane]
    block.batch.observed.tally[row].jumps = int(block.tally[path, JUMPS, lane])
    return row


@compiled
def begin_lane(block: Block, lane: int) -> None:
    """Give the lane the next replicate. If there is none, it rests at a copy of a valid state."""
    batch, own, begun = block.batch, block.cursors[lane], block.replicates[BEGUN]
    block.clock[TAKEN, lane] = begun < batch.replicates
    block.clock[TIME, lane], block.clock[STEPS, lane] = 0.0, 0.0
    block.clock[END, lane] = block.clock[NEXT_SAMPLE, lane] = math.inf
    if begun >= batch.replicates and block.replicates[ENDED] > 0:
        return
    own.replicate, own.epoch, own.checks, own.checked_at = min(begun, batch.replicates - 1), 0, 0, 0.0
    block.replicates[BEGUN] += 1
    block.clock[UNWOUND, lane] = 1.0
    for path in range(block.paths):
        row = own.replicate * block.paths + path
        begin_path(batch, row)
        tally = batch.observed.tally[row]
        block.tally[path, THRESHOLD, lane], block.tally[path, REARM, lane] = tally.threshold, tally.rearm
        block.tally[path, JUMPS, lane] = 0.0
        for i in range(batch.state.shape[1]):
            block.state[path, i, lane] = batch.state[row, i]
    _begin_epoch(block, lane)


@compiled
def seed_lane(block: Block, lane: int) -> None:
    batch, replicate = block.batch, block.cursors[lane].replicate
    spikes = batch.observed.tally[replicate * block.paths].all_spikes
    for clock in range(len(block.counters)):
        block.counters[clock, lane] = seed_word(batch.key[0], batch.first_replicate + replicate, clock, spikes)


@compiled
def _begin_epoch(block: Block, lane: int) -> None:
    batch, own = block.batch, block.cursors[lane]
    if block.membrane and not block.thins:
        block.clock[TABLE, lane] = block.kinds.table[own.epoch]
    for path in range(block.paths):
        for i in range(block.table.shape[2]):
            block.constants[path, i, lane] = block.table[own.epoch, path, i]
    if block.clock[TAKEN, lane]:
        block.clock[END, lane] = batch.schedule.ends[own.epoch]
        block.clock[NEXT_SAMPLE, lane] = batch.observed.tally[own.replicate * block.paths].next_sample_time


@compiled
def end_epoch(block: Block, lane: int) -> bool:
    """And begin the next, or the next replicate. False after a fault."""
    batch, own = block.batch, block.cursors[lane]
    start = batch.schedule.ends[own.epoch - 1] if own.epoch else 0.0
    for path in range(block.paths):
        row = _hand_over(block, lane, path)
        for i in range(block.integrals.shape[1]):
            batch.observed.integrals[row, batch.schedule.phases[own.epoch], i] += block.integrals[path, i, lane]
            block.integrals[path, i, lane] = 0.0
        if block.pending.shape[1]:  # an epoch lies in one zone
            enter_zone(batch, row, path, start)
            for k in range(block.pending.shape[1]):
                batch.martingales.pending[path, k], block.pending[path, k, lane] = block.pending[path, k, lane], 0.0
            settle(batch, row, path)
    own.epoch += 1
    if own.epoch < len(batch.schedule.ends):
        _begin_epoch(block, lane)
        return True
    batch.monitor.status[0].work = int(block.clock[STEPS, lane])
    block.replicates[ENDED] += 1
    valid = end_replicate(batch, own.replicate)
    begin_lane(block, lane)
    return valid


@compiled
def take_samples(block: Block, later: Lanes) -> None:
    batch = block.batch
    for lane in range(block.lanes):
        due = block.clock[NEXT_SAMPLE, lane] < later[lane]
        for path in range(block.paths * due):
            row = _hand_over(block, lane, path)
            while sample_due(batch, row, later[lane]):
                sample = take_sample(batch, row)
                if block.membrane:
                    leak = block.flow[path, LEAK, lane]
                    elapsed = batch.schedule.sample_times[sample] - block.clock[TIME, lane]
                    gap = batch.state[row, 0] - block.flow[path, DRIVE, lane] / leak
                    batch.observed.samples[row, sample, 0] += gap * math.expm1(-leak * elapsed)
            block.clock[NEXT_SAMPLE, lane] = batch.observed.tally[row].next_sample_time


@inlined
def velocity_at(block: Block, path: int, voltage: Lanes) -> Lanes:
    return block.flow[path, DRIVE] - block.flow[path, LEAK] * voltage


@inlined
def voltage_after(block: Block, path: int, elapsed: Lanes) -> Lanes:
    before = block.state[path, 0]
    return before + velocity_at(block, path, before) * elapsed * exprel(-block.flow[path, LEAK] * elapsed)


@compiled
def note_crossings(block: Block, path: int, after: Lanes, elapsed: Lanes) -> None:
    """Between jumps V = rest + (before - rest) exp(-leak t), where rest = drive / leak."""
    for lane in range(block.lanes):
        row, before = block.cursors[lane].replicate * block.paths + path, block.state[path, 0, lane]
        if block.clock[TAKEN, lane] and spikes_between(block.batch, row, before, after[lane]):
            leak, rest = block.flow[path, LEAK, lane], block.flow[path, DRIVE, lane] / block.flow[path, LEAK, lane]
            wait = math.log((before - rest) / (threshold(block.batch, row) - rest)) / leak
            record_spike(block.batch, row, block.clock[TIME, lane] + min(elapsed[lane], wait))
            block.clock[UNWOUND, lane] = must_realign(block.batch, row)


@compiled
def check_lanes(block: Block) -> bool:
    batch, status, done = block.batch, block.batch.monitor.status[0], float(block.replicates[ENDED])
    for lane in range(block.lanes):
        own = block.cursors[lane]
        if block.clock[TAKEN, lane]:
            status.checks, status.checked_at = own.checks, own.checked_at
            if not check_limits(batch, _hand_over(block, lane, 0), block.clock[TIME, lane]):
                return False
            own.checks, own.checked_at = status.checks, status.checked_at
            done += block.clock[TIME, lane] / batch.schedule.ends[-1]
    batch.monitor.progress[0] = done / batch.replicates
    return True


@compiled
def blame(block: Block, fired: Lanes) -> bool:
    """A count below 0 after those reactions, an invalid propensity, or else a sum of them that overflows."""
    batch = block.batch
    for lane in range(block.lanes):
        t = block.clock[TIME, lane]
        for path in range(block.paths):
            row = block.cursors[lane].replicate * block.paths + path
            for i in range(block.membrane, batch.state.shape[1]):
                if block.state[path, i, lane] < 0.0:
                    return fail(batch, Fault.NEGATIVE_COUNT, row, int(fired[lane]), t, float(i))
            for k in range(block.propensity.shape[1]):
                if not 0.0 <= block.propensity[path, k, lane] < math.inf:
                    return fail(batch, Fault.PROPENSITY, row, k, t, block.propensity[path, k, lane])
    return fail(batch, Fault.JUMP_LIMIT, block.cursors[0].replicate * block.paths, 0, block.clock[TIME, 0], math.inf)
