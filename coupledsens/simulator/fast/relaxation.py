"""The flow of a membrane that is linear in its voltage, which relaxes exponentially."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...compiler.jit import inlined
from ...compiler.pointers import at
from .cell import Cell
from .membrane import DRIVE, LEAK


@inlined
def velocity(cell: Cell, path: int, voltage: float) -> float:
    sums = at(cell.sums, path)
    return sums[DRIVE] - sums[LEAK] * voltage


@inlined
def voltage_after(cell: Cell, path: int, voltage: float, elapsed: float) -> float:
    """V + V' t (1 - exp(-x)) / x with x = leak * t. Each series is exact to rounding in its range."""
    x = at(cell.sums, path)[LEAK] * elapsed
    x2 = x * x
    x4 = x2 * x2
    damping = (1.0 - x * (1 / 2)) + x2 * (1 / 6 - x * (1 / 24))
    middle = (1 / 120 - x * (1 / 720)) + x2 * (1 / 5040 - x * (1 / 40320))
    tail = (1 / 362880 - x * (1 / 3628800)) + x2 * (1 / 39916800 - x * (1 / 479001600))
    damping += x4 * middle + x4 * x4 * tail
    if x > 0.35:
        damping = (1.0 - math.exp(-x)) / x
    return voltage + velocity(cell, path, voltage) * elapsed * damping


class Relaxation(NamedTuple):
    """A `Flow` in closed form."""

    @staticmethod
    @inlined
    def plan(cell: Cell, row: int, epoch: int, t: float, end: float) -> float:
        return end

    @staticmethod
    @inlined
    def pace(cell: Cell, path: int, voltage: float) -> float:
        return velocity(cell, path, voltage)  # it only slows down

    @staticmethod
    @inlined
    def after(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        return voltage_after(cell, path, voltage, elapsed)

    @staticmethod
    @inlined
    def mean(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        change = voltage_after(cell, path, voltage, elapsed) - voltage
        return (cell.sums[path, DRIVE] - change / elapsed) / cell.sums[path, LEAK]

    @staticmethod
    @inlined
    def time_to_threshold(cell: Cell, path: int, voltage: float, t: float, elapsed: float) -> float:
        slowing = velocity(cell, path, voltage) / velocity(cell, path, cell.run.threshold)
        return min(math.log(slowing) / cell.sums[path, LEAK], elapsed) if slowing >= 1.0 else elapsed
