"""The random amount of a move: it has the move's mean and variance, keeps within its bounds, and needs one uniform.

The amount rises with the uniform, so paths that share their uniforms stay close. A uniform is held as a `tail`: its
distance from the top of (-1, 1) if positive, and from the bottom if negative. So single precision resolves both tails.

A `skewed` move has its third moment too. Without that, a small population's error is of first order in the time step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.intrinsics import Lanes, any_lane, halves, like, select, single
from ...compiler.kernel import compiled, inlined
from ...compiler.values import Fixed
from ...model.evaluate import Floats
from ..batch import Batch
from ..streams import Words, random_bits, seed_word

_ROOT_3 = math.sqrt(3)
_MANY = 3.5  # from this variance on, a uniform amount cannot reach the bounds
_SLIGHT = 0.003  # below this variance three points have the skew, and a correction would be mere rounding

Cumulants = tuple[Lanes, Lanes, Lanes]  # mean, variance and third central moment


class Noise(NamedTuple):
    whole: Fixed  # 0 for the diffusion approximation
    skews: Fixed  # whether any channel's moves are skewed
    common: bool
    streams: Words  # in lanes, for each compartment
    tails: Floats  # in lanes, for each random move of the compartment at hand
    remainders: Floats  # in lanes, for each random move of each compartment


@compiled
def restart(noise: Noise, batch: Batch, row: int, lane: int) -> None:
    replicate, spikes = batch.first_replicate + row // batch.paths, batch.observed.tally[row].all_spikes
    for compartment in range(len(noise.streams)):
        stream = compartment + (0 if noise.common else row % batch.paths * len(noise.streams))
        for word in range(4):
            noise.streams[compartment, word, lane] = seed_word(batch.key[word], replicate, stream, spikes)


@inlined
def two_tails(noise: Noise, compartment: int) -> tuple[Lanes, Lanes]:
    """Half a unit is added, so that they are symmetric and never 0."""
    first, second = halves(random_bits(noise.streams, compartment))
    return first * 2.0**-31 + 2.0**-32, second * 2.0**-31 + 2.0**-32


@inlined
def draw_tails(noise: Noise, compartment: int, count: int) -> None:
    for slot in range(0, count, 2):
        noise.tails[slot], noise.tails[slot + 1] = two_tails(noise, compartment)


@inlined
def _uniform(tail: Lanes, bound: float) -> Lanes:
    return math.copysign(bound, tail) - bound * tail


@inlined
def amount(
    noise: Noise, slot: int, move: int, cumulants: Cumulants, skewed: bool, lowest: Lanes, highest: Lanes
) -> Lanes:
    """What rounding leaves of a large amount is carried to the move's next step, so that it adds no noise."""
    mean, variance, skew = cumulants
    standard = _uniform(noise.tails[slot], _ROOT_3)
    if not noise.whole:
        return mean + math.sqrt(max(single(variance), 0.0)) * standard
    scatter = math.sqrt(single(variance)) * standard  # a variance below 0 counts as few
    if skewed:  # a u + b (u^2 - 1/3) has the variance a^2 / 3 + 4 b^2 / 45, and a third moment of about 4 a^2 b / 15
        uniform = _uniform(noise.tails[slot], 1.0)
        bend = min(max(1.25 * single(skew) / single(variance), -1.25), 1.25)
        scatter = math.sqrt(3.0 * single(variance) - (4 / 15) * bend * bend) * uniform + bend * (
            uniform * uniform - 1 / 3
        )
    exact, few = mean + noise.remainders[move] + scatter, variance < _MANY
    moved = np.floor(exact)
    noise.remainders[move] = select(few, noise.remainders[move], single(exact - moved))
    if any_lane(few):
        moved = select(few, _one_of_few(noise.tails[slot], cumulants, skewed, lowest, highest), moved)
    return min(max(moved, lowest), highest)  # against rounding, and rate laws that are far from linear


@inlined
def _one_of_few(tail: Lanes, cumulants: Cumulants, skewed: bool, lowest: Lanes, highest: Lanes) -> Lanes:
    """A whole number next to the mean, or its neighbour on either side; two away if one cannot give the variance.

    With at most two channels on the move, this is the exact law. Chances are summed from the tail's own end, as
    products of distances, so that the chance of leaving a bound keeps its digits.
    """
    mean, variance, _ = cumulants
    nearest = np.rint(mean)
    reach = select(variance + (mean - nearest) * (mean - nearest) > 1.0, like(2.0, mean), 1.0)
    centre = max(min(nearest, highest - reach), lowest + reach)
    stride = math.copysign(reach, tail)
    offset, from_last = mean - centre, mean - (centre - stride)
    # The uniform, the chance of the first point and that of the first two are all taken times 2 reach^2.
    drawn = reach * stride * tail
    first, two = variance + from_last * offset, from_last * (2.0 * stride - offset) - variance
    if skewed:
        between = select(reach > 1.0, _between_chance(first, two), 0.0)
        far = math.copysign(1.0, tail) * _far_chance(cumulants, centre, reach, between, lowest, highest)
        first, two = first - max(2.0 * far, -far), two + max(far, -2.0 * far)
        stride = select(drawn < far, 2.0 * stride, stride)
        stride = select((drawn < first - between) | (drawn > two + between), stride, math.copysign(1.0, tail))
        first, two = first + 3.0 * between, two - 3.0 * between
    return select(drawn < first, centre + stride, select(drawn > two, centre - stride, centre))


@inlined
def _between_chance(first: Lanes, two: Lanes) -> Lanes:
    """At a reach of 2: a quarter of the chance of each point in between, times 8. Without them a count stays even.

    Changing five chances in the ratio -1 : 4 : -6 : 4 : -1 keeps the first three moments.
    """
    return 0.5 * max(min(first, 8.0 - two, (two - first) * (1 / 6)), 0.0)


@inlined
def _far_chance(
    cumulants: Cumulants, centre: Lanes, reach: Lanes, taken: Lanes, lowest: Lanes, highest: Lanes
) -> Lanes:
    """Of a fourth point, a further reach out, times 2 reach^2; negative if it is below.

    Changing four chances in the ratio -1 : 3 : -3 : 1 keeps the mean and the variance, and mends the skew.
    """
    mean, variance, skew = cumulants
    offset = mean - centre
    spread = variance + offset * offset
    lacking = skew - offset * (reach * reach - 2.0 * variance - spread)
    side = math.copysign(1.0, lacking)
    lean, room = side * offset * reach, select(side > 0.0, highest - centre, centre - lowest)
    chance = min(abs(lacking) / (3.0 * reach), spread - lean - taken, (spread + lean - taken) * (1 / 3))
    return select((room >= 2.0 * reach) & (variance > _SLIGHT), side * max(chance, 0.0), 0.0)
