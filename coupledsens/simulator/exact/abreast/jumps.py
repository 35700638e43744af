"""One jump in every lane at once. A jump is a chain of operations that each wait for the last; lanes share that wait.

A network runs Algorithm 1 or 2, and so does a membrane whose coupling needs them. Any other membrane is thinned:
candidates come at a bound on the total propensity that holds for a short while, and each fires the reaction under which
its uniform height falls, if there is one. With several paths a reaction has the highest of their propensities, and
fires in those that reach the height: the split coupling.
"""

from __future__ import annotations

import math

from coupledsens.compiler.intrinsics import Lanes, any_lane, as_index, at, call, from_bits, select, spread
from coupledsens.compiler.kernel import Kernel, inlined
from coupledsens.compiler.lane_primitives import usual_log
from coupledsens.compiler.primitives import top_bits

from ...batch import CHECK_EVERY
from ...observer import crosses
from ...streams import GOLDEN, scramble
from .block import (
    CHOICE,
    END,
    ENDED,
    EXPOSURE,
    GATING,
    HEIGHT,
    JUMPS,
    NEXT_SAMPLE,
    REARM,
    STEPS,
    TAKEN,
    THRESHOLD,
    TIME,
    UNWOUND,
    WEIGHT,
    Block,
    begin_lane,
    blame,
    check_lanes,
    end_epoch,
    note_crossings,
    seed_lane,
    take_samples,
    velocity_at,
    voltage_after,
)
from .exposures import expose

_ONE = 0x3FF << 52


@Kernel
def run_abreast(block: Block) -> None:
    for lane in range(block.lanes):
        begin_lane(block, lane)
    fired, steps = spread(0.0, block.lanes), 0
    _wind(block)
    while block.replicates[ENDED] < block.batch.replicates:
        if block.membrane and not block.thins:
            _evaluate(block)
            _integrated_clocks(block)
        else:
            whole, lowest = _propensities(block)
            if not block.membrane and any_lane((lowest < 0.0) | (whole != whole) | (whole > 1e300)):
                blame(block, fired)
                return
            fired = _own_clocks(block) if block.own_clocks else _one_clock(block, abs(whole))
        block.clock[STEPS] += 1.0
        steps += 1
        if any_lane((block.clock[TIME] >= block.clock[END]) | (block.clock[UNWOUND] > 0.0)):
            for lane in range(block.lanes):
                if block.clock[TIME, lane] >= block.clock[END, lane] and not end_epoch(block, lane):
                    return
            _wind(block)
        if steps & (CHECK_EVERY - 1) == 0 and not check_lanes(block):
            return


@inlined
def _uniform(counter: Lanes) -> Lanes:
    """52 random bits under the exponent of 1.0 make a number between 1 and 2."""
    return from_bits(top_bits(scramble(counter), 12) | _ONE) - 1.0


@inlined
def _exponential(counter: Lanes) -> Lanes:
    return 1e-300 - usual_log(1.0 - _uniform(counter))


@inlined
def _wind(block: Block) -> None:
    """The clocks whose streams start or restart; and the gatings, for new constants."""
    unwound = block.clock[UNWOUND] > 0.0
    for lane in range(block.lanes):
        if block.clock[UNWOUND, lane]:
            seed_lane(block, lane)
    for clock in range(len(block.remaining) * any_lane(unwound)):
        block.remaining[clock] = select(unwound, _exponential(block.counters[clock]), block.remaining[clock])
    block.clock[UNWOUND] = 0.0
    _gatings(block)


@inlined
def _gatings(block: Block) -> None:
    for path in range(block.paths * block.thins):
        gatings = at(block.state, path, block.batch.state.shape[1])
        call(block.gatings, block.clock, at(block.state, path), at(block.constants, path), gatings, gatings)


@inlined
def _evaluate(block: Block) -> None:
    for path in range(block.paths):
        outputs = at(block.flow, path), at(block.propensity, path)
        call(block.rates, block.clock, at(block.state, path), at(block.constants, path), outputs[0], outputs[1])


@inlined
def _highest(block: Block, k: int) -> Lanes:
    highest = block.propensity[0, k]
    for path in range(1, block.paths):
        highest = max(highest, block.propensity[path, k])
    return highest


@inlined
def _propensities(block: Block) -> tuple[Lanes, Lanes]:
    """Their sum; and for a network the lowest of them and of the counts, which a membrane keeps valid by its form."""
    _evaluate(block)
    whole = lowest = spread(0.0, block.lanes)
    for k in range(block.propensity.shape[1]):
        whole += _highest(block, k)
        for path in range(block.paths * (not block.membrane)):
            lowest = min(lowest, select(block.propensity[path, k] >= 0.0, 0.0, -1.0))
    for path in range(block.paths * (not block.membrane)):
        for i in range(block.state.shape[1]):
            lowest = min(lowest, block.state[path, i])
    return whole, lowest


@inlined
def _pass(block: Block, wait: Lanes) -> tuple[Lanes, Lanes]:
    """Let that time pass, or what is left of the epoch. Returns the time, and where all of it passed."""
    t, taken = block.clock[TIME], block.clock[TAKEN] > 0.0
    within = taken & (t + wait < block.clock[END])
    later = select(within, t + wait, select(taken, block.clock[END], t))
    elapsed = select(within, wait, later - t)
    if any_lane(block.clock[NEXT_SAMPLE] < later):
        take_samples(block, later)
    for path in range(block.paths):
        for i in range(block.integrals.shape[1]):
            block.integrals[path, i] += elapsed * block.flow[path, i]
        for k in range(block.pending.shape[1]):
            block.pending[path, k] -= elapsed * block.propensity[path, k]
        if block.membrane:
            _relax(block, path, elapsed)
    block.clock[TIME] = later
    return elapsed, within


