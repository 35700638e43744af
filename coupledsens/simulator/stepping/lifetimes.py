"""How fast a model's parts turn over, and what a time step that is too long for them does.

Reactions are swept forwards and backwards in turn, so each meets a count that is held for two steps. One that relaxes
at the rate r then passes on too much noise, by the factor r h coth(r h), and a chain of reactions much faster than the
step gets wrong means. A check at a longer step cannot see the latter, since it is wrong in the same way.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...model.calculus import derivative_along
from ...model.channels import Channel
from ...model.evaluate import Floats, tabulate
from ...model.expression import ONE, Expr
from ...model.system import System, own_reactions
from .scheme import sweep

_MEMORY = 200  # steps over which a channel's noise is summed; a membrane remembers about so many
_MOST_STATES = 48  # at which a channel is looked at
_MOST_WORK = 3e6  # those times the cube of its size
_FAINT = 0.01  # of a channel's largest open share: errors are relative to no less


class Rate(NamedTuple):
    value: float
    of: str


STILL = Rate(0.0, "")


class Distortion(NamedTuple):
    """Relative errors that the lifetimes alone predict."""

    mean: float
    noise: float


def excess_noise(x: float) -> float:
    """Of a molecule's count, at a step of x lifetimes."""
    return x / math.tanh(x) - 1 if x > 1e-4 else 0.0


class Lifetimes:
    """Of one kind of compartment, at some states."""

    def __init__(self, system: System, values: Mapping[str, Any], read: Collection[str], matter: Collection[str]):
        """`values` give each name at each state. Outputs `read` some variables, and those that `matter` move them."""
        self._system, self._values, self._shape = system, values, np.shape(values["t"])
        channels = [channel for channel in system.channels if set(channel.variables) & set(matter)]
        gating = {label for channel in system.channels for label in channel.variables}
        slopes = {
            label: slope for label, slope in system.derivatives.items() if label in matter and label not in gating
        }
        decays = self._table([derivative_along(slope, {label: ONE}) for label, slope in slopes.items()])
        self.counts = self._turnover(matter)
        self.flows = {label: Rate(float(abs(own).max()), label) for label, own in zip(slopes, decays.T, strict=True)}
        self.turning = self._fastest_turn(slopes)
        rates = [self._table([step.rate for step in channel.transitions]).clip(0) for channel in channels]
        self.gates = max(map(self._fastest_gate, channels, rates), default=STILL)
        kept = self._spread_out(channels, rates)
        self._channels = [(c, own[kept]) for c, own in zip(channels, rates, strict=True) if c.stochastic or not c.gates]
        readers = [*slopes.values(), *(r.propensity for r in own_reactions(system) if r.change.keys() & set(matter))]
        weights = np.zeros((len(readers) + len(self._channels), len(self._channels), len(kept)))
        for i, (channel, _) in enumerate(self._channels):
            if channel.stochastic and channel.conducting:
                opens = {channel.states[channel.conducting[0]]: ONE}
                table = self._table([channel.count, *(derivative_along(reader, opens) for reader in readers)])[kept].T
                weights[: len(readers), i] = table[0] * table[1:] ** 2
                weights[len(readers) + i, i] = bool(set(channel.states) & set(read))
        self._weights = weights[weights.any(axis=(1, 2))]  # by reader, channel and state
        self.of_channels = functools.cache(self._of_channels)

    def _table(self, formulas: Any, values: Mapping[str, Any] | None = None) -> Floats:
        return np.nan_to_num(tabulate(formulas, values or self._values, self._shape), posinf=0.0, neginf=0.0)

    def _turnover(self, matter: Collection[str]) -> Rate:
        """The rate at which one molecule is used up. A species that is absent is tried with one."""
        reactions, removal = own_reactions(self._system), defaultdict[str, Any](float)
        counts = {label: np.maximum(self._values[label], 1.0) for reaction in reactions for label in reaction.change}
        propensities = self._table([reaction.propensity for reaction in reactions], {**self._values, **counts})
        for reaction, propensity in zip(reactions, propensities.clip(0).T, strict=True):
            for label in (label for label, change in reaction.change.items() if change < 0 and label in matter):
                removal[label] -= reaction.change[label] * propensity / counts[label]
        return max((Rate(float(rate.max()), label) for label, rate in removal.items()), default=STILL)

    def _fastest_turn(self, slopes: Mapping[str, Expr]) -> Rate:
        """The angular frequency of two continuous variables that drive each other, whatever their own decays."""
        pairs = [(a, b) for a in slopes for b in slopes[a].names & slopes.keys() if a < b and a in slopes[b].names]
        loops = [-derivative_along(slopes[a], {b: ONE}) * derivative_along(slopes[b], {a: ONE}) for a, b in pairs]
        rates = np.sqrt(self._table(loops).max(axis=0, initial=0.0))
        return max((Rate(float(rate), a) for rate, (a, _) in zip(rates, pairs, strict=True)), default=STILL)

    def _fastest_gate(self, channel: Channel, rates: Floats) -> Rate:
        """In a scheme without gates, the fastest pair of transitions stands for one."""
        if channel.gates:
            rates = self._table([gate.opening + gate.closing for gate in channel.gates.values()])
        return Rate(float(rates.max(initial=0.0)), channel.name)

    def _spread_out(self, channels: list[Channel], rates: list[Floats]) -> Any:
        """A few states, from the slowest to the fastest."""
        size = max((len(channel.states) for channel in channels), default=1)
        order = np.argsort(sum((np.log(own.sum(axis=1) + 1e-300) for own in rates), np.zeros(self._shape)))
        count = int(np.clip(_MOST_WORK / size**3, 2, _MOST_STATES))
        return order[np.unique(np.linspace(0, len(order) - 1, count).round().astype(int))]

    def _of_channels(self, step: float, memory_step: float) -> Distortion:
        """The worst error in an open share; and in the noise that any one equation gets from all its channels."""
        if not self._channels:
            return Distortion(0.0, 0.0)
        forgetting = 1 / (_MEMORY * memory_step)
        found = np.array([_moments(channel, rates, step, forgetting) for channel, rates in self._channels])
        (shares, stepped_shares), (noises, stepped_noises) = found.transpose(1, 2, 0, 3)
        usual = np.maximum(shares, _FAINT * shares.max(axis=1, keepdims=True)) + 1e-300
        true, excess = ((self._weights * own).sum(axis=1) for own in (noises, abs(stepped_noises - noises)))
        noise = excess / (np.maximum(true, 1e-12 * true.max(axis=1, keepdims=True, initial=0.0)) + 1e-300)
        return Distortion(float((abs(stepped_shares - shares) / usual).max()), float(noise.max(initial=0.0)))


