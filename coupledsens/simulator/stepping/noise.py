"""The random amount of a move: it has the move's mean and variance, keeps within its bounds, and needs one uniform.

The amount rises with the uniform, so paths that share their uniforms stay close.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import compiled, inlined
from ...compiler.operations import Lanes, any_lane, from_bits, select, single
from ...model.evaluate import Floats
from ..batch import Batch
from ..streams import Words, random_bits, seed_word

_MANY = 3.5  # from this variance on, a uniform amount cannot reach the bounds
_ONE, _HALF_UNIT = 0x3FF << 52, 1 << 19


class Noise(NamedTuple):
    whole: bool  # False for the diffusion approximation
    amplitude: float  # of that; 0 leaves the scheme's own drift
    merges: bool  # each step reads the uniforms of two steps of half the length
    common: bool
    streams: Words  # in lanes, for each compartment
    bulk: Floats  # in lanes: uniforms on (-1/2, 1/2), for amounts of many
    tails: Floats  # those for amounts of few; the same array unless the noise merges


@compiled
def restart(noise: Noise, batch: Batch, row: int, lane: int) -> None:
    replicate, spikes = batch.first_replicate + row // batch.paths, batch.observed.tally[row].all_spikes
    for compartment in range(len(noise.streams)):
        stream = compartment + (0 if noise.common else row % batch.paths * len(noise.streams))
        for word in range(4):
            noise.streams[compartment, word, lane] = seed_word(batch.key[word], replicate, stream, spikes)


@inlined
def two_uniforms(noise: Noise, compartment: int) -> tuple[Lanes, Lanes]:
    bits = random_bits(noise.streams, compartment)
    return from_bits(bits >> 12 | _ONE) - 1.5, from_bits(bits << 32 >> 12 | _ONE | _HALF_UNIT) - 1.5


@inlined
def draw_uniforms(noise: Noise, compartment: int, count: int) -> None:
    for slot in range(0, count, 2):
        noise.bulk[slot], noise.bulk[slot + 1] = two_uniforms(noise, compartment)
    if noise.merges:
        for slot in range(0, count, 2):
            first, second = two_uniforms(noise, compartment)
            _merge(noise, slot, first)
            _merge(noise, slot + 1, second)


@inlined
def _merge(noise: Noise, slot: int, later: Lanes) -> None:
    """Many moves add up, and a rare one comes from the more extreme uniform. Both are mapped back to uniforms."""
    earlier = noise.bulk[slot]
    both, extreme = earlier + later, select(abs(earlier) > abs(later), earlier, later)
    noise.bulk[slot], noise.tails[slot] = both * (1.0 - 0.5 * abs(both)), 2.0 * extreme * abs(extreme)


@inlined
def amount(
    noise: Noise, slot: int, remainder: Floats, mean: Lanes, variance: Lanes, lowest: Lanes, highest: Lanes
) -> Lanes:
    """What rounding leaves of a large amount is carried to the move's next step, so that it adds no noise."""
    scatter = float(math.sqrt(12.0 * max(single(variance), 0.0))) * noise.bulk[slot]
    if not noise.whole:
        return mean + noise.amplitude * scatter
    exact, few = mean + scatter + remainder[slot], variance < _MANY
    moved = np.floor(exact)
    remainder[slot] = select(few, remainder[slot], exact - moved)
    if any_lane(few):
        moved = select(few, _one_of_three(noise.tails[slot], mean, variance, lowest, highest), moved)
    return moved


@inlined
def _one_of_three(uniform: Lanes, mean: Lanes, variance: Lanes, lowest: Lanes, highest: Lanes) -> Lanes:
    """A whole number next to the mean, or its neighbour on either side; two away if one cannot give the variance.

    With at most two channels on the move, this is the exact law.
    """
    nearest = np.rint(mean)
    offset = mean - max(min(nearest, highest - 1.0), lowest + 1.0)
    reach = select(variance + offset * offset > 1.0, 2.0, 1.0)
    centre = max(min(nearest, highest - reach), lowest + reach)
    offset = mean - centre
    spread, lean, level = variance + offset * offset, offset * reach, 2.0 * reach * reach
    up, down = level * (0.5 - uniform) < spread + lean, level * (0.5 + uniform) < spread - lean
    return select(up, centre + reach, select(down, centre - reach, centre))
