"""The clocks of Algorithms 1 and 2 for a membrane, whose reactions come in kinds that share a gating.

A kind's exposure is the integral of its gating. Both have the same methods: `wind`, `needed` (the exposure that
lies ahead of a tick), `predict` (the time to that tick, by a short expansion) and `spend`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from coupledsens.compiler.intrinsics import Lanes, at, first_lane, least, load, select, spread, store, total
from coupledsens.compiler.kernel import inlined
from coupledsens.model.evaluate import Floats

from ...batch import Indices, fill
from ...streams import Words, exponential, uniform
from .patch import Patch
from .sums import kind_weights, member_counts


@inlined
def member_weights(patch: Patch, epoch: int, member: int) -> Lanes:
    """That member of each kind: its propensity over its gating."""
    kinds = patch.membrane.kinds
    counts = load(member_counts(patch, 0, member * kinds), kinds)
    return counts * load(at(patch.membrane.coefficient, epoch, 0, member), kinds)


class ReactionClocks(NamedTuple):
    """Algorithm 1."""

    place: Indices  # each reaction's place in the tables by member and kind
    remaining: Floats  # by member and kind, like the next
    spare: Floats
    streams: Words

    @inlined
    def wind(self) -> None:
        for member in range(len(self.remaining)):
            fill(self.remaining[member], math.inf)
        for k in range(len(self.place)):
            at(self.remaining, 0)[self.place[k]] = exponential(self.streams, k)

    @inlined
    def needed(self, patch: Patch, epoch: int) -> Lanes:
        soonest = spread(math.inf, patch.membrane.kinds)
        for member in range(patch.membrane.members):
            remaining = load(at(self.remaining, member), patch.membrane.kinds)
            soonest = min(soonest, remaining / member_weights(patch, epoch, member))
        return soonest

    @inlined
    def predict(self, needed: Lanes, weights: Lanes, exposure: Lanes, gating: Lanes, slope: Lanes) -> tuple[int, float]:
        """One step of Newton's method on gating t + slope t^2 / 2 = needed - exposure, kept within a half."""
        inverses = 1.0 / gating
        times = (needed - exposure) * inverses
        times *= min(1.5, max(0.5, 1.0 - times * (0.5 * slope * inverses)))
        return first_lane(times == least(times)), least(times)

    @inlined
    def spend(self, patch: Patch, epoch: int, exposure: Lanes, gating: Lanes, kind: int, ticks: bool) -> int:
        """Take the exposure off every clock, and fire the first clock of the ticking kind."""
        membrane, first, soonest = patch.membrane, 0, math.inf
        for member in range(membrane.members):
            weights, remaining = member_weights(patch, epoch, member), load(at(self.remaining, member), membrane.kinds)
            if membrane.members > 1:
                store(at(self.spare, member), remaining / weights)
                first = select(self.spare[member, kind] < soonest, member, first)
                soonest = min(soonest, self.spare[member, kind])
            store(at(self.remaining, member), max(1e-300, remaining - weights * exposure))  # a tie must still tick
        if not ticks:
            return -1
        self.remaining[first, kind] = exponential(self.streams, membrane.reaction[first, kind])
        return membrane.reaction[first, kind]


class TotalClock(NamedTuple):
    """Algorithm 2."""

    place: Indices
    remaining: Floats  # in its first entry; a tick uses the others for running sums
    propensity: Floats
    streams: Words

    @inlined
    def wind(self) -> None:
        self.remaining[0, 0] = exponential(self.streams, 0)

    @inlined
    def needed(self, patch: Patch, epoch: int) -> float:
        return self.remaining[0, 0]

    @inlined
    def predict(self, needed: float, weights: Lanes, exposure: Lanes, gating: Lanes, slope: Lanes) -> tuple[int, float]:
        inverse = 1.0 / abs(total(weights * gating))
        step = (needed - total(weights * exposure)) * inverse
        return 0, step * max(0.5, min(1.5, 1.0 - 0.5 * step * total(weights * slope) * inverse))

    @inlined
    def spend(self, patch: Patch, epoch: int, exposure: Lanes, gating: Lanes, kind: int, ticks: bool) -> int:
        """The mark picks among the reactions, in the model's order."""
        self.remaining[0, 0] -= total(load(kind_weights(patch, 0), patch.membrane.kinds) * exposure)
        if not ticks:
            return -1
        for member in range(patch.membrane.members):
            store(at(self.propensity, member), member_weights(patch, epoch, member) * gating)
        running, passed, cumulative = 0.0, 0, at(self.remaining, 0)
        for k in range(len(self.place)):
            running += at(self.propensity, 0)[self.place[k]]
            cumulative[k] = running
        target = uniform(self.streams, 1) * running
        for k in range(len(self.place)):
            passed += cumulative[k] <= target
        self.wind()
        return passed if passed < len(self.place) else -1
