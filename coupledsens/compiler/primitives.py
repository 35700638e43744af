"""Functions that generated model code calls, beyond those of `math`."""

from __future__ import annotations

import math

import numba

from .jit import OPTIONS

_primitive = numba.njit(**OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)

# Away from 0, one call to exp is as accurate as libm's expm1, tanh and cosh, and several times faster.


@_primitive
def exprel(x: float) -> float:
    if abs(x) > 0.25:
        return (math.exp(x) - 1.0) / x
    return math.expm1(x) / x if x != 0.0 else 1.0


@_primitive
def tanh(x: float) -> float:
    return 1.0 - 2.0 / (math.exp(2.0 * x) + 1.0) if abs(x) > 0.125 else math.tanh(x)


@_primitive
def cosh(x: float) -> float:
    rising = math.exp(abs(x))
    return 0.5 * (rising + 1.0 / rising)


@_primitive
def minimum(a: float, b: float) -> float:
    """Unlike the built-in, this never hides a NaN."""
    return a if a < b or a != a else b


@_primitive
def maximum(a: float, b: float) -> float:
    return a if a > b or a != a else b
