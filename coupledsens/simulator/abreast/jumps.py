"""One jump in every lane at once. A jump is a chain of operations that each wait for the last; lanes share that wait.

A network runs Algorithm 1 or 2. A membrane is thinned: candidates come at a bound on the total propensity that holds
for a short while, and each fires the reaction under which its uniform height falls, if there is one. With several
paths a reaction has the highest of their propensities, and fires in those that reach the height: the split coupling.
"""

from __future__ import annotations

import math

from ...compiler.kernel import Kernel, inlined
from ...compiler.lane_primitives import exprel, usual_log
from ...compiler.operations import Lanes, any_lane, at, call, from_bits, select, spread
from ..batch import PATROL
from ..streams import GOLDEN, scramble
from .herd import (
    CHOICE,
    DRIVE,
    END,
    HEIGHT,
    JUMPS,
    LANES,
    LEAK,
    NEXT_SAMPLE,
    REARM,
    STEPS,
    TAKEN,
    THRESHOLD,
    TIME,
    Herd,
    blame,
    end_epoch,
    note_crossings,
    patrol_lanes,
    seat,
    take_samples,
)

_ONE = 0x3FF << 52


@Kernel
def run_abreast(herd: Herd) -> None:
    for lane in range(LANES):
        seat(herd, lane)
    fired, steps = spread(0.0, LANES), 0
    _wind(herd)
    while herd.seats[LANES].epoch < herd.batch.replicates:
        whole, lowest = _propensities(herd)
        if not herd.membrane and any_lane((lowest < 0.0) | (whole != whole) | (whole > 1e300)):
            blame(herd, fired)
            return
        fired = _own_clocks(herd) if herd.own_clocks else _one_clock(herd, abs(whole))
        herd.clock[STEPS] += 1.0
        steps += 1
        if any_lane(herd.clock[TIME] >= herd.clock[END]):
            for lane in range(LANES):
                if herd.clock[TIME, lane] >= herd.clock[END, lane] and not end_epoch(herd, lane):
                    return
            _wind(herd)
        if steps & (PATROL - 1) == 0 and not patrol_lanes(herd):
            return


@inlined
def _uniform(counter: Lanes) -> Lanes:
    return from_bits(scramble(counter) >> 12 | _ONE) - 1.0


@inlined
def _exponential(counter: Lanes) -> Lanes:
    return 1e-300 - usual_log(1.0 - _uniform(counter))


@inlined
def _wind(herd: Herd) -> None:
    """The clocks of the replicates that have just begun; and the gatings, for new constants."""
    for clock in range(len(herd.remaining)):
        herd.remaining[clock] = select(
            herd.clock[STEPS] > 0.0, herd.remaining[clock], _exponential(herd.counters[clock])
        )
    _gatings(herd)


@inlined
def _gatings(herd: Herd) -> None:
    for path in range(herd.paths * herd.membrane):
        gatings = at(herd.state, path, herd.batch.state.shape[1])
        call(herd.gatings, herd.clock, at(herd.state, path), at(herd.constants, path), gatings, gatings)


@inlined
def _evaluate(herd: Herd) -> None:
    for path in range(herd.paths):
        outputs = at(herd.flow, path), at(herd.propensity, path)
        call(herd.rates, herd.clock, at(herd.state, path), at(herd.constants, path), outputs[0], outputs[1])


@inlined
def _highest(herd: Herd, k: int) -> Lanes:
    highest = herd.propensity[0, k]
    for path in range(1, herd.paths):
        highest = max(highest, herd.propensity[path, k])
    return highest


@inlined
def _propensities(herd: Herd) -> tuple[Lanes, Lanes]:
    """Their sum; and for a network the lowest of them and of the counts, which a membrane keeps valid by its form."""
    _evaluate(herd)
    whole = lowest = spread(0.0, LANES)
    for k in range(herd.propensity.shape[1]):
        whole += _highest(herd, k)
        for path in range(herd.paths * (not herd.membrane)):
            lowest = min(lowest, select(herd.propensity[path, k] >= 0.0, 0.0, -1.0))
    for path in range(herd.paths * (not herd.membrane)):
        for i in range(herd.state.shape[1]):
            lowest = min(lowest, herd.state[path, i])
    return whole, lowest


