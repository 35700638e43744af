"""The sums that a membrane's jumps change, packed so that one vector addition updates them all."""

from __future__ import annotations

from typing import Any

import numpy as np

from coupledsens.compiler.intrinsics import at
from coupledsens.compiler.kernel import inlined
from coupledsens.model.evaluate import Floats

LANES = 4


def packed(line: Floats, weights: Floats, counts: Floats, strengths: Floats) -> Floats:
    """Along axis 2. `line` holds the drive and the leak."""
    padding = np.zeros_like(weights[:, :, : -strengths.shape[2] % LANES])
    return np.concatenate([line, 0 * line, weights, counts, padding, strengths], axis=2)


@inlined
def drive(patch: Any, path: int) -> float:
    return patch.sums[path, 0]


@inlined
def leak(patch: Any, path: int) -> float:
    return patch.sums[path, 1]


@inlined
def kind_weights(patch: Any, path: int) -> Floats:
    """Each kind's propensity over its gating."""
    return at(patch.sums, path, LANES)


@inlined
def member_counts(patch: Any, path: int, first: int) -> Floats:
    """From that place on, in the order of `Membrane.reaction`."""
    return at(patch.sums, path, LANES + patch.membrane.kinds + first)


@inlined
def strength(patch: Any, path: int, curve: int) -> float:
    return patch.sums[path, patch.membrane.sums - patch.membrane.curves + curve]