def _moments(channel: Channel, rates: Floats, step: float, forgetting: float) -> Floats:
    """One channel's open share and noise power, each exact and in steps, at each of some fixed sets of rates.

    With generator Q and a forgetting rate g, R = (g - Q)^-1 sums the future. In steps with transition matrix P that
    is h ((1 - exp(-g h) P)^-1 - 1/2). The open share is g m R o, where o marks the open states, and m is the mean
    of all the equilibria: so it holds the response to a jump in the rates, as in a spike. The power is p c R c, where p
    is the equilibrium, and c is o less its mean there.
    """
    size = len(channel.states)
    identity, is_open = np.eye(size), np.isin(np.arange(size), channel.conducting).astype(float)
    generator = np.zeros((len(rates), size, size))
    for (source, target, _), rate in zip(channel.transitions, rates.T, strict=True):
        generator[:, source, target] += rate
        generator[:, source, source] -= rate
    moves = np.tile(identity, (len(rates), 1, 1))
    for (there, back), parts in sweep(channel):
        source, target = channel.transitions[there][:2]
        forward, backward = rates[:, there, None], rates[:, back, None] * (back >= 0)
        span = -np.expm1(-(forward + backward) * step / parts) / (forward + backward + 1e-300)
        moved = span * (forward * moves[..., source] - backward * moves[..., target])
        moves[..., source] -= moved
        moves[..., target] += moved
    slowly = max(1e-6 * forgetting, 1e-12 * rates.max(initial=0.0))  # which leaves an equilibrium to every scheme
    resting = (slowly * np.linalg.inv(slowly * identity - generator)).mean(axis=1).clip(0)
    resting /= resting.sum(axis=1, keepdims=True)
    centred, found = is_open - (resting @ is_open)[:, None], []
    exact = np.linalg.inv(max(forgetting, slowly) * identity - generator)
    for future in (exact, step * (np.linalg.inv(identity - math.exp(-forgetting * step) * moves) - identity / 2)):
        visits = resting.mean(axis=0) @ future
        power = np.einsum("ki,kij,kj->k", resting * centred, future, centred)
        found.append([visits @ is_open / visits.sum(axis=1), power])
    return np.transpose(found, (1, 0, 2))
