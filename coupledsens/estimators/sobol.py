"""Sobol indices of a mean output, from noisy paths.

A replicate draws two points, A and B, and for each parameter the point that is A but for B's value of it. All of them
run on one noise, and then again on another. The estimators of Saltelli and others (2010) and Jansen (1999) are
products of two differences; with one factor from each noise, the noise drops out of their means.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..model.evaluate import Floats
from ..replicates.job import Job
from ..replicates.samples import Samples
from .experiment import Goal, Purpose
from .rounds import COARSE, FINE, Jobs, Outcome, Question, time_step_jobs
from .statistics import Interval, interval

_SCRAMBLES = 64  # independent copies of the Sobol sequence; their scatter gives the intervals
_FOLDS = 8
_BLOCK = 64  # points of one that are made at a time


class Range(NamedTuple):
    low: float
    high: float
    grain: float  # above 0 for a count

    def value(self, uniform: float) -> float:
        if not self.grain:
            return self.low + uniform * (self.high - self.low)
        return self.low + self.grain * math.floor(uniform * (round((self.high - self.low) / self.grain) + 1))


@functools.lru_cache(maxsize=4 * _SCRAMBLES)
def _uniforms(seed: int, dimensions: int, scramble: int, block: int) -> Floats:
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, seed=np.random.default_rng([seed, scramble]))
    return (sequence.fast_forward(block * _BLOCK) if block else sequence).random(_BLOCK)


@dataclass(frozen=True)
class SobolDraws:
    ranges: Mapping[str, Range]
    seed: int
    trials: int

    def uniforms(self, replicate: int) -> Floats:
        """Of A and of B."""
        index, scramble = divmod(replicate, _SCRAMBLES)
        return _uniforms(self.seed, 2 * len(self.ranges), scramble, index // _BLOCK)[index % _BLOCK].reshape(2, -1)

    def points(self, replicate: int) -> list[dict[str, float]]:
        a, b = (
            {label: own.value(float(u)) for (label, own), u in zip(self.ranges.items(), half, strict=True)}
            for half in self.uniforms(replicate)
        )
        return [a, b, *(a | {label: b[label]} for label in self.ranges)]


@dataclass(frozen=True, eq=False)
class SobolDesign(Question["Indices"]):
    ranges: Mapping[str, Range]
    coupler: Coupler
    doubles = True

    @property
    def label(self) -> str:
        return "the indices"

    @functools.cached_property
    def draws(self) -> SobolDraws:
        return SobolDraws(self.ranges, self.experiment.seed, 1 if self.experiment.deterministic else 2)

    @functools.cached_property
    def job(self) -> Job:
        return self.experiment.job(self.draws.points(0), self.coupler, Purpose.MAIN, draws=self.draws)

    def jobs(self, count: int) -> Jobs:
        return time_step_jobs(self.experiment, self.job, count) | {"": (self.job, count)}

    def outcome(self, goal: Goal, found: Mapping[str, Samples]) -> Indices:
        return Indices(self, goal, found)


class Terms(NamedTuple):
    """By replicate: numbers whose means are parts of the variance of the mean output; and the noise's variance."""

    first_order: Floats  # by parameter first, like the next
    total: Floats
    whole: Floats
    noise: Floats


def _terms(values: Floats, parameters: int) -> Terms:
    """`values` are by replicate and path."""
    trials = values.reshape(len(values), -1, parameters + 2).transpose(1, 2, 0)  # by trial, point and replicate
    one, other = trials[0], trials[-1]
    moved, moved_again = one[1:] - one[0], other[1:] - other[0]
    shifted = values - values[0, 0]  # so that a constant output has a variance of exactly 0
    rest = values[0, 0] + (shifted.sum() - shifted.sum(axis=1)) / max(values.size - values.shape[1], 1)  # others' mean
    first_order = ((other[1] - rest) * moved[1:] + (one[1] - rest) * moved_again[1:]) / 2
    whole = ((one[:2] - rest) * (other[:2] - rest)).mean(axis=0)
    return Terms(first_order, moved[1:] * moved_again[1:] / 2, whole, ((one - other) ** 2).mean(axis=0) / 2)


