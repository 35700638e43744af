"""The test by which thinning keeps a candidate (Lewis and Shedler, 1979)."""

from __future__ import annotations

from typing import Any

from ...compiler.kernel import inlined


@inlined
def is_accepted(height: float, weight: float, limits: tuple[float, float], gating: Any, place: Any) -> bool:
    """Whether height < weight * gating(place). The gating's `limits` decide most cases, and spare computing it."""
    return height < weight * limits[0] or (height < weight * limits[1] and height < weight * gating(place))
