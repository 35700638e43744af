"""A membrane's integrated hazards in lanes, as Algorithms 1 and 2 need them.

This is the method of `membrane/tabulated.py`: reactions of a kind share a gating, whose integral over time is its
exposure. Here `block.propensity` holds each reaction's weight, which is its propensity over its gating.
"""

from __future__ import annotations

import numpy as np

from coupledsens.compiler.intrinsics import Lanes, any_lane, as_index, at, select, spread
from coupledsens.compiler.kernel import inlined

from .block import (
    CHOSEN,
    END,
    EXPOSURE,
    GATING,
    HELD,
    LEAK,
    MIDDLE,
    NEEDED,
    SLOPE,
    TABLE,
    TIME,
    WEIGHT,
    Block,
    velocity_at,
    voltage_after,
)


@inlined
def _hold(block: Block, voltage: Lanes) -> tuple[Lanes, Lanes]:
    """Bring in the cubics for that voltage. Returns its place in its bin, and its speed in bins."""
    kinds = block.kinds
    position = (voltage - kinds.lowest) * kinds.bins_per_unit
    entry = block.clock[TABLE] * kinds.bins + np.floor(position)
    if any_lane(entry != block.clock[HELD]):
        block.clock[HELD] = entry
        for kind in range(kinds.size):
            for power in range(4):
                for lane in range(block.lanes):  # innermost, so that a row is stored whole
                    kinds.held[kind, power, lane] = at(kinds.cubics, as_index(block.clock[HELD, lane]))[
                        4 * kind + power
                    ]
    return position - np.floor(position), velocity_at(block, 0, voltage) * kinds.bins_per_unit


@inlined
def _gating(block: Block, kind: int, x: Lanes, speed: Lanes) -> tuple[Lanes, Lanes]:
    """And its rate of change in time."""
    held = block.kinds.held
    a, b, c, d = held[kind, 0], held[kind, 1], held[kind, 2], held[kind, 3]
    return (a + b * x) + (c + d * x) * (x * x), (b + c * (2.0 * x) + d * (3.0 * x * x)) * speed


@inlined
def _begin(block: Block) -> Lanes:
    """Each kind's weight, and the exposure that it needs to fire its first clock. Returns the total propensity."""
    kinds, rows, whole = block.kinds, block.kinds.rows, spread(0.0, block.lanes)
    x, speed = _hold(block, block.state[0, 0])
    for kind in range(kinds.size):
        summed = weight = chosen = spread(0.0, block.lanes)
        remaining = spread(1.0, block.lanes)
        for member in range(kinds.first[kind], kinds.first[kind + 1]):
            k = kinds.members[member]
            own = block.propensity[0, k]
            summed += own
            if block.own_clocks:  # the least quotient, found without dividing
                sooner = block.remaining[k] * weight < remaining * own
                remaining, weight = select(sooner, block.remaining[k], remaining), select(sooner, own, weight)
                chosen = select(sooner, float(k), chosen)
        gating, slope = _gating(block, kind, x, speed)
        rows[kind, GATING], rows[kind, SLOPE], rows[kind, EXPOSURE], rows[kind, WEIGHT] = gating, slope, 0.0, summed
        if block.own_clocks:
            rows[kind, NEEDED], rows[kind, CHOSEN] = remaining / weight, chosen
        whole += summed * gating
    return whole


@inlined
def _predict(block: Block) -> tuple[Lanes, Lanes]:
    """The time to the next tick, and the reaction if each has a clock.

    It is one step of Newton's method on gating t + slope t^2 / 2 = exposure still needed, kept within a half.
    """
    rows, soonest, chosen = block.kinds.rows, spread(1e300, block.lanes), spread(0.0, block.lanes)
    if block.own_clocks:
        for kind in range(block.kinds.size):
            wait = _solved(rows[kind, NEEDED] - rows[kind, EXPOSURE], rows[kind, GATING], rows[kind, SLOPE])
            soonest, chosen = select(wait < soonest, wait, soonest), select(wait < soonest, rows[kind, CHOSEN], chosen)
        return soonest, chosen
    needed, gating, slope = block.remaining[0], chosen, chosen
    for kind in range(block.kinds.size):
        needed -= rows[kind, WEIGHT] * rows[kind, EXPOSURE]
        gating, slope = gating + rows[kind, WEIGHT] * rows[kind, GATING], slope + rows[kind, WEIGHT] * rows[kind, SLOPE]
    wait = _solved(needed, gating, slope)
    return select(wait < soonest, wait, soonest), chosen


@inlined
def _solved(needed: Lanes, gating: Lanes, slope: Lanes) -> Lanes:
    inverse = 1.0 / gating
    wait = needed * inverse
    return wait * min(1.5, max(0.5, 1.0 - wait * (0.5 * slope * inverse)))


@inlined
def _integrate(block: Block, elapsed: Lanes, step: Lanes, moves: Lanes, is_long: Lanes) -> None:
    """In the lanes that move: the trapezium rule with end corrections, or for a long step Simpson's with them."""
    rows, has_middle = block.kinds.rows, any_lane(is_long)
    if has_middle:
        x, speed = _hold(block, voltage_after(block, 0, elapsed + 0.5 * step))
        for kind in range(block.kinds.size):
            rows[kind, MIDDLE] = _gating(block, kind, x, speed)[0]
    x, speed = _hold(block, voltage_after(block, 0, elapsed + step))
    for kind in range(block.kinds.size):
        gating, slope = _gating(block, kind, x, speed)
        ends, bend = rows[kind, GATING] + gating, (rows[kind, SLOPE] - slope) * step
        simpson = ends * (7 / 30) + rows[kind, MIDDLE] * (16 / 30) + bend * (1 / 60)
        rows[kind, EXPOSURE] += select(is_long, simpson, 0.5 * ends + bend * (1 / 12)) * step
        rows[kind, GATING] = select(moves, gating, rows[kind, GATING])
        rows[kind, SLOPE] = select(moves, slope, rows[kind, SLOPE])


@inlined
def expose(block: Block) -> tuple[Lanes, Lanes, Lanes]:
    """Find each kind's exposure and gating at the next tick, or at the end of a step that has none.

    Returns the time until then, where there is a tick, and its reaction if each has a clock.
    """
    kinds, rows, leak = block.kinds, block.kinds.rows, block.flow[0, LEAK]
    change = abs(velocity_at(block, 0, block.state[0, 0])) * kinds.steepness
    horizon = min(block.clock[END] - block.clock[TIME], kinds.longest / (change + leak))
    curvature, elapsed = _begin(block) * change * (change + leak), spread(0.0, block.lanes)
    while True:  # step to the predicted tick, forwards or back, until a short expansion is enough
        step, fired = _predict(block)
        ticks = elapsed + step < horizon
        step = select(ticks, max(step, -elapsed), horizon - elapsed)
        moves = curvature * abs(step) * step * step > 2.0 * block.batch.tolerance
        if not any_lane(moves):
            break
        step = select(moves, step, 0.0)
        _integrate(block, elapsed, step, moves, abs(step) * (change + leak) > kinds.short)
        elapsed += step
    for kind in range(kinds.size):
        rows[kind, EXPOSURE] += (rows[kind, GATING] + rows[kind, SLOPE] * (0.5 * step)) * step
        rows[kind, GATING] += rows[kind, SLOPE] * step
    return select(ticks, elapsed + step, horizon), ticks, fired
