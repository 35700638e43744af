"""Sobol indices of a mean output, from noisy paths.

A replicate draws two points, A and B, and for each group of parameters the point that is A but for B's values of them.
All of them run on one noise, and then again on another. The estimators of Saltelli and others (2010) and Jansen (1999)
are products of two differences; with one factor from each noise, the noise drops out of their means.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.evaluate import Floats
from ..model.roles import Point
from ..replicates.experiment import Experiment
from ..replicates.samples import Samples
from .budget import DEFAULT_ACCURACY, UNMEASURED, Budget, Error, leveraged
from .goal import Goal
from .laws import Range
from .measurement import TimeCheck
from .readings import MAIN, OTHER_TIME_STEP, Found
from .statistics import Interval, interval, normal_quantile, tail_share, widened

_SCRAMBLES = 64  # independent copies of the Sobol sequence; their scatter gives the intervals
_FOLDS = 8
_SLIGHT = 0.01  # an index below this is not worth a warning
FIRST_ORDER, TOTAL = 0, 1  # the kinds of index, as `Terms` lists them
_BLOCK = 64  # points of one that are made at a time


@functools.lru_cache(maxsize=4 * _SCRAMBLES)
def _uniforms(seed: int, dimensions: int, scramble: int, block: int) -> Floats:
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, seed=np.random.default_rng([seed, scramble]))
    return (sequence.fast_forward(block * _BLOCK) if block else sequence).random(_BLOCK)


@dataclass(frozen=True, eq=False)
class SobolDraws:
    ranges: Mapping[str, Range]
    groups: Mapping[str, Sequence[str]]  # each gets an index; most are one parameter, under its own name
    seed: int
    trials: int
    check: Callable[[Point], None] | None = None  # raises an error if the model is invalid there
    checked: int = 0  # the first replicates, which need no check

    def uniforms(self, replicate: int) -> Floats:
        """Of A and of B."""
        index, scramble = divmod(replicate, _SCRAMBLES)
        return _uniforms(self.seed, 2 * len(self.ranges), scramble, index // _BLOCK)[index % _BLOCK].reshape(2, -1)

    def scores(self, replicates: range) -> Floats:
        """By A or B, parameter and replicate."""
        uniforms = np.array([self.uniforms(replicate) for replicate in replicates]).T
        return np.stack([own.scores(u) for own, u in zip(self.ranges.values(), uniforms, strict=True)], axis=1)

    def values(self, replicates: range) -> Floats:
        """By replicate, A or B, and parameter."""
        return np.array([_values(self, replicate // _SCRAMBLES)[replicate % _SCRAMBLES] for replicate in replicates])

    def points(self, replicate: int) -> list[dict[str, float]]:
        [halves] = self.values(range(replicate, replicate + 1)).tolist()
        a, b = (dict(zip(self.ranges, half, strict=True)) for half in halves)
        points = [a, b, *(a | {label: b[label] for label in members} for members in self.groups.values())]
        if self.check and replicate >= self.checked:
            for point in points:
                self.check(point)
        return points


@functools.lru_cache(maxsize=4 * _SCRAMBLES)
def _values(draws: SobolDraws, index: int) -> Floats:
    """At that point of every scramble, since SciPy finds many quantiles in the time of one."""
    uniforms = np.array([draws.uniforms(index * _SCRAMBLES + scramble) for scramble in range(_SCRAMBLES)])
    return np.stack([own.values(uniforms[..., i]) for i, own in enumerate(draws.ranges.values())], axis=-1)


class Terms(NamedTuple):
    """By replicate: numbers whose means are parts of the variance of the mean output; and the noise's variance."""

    first_order: Floats  # by group first, like the next
    total: Floats
    whole: Floats
    noise: Floats


def _terms(values: Floats, groups: int) -> Terms:
    """`values` are by replicate and path."""
    trials = values.reshape(len(values), -1, groups + 2).transpose(1, 2, 0)  # by trial, point and replicate
    one, other = trials[0], trials[-1]
    moved, moved_again = one[1:] - one[0], other[1:] - other[0]
    shifted = values - values[0, 0]  # so that a constant output has a variance of exactly 0
    rest = values[0, 0] + (shifted.sum() - shifted.sum(axis=1)) / max(values.size - values.shape[1], 1)  # others' mean
    first_order = ((other[1] - rest) * moved[1:] + (one[1] - rest) * moved_again[1:]) / 2
    whole = ((one[:2] - rest) * (other[:2] - rest)).mean(axis=0)
    return Terms(first_order, moved[1:] * moved_again[1:] / 2, whole, ((one - other) ** 2).mean(axis=0) / 2)


