"""Sobol indices of a mean output, from noisy paths.

A replicate draws two points, A and B, and for each parameter the point that is A but for B's value of it. All of them
run on one noise, and then again on another. The estimators of Saltelli and others (2010) and Jansen (1999) are
products of two differences; with one factor from each noise, the noise drops out of their means.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.evaluate import Floats
from ..replicates.experiment import Experiment
from ..replicates.samples import Samples
from .budget import DEFAULT_ACCURACY, UNMEASURED, Budget, Error, leveraged
from .goal import Goal
from .measurement import TimeCheck
from .readings import MAIN, OTHER_TIME_STEP, Found
from .statistics import Interval, interval, normal_quantile, tail_share, widened

_SCRAMBLES = 64  # independent copies of the Sobol sequence; their scatter gives the intervals
_FOLDS = 8
FIRST_ORDER, TOTAL = 0, 1  # the kinds of index, as `Terms` lists them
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


@dataclass(frozen=True, eq=False)
class Indices:
    experiment: Experiment
    draws: SobolDraws
    goal: Goal
    found: Found
    time_check: TimeCheck | None = None

    @property
    def samples(self) -> Samples:
        samples = self.found[MAIN]
        assert samples is not None
        return samples

    def _terms(self, samples: Samples, output: int) -> Terms:
        return _terms(samples[f"output{output}"][..., 0], len(self.draws.ranges))

    @functools.cached_property
    def terms(self) -> list[Terms]:
        """By output, less a control variate."""
        found = [self._terms(self.samples, output) for output in range(len(self.experiment.outputs))]
        uniforms = np.array([self.draws.uniforms(replicate) for replicate in self.samples.replicates])
        for output, terms in enumerate(found if len(uniforms) >= 4 * _FOLDS else ()):
            errors = _linear_errors(self.samples[f"output{output}"][..., 0], uniforms)
            for own, error in zip(terms, errors, strict=False):
                own -= error
        return found

    def interval(self, values: Floats) -> Interval:
        """Replicates of one scramble are not independent, so the scrambles are the samples."""
        mean, groups = values.mean(), np.arange(len(values)) % _SCRAMBLES
        sums = np.bincount(groups, values - mean)
        return interval([mean + sums * len(sums) / len(values)], self.goal.confidence)

    def sampled(self, output: int, parameter: int, kind: int) -> Interval:
        """An index with its sampling error alone."""
        return self.interval(_ratio(self.terms[output][kind][parameter], self.terms[output].whole))

    def index(self, output: int, parameter: int, kind: int) -> Interval:
        error = self._counted(output, parameter, kind)
        return widened(self.sampled(output, parameter, kind), error.size, self.goal.confidence)

    def noise_share(self, output: int) -> Interval:
        terms = self.terms[output]
        return self.interval(_ratio(terms.noise, terms.noise + terms.whole))

    def tail_share(self, output: int) -> float:
        """Of the variance of the indices' common denominator."""
        return tail_share(self._terms(self.samples, output).whole)

    def time_step_error(self, output: int, parameter: int, kind: int) -> Error:
        """From the first replicates, whose points the check shares."""
        if not self.time_check or OTHER_TIME_STEP not in self.found:
            return UNMEASURED
        index, check = self.sampled(output, parameter, kind).estimate, self.found[OTHER_TIME_STEP]
        if check is None:
            return Error(0.0, 0.0, abs(index))
        count, whole = min(len(check), len(self.samples)), self.terms[output].whole.mean()
        there, here = (self._terms(samples.first(count), output) for samples in (check, self.samples))
        change = there[kind][parameter] - here[kind][parameter] - index * (there.whole - here.whole)
        found = self.interval(change / (whole or math.nan))
        return leveraged(Error(found.estimate, found.std_error), 1.0, self.time_check.growths[output])

    def time_step_matters(self, output: int, parameter: int) -> bool:
        target = self.goal.precision.value if self.goal.precision else DEFAULT_ACCURACY
        width = max(self.sampled(output, parameter, TOTAL).half_width, target)
        return self.time_step_error(output, parameter, TOTAL).surely() > width / 2

    def _counted(self, *place: int) -> Error:
        return self.time_step_error(*place) if self.time_check and self.time_check.is_ours else UNMEASURED

    def budgets(self) -> list[Budget]:
        budgets, z = [], normal_quantile(self.goal.confidence)
        for output, terms in enumerate(self.terms):
            growth = self.time_check.fourfold(output) if self.time_check else 16.0
            for place in itertools.product([output], range(len(self.draws.ranges)), (FIRST_ORDER, TOTAL)):
                found = self.index(*place)
                if terms.whole.mean() <= 0 < terms.noise.mean():  # hidden by the noise, so far: it may be anything
                    budgets.append(Budget(0.5, 0.5))
                else:
                    budgets.append(
                        Budget(
                            found.estimate, found.half_width / z, time_step=self._counted(*place), time_growth=growth
                        )
                    )
        return budgets
