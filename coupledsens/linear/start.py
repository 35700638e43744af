"""The mean start of many compartments at once. Unlike a path's, its counts need not be whole."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.channels import Channel, Transition
from ..model.evaluate import Floats, tabulate
from ..model.expression import replaced
from ..model.system import System
from .equations import smooth_counts

_counts = functools.lru_cache(maxsize=256)(lambda own: replaced((c.count for c in own.channels), smooth_counts(own)))


def mean_start(system: System, given: Mapping[str, Any], size: int) -> dict[str, Any]:
    """The given values, and those of the variables."""
    values = {**given, "t": 0.0}
    for label, formula in system.initial.items():
        values[label] = tabulate([formula], values, (size,))[:, 0]
    for channel, count in zip(system.channels, tabulate(_counts(system), values, (size,)).T, strict=True):
        shares = _shares(channel, count, values)
        if channel.variables == channel.states:
            values |= dict(zip(channel.states, count * shares.T, strict=True))
        else:
            values |= {label: shares @ gate.open_in_state / gate.power for label, gate in channel.gates.items()}
    return values


def _shares(channel: Channel, count: Floats, values: Mapping[str, Any]) -> Floats:
    """By compartment and state."""
    if channel.initial is not None:
        shares = np.zeros((len(count), len(channel.states)))
        shares[:, list(channel.initial)] = tabulate(channel.initial.values(), values, count.shape) / count[:, None]
        shares[:, 0] += 1 - shares.sum(axis=1)
        return shares
    if channel.shares:
        shares = tabulate(channel.shares, values, count.shape)
        return shares / shares.sum(axis=1, keepdims=True)
    read = sorted(frozenset[str]().union(*(step.rate.names for step in channel.transitions)))
    given = tuple((label, np.asarray(values[label], float).tobytes()) for label in read)
    return _equilibria(channel.transitions, len(channel.states), len(count), given)


@functools.lru_cache(maxsize=512)
def _equilibria(steps: tuple[Transition, ...], states: int, size: int, given: tuple[tuple[str, bytes], ...]) -> Floats:
    rates = tabulate((step.rate for step in steps), {label: np.frombuffer(own) for label, own in given}, (size,))
    rates, places = np.unique(rates, axis=0, return_inverse=True)
    balance = np.zeros((len(rates), states, states))
    for (source, target, _), rate in zip(steps, rates.T, strict=True):
        balance[:, target, source] += rate
        balance[:, source, source] -= rate
    balance[:, 0] = 1.0  # one equation follows from the others, and the shares add up to 1
    shares: Any = np.linalg.solve(balance, np.eye(states)[None, :, :1])
    return shares[places.ravel(), :, 0]
