"""Statistics of one path's own spikes between the burn-in and the end."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..model.description import Model
from ..model.evaluate import Floats
from ..model.schema import SECONDS
from .base import Functional
from .paths import Paths


def per_second(time_unit: str | None) -> float:
    """The factor from a rate in the model's time to the rate that is reported."""
    return 1 / SECONDS[time_unit] if time_unit else 1.0


class FiringRate(Functional):
    """Spikes per second; per unit of time if the model names no time unit."""

    name = "firing_rate"
    uses_spikes = True

    def values(self, paths: Paths) -> Floats:
        return paths.spike_count * per_second(paths.time_unit) / paths.duration

    def unit(self, model: Model) -> str:
        return "Hz" if model.time_unit else ""


class SpikeCount(Functional):
    """The number of spikes."""

    name = "spike_count"
    uses_spikes = True

    def values(self, paths: Paths) -> Floats:
        return paths.spike_count


class FirstSpikeTime(Functional):
    """The time of the first spike after the burn-in, counted from t = 0."""

    name = "first_spike_time"
    uses_spikes = True
    remedy = "they have no spike: raise --t-end"
    _is_a_time = True

    def values(self, paths: Paths) -> Floats:
        return paths.first_spike_time

    def unit(self, model: Model) -> str:
        return model.time_unit or ""


class _Numbered(Functional):
    uses_spikes = True
    remedy = "they have too few spikes: raise --t-end"

    def __init__(self, label: str, number: int | str) -> None:
        if not (str(number).strip().isdecimal() and 1 <= int(number) <= 10**6):
            raise InputError(f"{label}(K) counts from 1, up to a million, and K cannot be {number}")
        self.name, self._number = f"{label}({int(number)})", int(number)

    def unit(self, model: Model) -> str:
        return model.time_unit or ""


class SpikeTime(_Numbered):
    """The time of a spike, counted from t = 0. Number 1 is the first after the burn-in."""

    _is_a_time = True

    def __init__(self, number: int | str) -> None:
        super().__init__("spike_time", number)
        self._first_spikes = self._number

    def values(self, paths: Paths) -> Floats:
        return paths._spike_time(self._number)


class ISI(_Numbered):
    """The interval from the spike of that number to the next."""

    def __init__(self, number: int | str) -> None:
        super().__init__("isi", number)
        self._first_spikes = self._number + 1

    def values(self, paths: Paths) -> Floats:
        return paths._spike_time(self._number + 1) - paths._spike_time(self._number)


class ISIMean(Functional):
    """The mean of a path's interspike intervals."""

    name = "isi_mean"
    uses_spikes = True
    remedy = "they have fewer than two spikes: raise --t-end, or use stationary_isi_mean"

    def values(self, paths: Paths) -> Floats:
        return paths.isi_mean

    def unit(self, model: Model) -> str:
        return model.time_unit or ""


class ISIVariance(Functional):
    """The sample variance of a path's interspike intervals, with n - 1 as the divisor."""

    name = "isi_variance"
    uses_spikes = True
    remedy = "they have fewer than three spikes: raise --t-end, or use stationary_isi_variance"

    def values(self, paths: Paths) -> Floats:
        return paths.isi_variance

    def unit(self, model: Model) -> str:
        return f"{model.time_unit}^2" if model.time_unit else ""


class ISICV(Functional):
    """The standard deviation of a path's interspike intervals over their mean."""

    name = "isi_cv"
    uses_spikes = True
    remedy = "they have fewer than three spikes: raise --t-end, or use stationary_isi_cv"

    def values(self, paths: Paths) -> Floats:
        return np.sqrt(paths.isi_variance) / paths.isi_mean
