"""The Dormand-Prince 5(4) pair with Shampine's quartic dense output.

Slopes are arrays by stage, path and component. Within a step, a component's change is a `Quartic` in
the fraction of the step that has passed.
"""

from __future__ import annotations

import numpy as np

from ...compiler.kernel import compiled, inlined
from ...model.evaluate import Floats

Quartic = tuple[float, float, float, float]  # of the powers 1 to 4

STAGES = 7
NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


@inlined
def local_error(slopes: Floats, path: int, i: int, h: float) -> float:
    error = 0.0
    for stage in range(STAGES):
        error += _ERROR[stage] * slopes[stage, path, i]
    return abs(h * error)


@inlined
def quartic(slopes: Floats, path: int, i: int, h: float) -> Quartic:
    """The cubic that matches both ends, plus a bulge that vanishes there with its slope."""
    first, last = slopes[0, path, i], slopes[STAGES - 1, path, i]
    mean = bulge = 0.0
    for stage in range(STAGES - 1):
        mean += TABLEAU[STAGES - 1, stage] * slopes[stage, path, i]
        bulge += _BULGE[stage] * slopes[stage, path, i]
    bulge += _BULGE[STAGES - 1] * last
    return (
        h * first,
        h * (3.0 * mean - 2.0 * first - last + bulge),
        h * (first + last - 2.0 * mean - 2.0 * bulge),
        h * bulge,
    )


@inlined
def value(c: Quartic, x: float) -> float:
    return x * (c[0] + x * (c[1] + x * (c[2] + x * c[3])))


@inlined
def slope(c: Quartic, x: float) -> float:
    return c[0] + x * (2.0 * c[1] + x * (3.0 * c[2] + x * 4.0 * c[3]))


@inlined
def steepest(c: Quartic) -> float:
    """A bound on the size of the slope over the step: the largest of its Bernstein coefficients."""
    inner = max(abs(c[0] + c[1] * (2 / 3)), abs(c[0] + c[1] * (4 / 3) + c[2]))
    return max(inner, max(abs(c[0]), abs(slope(c, 1.0))))


@compiled
def solve(c: Quartic, target: float, low: float, high: float) -> float:
    """Where the quartic passes `target` between `low` and `high`: Newton's method, kept in the bracket."""
    below, above = value(c, low) - target, value(c, high) - target
    x = low + (high - low) * below / (below - above) if below != above else high
    for _ in range(60):
        excess = value(c, x) - target
        if (excess < 0.0) == (below < above):
            low = x
        else:
            high = x
        correction = excess / slope(c, x)
        if abs(correction) <= 1e-8 * x:  # convergence is quadratic, so what is left is rounding
            return x - correction
        x = x - correction if low < x - correction < high else 0.5 * (low + high)
    return x


@inlined
def turning_point(c: Quartic, end: float) -> float:
    """Where the slope changes sign before `end`; `end` itself if it keeps its sign."""
    if c[0] * slope(c, end) >= 0.0:
        return end
    return solve((2.0 * c[1], 3.0 * c[2], 4.0 * c[3], 0.0), -c[0], 0.0, end)
