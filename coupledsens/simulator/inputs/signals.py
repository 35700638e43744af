"""Waveforms and noises as points in time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import Kernel, inlined
from ...errors import InputError
from ...model.evaluate import Floats, Ints, tabulate
from ...model.inputs import Fluctuation, Waveform
from ..streams import Words
from .draws import Trials, branch, uniform_at

POINTS_IN_A_TIME_CONSTANT = 32  # at least. Holding each then adds under 1e-4 to the variance of what filters it
_MOST_POINTS = 5e7  # of one path's noise
_LEVELS, _LONGEST = 8, 48  # noise is made in blocks of 2^8 points, from a first increment over the time 2^48


class Track(NamedTuple):
    """From time 0 to beyond the end."""

    times: Floats
    values: Floats  # a row for each replicate, or one for all
    is_linear: bool

    def at(self, owners: Ints, times: Floats) -> Floats:
        last, rows = np.searchsorted(self.times, times, side="right") - 1, owners % len(self.values)
        share = (times - self.times[last]) / (self.times[last + 1] - self.times[last]) * self.is_linear
        return self.values[rows, last] + share * (self.values[rows, last + 1] - self.values[rows, last])


def track_of(signal: Waveform | Fluctuation, values: Mapping[str, float], t_end: float, trials: Trials) -> Track:
    if isinstance(signal, Fluctuation):
        return _noise(signal, values, t_end, trials.words(signal.name, signal.frozen))
    times, levels = signal.at(values)
    first, stop = max(int(np.searchsorted(times, 0, "right")) - 1, 0), int(np.searchsorted(times, t_end, "right")) + 1
    times, levels, early = times[first:stop], levels[first:stop], int(times[first] > 0)
    times = np.concatenate([[0.0] * early, times, [2 * max(times[-1], t_end)]])
    return Track(times, np.concatenate([levels[:early], levels, levels[-1:]])[None], signal.is_linear)


def points_of(signal: Fluctuation, values: Mapping[str, float], t_end: float) -> tuple[float, int]:
    """Its resolution, and how many points a path has."""
    _, _, time_constant, resolution = signal.at(values)
    resolution = resolution or 2.0 ** math.floor(math.log2(time_constant / POINTS_IN_A_TIME_CONSTANT))
    if t_end / resolution > _MOST_POINTS:
        raise InputError(
            f"inputs.{signal.name}: a path would hold {t_end / resolution:.1e} points of this noise; take shorter "
            "paths, or give it a longer `resolution`"
        )
    return resolution, int(t_end / resolution) + 2


def _noise(signal: Fluctuation, values: Mapping[str, float], t_end: float, words: Words) -> Track:
    """Exact samples of the process, each held until the next."""
    (mean, sd, time_constant, _), (resolution, count) = signal.at(values), points_of(signal, values, t_end)
    levels, kept = np.empty((len(words), count)), math.exp(-resolution / time_constant) if time_constant else 0.0
    _fill_with_normals(words, math.floor(math.log2(resolution)), levels, np.empty(2**_LEVELS))
    levels[:, 0] = sd * levels[:, 0] + mean if signal.initial is None else tabulate([signal.initial], values)[0]
    _relax(levels, mean, kept, sd * math.sqrt(1 - kept * kept))
    return Track(np.arange(count, dtype=float) * resolution, levels, False)


@inlined
def _normal(word: int) -> float:
    """By Box and Muller's transform."""
    return math.sqrt(-2.0 * math.log(uniform_at(word))) * math.cos(2.0 * math.pi * uniform_at(branch(word, 0)))


@inlined
def _tilt(word: int, level: int, index: int) -> float:
    """How the halves of that increment over 2^level differ."""
    return _normal(branch(branch(word, level + 2048), index))


@Kernel
def _fill_with_normals(words: Words, exponent: int, out: Floats, parts: Floats) -> None:
    """The first is for the start. The others are a Brownian motion's increments over 2^exponent, scaled.

    They come from halving one long increment again and again, as in Levy's construction. So a time constant that needs
    a finer resolution than its neighbour's still meets the same noise.
    """
    size = 1 << _LEVELS
    for row in range(len(out)):
        out[row, 0] = _normal(branch(words[row], 0))
        for block in range((out.shape[1] - 2) // size + 1):
            parts[0] = _normal(branch(words[row], 1))
            for level in range(_LONGEST, exponent + _LEVELS, -1):
                half = block >> (level - 1 - exponent - _LEVELS)
                parts[0] = (parts[0] + (1 - 2 * (half & 1)) * _tilt(words[row], level, half >> 1)) * 0.5**0.5
            for depth in range(_LEVELS):
                for i in range((1 << depth) - 1, -1, -1):
                    whole, tilt = parts[i], _tilt(words[row], exponent + _LEVELS - depth, (block << depth) + i)
                    parts[2 * i], parts[2 * i + 1] = (whole + tilt) * 0.5**0.5, (whole - tilt) * 0.5**0.5
            for i in range(min(size, out.shape[1] - 1 - block * size)):
                out[row, 1 + block * size + i] = parts[i]


@Kernel
def _relax(levels: Floats, mean: float, kept: float, scatter: float) -> None:
    for row in range(len(levels)):
        for i in range(1, levels.shape[1]):
            levels[row, i] = mean + kept * (levels[row, i - 1] - mean) + scatter * levels[row, i]
