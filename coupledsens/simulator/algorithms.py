"""The paper's two exact algorithms, as clocks."""

from __future__ import annotations

from ..model.evaluate import Floats, Ints
from .clocks import Clocks, Law


class RandomTimeChange(Clocks):
    """Algorithm 1: each reaction reads its own Poisson process Y_k at its own internal time.

    X(t) = X(0) + sum_k Y_k(integral of lambda_k) zeta_k
    """

    _law = Law.REACTION_CLOCKS

    def clocks(self, paths: int, reactions: int) -> int:
        return reactions

    @staticmethod
    def intensities(propensities: Floats, out: Floats) -> None:
        for reaction in range(len(out)):
            out[reaction] = propensities[0, reaction]

    @staticmethod
    def tick(clock: int, mark: float, propensities: Floats, fired: Ints) -> None:
        fired[0] = clock


class Gillespie(Clocks):
    """Algorithm 2: one Poisson process, run at the total propensity, says when; a uniform mark says which reaction."""

    marked = True
    _law = Law.TOTAL_CLOCK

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


class Fastest(RandomTimeChange):
    """Whichever exact algorithm the engine prefers."""

    _law = Law.ANY