@inlined
def _pass(herd: Herd, wait: Lanes) -> tuple[Lanes, Lanes]:
    """Let that time pass, or what is left of the epoch. Returns the time, and where all of it passed."""
    t, taken = herd.clock[TIME], herd.clock[TAKEN] > 0.0
    within = taken & (t + wait < herd.clock[END])
    later = select(within, t + wait, select(taken, herd.clock[END], t))
    elapsed = select(within, wait, later - t)
    if any_lane(herd.clock[NEXT_SAMPLE] < later):
        take_samples(herd, later)
    for path in range(herd.paths):
        for i in range(herd.integrals.shape[1]):
            herd.integrals[path, i] += elapsed * herd.flow[path, i]
        for k in range(herd.pending.shape[1]):
            herd.pending[path, k] -= elapsed * herd.propensity[path, k]
        if herd.membrane:
            _relax(herd, path, elapsed)
    herd.clock[TIME] = later
    return elapsed, within


@inlined
def _velocity(herd: Herd, path: int) -> Lanes:
    return herd.flow[path, DRIVE] - herd.flow[path, LEAK] * herd.state[path, 0]


@inlined
def _relax(herd: Herd, path: int, elapsed: Lanes) -> None:
    before, levels = herd.state[path, 0], herd.tally[path]
    after = before + _velocity(herd, path) * elapsed * exprel(-herd.flow[path, LEAK] * elapsed)
    rises = (before < levels[THRESHOLD]) & (after >= levels[THRESHOLD])
    if herd.batch.spike_variable == 0 and any_lane(rises | ((before >= levels[REARM]) & (after < levels[REARM]))):
        note_crossings(herd, path, after, elapsed)
    herd.state[path, 0] = after


@inlined
def _fire(herd: Herd, fired: Lanes, height: Lanes) -> None:
    """That reaction, or none for -1, in the paths whose propensity is above the height."""
    change = herd.stoichiometry
    herd.clock[CHOICE], herd.clock[HEIGHT] = max(fired, 0.0), select(fired < 0.0, math.inf, height)
    for lane in range(LANES):
        k = int(herd.clock[CHOICE, lane])
        for path in range(herd.paths):
            share = select(herd.clock[HEIGHT, lane] < herd.propensity[path, k, lane], 1.0, 0.0)
            for i in range(herd.changed):
                herd.state[path, change.variable[k, i], lane] += share * change.amount[k, i]
            herd.tally[path, JUMPS, lane] += share
            if herd.pending.shape[1]:
                herd.pending[path, k, lane] += share


@inlined
def _one_clock(herd: Herd, whole: Lanes) -> Lanes:
    """Returns the reaction that each lane chose, like the next function."""
    horizon = spread(1e300, LANES)
    if herd.membrane:
        growth = spread(0.0, LANES)
        for path in range(herd.paths):  # a voltage only slows down
            growth = max(growth, herd.steepness * abs(_velocity(herd, path)))
        horizon = 1.0 / (0.3 * whole + 2.5 * growth + 1e-300)
        growth *= horizon
        whole *= herd.slack * (1.0 + growth + 0.6 * growth * growth)  # above exp(growth), which is under 0.4
    wait = herd.remaining[0] / whole
    elapsed, within = _pass(herd, min(wait, horizon))
    ticks = within & (wait < horizon)
    herd.counters[0] += select(ticks, GOLDEN, 0)
    herd.counters[1] += select(ticks, GOLDEN, 0)
    herd.remaining[0] = select(ticks, _exponential(herd.counters[0]), max(herd.remaining[0] - elapsed * whole, 1e-300))
    if herd.membrane:
        _gatings(herd)
        _evaluate(herd)
    height = select(ticks, _uniform(herd.counters[1]) * whole, math.inf)
    passed = below = fired = spread(0.0, LANES)
    for k in range(herd.propensity.shape[1]):
        passed += _highest(herd, k)
        below, fired = select(passed <= height, passed, below), select(passed <= height, fired + 1.0, fired)
    _fire(herd, select(height < passed, fired, -1.0), height - below)
    return fired


@inlined
def _own_clocks(herd: Herd) -> Lanes:
    wait, fired = spread(1e300, LANES), spread(-1.0, LANES)
    for k in range(len(herd.remaining)):
        due = herd.remaining[k] / abs(herd.propensity[0, k])
        wait, fired = min(wait, due), select(due < wait, float(k), fired)
    elapsed, ticks = _pass(herd, wait)
    fired, counter = select(ticks, fired, -1.0), herd.counters[0]
    for k in range(len(herd.remaining)):
        herd.counters[k] += select(fired == float(k), GOLDEN, 0)
        counter = select(fired == float(k), herd.counters[k], counter)
    fresh = _exponential(counter)
    for k in range(len(herd.remaining)):
        left = max(herd.remaining[k] - elapsed * herd.propensity[0, k], 1e-300)  # a tie must still tick
        herd.remaining[k] = select(fired == float(k), fresh, left)
    _fire(herd, fired, spread(0.0, LANES))
    return fired
