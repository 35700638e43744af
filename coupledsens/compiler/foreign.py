"""A user's own coupler, compiled by Numba, which takes far more of Python and NumPy than the kernels need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from ..errors import InputError

_alive: list[Any] = []


def compile_coupler(intensities: Callable[..., None], tick: Callable[..., None]) -> tuple[int, int]:
    """The two addresses. Nothing is cached: a user's code may change in ways that no key would show."""
    for function in (intensities, tick):
        register_jitable(error_model="numpy", forceinline=True)(function)

    def call_intensities(paths: int, reactions: int, propensities: Any, clocks: int, out: Any) -> None:
        intensities(numba.carray(propensities, (paths, reactions)), numba.carray(out, clocks))

    def call_tick(paths: int, reactions: int, propensities: Any, clock: int, mark: float, fired: Any) -> None:
        tick(clock, mark, numba.carray(propensities, (paths, reactions)), numba.carray(fired, paths))

    whole, reals, wholes = numba.int64, numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    shared = whole, whole, reals, whole
    try:
        first = numba.cfunc(numba.void(*shared, reals), error_model="numpy")(call_intensities)
        second = numba.cfunc(numba.void(*shared, numba.float64, wholes), error_model="numpy")(call_tick)
    except numba.NumbaError as error:
        raise InputError(f"Numba cannot compile {tick.__qualname__.split('.')[-2]}: {error}") from None
    _alive.append((first, second))
    return first.address, second.address
