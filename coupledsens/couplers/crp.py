from __future__ import annotations

from ..model.evaluate import Floats, Ints
from .base import Coupler


class CRP(Coupler):
    """Common reaction paths: Algorithm 1, with the same Poisson process for a reaction in every path.

        X(t) = X(0) + sum_k Y_k(integral of lambda_k) zeta_k

    Each path reads Y_k at its own internal time, so paths that drift apart in phase still meet the same
    noise at the same point of their cycles.
    """

    name = "crp"
    _fast_path = "reaction clocks"

    def clocks(self, paths: int, reactions: int) -> int:
        return reactions

    @staticmethod
    def intensities(propensities: Floats, out: Floats) -> None:
        for reaction in range(len(out)):
            out[reaction] = propensities[0, reaction]

    @staticmethod
    def tick(clock: int, mark: float, propensities: Floats, fired: Ints) -> None:
        fired[0] = clock
