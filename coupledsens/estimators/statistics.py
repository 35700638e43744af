"""Means of replicates: pooled outputs, control variates and intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..functionals import Functional
from ..model.evaluate import Floats

FOLDS = 10
_RIDGES = np.logspace(-9, 2, 23)


class Interval(NamedTuple):
    estimate: float
    std_error: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


def interval(terms: Sequence[Floats], confidence: float) -> Interval:
    """For the sum of the means of independent samples: Student's interval for one, Welch's for more."""
    from statsmodels.stats.weightstats import DescrStatsW

    described = [DescrStatsW(term) for term in terms]
    estimate = float(sum(term.mean for term in described))
    if min(map(len, terms)) < 2 or math.isnan(estimate):
        return Interval(estimate, math.nan, math.nan, math.nan)
    errors = np.array([term.std_mean for term in described])
    if not errors.any():
        return Interval(estimate, 0.0, estimate, estimate)
    if len(terms) == 1:
        return Interval(estimate, float(errors[0]), *map(float, described[0].tconfint_mean(1 - confidence)))
    from scipy.stats import t

    error = math.hypot(*errors)
    freedom = 1 / sum((part / error) ** 4 / (len(term) - 1) for part, term in zip(errors, terms, strict=True))
    half_width = float(t.ppf((1 + confidence) / 2, freedom)) * error
    return Interval(estimate, error, estimate - half_width, estimate + half_width)


def with_defined(columns: Floats) -> Floats:
    """The columns, 0 where a path leaves them undefined, and a last one that is 1 where it does not."""
    defined = np.isfinite(columns).all(axis=-1, keepdims=True)
    return np.concatenate([np.where(defined, columns, 0.0), defined], axis=-1)


def tangent(functional: Functional, means: Floats) -> tuple[float, Floats]:
    """The output and its gradient in the means of `with_defined` columns: the delta method."""

    def output(point: Floats) -> float:
        return functional.combine(point[:-1] / point[-1])

    with np.errstate(all="ignore"):
        return output(means), _gradient(output, means)


def _gradient(function: Callable[[Floats], float], point: Floats) -> Floats:
    steps = np.diag(1e-6 * np.where(point != 0, abs(point), 1.0))
    return np.array([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps])


def per_replicate(functional: Functional, columns: Floats) -> Floats:
    """Numbers whose mean is the output, and whose scatter gives its error.

    An ordinary output's own values are returned. One that is pooled over paths, or that is undefined on
    some and so is a mean over the others, is replaced by its tangent.
    """
    if type(functional).combine is Functional.combine and np.isfinite(columns).all():
        return columns[:, 0]
    columns = with_defined(columns)
    means = columns.mean(axis=0)
    value, gradient = tangent(functional, means)
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return np.full(len(columns), math.nan)
    return value + (columns - means) @ gradient


def controlled(values: Floats, controls: Floats) -> Floats:
    """`values` minus their regression on zero-mean controls.

    Each replicate is corrected with coefficients fitted on the other folds, so its mean is unchanged. The
    ridge penalty is chosen on those folds too, by generalised cross-validation.
    """
    if not controls.size or len(values) < 2 * FOLDS or not np.isfinite(values).all():
        return values
    centred = values - values[0]  # any shift cancels in the fit; this one limits rounding
    moments = []
    for fold in range(FOLDS):
        block = np.column_stack(
            [np.ones(len(values[fold::FOLDS])), controls[fold::FOLDS], centred[fold::FOLDS]]
        )
        moments.append(block.T @ block)
    corrected = values.copy()
    for fold in range(FOLDS):
        coefficients = _ridge(sum(moments[other] for other in range(FOLDS) if other != fold))
        corrected[fold::FOLDS] -= controls[fold::FOLDS] @ coefficients
    return corrected


def _ridge(moments: Floats) -> Floats:
    """From the sums of products of (1, controls, value)."""
    count = moments[0, 0]
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / count
    scale = np.sqrt(np.maximum(np.diag(covariance)[:-1], 0.0))
    scale[scale == 0] = math.inf
    spectrum, directions = np.linalg.eigh(covariance[:-1, :-1] / np.outer(scale, scale))
    spectrum, along = np.maximum(spectrum, 0.0), directions.T @ (covariance[:-1, -1] / scale)
    inverse = 1 / (spectrum + _RIDGES[:, None])
    residual = covariance[-1, -1] - (along**2 * (2 * inverse - spectrum * inverse**2)).sum(axis=1)
    freedom = count - 1 - 1.4 * (spectrum * inverse).sum(axis=1)  # the 1.4 guards against a lucky fit
    best = np.argmin(np.where(freedom > 1, np.maximum(residual, 0.0) / np.maximum(freedom, 1) ** 2, math.inf))
    return directions @ (along * inverse[best]) / scale


def variance(values: Floats) -> float:
    return float(values.var(ddof=1)) if len(values) > 1 else math.nan


def log_variance_error(values: Floats) -> float:
    """The standard error of the logarithm of the sample variance, whatever the distribution."""
    squares = (values - values.mean()) ** 2
    return (
        float(squares.std(ddof=1) / squares.mean() / math.sqrt(len(values)))
        if len(values) > 1 and squares.any()
        else math.nan
    )
