"""An implicit step for stiff paths with no jumps: RODAS, a Rosenbrock method of order 4 (Hairer and Wanner, 1996).

It leaves its cubic interpolant in the place of the explicit method's stages, so nothing else tells the two apart.
"""

from __future__ import annotations

import math

import numpy as np

from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.model.evaluate import Floats

from ...batch import copy_row
from ..dormand_prince import NODES, STAGES
from .group import Group, Workspace, evaluate_stage

_GAMMA = 0.25
_TIMES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_TRIAL = np.array(  # the last row is the step itself, and its last increment is the error
    [
        [0, 0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
        [*_LAST, 0, 0],
        [*_LAST, 1, 0],
        [*_LAST, 1, 1],
    ]
)
_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
_BULGES = np.array(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662, 0],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872, 0],
    ]
)


@inlined
def choose_method(group: Group) -> None:
    """Try the implicit method now and then, and keep it while its steps are long enough to pay for themselves."""
    now, cost = group.now[0], 2.0 + group.continuous / 4  # in explicit steps
    if now.step < now.break_even:
        now.break_even = 0.0
    if now.break_even == 0.0:
        now.explicit_steps += 1
        if now.explicit_steps > 16.0 * cost:
            now.break_even, now.step, now.explicit_steps = cost * now.step, 1.5 * cost * now.step, 0


@compiled
def attempt_implicitly(group: Group, h: float, first_attempt: bool) -> None:
    now, increments, size = group.now[0], group.stiff.increments, group.flow.shape[2]
    if first_attempt:
        _find_jacobian(group, h)
    _factorise(group.stiff, 1.0 / (_GAMMA * h))
    for stage in range(6):
        if stage:
            _set_trial(group, stage)
            evaluate_stage(group, 1, now.t + _TIMES[stage] * h)
        for i in range(size):
            push = group.flow[1, 0, i] if stage else group.stiff.slope[i]
            push += h * _TIME_WEIGHTS[stage] * group.stiff.jacobian[size, i]
            increments[stage, i] = push + _combined(increments, _COUPLING[stage], stage, i) / h
        _solve(group.stiff, increments[stage])
    _set_trial(group, 6)
    for i in range(size):
        change = _combined(increments, _TRIAL[6], 6, i)
        even, odd = _combined(increments, _BULGES[0], 6, i), _combined(increments, _BULGES[1], 6, i)
        for stage in range(STAGES):
            x = NODES[stage]
            group.flow[stage, 0, i] = (change + even * (1.0 - 2.0 * x) + odd * x * (2.0 - 3.0 * x)) / h


@inlined
def _combined(increments: Floats, weights: Floats, count: int, i: int) -> float:
    result = 0.0
    for stage in range(count):
        result += weights[stage] * increments[stage, i]
    return result


@inlined
def _set_trial(group: Group, stage: int) -> None:
    for i in range(group.continuous):
        change = _combined(group.stiff.increments, _TRIAL[stage], stage, i)
        group.trial[0, i] = group.batch.state[group.now[0].row, i] + change


@compiled
def _find_jacobian(group: Group, h: float) -> None:
    """By differences, each taken the way that the path is going, lest it cross a bound behind it."""
    now, size, jacobian = group.now[0], group.flow.shape[2], group.stiff.jacobian
    _set_trial(group, 0)
    evaluate_stage(group, 0, now.t)  # a slope from the last step differs by rounding, which a tiny nudge would blow up
    copy_row(group.flow[0, 0], group.stiff.slope)
    for j in range(group.continuous + 1):
        if j < group.continuous:
            value = group.trial[0, j]
            nudge = math.copysign(1e-8 * max(abs(value), 1e-3 * group.scale[0, j], 1e-280), group.flow[0, 0, j])
            group.trial[0, j] = value + nudge
            evaluate_stage(group, 1, now.t)
            group.trial[0, j] = value
        else:
            nudge = (now.t + max(1e-6 * h, 1e-12 * now.t)) - now.t
            evaluate_stage(group, 1, now.t + nudge)
        for i in range(size):
            jacobian[j if j < group.continuous else size, i] = (group.flow[1, 0, i] - group.flow[0, 0, i]) / nudge


@compiled
def _factorise(space: Workspace, shift: float) -> None:
    """LU factors of shift - Jacobian, by columns, with partial pivoting. Zeros cost little."""
    factors, size = space.factors, len(space.factors)
    for j in range(size):
        for i in range(size):
            factors[j, i] = (shift if i == j else 0.0) - space.jacobian[j, i]
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(factors[k, i]) > abs(factors[k, pivot]) else pivot
        space.pivots[k] = pivot
        for j in range(k, size):
            factors[j, k], factors[j, pivot] = factors[j, pivot], factors[j, k]
            if factors[j, k] != 0.0 and j > k:
                _subtract(factors[j], factors[k], factors[j, k] / factors[k, k], k + 1, size)


@inlined
def _subtract(column: Floats, other: Floats, times: float, start: int, stop: int) -> None:
    for i in range(start, stop):
        column[i] -= times * other[i]


@inlined
def _solve(space: Workspace, vector: Floats) -> None:
    factors, size = space.factors, len(space.factors)
    for k in range(size):
        vector[k], vector[space.pivots[k]] = vector[space.pivots[k]], vector[k]
        _subtract(vector, factors[k], vector[k] / factors[k, k], k + 1, size)
    for k in range(size - 1, -1, -1):
        vector[k] /= factors[k, k]
        _subtract(vector, factors[k], vector[k], 0, k)
