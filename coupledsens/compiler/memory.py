"""Arrays for kernels, on cache lines of their own.

Small arrays of two threads would otherwise share lines, and each write would stall the other core.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_LINE = 128


def scratch(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros."""
    size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 2 * _LINE, np.uint8)
    return np.ndarray(shape, dtype, spare, -spare.ctypes.data % _LINE)


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """A copy."""
    copy = scratch(array.shape, array.dtype)
    copy[...] = array
    return copy


class LaneArray(np.ndarray[Any, Any]):
    """An array whose last axis a kernel reads and writes as lanes, all at once."""


def lane_array(shape: tuple[int, ...], lanes: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros."""
    return scratch((*shape, lanes), dtype).view(LaneArray)
