"""Functions that generated model code calls, beyond those of `math`."""

from __future__ import annotations

import math
from typing import Any

from .intrinsics import select
from .kernel import inlined

exp, log, power = math.exp, math.log, math.pow

# Away from 0, one call to exp is as accurate as libm's expm1, tanh and cosh, and several times faster.


@inlined
def exprel(x: float) -> float:
    if abs(x) > 0.25:
        return (math.exp(x) - 1.0) / x
    return math.expm1(x) / x if x != 0.0 else 1.0


@inlined
def tanh(x: float) -> float:
    return 1.0 - 2.0 / (math.exp(2.0 * x) + 1.0) if abs(x) > 0.125 else math.tanh(x)


@inlined
def cosh(x: float) -> float:
    rising = math.exp(abs(x))
    return 0.5 * (rising + 1.0 / rising)


@inlined
def top_bits(word: Any, dropped: int) -> Any:
    """`word >> dropped` for a word without a sign."""
    return word >> dropped & (1 << 64 - dropped) - 1


@inlined
def minimum(a: float, b: float) -> float:
    """Unlike the built-in, this never hides a NaN."""
    return select((a < b) | (a != a), a, b)


@inlined
def maximum(a: float, b: float) -> float:
    return select((a > b) | (a != a), a, b)
