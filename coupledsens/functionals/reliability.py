"""How alike the spike trains of two trials are (Schreiber and others, 2003)."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError, at
from ..model.evaluate import Floats
from ..model.schema import as_number
from .base import Functional
from .paths import Paths

_REACH = 5  # widths, on each side of a spike
_MOST_WIDTHS = 20_000  # in the window


class Reliability(Functional):
    """The mean correlation of two trials' spike trains, each smoothed by a Gaussian of this standard deviation.

    It is the squared length of the mean of the smoothed trains, each scaled to length 1. Samples that are one width
    apart give their inner products to 1e-4.
    """

    uses_spikes = _all_spikes = True
    remedy = "some paths have no spike: raise --t-end or the stimulus"

    def __init__(self, width: float | str) -> None:
        with at("the width of reliability"):
            self.width = as_number(width)
            if self.width <= 0:
                raise InputError(f"it must be above 0, not {self.width:g}")
        self.name = f"reliability({self.width:g})"

    def values(self, paths: Paths) -> Floats:
        if paths.duration / self.width > _MOST_WIDTHS:
            raise InputError(f"{self.name} needs a window of at most {_MOST_WIDTHS:,} widths")
        owner, times = paths._spikes()
        place = (times - paths._problem.numerics.burn_in) / self.width + _REACH
        near = np.rint(place).astype(int)[:, None] + np.arange(-_REACH, _REACH + 1)
        smoothed = np.zeros((len(paths.spike_count), math.ceil(paths.duration / self.width) + 2 * _REACH + 1))
        np.add.at(smoothed, (owner[:, None], near), np.exp(-0.5 * (near - place[:, None]) ** 2))
        lengths = np.linalg.norm(smoothed, axis=1, keepdims=True)
        return smoothed / np.where(lengths > 0, lengths, np.nan)

    def combine(self, means: Floats) -> float:
        return float(means @ means)

    def _tangent(self, means: Floats, count: float) -> tuple[float, Floats]:
        """Without each trial's correlation with itself, which is 1."""
        if count <= 1:
            return math.nan, np.full(len(means), math.nan)
        return (self.combine(means) - 1 / count) / (1 - 1 / count), 2 * means / (1 - 1 / count)
