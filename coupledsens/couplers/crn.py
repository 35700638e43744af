from __future__ import annotations

from ..model.evaluate import Floats, Ints
from .base import Coupler


class CRN(Coupler):
    """Common random numbers: Algorithm 2, with the same two streams in every path.

    One Poisson process, run at the total propensity, says when a path jumps. A stream of uniform marks
    says which reaction it is.
    """

    name = "crn"
    marked = True
    _fast_path = "total clock"

    def clocks(self, paths: int, reactions: int) -> int:
        return 1

    @staticmethod
    def intensities(propensities: Floats, out: Floats) -> None:
        total = 0.0
        for reaction in range(propensities.shape[1]):
            total += propensities[0, reaction]
        out[0] = total

    @staticmethod
    def tick(clock: int, mark: float, propensities: Floats, fired: Ints) -> None:
        total = running = 0.0
        for reaction in range(propensities.shape[1]):
            total += propensities[0, reaction]
        for reaction in range(propensities.shape[1]):
            running += propensities[0, reaction]
            if mark * total < running:
                fired[0] = reaction
                return
