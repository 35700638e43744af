"""The flow of a membrane that is linear in its voltage, which relaxes exponentially."""

from __future__ import annotations

import math
from typing import NamedTuple

from coupledsens.compiler.kernel import inlined

from .patch import Patch
from .sums import drive, leak


@inlined
def velocity(patch: Patch, path: int, voltage: float) -> float:
    return drive(patch, path) - leak(patch, path) * voltage


@inlined
def voltage_after(patch: Patch, path: int, voltage: float, elapsed: float) -> float:
    """V + V' t (1 - exp(-x)) / x with x = leak * t. Each series is exact to rounding in its range."""
    x = leak(patch, path) * elapsed
    x2 = x * x
    x4 = x2 * x2
    damping = (1.0 - x * (1 / 2)) + x2 * (1 / 6 - x * (1 / 24))
    middle = (1 / 120 - x * (1 / 720)) + x2 * (1 / 5040 - x * (1 / 40320))
    tail = (1 / 362880 - x * (1 / 3628800)) + x2 * (1 / 39916800 - x * (1 / 479001600))
    damping += x4 * middle + x4 * x4 * tail
    if x > 0.35:
        damping = (1.0 - math.exp(-x)) / x
    return voltage + velocity(patch, path, voltage) * elapsed * damping


class Relaxation(NamedTuple):
    """A `Flow` in closed form."""

    @inlined
    def plan(self, patch: Patch, row: int, epoch: int, t: float, end: float) -> float:
        return end

    @inlined
    def pace(self, patch: Patch, path: int, voltage: float) -> float:
        return velocity(patch, path, voltage)  # it only slows down

    @inlined
    def after(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float:
        return voltage_after(patch, path, voltage, elapsed)

    @inlined
    def mean(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float:
        """From integrating V' = drive - leak V over the stretch."""
        change = voltage_after(patch, path, voltage, elapsed) - voltage
        return (drive(patch, path) - change / elapsed) / leak(patch, path)

    @inlined
    def time_to(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float, level: float) -> float:
        """The velocity falls as exp(-leak t)."""
        slowing = velocity(patch, path, voltage) / velocity(patch, path, level)
        return min(math.log(slowing) / leak(patch, path), elapsed) if slowing >= 1.0 else elapsed
