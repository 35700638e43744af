"""One kind of compartment, split into moves that can each be solved over a time step.

A pair of opposite transitions, a pair of opposite reactions, and a group of continuous variables that do not read
each other are each one move. Sweeping through the moves and back again is accurate to second order.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...compiler.program import Outputs, Program
from ...model.cable import AXIAL
from ...model.calculus import derivative_along
from ...model.channels import Channel
from ...model.expression import ONE, ZERO, Expr, apply, name, number, substitute, walk
from ...model.system import System, own_reactions

RANDOM, MEAN, GATE = range(3)  # an edge moves channels, their mean, or a deterministic gate's open share


class Edge(NamedTuple):
    source: int
    target: int
    rates: int  # which of the distinct pairs of forward and backward rates
    mode: int
    forward: int  # the reactions, for messages
    backward: int


class ReactionPair(NamedTuple):
    """Its function gives both propensities, and then how much each falls when its own reaction fires."""

    program: Program
    reads: list[int]
    change: dict[int, int]
    forward: int
    backward: int  # -1 for none


class Scheme:
    def __init__(self, system: System, voltage: str | None) -> None:
        """`voltage` is the variable that an axial current joins to other compartments."""
        self.system, self._column = system, {label: i for i, label in enumerate(system.variables)}
        self._rates: dict[tuple[Expr, Expr, bool], int] = {}
        self.reactions = [self._pair(*pair) for pair in _opposites([r.change for r in own_reactions(system)])]
        self.edges, first = list[Edge](), len(own_reactions(system))
        for channel in sorted(system.channels, key=lambda channel: not channel.stochastic):
            self.edges += self._edges_of(channel, first)
            first += len(channel.transitions)
        self.rates, self.edges = len(self._rates), _spaced(self.edges)
        self.random_rates = max((edge.rates + 1 for edge in self.edges if edge.mode == RANDOM), default=0)
        self.random_edges = sum(edge.mode == RANDOM for edge in self.edges)  # they come first, as do their rates
        self.draws = len(self.reactions) + self.random_edges
        self.first_channel_state = len(system.variables) - sum(len(c.states) for c in system.channels if c.stochastic)
        groups = _groups(system, voltage)
        self.groups = [[self._column[label] for label in group] for group in groups]
        functions: dict[str, Outputs] = {"channels": ([r[0] for r in self._rates], [r[1] for r in self._rates])}
        for i, group in enumerate(groups):
            slopes = [substitute(system.derivatives[label], {AXIAL: ZERO}) for label in group]
            decays = [-derivative_along(slope, {label: ONE}) for slope, label in zip(slopes, group, strict=True)]
            if group == [voltage]:  # with the charge that it takes to move it
                decays.append(name("area") / derivative_along(system.derivatives[group[0]], {AXIAL: ONE}))
            functions[f"group {i}"] = slopes, decays
        self.program = Program(system.variables, len(system.variables), functions)

    def _edges_of(self, channel: Channel, first: int) -> Iterator[Edge]:
        def rates(forward: Expr, backward: Expr) -> int:
            return self._rates.setdefault((forward, backward, channel.stochastic), len(self._rates))

        if channel.variables != channel.states:
            for label, gate in channel.gates.items():
                yield Edge(self._column[label], self._column[label], rates(gate.opening, gate.closing), GATE, 0, 0)
            return
        steps = channel.transitions
        for there, back in _opposites([{step.source: -1, step.target: 1} for step in steps]):
            source, target = (self._column[channel.states[state]] for state in steps[there][:2])
            pair = rates(steps[there].rate, steps[back].rate if back >= 0 else ZERO)
            yield Edge(
                source, target, pair, RANDOM if channel.stochastic else MEAN, first + there, first + max(back, there)
            )

    def _pair(self, forward: int, backward: int) -> ReactionPair:
        reactions = self.system.reactions
        change, propensities, falls = reactions[forward].change, [], []
        for k, sign in ((forward, 1), (backward, -1)):
            rate = reactions[k].propensity if k >= 0 else ZERO
            after, before = (
                substitute(rate, {label: name(label) + number(way * n) for label, n in change.items()})
                for way in (sign, -sign)
            )
            propensities.append(rate)
            fall = ZERO if after is rate else rate - after
            # A reaction that cannot fire may be undefined beyond; its opposite can still bring it to life.
            falls.append(apply("where", rate, fall, before - rate) if backward >= 0 and fall is not ZERO else fall)
        reads = [node.name for node in walk(propensities) if node.name in self._column]
        program = Program(reads, len(reads), {"pair": (propensities, falls)})  # the same for all of one rate law
        columns = {self._column[label]: n for label, n in change.items()}
        return ReactionPair(program, [self._column[label] for label in reads], columns, forward, backward)


def _spaced(edges: Sequence[Edge]) -> list[Edge]:
    """In rounds that share no state, so that an edge seldom waits for the one before."""
    rounds: list[tuple[list[Edge], set[int]]] = []
    for edge in edges:
        ends = {edge.source, edge.target}
        if found := next((found for found in rounds if found[0][0].mode == edge.mode and not found[1] & ends), None):
            found[0].append(edge)
            found[1].update(ends)
        else:
            rounds.append(([edge], ends))
    return [edge for own, _ in rounds for edge in own]


def _opposites(changes: Sequence[Mapping[Any, int]]) -> list[list[int]]:
    """Pairs of a change and the one that undoes it, or -1."""
    pairs: list[list[int]] = []
    unpaired: dict[frozenset[tuple[Any, int]], list[int]] = {}
    for k, change in enumerate(changes):
        if partner := unpaired.pop(frozenset((label, -n) for label, n in change.items()), None):
            partner[1] = k
        else:
            pairs.append([k, -1])
            unpaired[frozenset(change.items())] = pairs[-1]
    return pairs


def _groups(system: System, voltage: str | None) -> list[list[str]]:
    """The first variable's group comes last, in the middle of the sweep, where it is evaluated only once."""
    of_channels = {label for channel in system.channels for label in channel.variables}
    slopes = {
        label: slope for label, slope in system.derivatives.items() if label not in of_channels and slope is not ZERO
    }
    groups: list[list[str]] = []
    for label in (label for label in slopes if label != voltage):
        for group in groups:
            if not any(other in slopes[label].names or label in slopes[other].names for other in group):
                group.append(label)
                break
        else:
            groups.append([label])
    return groups[::-1] + ([[voltage]] if voltage else [])
