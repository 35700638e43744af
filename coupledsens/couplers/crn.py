from __future__ import annotations

from ..simulator.algorithms import Gillespie
from .base import Coupler


class CRN(Gillespie, Coupler):
    """Common random numbers: every path runs Algorithm 2 on the same two streams."""

    name = "crn"
