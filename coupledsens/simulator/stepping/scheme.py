"""One kind of compartment, split into moves that can each be solved over a time step.

A pair of opposite transitions, a pair of opposite reactions, and a group of continuous variables that do not read
each other are each one move. Sweeping through the moves and back again is accurate to second order.
"""

from __future__ import annotations

from collections import Counter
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
    parts: int  # it takes one of so many parts of the step; its rates are divided by that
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
                yield Edge(self._column[label], self._column[label], rates(gate.opening, gate.closing), GATE, 1, 0, 0)
            return
        steps, mode = channel.transitions, RANDOM if channel.stochastic else MEAN
        for (there, back), parts in sweep(channel):
            source, target = (self._column[channel.states[state]] for state in steps[there][:2])
            forward, backward = (number(1 / parts) * steps[k].rate if k >= 0 else ZERO for k in (there, back))
            yield Edge(source, target, rates(forward, backward), mode, parts, first + there, first + max(back, there))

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


def sweep(channel: Channel) -> Iterator[tuple[list[int], int]]:
    """Its pairs of opposite transitions in a symmetric order, each with the parts into which the step is cut for it.

    Pairs that share no state form a round. The smallest round takes the whole step, and the others half of it before
    and half after. Different gates do not disturb each other, so each has its own sweep.
    """
    steps, gates = channel.transitions, channel.gates.values()
    sweeps: dict[tuple[bool, ...], list[tuple[list[list[int]], set[int]]]] = {}
    for pair in _opposites([{step.source: -1, step.target: 1} for step in steps]):
        source, target = steps[pair[0]][:2]
        rounds = sweeps.setdefault(
            tuple(gate.open_in_state[source] != gate.open_in_state[target] for gate in gates), []
        )
        if found := next((found for found in rounds if not found[1] & {source, target}), None):
            found[0].append(pair)
            found[1].update((source, target))
        else:
            rounds.append(([pair], {source, target}))
    for rounds in sweeps.values():
        *outer, middle = sorted((pairs for pairs, _ in rounds), key=len, reverse=True)
        yield from ((pair, 2) for pairs in outer for pair in pairs)
        yield from ((pair, 1) for pair in middle)
        yield from ((pair, 2) for pairs in reversed(outer) for pair in pairs)


def _spaced(edges: Sequence[Edge]) -> list[Edge]:
    """Each as early as the edges before it on its states allow, so that one seldom waits for the last. Random first."""
    busy_until, turns = Counter[int](), []
    for edge in edges:
        turn = max(busy_until[edge.source], busy_until[edge.target])
        busy_until[edge.source] = busy_until[edge.target] = turn + 1
        turns.append((edge.mode != RANDOM, turn))
    return [edges[i] for i in sorted(range(len(edges)), key=turns.__getitem__)]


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
        label: slope
        for label, slope in system.derivatives.items()
        if label not in of_channels and slope is not ZERO and label not in system.ramps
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
