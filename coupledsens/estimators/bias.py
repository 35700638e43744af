"""Whether a difference's step is too wide for the interval that its run is to give."""

from __future__ import annotations

import math

import numpy as np

from ..functionals import ISICV, ISIMean, ISIVariance
from ..replicates.runner import Runner
from .measurement import Design, Measurement
from .rounds import FEWEST_FOR_PRECISION, affordable, measure
from .statistics import interval
from .stencils import Stencil

_MOST_SPIKES_IN_STAIRS = 30  # with more, one interval hardly moves a path's statistics
_BLURRED = 0.3  # from this variance of the spike count on, the noise has smoothed the stairs away


def _half_width(measurement: Measurement, output: int) -> float:
    """That the finished run is likely to have; with floors, the widest that will do."""
    found, goal, count = measurement.estimate(output), measurement.goal, len(measurement.samples)
    half_width = goal.target(output, found.estimate)
    if not goal.floors:  # the fewest replicates may already give a narrower interval than was asked for
        half_width = min(half_width, found.half_width * math.sqrt(count / FEWEST_FOR_PRECISION))
    within_budget = found.half_width * math.sqrt(count / max(affordable(measurement), count))
    return max(half_width, within_budget, measurement.experiment.numerics.tolerance * abs(found.estimate))


def tolerable_bias(measurement: Measurement, output: int) -> float:
    """Extrapolation leaves about 4 bias^2 / derivative; keep that below an eighth of the half-width."""
    half_width, size = _half_width(measurement, output), abs(measurement.estimate(output).estimate)
    return math.sqrt(half_width * max(size, half_width) / 32) if measurement.design.extrapolates else half_width / 8


def spans_a_stair(measurement: Measurement, output: int) -> bool:
    """A statistic of a path's few intervals jumps when one more spike enters the window.

    Differences across such stairs agree with each other at every wide step, and all give the trend, not the slope.
    """
    if not isinstance(measurement.experiment.outputs[output], ISIMean | ISIVariance | ISICV):
        return False
    counts = measurement.samples["spikes"].astype(float)
    scatter, shift = counts.var(axis=0).mean(), np.ptp(counts.mean(axis=0))
    chance = 2 * math.sqrt((counts[:, -1] - counts[:, 0]).var() / len(counts))
    return bool(scatter < _BLURRED and counts.mean() < _MOST_SPIKES_IN_STAIRS and shift > 0.9 * scatter**0.5 + chance)


def _wanted(measurement: Measurement) -> list[int]:
    """The outputs for which a precision is sought."""
    floors = measurement.goal.floors or [0.0] * len(measurement.readings)
    return [output for output, floor in enumerate(floors) if floor < math.inf]


def is_too_wide(measurement: Measurement, is_cheap: bool = False) -> bool:
    """Whether some output's bias, or what is left of it, is clearly above what is tolerable.

    A cheap run is readily made again, so there a bias need only be clearly present, and look like half of that.
    """
    outputs, sureness = _wanted(measurement), 2.5 if measurement.design.extrapolates else 3
    return any(spans_a_stair(measurement, output) for output in outputs) or any(
        abs(found.estimate) - sureness * found.std_error > tolerable
        or (is_cheap and abs(found.estimate) > max(3 * found.std_error, tolerable / 2))
        for output in outputs
        for found, tolerable in (
            (measurement.bias(output), tolerable_bias(measurement, output)),
            (measurement.residual(output), _half_width(measurement, output) / 8),
        )
    )


def misses_the_middle(runner: Runner, run: Measurement) -> bool:
    """Whether the outputs at the model's own parameters are not what the stencil's points imply.

    Two flat ends do not show a flat middle; nor do ends at which an output is often undefined show anything.
    """
    experiment, stencil = run.experiment, run.design.stencil
    design = Design(
        experiment, Stencil((), stencil.base), experiment.single_path, pilot=True, attempt=run.design.attempt
    )
    middle = measure(runner, design, run.goal, min(len(run.samples), 64), "pilot, middle")
    for output in _wanted(run):
        own, terms = middle.readings[output], run.weighted(output)
        if np.isnan(own.plain).any() or own.undefined > own.paths.size / 2:
            continue
        if any(r.undefined / r.paths.size > 0.1 + 1.5 * own.undefined / own.paths.size for _, r in terms):
            return True
        gap = interval([-own.level, *(weight * reading.level for weight, reading in terms)], 0.999)
        change = abs(run.estimate(output).estimate) * math.prod(d.step for d in stencil.differences)
        bend = abs(run.readings[output].level.mean() - own.level.mean())
        allowed = 0.1 * max(change, bend) + 1e-6 * abs(own.level.mean())
        if not abs(gap.estimate) - np.nan_to_num(gap.half_width) <= allowed:
            return True
    return False
