from __future__ import annotations

import math

from ..model.evaluate import Floats, Ints
from ..simulator.clocks import Law
from .base import Coupler


class CFD(Coupler):
    """Coupled finite differences: the split coupling.

    For a pair with propensities a and b, each reaction has three clocks: one at min(a, b) that fires it
    in both paths, and one each at a - min(a, b) and b - min(a, b) that fires it in that path alone.

    For more paths there is a clock for each subset of them. It runs at the amount by which the least
    propensity inside the subset exceeds the greatest one outside.
    """

    name = "cfd"
    joint = True
    _law = Law.SPLIT

    def clocks(self, paths: int, reactions: int) -> int:
        return (2**paths - 1) * reactions

    @staticmethod
    def intensities(propensities: Floats, out: Floats) -> None:
        paths, reactions = propensities.shape
        if paths == 2:
            for reaction in range(reactions):
                a, b = propensities[0, reaction], propensities[1, reaction]
                shared = min(a, b)
                out[reaction], out[reactions + reaction] = a - shared, b - shared
                out[2 * reactions + reaction] = shared
            return
        for subset in range(1, 1 << paths):  # bit p says whether path p belongs
            for reaction in range(reactions):
                inside, outside = math.inf, 0.0
                for path in range(paths):
                    if subset >> path & 1:
                        inside = min(inside, propensities[path, reaction])
                    else:
                        outside = max(outside, propensities[path, reaction])
                out[(subset - 1) * reactions + reaction] = max(inside - outside, 0.0)

    @staticmethod
    def tick(clock: int, mark: float, propensities: Floats, fired: Ints) -> None:
        paths, reactions = propensities.shape
        subset, reaction = clock // reactions + 1, clock % reactions
        for path in range(paths):
            if subset >> path & 1:
                fired[path] = reaction
