"""A channel's gates or Markov scheme, as states and transitions or as differential equations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..errors import InputError, at, unknown
from .expression import ONE, Expr, apply, name, number, product, substitute, total
from .parser import parse
from .schema import Document

MAX_STATES = 1024
NEGLIGIBLE_DIP = 0.01  # of the opposite rate: a fitted steady state that is no further than this below 0 or above 1


class Transition(NamedTuple):
    source: int
    target: int
    rate: Expr  # per channel


class Gate(NamedTuple):
    power: int
    opening: Expr
    closing: Expr
    open_in_state: tuple[int, ...]


@dataclass(frozen=True)
class Channel:
    """A population of identical channels. States and gates carry their full names, such as K_n4."""

    name: str
    count: Expr
    stochastic: bool
    states: tuple[str, ...]
    conducting: tuple[int, ...]
    transitions: tuple[Transition, ...]
    gates: dict[str, Gate]
    instantaneous: Expr  # the product of the gates that have no state of their own
    initial: dict[int, Expr] | None  # None: equilibrium
    nominal_count: Expr  # in a compartment it need not be whole, and `count` is the nearest that is
    shares: tuple[Expr, ...] = ()  # the chance of each state at the start, in place of the equilibrium

    @property
    def variables(self) -> tuple[str, ...]:
        """A deterministic channel keeps its gates as gates."""
        return self.states if self.stochastic or not self.gates else tuple(self.gates)

    def mapped(self, change: Callable[[Expr], Expr], suffix: str = "") -> Channel:
        """With each formula changed, and the suffix on each name."""
        return replace(
            self,
            name=self.name + suffix,
            count=change(self.count),
            nominal_count=change(self.nominal_count),
            states=tuple(state + suffix for state in self.states),
            transitions=tuple(step._replace(rate=change(step.rate)) for step in self.transitions),
            gates={
                label + suffix: gate._replace(opening=change(gate.opening), closing=change(gate.closing))
                for label, gate in self.gates.items()
            },
            initial=self.initial and {state: change(n) for state, n in self.initial.items()},
            shares=tuple(map(change, self.shares)),
        )

    def definitions(self) -> dict[str, Expr]:
        """The names that expressions can use, beyond the channel's variables."""
        names: dict[str, Expr] = {}
        if self.variables == self.states:
            opened = total(name(self.states[index]) for index in self.conducting) * self.instantaneous
            fraction = opened / self.count
            opened = opened if self.count is self.nominal_count else self.nominal_count * fraction
            for label, gate in self.gates.items():
                terms = (number(n) * name(state) for n, state in zip(gate.open_in_state, self.states, strict=True))
                names[label] = total(terms) / (number(gate.power) * self.count)
        else:
            fraction = self._probability(len(self.states) - 1) * self.instantaneous
            opened = self.nominal_count * fraction
            names = {state: self.count * self._probability(index) for index, state in enumerate(self.states)}
        return names | {f"{self.name}_open": opened, f"{self.name}_fraction": fraction}

    def _probability(self, state: int) -> Expr:
        terms = []
        for label, gate in self.gates.items():
            opened = gate.open_in_state[state]
            terms += [number(math.comb(gate.power, opened))]
            terms += [name(label)] * opened + [ONE - name(label)] * (gate.power - opened)
        return product(terms)

    def derivatives(self) -> dict[str, Expr]:
        """The mean-field equations of the channel's variables."""
        if self.gates:
            return {
                label: gate.opening * (ONE - name(label)) - gate.closing * name(label)
                for label, gate in self.gates.items()
            }
        change = dict.fromkeys(self.states, number(0))
        for source, target, rate in self.transitions:
            flux = rate * name(self.states[source])
            change[self.states[source]] -= flux
            change[self.states[target]] += flux
        return change


def build_channel(label: str, entry: Document, noisy: bool, rounded: bool) -> Channel:
    scheme = {"states", "conducting", "transitions"}
    if ("gates" in entry) == bool(scheme & set(entry)) or not ("gates" in entry or scheme <= set(entry)):
        raise InputError("give either gates, or all of states, conducting and transitions")
    nominal = parse(entry["count"])
    count = apply("max", apply("floor", nominal + number(0.5)), ONE) if rounded else nominal
    channel = Channel(label, count, entry.get("stochastic", True) and noisy, (), (), (), {}, ONE, None, nominal)
    channel = _with_gates(channel, entry["gates"]) if "gates" in entry else _with_scheme(channel, entry)
    if entry.get("initial", "equilibrium") != "equilibrium":
        with at("initial"):
            counts = {_index(channel.states, state): parse(n) for state, n in entry["initial"].items()}
        channel = replace(channel, initial=counts)
    if "initial_shares" in entry:
        with at("initial_shares"):
            channel = replace(channel, shares=_shares(channel, entry))
    return replace(channel, states=tuple(f"{label}_{state}" for state in channel.states))


