"""The clocks of a small network, whose propensities are all computed afresh, and held in vector lanes.

These and the ones in `many` have the same methods. `renew` and `after` find the propensities, and are False if one is
invalid. `run` passes time, and gives the reaction that ticks, or -1, with a height: it fires in each path whose
propensity is above that. One clock runs at the sum of the highest propensities, which gives the split coupling.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...compiler.kernel import inlined
from ...compiler.operations import at, call, first_lane, least, load, store
from ...compiler.values import Fixed
from ...model.evaluate import Floats
from ..batch import Batch, Records
from ..streams import Words, exponential, pick, uniform


class _Few(NamedTuple):
    batch: Batch
    cursor: Records
    streams: Words
    controlled: Fixed
    paths: Fixed
    width: Fixed
    function: int
    constants: Floats
    rates: Floats  # by path and reaction
    unused: Floats
    remaining: Floats  # the internal time to each clock's next point
    spare: Floats

    @inlined
    def rate(self, path: int, k: int) -> float:
        return at(self.rates, 0)[path * self.width + k]

    @inlined
    def renew(self: Any) -> bool:
        return self.after(0)

    @inlined
    def evaluate(self) -> tuple[float, float]:
        """The sum of the highest propensities, which are left in `spare`, and the lowest of all."""
        cursor, summed, lowest = self.cursor[0], 0.0, 0.0
        for path in range(self.paths):
            state, constants = at(self.batch.state, cursor.row + path), at(self.constants, cursor.epoch, path)
            call(self.function, cursor.t, state, constants, at(self.unused, 0), at(self.rates, path))
        for k in range(self.width):
            highest = self.rate(0, k)
            lowest = min(lowest, highest)
            for path in range(1, self.paths):
                other = self.rate(path, k)
                highest, lowest = max(highest, other) + 0.0 * other, min(lowest, other)  # a NaN stays
            self.spare[k], summed = highest, summed + highest if k else highest
        return abs(summed), lowest  # 0 * (0 - 1) is -0

    @inlined
    def compensate(self, elapsed: float) -> None:
        for path in range(self.paths * self.controlled):
            for k in range(self.batch.martingales.pending.shape[1]):
                self.batch.martingales.pending[path, k] -= elapsed * self.rate(path, k)


class FewOnOneClock(_Few):
    """Algorithm 2. The second entry of `remaining` holds the clock's rate."""

    @inlined
    def wind(self) -> None:
        self.remaining[0] = exponential(self.streams, 0)

    @inlined
    def after(self, fired: int) -> bool:
        self.remaining[1], lowest = self.evaluate()
        return (lowest >= 0.0) & (self.remaining[1] < math.inf)

    @inlined
    def next_tick(self) -> float:
        return self.cursor[0].t + self.remaining[0] / self.remaining[1]

    @inlined
    def run(self, elapsed: float, ticks: bool) -> tuple[int, float]:
        self.compensate(elapsed)
        if not ticks:
            self.remaining[0] = max(self.remaining[0] - elapsed * self.remaining[1], 1e-300)
            return -1, 0.0
        self.wind()
        k = pick(at(self.spare, 0), self.width, uniform(self.streams, 1) * self.remaining[1])
        return k, uniform(self.streams, 1) * self.spare[k] if self.paths > 1 else -1.0


class FewOnOwnClocks(_Few):
    """Algorithm 1, for one path. `spare` holds the time that each clock needs."""

    @inlined
    def wind(self) -> None:
        for k in range(self.width):
            self.remaining[k] = exponential(self.streams, k) if k < len(self.streams) else 1.0

    @inlined
    def after(self, fired: int) -> bool:
        summed, lowest = self.evaluate()
        store(at(self.spare, 0), load(at(self.remaining, 0), self.width) / abs(load(at(self.spare, 0), self.width)))
        return (lowest >= 0.0) & (summed < math.inf)

    @inlined
    def next_tick(self) -> float:
        return self.cursor[0].t + least(load(at(self.spare, 0), self.width))

    @inlined
    def run(self, elapsed: float, ticks: bool) -> tuple[int, float]:
        self.compensate(elapsed)
        waits, remaining = load(at(self.spare, 0), self.width), load(at(self.remaining, 0), self.width)
        spent = load(at(self.rates, 0), self.width) * (least(waits) if ticks else elapsed)
        store(at(self.remaining, 0), max(1e-300, remaining - spent))  # a tie must still tick
        if not ticks:
            return -1, 0.0
        k = first_lane(waits == least(waits))
        self.remaining[k] = exponential(self.streams, k)
        return k, -1.0
