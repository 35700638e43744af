from __future__ import annotations

from ..simulator.algorithms import RandomTimeChange
from .base import Coupler


class CRP(RandomTimeChange, Coupler):
    """Common reaction paths: every path runs Algorithm 1, with the same Poisson process for each reaction.

    Paths that drift apart in phase still meet the same noise at the same point of their cycles.
    """

    name = "crp"
