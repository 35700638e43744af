"""The runs behind an estimate, and each replicate's value or difference quotient in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.samples import Samples
from .statistics import controlled, per_replicate
from .stencils import Stencil

MAIN, WIDE, WIDEST, MIDDLE, OTHER_TIME_STEP = "", "wide step", "widest step", "middle", "time step"
SCALES = {WIDE: 2, WIDEST: 4}  # of the difference's step

Found = Mapping[str, Samples | None]  # by run; None for a check that failed


class Reading(NamedTuple):
    """One output on the replicates of one job."""

    paths: Floats  # by replicate and path
    plain: Floats  # the difference quotient
    quotient: Floats  # with control variates, if there are any
    level: Floats  # the output at the model's own parameters, to the order of the stencil
    undefined: int


def read(outputs: Sequence[Functional], stencil: Stencil, samples: Samples) -> list[Reading]:
    # The paths' martingales, recombined so that the first set is differenced just as the output is.
    contrasts = np.linalg.svd(stencil.weights[None, :])[2].astype(np.float32)
    controls = (contrasts @ samples["controls"]).reshape(len(samples), -1)
    centre = [all(stencil.base[label] == value for label, value in point.items()) for point in stencil.points]
    readings = []
    for index, functional in enumerate(outputs):
        columns = samples[f"output{index}"]
        values = np.column_stack([per_replicate(functional, columns[:, path]) for path in range(columns.shape[1])])
        # Differences first, so that equal paths give exactly 0.
        plain = (values - values[:, :1]) @ stencil.weights if stencil.differences else values[:, 0]
        level = values[:, centre.index(True)] if any(centre) else values.mean(axis=1)
        undefined = int((~np.isfinite(columns).all(axis=2)).sum())
        own = columns[..., 0] if columns.shape[2] == 1 else values
        readings.append(Reading(own, plain, controlled(plain, controls), level, undefined))
    return readings
