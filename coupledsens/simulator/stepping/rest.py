"""The voltages between which a compartment is passive, so that a cell which stays there may take long steps.

A variable x that follows the voltage feeds back on it with the gain (dV'/dx) (dx/dV), or with less at high frequencies.
While the gains that can amplify add up to less than the decay rate -dV'/dV, the membrane damps every frequency, and no
joining of such compartments can oscillate or fire. So a path must leave the band before a long step can hide a spike.
"""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...model.cable import AXIAL
from ...model.calculus import derivative_along
from ...model.channels import Channel
from ...model.evaluate import Floats, evaluate, tabulate
from ...model.expression import ONE, Expr, substitute
from ...model.system import System, own_reactions

_REACH = np.linspace(-1, 1, 25)[:, None]
_OFFSETS = 0.5 * _REACH * abs(_REACH)  # from the start, as shares of the way to the threshold; finest near the start
_NUDGE = 1e-4  # of that way

Values = Mapping[str, Any]


class _Follower(NamedTuple):
    """A variable, with its slope and that slope's gradient in itself; or else a Markov scheme."""

    label: str
    law: tuple[Expr, Expr] | Channel
    is_direct: bool  # it follows the voltage alone


def passive_band(system: System, voltage: str, start: Values, threshold: float, duration: float, step: float) -> Floats:
    """The lowest and highest voltage, by compartment. `start` holds their parameters, and an array for each variable.

    The band surrounds the starting voltage, and is NaN if the membrane is not passive there. The other variables go
    where each voltage would bring them within the duration.
    """
    slope, shares, followers = _membrane(system, voltage)
    if followers is None:
        return np.full((len(start[voltage]), 2), np.nan)
    start = {**start, AXIAL: 0.0} | dict(zip(shares, evaluate(shares.values(), start), strict=True))
    way = threshold - start[voltage]
    grid, nudge = start[voltage] + _OFFSETS * way, _NUDGE * way
    here, above = start | {voltage: grid}, start | {voltage: grid + nudge}
    with np.errstate(all="ignore"):
        moves = []
        for follower in followers:
            here |= _followed(follower, here, voltage, duration)[0]
            moves.append(_followed(follower, above, voltage, duration))
            above |= moves[-1][0]
        level = evaluate([slope], here)[0]
        excess = (evaluate([slope], here | {voltage: grid + nudge})[0] - level) / nudge
        own_part = np.tanh(-0.5 * step * excess)
        for follower, (moved, decay) in zip(followers, moves, strict=True):
            gain = (evaluate([slope], here | moved)[0] - level) / nudge
            # A delay turns a restoring gain round: another stage, or steps in which both sides overshoot by turns.
            turned = own_part * np.tanh(0.5 * step * decay) if follower.is_direct else 1.0
            excess = excess + np.where(decay < 0, np.nan, np.maximum(gain, -turned * gain))
        excess, middle = np.where(way > 0, excess, np.nan), len(grid) // 2
        return np.column_stack([_first_zero(grid[middle::side], excess[middle::side]) for side in (-1, 1)])


def _first_zero(grid: Floats, excess: Floats) -> Floats:
    """By column, where the excess stops being negative, or the grid's end. NaN if it is not negative at first."""
    last, columns = np.cumprod(excess <= 0, axis=0).sum(axis=0) - 1, np.arange(grid.shape[1])
    inside, outside = (last, columns), (np.minimum(last + 1, len(grid) - 1), columns)
    share = np.nan_to_num(excess[inside] / (excess[inside] - excess[outside]), posinf=0.0, neginf=0.0)
    return np.where(last < 0, np.nan, grid[inside] + share * (grid[outside] - grid[inside]))


@functools.lru_cache(maxsize=64)
def _membrane(system: System, voltage: str) -> tuple[Expr, dict[str, Expr], list[_Follower] | None]:
    """The voltage's slope in terms of gates, the open share of each, and all else in the order in which it follows.

    A channel's gates count apart, since slow inactivation would hide the gain of fast activation. There is no order if
    the cell has reactions, or a loop that avoids the voltage: those can switch or oscillate while the voltage is still.
    """
    flows, shares, states = dict(system.derivatives), dict[str, Expr](), dict[str, Expr]()
    for channel in system.channels:
        if channel.stochastic and channel.gates:
            shares |= {gate: channel.definitions()[gate] for gate in channel.gates}
            states |= replace(channel, stochastic=False).definitions()
            flows |= channel.derivatives()
    change = functools.partial(substitute, replacements=states)
    schemes = {channel.name: channel.mapped(change) for channel in system.channels if not channel.gates}
    owners = {state: label for label, channel in schemes.items() for state in channel.states}
    flows = {label: change(flow) for label, flow in flows.items() if label not in owners}
    slope = flows.pop(voltage)
    owners |= {label: label for label in flows}
    reads = {label: flow.names - {label} for label, flow in flows.items()}
    reads |= {label: _read_by(channel) for label, channel in schemes.items()}
    causes = {label: {owners[name] for name in names if name in owners} for label, names in reads.items()}
    if own_reactions(system) or any(_read_by(channel) & {*channel.variables} for channel in system.channels):
        return slope, shares, None
    try:
        order = list(graphlib.TopologicalSorter(causes).static_order())
    except graphlib.CycleError:
        return slope, shares, None
    laws = {label: (flow, derivative_along(flow, {label: ONE})) for label, flow in flows.items()} | schemes
    return slope, shares, [_Follower(label, laws[label], not causes[label]) for label in order]


def _read_by(channel: Channel) -> frozenset[str]:
    return frozenset(label for step in channel.transitions for label in step.rate.names)


def _followed(follower: _Follower, values: Values, voltage: str, duration: float) -> tuple[dict[str, Floats], Any]:
    """Where one implicit step over the duration takes it, and its decay rate. A scheme counts as instant."""
    if isinstance(follower.law, Channel):
        return _relaxed(follower.law, values, voltage, duration), np.inf
    flow, gradient = evaluate(follower.law, values)
    return {follower.label: values[follower.label] + duration * flow / (1 - duration * gradient)}, -gradient


def _relaxed(channel: Channel, values: Values, voltage: str, duration: float) -> dict[str, Floats]:
    shape, size = values[voltage].shape, len(channel.states)
    chances = duration * tabulate([step.rate for step in channel.transitions], values, shape)
    matrix = np.tile(np.eye(size), (*shape, 1, 1))
    for (source, target, _), chance in zip(channel.transitions, np.moveaxis(chances.clip(0), -1, 0), strict=True):
        matrix[..., source, source] += chance
        matrix[..., target, source] -= chance
    counts = np.linalg.solve(matrix, np.stack([values[state] for state in channel.states], axis=-1)[None, ..., None])
    return dict(zip(channel.states, np.moveaxis(counts[..., 0], -1, 0), strict=True))
