"""The runs behind an estimate, and each replicate's value or difference quotient in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.samples import Samples
from .statistics import controlled, linearised, per_replicate, variance
from .stencils import Stencil

MAIN, WIDE, WIDEST, MIDDLE, OTHER_TIME_STEP = "", "wide step", "widest step", "middle", "time step"
SCALES = {WIDE: 2, WIDEST: 4}  # of the difference's step

Found = Mapping[str, Samples | None]  # by run; None for a check that failed


class Reading(NamedTuple):
    """One output on the replicates of one job. Where those are pooled, a row is the mean of a group of them."""

    paths: Floats  # by replicate and path
    plain: Floats  # the difference quotient
    quotient: Floats  # with control variates, if there are any
    level: Floats  # the output at the model's own parameters, to the order of the stencil
    undefined: int
    replicates: int
    scatter: float  # the variance of a lone path's value
    variance: float  # of one replicate's quotient

    @property
    def size(self) -> int:
        """How many paths there were."""
        return self.replicates * self.paths.shape[1]

    @property
    def group(self) -> float:
        """The replicates in a row."""
        return self.replicates / len(self.plain)


def _evened(sums: Floats, samples: Samples) -> Floats:
    """Rows with the replicates' mean, and with the scatter of equal groups."""
    mean = sums.sum(axis=0) / len(samples)
    return mean + (sums - np.multiply.outer(samples.sizes, mean)) * (len(sums) / len(samples))


def _by_path(functional: Functional, samples: Samples, label: str) -> tuple[Floats, Floats, int, float]:
    """What stands for each path; its own value if it has one; how many have none; and the first's variance."""
    columns, paths = samples[label], range(samples[label].shape[1])
    if not samples.is_pooled:
        values = np.column_stack([per_replicate(functional, columns[:, path]) for path in paths])
        own = columns[..., 0] if columns.shape[2] == 1 else values
        return values, own, int((~np.isfinite(columns).all(axis=2)).sum()), variance(own[np.isfinite(own[:, 0]), 0])
    missing = samples.arrays.get(f"missing {label}", np.zeros(columns.shape[:2], int))
    defined = samples.sizes[:, None] - missing
    rows = _evened(np.dstack([columns, defined]), samples)
    if functional._is_pooled or missing.any():
        values = np.column_stack([linearised(functional, rows[:, path], len(samples)) for path in paths])
    else:
        values = rows[..., 0]
    scatter, count = variance(values[:, 0]) * len(samples) / len(values), defined[:, 0].sum()
    if f"squares {label}" in samples.arrays and count > 1:
        scatter = max(samples[f"squares {label}"].sum() - columns.sum() ** 2 / count, 0.0) / (count - 1)
    return values, values, int(missing.sum()), scatter


def read(outputs: Sequence[Functional], stencil: Stencil, samples: Samples) -> list[Reading]:
    # The paths' martingales, recombined so that the first set is differenced just as the output is.
    contrasts = np.linalg.svd(stencil.weights[None, :])[2].astype(np.float32)
    controls = (contrasts @ samples["controls"]).reshape(len(samples["controls"]), -1)
    controls = _evened(controls, samples) if samples.is_pooled else controls
    centre = [all(stencil.base[label] == value for label, value in point.items()) for point in stencil.points]
    readings = []
    for index, functional in enumerate(outputs):
        values, own, undefined, scatter = _by_path(functional, samples, f"output{index}")
        # Differences first, so that equal paths give exactly 0.
        plain = (values - values[:, :1]) @ stencil.weights if stencil.differences else values[:, 0]
        level = values[:, centre.index(True)] if any(centre) else values.mean(axis=1)
        quotient = controlled(plain, controls)
        spread = variance(quotient) * len(samples) / len(quotient)
        readings.append(Reading(own, plain, quotient, level, undefined, len(samples), scatter, spread))
    return readings
