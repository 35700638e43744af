"""The jumps of one time step. Each pair of opposite moves is solved over the whole step, whatever its speed."""

from __future__ import annotations

import math

import numpy as np

from ...compiler.intrinsics import Lanes, any_lane, at, call, like, spread
from ...compiler.kernel import compiled, inlined
from ..batch import Fault, Records
from .block import Block, evaluate_in, fail_in, finite_or_zero, is_stable, relaxed, relaxed_by_decay
from .noise import Cumulants, amount, draw_tails
from .scheme import GATE

_INSTANT = 1e20  # a pair of rates relaxes within any step long before this, and single precision still holds it


@inlined
def jump(block: Block, index: int, h: float, backwards: bool) -> bool:
    """In one compartment. Steps sweep its reactions forwards and backwards in turn."""
    kind = block.layout.kinds[block.layout.compartments[index].kind]
    draw_tails(block.noise, index, kind.draws)
    if kind.reactions and not backwards and not _react(block, index, h, False):
        return False
    if kind.rates:
        compartment = block.layout.compartments[index]
        evaluate_in(block, kind.function, compartment.row, compartment.constant)
        if not _move_channels(block, index, h):
            return False
        _move_means(block, index, h)
    return not (kind.reactions and backwards) or _react(block, index, h, True)


@compiled
def _move_channels(block: Block, index: int, h: float) -> bool:
    """Not inlined, so that its loops keep their constants in registers."""
    compartment, counts = block.layout.compartments[index], block.counts
    kind, state = block.layout.kinds[compartment.kind], at(block.state, compartment.row)
    if not _set_chances(block, kind.random_rates, h) and not _set_chances_with_care(block, index, h):
        return False
    for column in range(kind.first_channel_state, kind.variables):
        counts[column] = state[column]
    for place in range(kind.random_edges):
        edge, slot = block.layout.edges[kind.first_edge + place], kind.reactions + place
        there, back = block.chances[2 * edge.rates], block.chances[2 * edge.rates + 1]
        source, target = counts[edge.source], counts[edge.target]
        leaving, returning = there * source, back * target
        cumulants = (
            leaving - returning,
            _variance(leaving, there) + _variance(returning, back),
            _skew(leaving, there) - _skew(returning, back),
        )
        skewed = block.noise.skews > 0 and edge.skewed
        moved = amount(block.noise, slot, compartment.move + slot, cumulants, skewed, -target, source)
        counts[edge.source], counts[edge.target] = source - moved, target + moved
    for column in range(kind.first_channel_state, kind.variables):
        state[column] = counts[column]
    return True


@inlined
def _set_chances(block: Block, pairs: int, h: float) -> bool:
    """False if a rate may be invalid or instant. One test serves for all of them."""
    least = total = like(0.0, block.counts[0])
    for pair in range(pairs):
        forward, backward = like(block.first[pair], total), like(block.second[pair], total)
        least, total = min(least, min(forward, backward)), total + (forward + backward)
        span = relaxed_by_decay(forward + backward, like(h, total))
        block.chances[2 * pair], block.chances[2 * pair + 1] = forward * span, backward * span
    return not any_lane((least < 0.0) | ((total < _INSTANT) ^ True))


@compiled
def _set_chances_with_care(block: Block, index: int, h: float) -> bool:
    """Blame a rate that is invalid, and slow down a pair that is instant."""
    pairs = block.layout.kinds[block.layout.compartments[index].kind].random_rates
    for pair in range(pairs):
        forward, backward = block.first[pair], block.second[pair]
        if any_lane(_invalid(min(forward, backward), forward + backward)) and not _blame_rates(block, index, pair):
            return False
        slowing = _INSTANT / max(forward + backward, _INSTANT)
        block.first[pair], block.second[pair] = slowing * forward, slowing * backward
    _set_chances(block, pairs, h)
    return True


@inlined
def _variance(mean: Lanes, chance: Lanes) -> Lanes:
    """Of a binomial, like its third central moment below."""
    return mean - mean * chance


@inlined
def _skew(mean: Lanes, chance: Lanes) -> Lanes:
    return _variance(mean, chance) * (1.0 - 2.0 * chance)


