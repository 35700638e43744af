from __future__ import annotations

from ..simulator.algorithms import Fastest
from .base import Coupler


class Independent(Fastest, Coupler):
    """No coupling: each path has its own streams, so any exact algorithm will do."""

    name = "independent"
    common = False
