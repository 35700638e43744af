"""The voltages between which a compartment is passive, so that a cell which stays there may take long steps.

A variable x that follows the voltage feeds back on it with the gain (dV'/dx) (dx/dV), or with less at high frequencies.
While the positive gains add up to less than the decay rate -dV'/dV, the membrane damps every frequency, and no joining
of such compartments can oscillate or fire. So a path must leave the band before a long step can hide a spike.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.cable import AXIAL
from ...model.calculus import derivative_along
from ...model.channels import Channel
from ...model.evaluate import Floats, evaluate, tabulate
from ...model.expression import ONE, Expr, substitute
from ...model.system import System

_REACH = np.linspace(-1, 1, 25)[:, None]
_OFFSETS = 0.5 * _REACH * abs(_REACH)  # from the start, as shares of the way to the threshold; finest near the start
_NUDGE = 1e-4  # of that way

Values = Mapping[str, Any]


def passive_band(system: System, voltage: str, start: Values, threshold: float, duration: float) -> Floats:
    """The lowest and highest voltage, by compartment. `start` holds their parameters, and an array for each variable.

    The band surrounds the starting voltage, and is NaN if the membrane is not passive there. The other variables go
    where each voltage would bring them within the duration.
    """
    slope, shares, _ = _with_gates(system, voltage)
    start = {**start, AXIAL: 0.0} | dict(zip(shares, evaluate(shares.values(), start), strict=True))
    way = threshold - start[voltage]
    grid, nudge = start[voltage] + _OFFSETS * way, _NUDGE * way
    with np.errstate(all="ignore"):
        here, above = (list(_followers(system, voltage, start | {voltage: v}, duration)) for v in (grid, grid + nudge))
        held = start | {voltage: grid} | {label: value for part in here for label, value in part.items()}
        level, *moved = (evaluate([slope], held | own)[0] for own in ({}, {voltage: grid + nudge}, *above))
        excess = moved[0] - level + sum(np.maximum(own - level, 0.0) for own in moved[1:])
        excess, middle = np.where(way > 0, excess, np.nan), len(grid) // 2
        return np.column_stack([_first_zero(grid[middle::side], excess[middle::side]) for side in (-1, 1)])


def _first_zero(grid: Floats, excess: Floats) -> Floats:
    """By column, where the excess stops being negative, or the grid's end. NaN if it is not negative at first."""
    last, columns = np.cumprod(excess <= 0, axis=0).sum(axis=0) - 1, np.arange(grid.shape[1])
    inside, outside = (last, columns), (np.minimum(last + 1, len(grid) - 1), columns)
    share = np.nan_to_num(excess[inside] / (excess[inside] - excess[outside]), posinf=0.0, neginf=0.0)
    return np.where(last < 0, np.nan, grid[inside] + share * (grid[outside] - grid[inside]))


@functools.lru_cache(maxsize=64)
def _with_gates(system: System, voltage: str) -> tuple[Expr, dict[str, Expr], dict[str, tuple[Expr, Expr]]]:
    """The voltage's slope in terms of gates, the open share of each, and each other variable's slope and its gradient.

    A channel's gates count apart, since slow inactivation would hide the gain of fast activation.
    """
    flows, shares, states = dict(system.derivatives), dict[str, Expr](), dict[str, Expr]()
    for channel in system.channels:
        if channel.stochastic and channel.gates:
            shares |= {gate: channel.definitions()[gate] for gate in channel.gates}
            states |= replace(channel, stochastic=False).definitions()
            flows |= channel.derivatives()
    in_schemes = {state for channel in system.channels if not channel.gates for state in channel.states}
    flows = {label: substitute(flow, states) for label, flow in flows.items() if label not in in_schemes}
    slope = flows.pop(voltage)
    return slope, shares, {label: (flow, derivative_along(flow, {label: ONE})) for label, flow in flows.items()}


def _followers(system: System, voltage: str, values: Values, duration: float) -> Iterator[dict[str, Floats]]:
    """Each variable, or Markov scheme, after one implicit step over the duration with all else held."""
    for label, formulas in _with_gates(system, voltage)[2].items():
        flow, gradient = evaluate(formulas, values)
        yield {label: values[label] + duration * flow / (1 + duration * abs(gradient))}
    yield from (_relaxed(channel, values, voltage, duration) for channel in system.channels if not channel.gates)


def _relaxed(channel: Channel, values: Values, voltage: str, duration: float) -> dict[str, Floats]:
    shape, size = values[voltage].shape, len(channel.states)
    chances = duration * tabulate([step.rate for step in channel.transitions], values, shape)
    matrix = np.tile(np.eye(size), (*shape, 1, 1))
    for (source, target, _), chance in zip(channel.transitions, np.moveaxis(chances.clip(0), -1, 0), strict=True):
        matrix[..., source, source] += chance
        matrix[..., target, source] -= chance
    counts = np.linalg.solve(matrix, np.stack([values[state] for state in channel.states], axis=-1)[None, ..., None])
    return dict(zip(channel.states, np.moveaxis(counts[..., 0], -1, 0), strict=True))
