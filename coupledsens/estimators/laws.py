"""What is known of a parameter, as a law to draw it from."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.evaluate import Floats

_HALF_CELL = 2.0**-31  # SciPy's Sobol points have 30 bits and may be 0, where a quantile is not a value of its law


def on_grain(values: Floats, origin: float, grain: float) -> Floats:
    """A count moves in whole steps."""
    return origin + grain * np.rint((values - origin) / grain) if grain else values


@dataclass(frozen=True)
class Range:
    """Uniform."""

    text: str
    low: float
    high: float
    grain: float  # above 0 for a count

    @property
    def ends(self) -> tuple[float, ...]:
        """Those that the user named, at which the model must be valid."""
        return self.low, self.high

    @property
    def setting(self) -> str | list[float]:
        return [self.low, self.high]

    def values(self, uniforms: Floats) -> Floats:
        if not self.grain:
            return self.low + uniforms * (self.high - self.low)
        return self.low + self.grain * np.floor(uniforms * (round((self.high - self.low) / self.grain) + 1))

    def scores(self, uniforms: Floats) -> Floats:
        """What a linear fit takes for the values. Whatever the law, their mean is 0 and their variance 1 / 12."""
        from scipy.special import ndtri

        if math.isinf(self.low) and math.isinf(self.high):
            return ndtri(uniforms + _HALF_CELL) / math.sqrt(12)
        return uniforms - 0.5


@dataclass(frozen=True)
class LogRange(Range):
    @property
    def setting(self) -> str:
        return self.text

    def values(self, uniforms: Floats) -> Floats:
        return on_grain(self.low * (self.high / self.low) ** uniforms, self.low, self.grain)


@dataclass(frozen=True)
class Law(Range):
    """Any other. `low` and `high` bound it, and may be infinite."""

    origin: float  # a value at which counts are whole
    quantiles: Callable[[Floats], Floats]

    @property
    def ends(self) -> tuple[float, ...]:
        """A bound need not be a value: a log-normal law never gives 0."""
        return ()

    @property
    def setting(self) -> str:
        return self.text

    def values(self, uniforms: Floats) -> Floats:
        return on_grain(np.asarray(self.quantiles(uniforms + _HALF_CELL), dtype=float), self.origin, self.grain)