@inlined
def _relax(block: Block, path: int, elapsed: Lanes) -> None:
    before, levels = block.state[path, 0], block.tally[path]
    after = voltage_after(block, path, elapsed)
    if block.batch.spike_variable == 0 and any_lane(crosses(before, after, levels[THRESHOLD], levels[REARM])):
        note_crossings(block, path, after, elapsed)
    block.state[path, 0] = after


@inlined
def _fire(block: Block, fired: Lanes, height: Lanes) -> None:
    """That reaction, or none for -1, in the paths whose propensity is above the height."""
    change = block.stoichiometry
    block.clock[CHOICE], block.clock[HEIGHT] = max(fired, 0.0), select(fired < 0.0, math.inf, height)
    for lane in range(block.lanes):
        k = as_index(block.clock[CHOICE, lane])
        for path in range(block.paths):
            share = select(block.clock[HEIGHT, lane] < block.propensity[path, k, lane], 1.0, 0.0)
            for i in range(block.changed):
                block.state[path, change.variable[k, i], lane] += share * change.amount[k, i]
            block.tally[path, JUMPS, lane] += share
            if block.pending.shape[1]:
                block.pending[path, k, lane] += share


@inlined
def _one_clock(block: Block, whole: Lanes) -> Lanes:
    """Returns the reaction that each lane chose, like the next function."""
    horizon = spread(1e300, block.lanes)
    if block.membrane:
        growth = spread(0.0, block.lanes)
        for path in range(block.paths):  # a voltage only slows down
            growth = max(growth, block.steepness * abs(velocity_at(block, path, block.state[path, 0])))
        # The bound holds for about three candidates, or until a gating may have grown by exp(0.4).
        horizon = 1.0 / (0.3 * whole + 2.5 * growth + 1e-300)
        growth *= horizon
        whole *= block.slack * (1.0 + growth + 0.6 * growth * growth)  # above exp(growth), which is under 0.4
    wait = block.remaining[0] / whole
    elapsed, within = _pass(block, min(wait, horizon))
    ticks = within & (wait < horizon)
    _spend_one(block, ticks, elapsed * whole)
    if block.membrane:
        _gatings(block)
        _evaluate(block)
    return _fire_by_mark(block, ticks, whole)


@inlined
def _spend_one(block: Block, ticks: Lanes, hazard: Lanes) -> None:
    block.counters[0] += select(ticks, GOLDEN, 0)
    block.remaining[0] = select(ticks, _exponential(block.counters[0]), max(block.remaining[0] - hazard, 1e-300))


@inlined
def _fire_by_mark(block: Block, ticks: Lanes, whole: Lanes) -> Lanes:
    block.counters[1] += select(ticks, GOLDEN, 0)
    height = select(ticks, _uniform(block.counters[1]) * whole, math.inf)
    passed = below = fired = spread(0.0, block.lanes)
    for k in range(block.propensity.shape[1]):
        passed += _highest(block, k)
        below, fired = select(passed <= height, passed, below), select(passed <= height, fired + 1.0, fired)
    _fire(block, select(height < passed, fired, -1.0), height - below)
    return fired


@inlined
def _own_clocks(block: Block) -> Lanes:
    wait, fired = spread(1e300, block.lanes), spread(-1.0, block.lanes)
    for k in range(len(block.remaining)):
        due = block.remaining[k] / abs(block.propensity[0, k])
        wait, fired = min(wait, due), select(due < wait, float(k), fired)
    elapsed, ticks = _pass(block, wait)
    return _spend_each(block, select(ticks, fired, -1.0), elapsed)


@inlined
def _spend_each(block: Block, fired: Lanes, elapsed: Lanes) -> Lanes:
    counter = block.counters[0]
    for k in range(len(block.remaining)):
        block.counters[k] += select(fired == float(k), GOLDEN, 0)
        counter = select(fired == float(k), block.counters[k], counter)
    fresh = _exponential(counter)
    for k in range(len(block.remaining)):
        exposure = block.kinds.rows[block.kinds.of[k], EXPOSURE] if block.membrane else elapsed
        left = max(block.remaining[k] - exposure * block.propensity[0, k], 1e-300)  # a tie must still tick
        block.remaining[k] = select(fired == float(k), fresh, left)
    _fire(block, fired, spread(0.0, block.lanes))
    return fired


@inlined
def _integrated_clocks(block: Block) -> None:
    wait, ticks, fired = expose(block)
    elapsed, within = _pass(block, wait)
    if block.own_clocks:
        _spend_each(block, select(ticks & within, fired, -1.0), elapsed)
    else:
        rows, hazard, whole = block.kinds.rows, spread(0.0, block.lanes), spread(0.0, block.lanes)
        for kind in range(block.kinds.size):
            hazard += rows[kind, WEIGHT] * rows[kind, EXPOSURE]
            whole += rows[kind, WEIGHT] * rows[kind, GATING]
        for k in range(block.propensity.shape[1]):
            block.propensity[0, k] *= rows[block.kinds.of[k], GATING]
        _spend_one(block, ticks & within, hazard)
        _fire_by_mark(block, ticks & within, whole)
