"""The law of the initial state, for given parameter values."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, at
from .channels import NEGLIGIBLE_DIP, Channel, Transition
from .evaluate import Floats, tabulate
from .expression import Expr
from .system import System

LARGEST_COUNT = 2**53  # counts are held as doubles


class Population(NamedTuple):
    """Channels that each start in a random state."""

    first: int  # the place of the first state in the state vector
    size: int
    probabilities: Floats


class Start(NamedTuple):
    mean: Floats
    populations: tuple[Population, ...]


def whole(value: float, least: int = 0) -> int:
    """A count. Only rounding error is forgiven."""
    if not least <= value * (1 + 1e-13) < LARGEST_COUNT or not math.isclose(value, round(value), rel_tol=1e-13):
        raise InputError(f"a count must be a whole number from {least} to 2^53, not {value:.15g}")
    return round(value)


def initial_law(system: System, parameters: Mapping[str, float]) -> Start:
    values: dict[str, Any] = system.complete(parameters) | {"t": 0.0}
    for label, formula in system.initial.items():
        with at(f"the initial value of {label}"):
            value = _value(formula, values)
            values[label] = whole(value) if label in system.species else value
    populations = []
    for channel in system.channels:
        with at(f"channels.{channel.name}"):
            count = _value(channel.count, values)
            count = whole(count, least=1) if channel.stochastic or count <= 0 else count
            if channel.initial is None:
                occupancy = count * (_shares if channel.shares else _equilibrium)(channel, values)
            else:
                occupancy = _given(channel, channel.initial, count, values)
        if channel.stochastic and channel.initial is None:
            populations.append(Population(system.variables.index(channel.states[0]), int(count), occupancy / count))
        if channel.variables == channel.states:
            values |= dict(zip(channel.states, occupancy, strict=True))
        else:
            values |= {g: occupancy @ gate.open_in_state / (gate.power * count) for g, gate in channel.gates.items()}
    return Start(np.array([values[label] for label in system.variables], dtype=np.float64), tuple(populations))


def _value(formula: Expr, values: Mapping[str, float]) -> float:
    for label in sorted(formula.names - values.keys()):
        raise InputError(f"it depends on {label!r}, which has no value before the channels have started")
    value = float(tabulate([formula], values)[0])
    if not math.isfinite(value):
        raise InputError(f"it is {value} at the start")
    return value


def _given(channel: Channel, counts: dict[int, Expr], count: float, values: Mapping[str, float]) -> Floats:
    occupancy = np.zeros(len(channel.states))
    for state, formula in counts.items():
        with at(f"the initial count of {channel.states[state]}"):
            value = _value(formula, values)
            occupancy[state] = whole(value) if channel.stochastic or value < 0 else value
    rest = count - occupancy.sum()
    if rest < -1e-9 or (rest > 1e-9 and 0 in counts):
        raise InputError(f"the initial counts add up to {occupancy.sum():g}, but there are {count:g} channels")
    occupancy[0] += max(rest, 0.0)
    return occupancy


def _shares(channel: Channel, values: Mapping[str, float]) -> Floats:
    shares = np.array([_value(formula, values) for formula in channel.shares])
    if shares.min() < 0 or abs(shares.sum() - 1) > 1e-6:
        raise InputError("the initial shares must lie between 0 and 1, and those of states must add up to 1")
    return shares / shares.sum()


def _equilibrium(channel: Channel, values: Mapping[str, float]) -> Floats:
    used = sorted({label for step in channel.transitions for label in step.rate.names} & values.keys())
    return _equilibrium_at(channel.states, channel.transitions, tuple((label, values[label]) for label in used))


@functools.lru_cache(maxsize=256)
def _equilibrium_at(states: Sequence[str], steps: Sequence[Transition], given: tuple[tuple[str, float], ...]) -> Floats:
    size, values = len(states), dict(given)
    rates = np.zeros((size, size))
    formulas = [step.rate for step in steps]
    known = all(formula.names <= values.keys() for formula in formulas)
    found = tabulate(formulas, values) if known else np.full(len(formulas), np.nan)
    by_ends = {step[:2]: rate for step, rate in zip(steps, found, strict=True)}
    for (source, target, formula), rate in zip(steps, found, strict=True):
        if -NEGLIGIBLE_DIP * by_ends.get((target, source), 0.0) <= rate < 0:
            continue  # the run meets it too, and says so
        if not 0 <= rate < math.inf:
            with at(f"the rate of {states[source]} -> {states[target]}"):
                rate = _value(formula, values)
                if rate < 0:
                    raise InputError(f"it is negative ({rate:g}) at the start")
        rates[source, target] += rate
    reach = (rates > 0) | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = reach.astype(float) @ reach > 0
    recurrent = np.flatnonzero(reach.all(axis=0))
    if not recurrent.size:
        raise InputError("the channel has no single equilibrium at the start; give its initial counts")
    probabilities = np.zeros(size)
    probabilities[recurrent] = _stationary(rates[np.ix_(recurrent, recurrent)])
    return probabilities


def _stationary(rates: Floats) -> Floats:
    """Grassmann-Taksar-Heyman elimination: it never subtracts, so rare states keep their accuracy."""
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    return weights / weights.sum()
