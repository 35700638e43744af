from __future__ import annotations

from ..simulator.algorithms import RandomTimeChange
from .base import Coupler


class Aligned(RandomTimeChange, Coupler):
    """Common reaction paths that restart at each spike, so that the k-th intervals of all paths meet the same noise.

    A spike is a stopping time, and Poisson processes have no memory, so each path keeps its law. With many
    channels a cell returns to nearly the same state at each spike, and the intervals stay matched however far
    the paths drift apart in phase.
    """

    name = "aligned"
    realigns = True
