"""A network's clocks, on a tree unless its reactions are few.

`renew` and `after` find the propensities, and are False if one is invalid. `run` passes time, and gives the reaction
that ticks, or -1, with a height: it fires in each path whose propensity is above that. One clock runs at the sum of the
paths' highest propensities, which gives the split coupling.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from coupledsens.compiler.intrinsics import Lanes, as_index, at, call, first_lane, least, load, total
from coupledsens.compiler.kernel import inlined
from coupledsens.compiler.values import Fixed
from coupledsens.model.evaluate import Floats

from ...batch import Batch, Records, fill
from ...streams import Words, exponential, uniform
from .tree import FAN, Tree, choose, propensity, refresh, refresh_all


class _OnTree(NamedTuple):
    batch: Batch
    cursor: Records
    streams: Words
    controlled: Fixed
    tree: Tree
    remaining: Floats  # the internal time to each clock's next point
    since: Floats  # when each propensity was last found

    @inlined
    def rate(self, path: int, k: int) -> float:
        return self.tree.rates[path, k]

    @inlined
    def renew(self: Any) -> bool:
        return refresh_all(self)

    @inlined
    def after(self: Any, fired: int) -> bool:
        return refresh(self, fired)

    @inlined
    def update(self, k: int) -> tuple[float, bool]:
        """The highest of the paths' propensities, and whether all are valid."""
        cursor, highest, valid = self.cursor[0], 0.0, True
        for path in range(self.tree.paths):
            if self.controlled:
                self.batch.martingales.pending[path, k] -= (cursor.t - self.since[k]) * self.tree.rates[path, k]
            rate = propensity(self.tree, cursor.epoch, path, at(self.batch.state, cursor.row + path), k)
            self.tree.rates[path, k], highest = rate, max(highest, rate)
            valid &= (rate >= 0.0) & (rate < math.inf)
        self.since[k] = cursor.t
        return highest, valid


class OneClock(_OnTree):
    """Algorithm 2, on a tree of sums."""

    @inlined
    def wind(self) -> None:
        self.remaining[0] = exponential(self.streams, 0)
        fill(self.since, 0.0)

    @inlined
    def renew_leaf(self, k: int) -> bool:
        self.tree.nodes[k], valid = self.update(k)
        return valid

    @inlined
    def combine(self, children: Lanes) -> float:
        return total(children)

    @inlined
    def next_tick(self) -> float:
        return self.cursor[0].t + self.remaining[0] / self.tree.nodes[-1]

    @inlined
    def run(self, elapsed: float, ticks: bool) -> tuple[int, float]:
        tree = self.tree
        if not ticks:
            self.remaining[0] = max(self.remaining[0] - elapsed * tree.nodes[-1], 1e-300)
            if self.controlled:
                self.renew()
            return -1, 0.0
        self.remaining[0] = exponential(self.streams, 0)
        k = choose(tree, self.streams, 1)
        return k, uniform(self.streams, 1) * tree.nodes[k] if tree.paths > 1 else -1.0


class OwnClocks(_OnTree):
    """Algorithm 1, for one path, on a tree of the soonest times at which clocks tick."""

    @inlined
    def wind(self) -> None:
        for k in range(len(self.since)):
            self.remaining[k], self.since[k] = exponential(self.streams, k), 0.0

    @inlined
    def renew_leaf(self, k: int) -> bool:
        t = self.cursor[0].t
        self.remaining[k] = max(self.remaining[k] - (t - self.since[k]) * self.tree.rates[0, k], 1e-300)
        rate, valid = self.update(k)
        self.tree.nodes[k] = t + self.remaining[k] / rate
        return valid

    @inlined
    def combine(self, children: Lanes) -> float:
        return least(children)

    @inlined
    def next_tick(self) -> float:
        return self.tree.nodes[-1]

    @inlined
    def run(self, elapsed: float, ticks: bool) -> tuple[int, float]:
        tree, node = self.tree, len(self.tree.nodes) - 1
        if not ticks:
            if self.controlled:
                self.renew()
            return -1, 0.0
        while as_index(node) >= tree.leaves:
            node = tree.children[node] + first_lane(load(at(tree.nodes, tree.children[node]), FAN) == tree.nodes[-1])
        self.remaining[node] += exponential(self.streams, node)
        return node, -1.0


class FewReactions(NamedTuple):
    """Algorithm 2, for one path with no controls. To find all of a few propensities afresh is faster than any tree."""

    batch: Batch
    cursor: Records
    streams: Words
    size: Fixed
    function: int
    constants: Floats
    spare: Floats
    rates: Floats
    sums: Floats  # running ones
    remaining: Floats

    @inlined
    def rate(self, path: int, k: int) -> float:
        return self.rates[k]

    @inlined
    def wind(self) -> None:
        self.remaining[0] = exponential(self.streams, 0)

    @inlined
    def renew(self) -> bool:
        cursor, whole, lowest = self.cursor[0], 0.0, 0.0
        state, constants = at(self.batch.state, cursor.row), at(self.constants, cursor.epoch, 0)
        call(self.function, cursor.t, state, constants, self.spare, self.rates)
        for k in range(self.size):
            whole, lowest = whole + self.rates[k], min(lowest, self.rates[k])
            self.sums[k] = whole
        return (lowest >= 0.0) & (whole < math.inf)

    @inlined
    def after(self, fired: int) -> bool:
        return self.renew()

    @inlined
    def next_tick(self) -> float:
        return self.cursor[0].t + self.remaining[0] / self.sums[self.size - 1]

    @inlined
    def run(self, elapsed: float, ticks: bool) -> tuple[int, float]:
        whole, k = self.sums[self.size - 1], 0
        if not ticks:
            self.remaining[0] = max(self.remaining[0] - elapsed * whole, 1e-300)
            return -1, 0.0
        self.wind()
        target = uniform(self.streams, 1) * whole
        for passed in range(self.size - 1):
            k += self.sums[passed] <= target
        return k, 0.0