def _linear_errors(values: Floats, draws: SobolDraws, scores: Floats) -> list[Floats]:
    """The first three `Terms` of a linear fit, less their known means. Each replicate's fit is to the others.

    The members of a group move independently, so the group's one difference gives a slope for each.
    """
    members = np.array([[label in own for label in draws.ranges] for own in draws.groups.values()], dtype=float)
    (a, b), points = scores, values.reshape(len(values), -1, len(members) + 2).mean(axis=1).T
    products, squares = members.T @ (points[2:] - points[0]) * (b - a), (b - a) ** 2
    folds = np.arange(len(values)) % _FOLDS
    top, bottom = (
        own.sum(axis=1, keepdims=True) - (own @ np.eye(_FOLDS)[folds])[:, folds] for own in (products, squares)
    )
    slopes = top / bottom
    moved, known = members @ (slopes * (b - a)), members @ slopes**2 / 12
    at_a, at_b = (slopes * a).sum(axis=0), (slopes * b).sum(axis=0)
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

    def require_values(self) -> None:
        for output, functional in enumerate(self.experiment.outputs):
            if not np.isfinite(values := self.samples[f"output{output}"]).any():
                raise InputError(f"{functional.name} is undefined on all {values.size:,} paths; {functional.remedy}")

    def stand_in(self, samples: Samples, output: int) -> float:
        """For the output where it is undefined."""
        if self.experiment.outputs[output]._is_a_time:
            return self.experiment.numerics.t_end
        values = samples[f"output{output}"]
        rest = values[np.isfinite(values)]
        return float(rest[0] + (rest - rest[0]).mean()) if len(rest) else 0.0  # a constant stays exactly that

    def filled(self, samples: Samples, output: int, shift: float = 0.0) -> Floats:
        """The output by replicate and path."""
        values = samples[f"output{output}"][..., 0]
        return np.where(np.isfinite(values), values, self.stand_in(samples, output) + shift)

    def _terms(self, samples: Samples, output: int) -> Terms:
        values, groups = self.filled(samples, output), len(self.draws.groups)
        terms, defined = _terms(values, groups), np.isfinite(samples[f"output{output}"][..., 0])
        if defined.all() or self.experiment.outputs[output]._is_a_time or not (step := float(np.ptp(values))):
            return terms
        # The mean that stands in is itself an estimate. Each replicate's pull on it joins that replicate's terms,
        # which leaves their means alone and puts its error into the intervals. The terms are quadratic in it.
        pulls = (values - self.stand_in(samples, output)).sum(axis=1) / defined.sum(axis=1).mean()
        above, below = (_terms(self.filled(samples, output, shift), groups) for shift in (step, -step))
        slopes = [(up - down).mean(axis=-1, keepdims=True) / (2 * step) for up, down in zip(above, below, strict=True)]
        return Terms(*(own + slope * pulls for own, slope in zip(terms, slopes, strict=True)))

    def of_being_defined(self) -> Indices:
        """Those of whether each output is defined, as 1 or 0."""
        labels = [f"output{output}" for output in range(len(self.experiment.outputs))]
        arrays = {label: np.isfinite(self.samples[label]).astype(float) for label in labels}
        return Indices(self.experiment, self.draws, self.goal, {MAIN: Samples(self.samples.replicates, arrays)})

    @functools.cached_property
    def terms(self) -> list[Terms]:
        """By output, less a control variate."""
        found = [self._terms(self.samples, output) for output in range(len(self.experiment.outputs))]
        scores = self.draws.scores(self.samples.replicates)
        for output, terms in enumerate(found if len(self.samples) >= 4 * _FOLDS else ()):
            errors = _linear_errors(self.filled(self.samples, output), self.draws, scores)
            for own, error in zip(terms, errors, strict=False):
                own -= error
        return found

    def interval(self, values: Floats) -> Interval:
        """Replicates of one scramble are not independent, so the scrambles are the samples."""
        mean, groups = values.mean(), np.arange(len(values)) % _SCRAMBLES
        sums = np.bincount(groups, values - mean)
        return interval([mean + sums * len(sums) / len(values)], self.goal.confidence)

    def sampled(self, output: int, group: int, kind: int) -> Interval:
        """An index with its sampling error alone."""
        return self.interval(_ratio(self.terms[output][kind][group], self.terms[output].whole))

    def index(self, output: int, group: int, kind: int) -> Interval:
        error = self._counted(output, group, kind)
        return widened(self.sampled(output, group, kind), error.size, self.goal.confidence)

    def varies(self, output: int) -> bool:
        """Whether its mean clearly does, over the ranges."""
        return self.interval(self.terms[output].whole).low > 0

    def noise_share(self, output: int) -> Interval:
        terms = self.terms[output]
        return self.interval(_ratio(terms.noise, terms.noise + terms.whole))

    def tail_share(self, output: int) -> float:
        """Of the variance of the indices' common denominator; or of a total index, which a law's tail can rule."""
        terms = self._terms(self.samples, output)
        has_tails = any(math.isinf(own.high - own.low) for own in self.draws.ranges.values())
        totals = [own for own in terms.total if has_tails and own.mean() > _SLIGHT * abs(terms.whole.mean())]
        return max(map(tail_share, [terms.whole, *totals]))

    def time_step_error(self, output: int, group: int, kind: int) -> Error:
        """From the first replicates, whose points the check shares."""
        if not self.time_check or OTHER_TIME_STEP not in self.found:
            return UNMEASURED
        index, check = self.sampled(output, group, kind).estimate, self.found[OTHER_TIME_STEP]
        if check is None:
            return Error(0.0, 0.0, abs(index))
        count, whole = min(len(check), len(self.samples)), self.terms[output].whole.mean()
        there, here = (self._terms(samples.first(count), output) for samples in (check, self.samples))
        change = there[kind][group] - here[kind][group] - index * (there.whole - here.whole)
        found = self.interval(change / (whole or math.nan))
        return leveraged(Error(found.estimate, found.std_error), 1.0, self.time_check.growths[output])

    def time_step_matters(self, output: int, group: int) -> bool:
        target = self.goal.precision.value if self.goal.precision else DEFAULT_ACCURACY
        width = max(self.sampled(output, group, TOTAL).half_width, target)
        return self.time_step_error(output, group, TOTAL).surely() > width / 2

    def _counted(self, *place: int) -> Error:
        return self.time_step_error(*place) if self.time_check and self.time_check.is_ours else UNMEASURED

    def budgets(self) -> list[Budget]:
        budgets, z = [], normal_quantile(self.goal.confidence)
        for output, terms in enumerate(self.terms):
            growth = self.time_check.fourfold(output) if self.time_check else 16.0
            for place in itertools.product([output], range(len(self.draws.groups)), (FIRST_ORDER, TOTAL)):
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