def _linear_errors(values: Floats, uniforms: Floats) -> list[Floats]:
    """The first three `Terms` of a linear fit, less their known means. Each replicate's fit is to the others."""
    parameters, (a, b) = uniforms.shape[2], uniforms.transpose(1, 2, 0) - 0.5
    points = values.reshape(len(values), -1, parameters + 2).mean(axis=1).T
    products, squares = (points[2:] - points[0]) * (b - a), (b - a) ** 2
    folds = np.arange(len(values)) % _FOLDS
    top, bottom = (
        own.sum(axis=1, keepdims=True) - (own @ np.eye(_FOLDS)[folds])[:, folds] for own in (products, squares)
    )
    slopes = top / bottom
    moved, known, at_a, at_b = slopes * (b - a), slopes**2 / 12, (slopes * a).sum(axis=0), (slopes * b).sum(axis=0)
    return [at_b * moved - known, moved**2 / 2 - known, (at_a**2 + at_b**2) / 2 - known.sum(axis=0)]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """By replicate: the tangent of the ratio of their means."""
    with np.errstate(all="ignore"):
        ratio = top.mean() / bottom.mean()
        return ratio + (top - ratio * bottom) / bottom.mean() if bottom.mean() > 0 else top * math.nan


class Indices(Outcome):
    def __init__(self, design: SobolDesign, goal: Goal, found: Mapping[str, Samples]) -> None:
        super().__init__(goal, found)
        self.design, self._outputs = design, range(len(design.experiment.outputs))
        self.terms = [self._terms(self.samples, output) for output in self._outputs]
        uniforms = np.array([design.draws.uniforms(replicate) for replicate in self.samples.replicates])
        for output, terms in enumerate(self.terms if len(uniforms) >= 32 else ()):
            for own, error in zip(
                terms, _linear_errors(self.samples[f"output{output}"][..., 0], uniforms), strict=False
            ):
                own -= error  # a control variate

    def _terms(self, samples: Samples, output: int) -> Terms:
        return _terms(samples[f"output{output}"][..., 0], len(self.design.ranges))

    def interval(self, values: Floats) -> Interval:
        """Replicates of one scramble are not independent, so the scrambles are the samples."""
        mean, groups = values.mean(), np.arange(len(values)) % _SCRAMBLES
        sums = np.bincount(groups, values - mean)
        return interval([mean + sums * len(sums) / len(values)], self.goal.confidence)

    def indices(self, output: int, parameter: int) -> tuple[Interval, Interval]:
        """The first-order one and the total one."""
        terms = self.terms[output]
        first, total = (self.interval(_ratio(own[parameter], terms.whole)) for own in terms[:2])
        return first, total

    def noise_share(self, output: int) -> Interval:
        terms = self.terms[output]
        return self.interval(_ratio(terms.noise, terms.noise + terms.whole))

    def time_step_error(self, output: int, parameter: int) -> Interval:
        """Of the total index."""
        if COARSE not in self.found or FINE not in self.found:
            return Interval(*[math.nan] * 4)
        count, whole = min(len(self.found[COARSE]), len(self.found[FINE])), self.terms[output].whole.mean()
        index = self.indices(output, parameter)[1].estimate
        coarse, fine = (self._terms(self.found[label].first(count), output) for label in (COARSE, FINE))
        change = coarse.total[parameter] - fine.total[parameter] - index * (coarse.whole - fine.whole)
        return self.interval(4 / 3 * change / (whole or math.nan))

    def _each(self) -> list[tuple[int, int]]:
        return [(output, parameter) for output in self._outputs for parameter in range(len(self.design.ranges))]

    def shortfall(self) -> float:
        """An index is a share, so a precision of 2% means 0.02."""
        assert self.goal.precision is not None
        widths = [found.half_width for place in self._each() for found in self.indices(*place)]
        hidden = any(terms.whole.mean() <= 0 < terms.noise.mean() for terms in self.terms)  # by the noise, so far
        return math.inf if hidden else float(np.nan_to_num(widths).max() / self.goal.precision.value) ** 2

    def time_step_matters(self, output: int, parameter: int, half_width: float) -> bool:
        error = self.time_step_error(output, parameter)
        return abs(error.estimate) - 1.5 * error.half_width > max(half_width / 3, 1e-3)

    def needs_shorter_time_step(self) -> bool:
        assert self.goal.precision is not None
        return any(self.time_step_matters(*place, self.goal.precision.value) for place in self._each())
