"""ISI statistics pooled over paths, without the bias of a short window.

Intervals that lie wholly inside a window tend to be the short ones. Those that merely end inside it are
a fair sample, once the path is stationary, so the interval that begins in the burn-in counts too.

Any weights that depend only on when an interval ends keep the sample fair. Aligned paths use weights that fade
towards both ends of the window, so that an interval whose partner lies outside it hardly counts.
"""

from __future__ import annotations

import numpy as np

from ..model.description import Model
from ..model.evaluate import Floats
from .base import Functional
from .paths import Paths
from .spikes import FiringRate, ISIMean, ISIVariance, per_second

# What takes the place of an output that counts whole spikes, where there is only a mean path.
STAND_INS = {own: f"stationary_{own}" for own in ("firing_rate", "isi_variance", "isi_cv")}


class Stationary(Functional):
    uses_spikes = True
    remedy = "no interval ends in the window: raise --t-end"

    def values(self, paths: Paths) -> Floats:
        """The number of intervals that end in the window, their sum, and the sum of their squares."""
        tally = paths._tally
        if paths._problem.clocks.realigns:
            return np.stack([tally["tapered_count"], tally["tapered_sum"], tally["tapered_squares"]], axis=1)
        inside, mean = np.maximum(paths.spike_count - 1, 0), tally["isi_mean"]
        spanning = np.nan_to_num(tally["spanning_isi"])
        squares = tally["isi_squares"] + inside * mean**2 + spanning**2
        return np.stack([inside + (spanning > 0), inside * mean + spanning, squares], axis=1)


class StationaryISIMean(Stationary):
    """The mean interspike interval of the stationary process. It needs a burn-in."""

    name = "stationary_isi_mean"

    def combine(self, means: Floats) -> float:
        return float(means[1] / means[0])

    def unit(self, model: Model) -> str:
        return ISIMean().unit(model)


class StationaryFiringRate(Stationary):
    """One over the stationary mean interval. Unlike a count of spikes, it changes smoothly. It needs a burn-in."""

    name = "stationary_firing_rate"

    def values(self, paths: Paths) -> Floats:
        return super().values(paths)[:, :2] * [per_second(paths.time_unit), 1.0]

    def combine(self, means: Floats) -> float:
        return float(means[0] / means[1])

    def unit(self, model: Model) -> str:
        return FiringRate().unit(model)


class StationaryISIVariance(Stationary):
    """The variance of the interspike interval of the stationary process. It needs a burn-in."""

    name = "stationary_isi_variance"
    _variance_power = 1.0

    def combine(self, means: Floats) -> float:
        return float(means[2] / means[0] - (means[1] / means[0]) ** 2)

    def unit(self, model: Model) -> str:
        return ISIVariance().unit(model)


class StationaryISICV(Stationary):
    """The coefficient of variation of the interspike interval of the stationary process. It needs a burn-in."""

    name = "stationary_isi_cv"
    _variance_power = 0.5

    def combine(self, means: Floats) -> float:
        return float(np.sqrt(max(means[2] * means[0] / means[1] ** 2 - 1, 0.0)))  # rounding can give -1e-16