def _shares(channel: Channel, entry: Document) -> tuple[Expr, ...]:
    """From the open share of each gate, or from the share of each state."""
    if "initial" in entry:
        raise InputError("give this or initial, not both")
    names = tuple(gate.removeprefix(f"{channel.name}_") for gate in channel.gates) or channel.states
    given = {_index(names, label): parse(share) for label, share in entry["initial_shares"].items()}
    if not channel.gates:
        return tuple(given.get(state, number(0)) for state in range(len(names)))
    if len(given) < len(names):
        raise InputError(f"give the open share of each gate: {', '.join(names)}")
    opened = {gate: given[i] for i, gate in enumerate(channel.gates)}
    return tuple(substitute(channel._probability(state), opened) for state in range(len(channel.states)))


def _index(states: tuple[str, ...], state: str) -> int:
    if state not in states:
        raise unknown("state", state, states)
    return states.index(state)


def _check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(f"the channel has {states:,} states; the limit is {MAX_STATES:,}")


def _with_scheme(channel: Channel, entry: Document) -> Channel:
    states = tuple(entry["states"])
    _check_size(len(states))
    if not states or len(set(states)) < len(states):
        raise InputError("states: list each state once")
    transitions = []
    for position, step in enumerate(entry["transitions"], start=1):
        with at(f"transitions[{position}]"):
            source, target = _index(states, step["from"]), _index(states, step["to"])
            if source == target:
                raise InputError("a transition must lead to another state")
        transitions.append(Transition(source, target, parse(step["rate"])))
        if "reverse" in step:
            transitions.append(Transition(target, source, parse(step["reverse"])))
    with at("conducting"):
        conducting = tuple(sorted({_index(states, state) for state in entry["conducting"]}))
    return replace(channel, states=states, conducting=conducting, transitions=tuple(transitions))


def _with_gates(channel: Channel, entries: dict[str, Document]) -> Channel:
    """A state says how many gates of each kind are open; only the last one conducts."""
    kinetic: dict[str, tuple[int, Expr, Expr]] = {}
    instantaneous = ONE
    for label, entry in entries.items():
        power, given = entry.get("power", 1), set(entry) - {"power"}
        if given == {"opening", "closing"}:
            kinetic[label] = power, parse(entry["opening"]), parse(entry["closing"])
        elif given == {"steady_state", "time_constant"}:
            steady, tau = parse(entry["steady_state"]), parse(entry["time_constant"])
            kinetic[label] = power, steady / tau, (ONE - steady) / tau
        elif given == {"steady_state"}:
            instantaneous *= apply("pow", parse(entry["steady_state"]), number(power))
        else:
            raise InputError(
                f"gates.{label}: give opening and closing, or steady_state and time_constant, "
                "or steady_state alone for an instantaneous gate"
            )
    if not kinetic:
        raise InputError("a channel needs a gate with kinetics; write a fixed conductance as an expression")
    _check_size(math.prod(power + 1 for power, _, _ in kinetic.values()))
    states = list(itertools.product(*(range(power + 1) for power, _, _ in kinetic.values())))
    transitions, gates = [], {}
    for axis, (label, (power, opening, closing)) in enumerate(kinetic.items()):
        gates[f"{channel.name}_{label}"] = Gate(power, opening, closing, tuple(state[axis] for state in states))
        for source, state in enumerate(states):
            if state[axis] < power:
                target = states.index((*state[:axis], state[axis] + 1, *state[axis + 1 :]))
                transitions.append(Transition(source, target, number(power - state[axis]) * opening))
                transitions.append(Transition(target, source, number(state[axis] + 1) * closing))
    labels = tuple("".join(f"{g}{n}" for g, n in zip(kinetic, state, strict=True)) for state in states)
    return replace(
        channel,
        states=labels,
        conducting=(len(states) - 1,),
        transitions=tuple(transitions),
        gates=gates,
        instantaneous=instantaneous,
    )
