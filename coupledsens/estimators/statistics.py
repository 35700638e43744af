"""Means of replicates: pooled outputs, control variates and intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..functionals import Functional
from ..model.evaluate import Floats

FOLDS = 10


class Interval(NamedTuple):
    estimate: float
    std_error: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


def normal_quantile(confidence: float) -> float:
    """The half-width of an interval, in standard errors."""
    return float(ndtri((1 + confidence) / 2))


def interval(terms: Sequence[Floats], confidence: float) -> Interval:
    """For the sum of the means of independent samples: Student's interval for one, Welch's for more."""
    estimate = float(sum(term.mean() for term in terms))
    if min(map(len, terms)) < 2 or math.isnan(estimate):
        return Interval(estimate, math.nan, math.nan, math.nan)
    errors = np.array([term.std(ddof=1) / math.sqrt(len(term)) for term in terms])
    if not errors.any():
        return Interval(estimate, 0.0, estimate, estimate)
    error = math.hypot(*errors)
    freedom = 1 / sum((part / error) ** 4 / (len(term) - 1) for part, term in zip(errors, terms, strict=True))
    half_width = float(stdtrit(freedom, (1 + confidence) / 2)) * error
    return Interval(estimate, error, estimate - half_width, estimate + half_width)


def widened(found: Interval, error: float, confidence: float) -> Interval:
    """With a further error, independent of its own."""
    if not error:
        return found
    estimate, more = found.estimate, normal_quantile(confidence) * error
    below, above = (math.hypot(end - estimate, more) for end in (found.low, found.high))
    return Interval(estimate, math.hypot(found.std_error, error), estimate - below, estimate + above)


def _shape(values: Floats) -> tuple[float, float]:
    """The skewness and the excess kurtosis of the mean of these values."""
    if len(values) < 3 or not values.std() > 1e-12 * abs(values).max():
        return 0.0, 0.0
    scores = (values - values.mean()) / values.std()
    return float((scores**3).mean() / math.sqrt(len(values))), float(((scores**4).mean() - 3) / len(values))


def allowing_for_shape(found: Interval, values: Floats, confidence: float) -> Interval:
    """Wider by the next term in the Edgeworth expansion of a two-sided Student interval's coverage.

    A run that stops once its interval is narrow would otherwise favour samples that lack their rare, large values.
    """
    (skew, kurtosis), z = _shape(values), normal_quantile(confidence)
    half_width = found.half_width * (1 + max(skew**2 * (z**4 + 2 * z**2 - 3) / 18 - kurtosis * (z**2 - 3) / 12, 0.0))
    return found._replace(low=found.estimate - half_width, high=found.estimate + half_width)


def of_a_spread(found: Interval, values: Floats, power: float) -> Interval:
    """The interval of a variance to that power, whose tangent is `values`. It reaches further up than down.

    Squares are skewed, so Hall's (1992) cubic is inverted, t + s t^2 / 3 + s^2 t^3 / 27 + s / 6, with skewness s.
    """
    skew = _shape(values)[0]
    if not (found.std_error > 0 and found.estimate > 0 and skew):
        return found
    quantiles = np.array([1, -1]) * found.half_width / found.std_error
    scores = 3 * (np.cbrt(1 + skew * (quantiles - skew / 6)) - 1) / skew
    low, high = found.estimate * np.maximum(1 - scores * found.std_error / (power * found.estimate), 0) ** power
    return found._replace(low=float(low), high=float(high))


def tail_share(values: Floats) -> float:
    """How much of the variance the three most extreme values carry."""
    squares = np.sort((values - values.mean()) ** 2)
    return float(squares[-3:].sum() / squares.sum()) if squares.sum() > 1e-20 * (values**2).sum() else 0.0


def proportion(outcomes: Floats, count: int, confidence: float) -> Interval:
    """Wilson's interval, which stays within 0 and 1, and has a width even if all outcomes agree."""
    share, spread = float(outcomes.mean()), normal_quantile(confidence) ** 2 / count
    middle, half_width = share + spread / 2, math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = ((middle + sign * half_width) / (1 + spread) for sign in (-1, 1))
    return interval([outcomes], confidence)._replace(low=low * (share > 0), high=high if share < 1 else 1.0)


def with_defined(columns: Floats) -> Floats:
    """The columns, 0 where a path leaves them undefined, and a last one that is 1 where it does not."""
    defined = np.isfinite(columns).all(axis=-1, keepdims=True)
    return np.concatenate([np.where(defined, columns, 0.0), defined], axis=-1)


def tangent(functional: Functional, means: Floats, count: float = math.inf) -> tuple[float, Floats]:
    """The output and its gradient in the means of `with_defined` columns: the delta method."""
    with np.errstate(all="ignore"):
        defined = means[:-1] / means[-1]
        value, slopes = functional._tangent(defined, count * means[-1])
        return value, np.append(slopes, -slopes @ defined) / means[-1]


def per_replicate(functional: Functional, columns: Floats) -> Floats:
    """Numbers whose mean is the output, and whose scatter gives its error.

    An ordinary output's own values are returned. One that is pooled over paths, or that is undefined on
    some and so is a mean over the others, is replaced by its tangent.
    """
    if not functional._is_pooled and np.isfinite(columns).all():
        return columns[:, 0]
    return linearised(functional, with_defined(columns), len(columns))


def linearised(functional: Functional, columns: Floats, count: int) -> Floats:
    """The output's tangent at each row of `with_defined` columns, which are from that many replicates."""
    means = columns.mean(axis=0)
    value, gradient = tangent(functional, means, count)
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return np.full(len(columns), math.nan)
    return value + (columns - means) @ gradient


def controlled(values: Floats, controls: Floats) -> Floats:
    """`values` minus their regression on zero-mean controls.

    Each replicate is corrected with coefficients fitted on the other folds, so its mean is unchanged.
    """
    if not controls.size or len(values) < 2 * FOLDS or not np.isfinite(values).all():
        return values
    centred = values - values[0]  # any shift cancels in the fit; this one limits rounding
    moments = []
    for fold in range(FOLDS):
        block = np.column_stack([np.ones(len(values[fold::FOLDS])), controls[fold::FOLDS], centred[fold::FOLDS]])
        moments.append(block.T @ block)
    corrected = values.copy()
    for fold in range(FOLDS):
        coefficients = _select(np.sum(moments[:fold] + moments[fold + 1 :], axis=0))
        corrected[fold::FOLDS] -= controls[fold::FOLDS] @ coefficients
    return corrected


def _select(moments: Floats) -> Floats:
    """Forward selection, from the sums of products of (1, controls, value).

    Most controls are no use to a given output, and with few replicates fitting them would add variance.
    """
    count, size = moments[0, 0], len(moments) - 2
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / count
    left, chosen = covariance.copy(), list[int]()
    while len(chosen) < min(size, count / 3):
        own = np.diag(left)[:-1]
        usable = own > 1e-10 * np.diag(covariance)[:-1]  # the controls are stored in single precision
        gains = np.where(usable, left[:-1, -1] ** 2 / np.where(usable, own, 1.0), 0.0)
        best = int(gains.argmax())
        noise = max(left[-1, -1] - gains[best], 1e-14 * covariance[-1, -1]) / (count - len(chosen) - 2)
        if not gains[best] > (3 + math.log(size)) * noise:
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
    coefficients = np.zeros(size)
    coefficients[chosen] = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen, -1])
    return coefficients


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
