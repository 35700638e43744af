"""What a membrane's counts and voltage can never do, proved once so that the kernels need not check.

`flow` holds the drive, the leak and any strengths, and `counts` the count behind each reaction, as affine forms:
by epoch, path and form, the slope in each variable and then the constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from coupledsens.model.evaluate import Floats

from ...batch import Indices
from ...problem import Problem

_UNBOUNDED = 1e100
_DISTANCES = np.geomspace(1e-8, 1e7, 600)


def stays_countable(problem: Problem, counts: Floats) -> bool:
    """Whether every species and every count stays whole and at least 0.

    It does if it starts so, and no reaction lowers any but its own count, by at most 1.
    """
    if (counts % 1).any() or (counts != counts[0]).any():
        return False
    for own, start in zip(counts[0], problem.starts, strict=True):
        forms = np.vstack([own, np.eye(own.shape[1])[1:-1]])
        is_own = (own[:, None, :] == forms).all(axis=2)
        lowest = np.append(start.mean, 1.0) * forms
        for first, count, probabilities in start.populations:  # any state may hold them all
            states = slice(first, first + len(probabilities))
            lowest[:, states] = count * forms[:, states].min(axis=1, keepdims=True) / len(probabilities)
        if (problem.changes @ forms[:, :-1].T + is_own < 0).any() or (lowest.sum(axis=1) < -1e-6).any():
            return False
    return True


def voltage_range(problem: Problem, flow: Floats, counts: Floats) -> tuple[float, float]:
    """An interval that V cannot leave: it holds the start and every resting level drive / leak."""
    levels = [start.mean[0] for start in problem.starts]
    for path, start in enumerate(problem.starts):
        largest = _largest_counts(problem, start.mean, counts[0, path])
        for drive, leak in np.unique(flow[:, path], axis=0):
            if leak[-1] + np.minimum(leak[:-1], 0) @ largest <= 0:
                return -math.inf, math.inf
            for sign in (-1, 1):  # Dinkelbach's iteration finds the extreme of a ratio over a box
                level = drive[-1] / leak[-1]
                for _ in range(2 * len(drive)):
                    corner = np.append(np.where(sign * (drive - level * leak)[:-1] > 0, largest, 0.0), 1.0)
                    level = sign * max(sign * level, sign * (drive @ corner) / (leak @ corner))
                levels.append(level)
    return min(levels), max(levels)


def barriers(
    problem: Problem, flow: Floats, counts: Floats, table: Indices, pulled_by: Callable[[int, Floats], Floats]
) -> tuple[float, float]:
    """The same for a flow with curves: the nearest voltages at which it points inwards, whatever the counts.

    `pulled_by(table, voltages)` gives what each form of `flow` is multiplied by.
    """
    found = []
    for sign in (-1, 1):
        voltages = sign * (
            max(sign * start.mean[0] for start in problem.starts) + (problem.magnitudes[0] or 1.0) * _DISTANCES
        )
        inward = np.ones(len(voltages), bool)
        for path, start in enumerate(problem.starts):
            largest = _largest_counts(problem, start.mean, counts[0, path])
            for own in np.unique(table[:, path]):
                for forms in np.unique(flow[table[:, path] == own, path], axis=0):
                    with np.errstate(all="ignore"):  # far out a curve may overflow, and NaN is not inward
                        outward = sign * pulled_by(own, voltages) @ forms
                        inward &= outward[:, -1] + np.maximum(outward[:, :-1], 0) @ largest <= 0
        found.append(voltages[inward.argmax()] if inward.any() else sign * math.inf)
    return found[0], found[1]


def _largest_counts(problem: Problem, start: Floats, counts: Floats) -> Floats:
    """Upper bounds from conserved totals, and from counts like N - n, which never go negative."""
    largest = np.append(0.0, np.full(len(start) - 1, _UNBOUNDED))
    family = np.arange(len(start))
    for change in problem.changes:
        touched = family[change != 0]
        family[np.isin(family, touched)] = touched.min(initial=len(start))
    for label in np.unique(family[1:]):
        if (problem.changes[:, family == label].sum(axis=1) <= 0).all():
            largest[family == label] = start[family == label].sum()
    for slopes, constant in zip(counts[:, :-1], counts[:, -1], strict=True):
        if (slopes <= 0).all():
            largest[slopes < 0] = np.minimum(largest[slopes < 0], constant / -slopes[slopes < 0])
    return largest