@inlined
def _move_means(block: Block, index: int, h: float) -> None:
    compartment = block.layout.compartments[index]
    kind, state = block.layout.kinds[compartment.kind], at(block.state, compartment.row)
    for pair in range(kind.random_rates, kind.rates):
        span = relaxed(block.first[pair] + block.second[pair], h)
        block.first[pair], block.second[pair] = block.first[pair] * span, block.second[pair] * span
    for place in range(kind.random_edges, kind.edges):
        edge = block.layout.edges[kind.first_edge + place]
        there, back, target = block.first[edge.rates], block.second[edge.rates], state[edge.target]
        if edge.mode == GATE:
            state[edge.target] = target + there * (1.0 - target) - back * target
        else:
            moved = there * state[edge.source] - back * target
            state[edge.source], state[edge.target] = state[edge.source] - moved, target + moved


@inlined
def _invalid(least: Lanes, size: Lanes) -> Lanes:
    return (least < 0.0) | ((size < math.inf) ^ True)


@compiled
def _blame_rates(block: Block, index: int, pair: int) -> bool:
    kind = block.layout.kinds[block.layout.compartments[index].kind]
    for place in range(kind.first_edge, kind.first_edge + kind.edges):
        edge = block.layout.edges[place]
        if edge.rates == pair:
            forward, backward = edge.parts * block.first[pair], edge.parts * block.second[pair]
            return _check(block, index, edge.forward, forward) and _check(block, index, edge.backward, backward)
    return True


@compiled
def _check(block: Block, index: int, reaction: int, rate: Lanes) -> bool:
    return is_stable(block) and fail_in(block, Fault.PROPENSITY, _invalid(rate, rate), index, reaction, rate)


@compiled
def _react(block: Block, index: int, h: float, backwards: bool) -> bool:
    compartment, terms = block.layout.compartments[index], block.layout.terms
    kind, state = block.layout.kinds[compartment.kind], at(block.state, compartment.row)
    for turn in range(kind.reactions):
        slot = kind.reactions - 1 - turn if backwards else turn
        pair = block.layout.reactions[kind.first_reaction + slot]
        for i in range(pair.first_read, pair.first_change):
            block.gathered[i - pair.first_read] = state[terms[i].column]
        constants = at(block.constants, compartment.constant + pair.constant)
        call(pair.function, block.time, block.gathered, constants, block.first, block.second)
        lowest, highest = spread(-math.inf if pair.backward >= 0 else 0.0, block.lanes), spread(math.inf, block.lanes)
        for i in range(pair.first_change, pair.stop):
            room = state[terms[i].column]
            if terms[i].amount * terms[i].amount > 1:
                room = np.floor(room / abs(terms[i].amount))
            if terms[i].amount < 0:
                highest = min(highest, room)
            else:
                lowest = max(lowest, -room)
        forward, backward = block.first[0], block.first[1]
        stuck = ((forward > 0.0) & (highest < 1.0)) | ((backward > 0.0) & (lowest > -1.0))
        suspect = any_lane(stuck | _invalid(min(forward, backward), forward + backward))
        if suspect and block.noise.whole and not _blame_reaction(block, index, pair):
            return False
        cumulants = _cumulants(forward, backward, finite_or_zero(block.second[0]), finite_or_zero(block.second[1]), h)
        moved = amount(block.noise, slot, compartment.move + slot, cumulants, True, lowest, highest)
        for i in range(pair.first_change, pair.stop):
            state[terms[i].column] += terms[i].amount * moved
    return True


@inlined
def _cumulants(forward: Lanes, backward: Lanes, forward_fall: Lanes, backward_fall: Lanes, h: float) -> Cumulants:
    """Of the net number of firings. The first two are exact where both propensities are linear in it.

    With n firings they are forward - forward_fall n and backward + backward_fall n. The mean m and the variance v
    then follow m' = forward - backward - decay m, and v' = forward + backward + (backward_fall - forward_fall) m
    - 2 decay v.
    """
    decay = forward_fall + backward_fall
    span = relaxed(decay, h)
    mean = (forward - backward) * span
    variance = span * ((forward + backward) * (1.0 - 0.5 * decay * span) + 0.5 * (backward_fall - forward_fall) * mean)
    skew = _skew(forward * span, forward_fall * span) - _skew(backward * span, backward_fall * span)
    return mean, variance, skew


@compiled
def _blame_reaction(block: Block, index: int, pair: Records) -> bool:
    state = at(block.state, block.layout.compartments[index].row)
    for reaction, rate, sign in ((pair.forward, block.first[0], 1), (pair.backward, block.first[1], -1)):
        if not _check(block, index, reaction, rate):
            return False
        for i in range(pair.first_change, pair.stop):
            term = block.layout.terms[i]
            short = (rate > 0.0) & (state[term.column] + sign * term.amount < 0.0)
            if not fail_in(
                block, Fault.NEGATIVE_COUNT, short, index, reaction, spread(float(term.column), block.lanes)
            ):
                return False
    return True
