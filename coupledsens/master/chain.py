"""The master equation as a Markov chain: discrete states times cells of the continuous variable.

The flow becomes jumps between neighbouring cells at velocity / width (upwind finite volumes). That keeps
probabilities positive, and its error is a power series in the width, which extrapolation removes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import multinomial

from ..errors import InputError
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import ZERO, Expr
from ..model.initial import initial_law
from ..model.intervals import enclose
from ..model.magnitudes import magnitudes
from ..model.system import System
from ..simulator.problem import change_matrix

Sparse = Any

MOST_STATES, MOST_STATES_WITH_FLOW = 100_000, 200


@dataclass(frozen=True)
class States:
    """The reachable discrete states."""

    counts: Floats  # by state and species
    targets: Ints  # by state and reaction; -1 where the reaction cannot fire
    start: Floats  # initial probabilities


def too_large(system: System, size: str) -> InputError:
    limit = MOST_STATES_WITH_FLOW if system.derivatives else MOST_STATES
    return InputError(
        f"the model has {size} discrete states, and the master equation's limit is {limit:,}; lower the "
        "counts, or use `simulate`"
    )


def enumerate_states(system: System, parameters: Mapping[str, float]) -> States:
    flowing, law = len(system.derivatives), initial_law(system, parameters)
    limit = MOST_STATES_WITH_FLOW if flowing else MOST_STATES
    sizes = [(round(tabulate([c.count], parameters)[0]), len(c.states)) for c in system.channels if c.stochastic]
    if (size := math.prod(math.comb(count + states - 1, count) for count, states in sizes)) > limit:
        raise too_large(system, f"{size:,}" if size < 1e12 else f"about 10^{math.log10(size):.0f}")
    seed = law.mean.copy()
    for first, count, probabilities in law.populations:
        seed[first : first + len(probabilities)] = count * (np.arange(len(probabilities)) == probabilities.argmax())
    changes, propensities = (change_matrix(system)[:, flowing:], [reaction.propensity for reaction in system.reactions])
    ranges = {label: (value, value) for label, value in parameters.items()}
    ranges |= dict.fromkeys(system.derivatives, (-1e100, 1e100)) | {"t": (0.0, 1e100)}
    known, targets = {tuple(seed[flowing:]): 0}, list[list[int]]()
    frontier = list(known)
    while frontier:
        counts = np.array(frontier).reshape(len(frontier), -1)
        possible = _can_fire(propensities, system, ranges, counts, changes)
        frontier = []
        for state, fires in zip(counts, possible, strict=True):
            targets.append([-1] * len(changes))
            for k in np.flatnonzero(fires):
                target = tuple(state + changes[k])
                if target not in known:
                    known[target] = len(known)
                    frontier.append(target)
                targets[-1][k] = known[target]
        if len(known) > limit or (len(targets) == 64 and _unbounded(system, changes)):
            raise too_large(system, "infinitely many" if _unbounded(system, changes) else f"more than {limit:,}")
    counts = np.array(list(known)).reshape(len(known), -1)
    random = np.zeros(counts.shape[1], bool)
    start = np.ones(len(counts))
    for first, count, probabilities in law.populations:
        columns = slice(first - flowing, first - flowing + len(probabilities))
        random[columns] = True
        start *= multinomial.pmf(counts[:, columns], count, probabilities)
    start *= (counts == seed[flowing:])[:, ~random].all(axis=1)
    return States(counts, np.array(targets, np.int64).reshape(len(counts), -1), start)


def _unbounded(system: System, changes: Floats) -> bool:
    """Whether some reaction only adds, at a rate that no count can stop."""
    return any(
        change.any()
        and (change >= 0).all()
        and reaction.propensity is not ZERO
        and not reaction.propensity.names & set(system.species)
        for change, reaction in zip(changes, system.reactions, strict=True)
    )


def _can_fire(
    propensities: Sequence[Expr], system: System, ranges: Mapping[str, Any], counts: Floats, changes: Floats
) -> Any:
    """False only where a propensity is surely 0, or a count would go negative; `Chain` checks the latter."""
    exact = {label: (column, column) for label, column in zip(system.species, counts.T, strict=True)}
    possible = np.ones((len(counts), len(changes)), bool)
    for k, (low, high) in enumerate(enclose(propensities, {**ranges, **exact})):
        possible[:, k] = ~((low == 0) & (high == 0)) & (counts + changes[k] >= 0).all(axis=1)
    return possible


def flow_range(system: System, parameters: Mapping[str, float], states: States, times: Floats) -> tuple[float, float]:
    """An interval around the start at whose ends the flow points inwards in every discrete state."""
    [(label, derivative)] = system.derivatives.items()
    start = initial_law(system, parameters).mean[0]
    values = {**parameters, "t": times[:, None, None], **dict(zip(system.species, states.counts.T, strict=True))}
    ends, scale = [], magnitudes(system, parameters, times + (times.max() == 0))[0] or 1.0
    for direction in (-1, 1):
        distances = np.append(0.0, scale * 1.02 ** np.arange(-700, 700))
        levels = start + direction * distances
        shape = len(times), len(levels), len(states.counts)
        velocity = tabulate([derivative], values | {label: levels[:, None]}, shape)[..., 0]
        inwards = (direction * velocity <= 0).all(axis=(0, 2))
        if not inwards.any():
            raise InputError(f"the flow does not keep {label} within bounds, which the master equation needs")
        ends.append(levels[inwards.argmax()])
    return ends[0], ends[1] if ends[1] > ends[0] else ends[0] + scale


class Chain:
    """Nodes are ordered by cell, then by discrete state. Without a flow there is one cell."""

    def __init__(self, system: System, parameters: Mapping[str, float], states: States, edges: Floats) -> None:
        self.system, self.parameters, self.states, self.edges = system, parameters, states, edges
        self.centres = (edges[:-1] + edges[1:]) / 2
        self.shape = len(self.centres), len(states.counts)
        self.nodes = np.arange(math.prod(self.shape)).reshape(self.shape)

    def evaluate(self, expressions: Sequence[Expr], t: float, levels: Floats | None = None) -> Floats:
        levels = self.centres if levels is None else levels
        values = {**self.parameters, "t": t, **dict.fromkeys(self.system.derivatives, levels[:, None])}
        values |= dict(zip(self.system.species, self.states.counts.T, strict=True))
        return tabulate(expressions, values, (len(levels), self.shape[1]))

    def rates(self, t: float) -> Sparse:
        """From the row's node to the column's."""
        reactions, targets = self.system.reactions, self.states.targets
        propensities = self.evaluate([reaction.propensity for reaction in reactions], t)
        for k in np.flatnonzero(~((propensities >= 0) & (propensities < np.inf)).all(axis=(0, 1))):
            raise InputError(
                f"the propensity of reaction {reactions[k].name!r} is negative or not finite in a reachable state"
            )
        for k in np.flatnonzero(((propensities > 0) & (targets < 0)).any(axis=(0, 1))):
            raise InputError(
                f"reaction {reactions[k].name!r} would make a count negative; its propensity must be 0 there"
            )
        state, fired = np.nonzero(targets >= 0)
        moves = [(self.nodes[:, state], self.nodes[:, targets[state, fired]], propensities[:, state, fired])]
        if self.system.derivatives:
            velocity = self.evaluate(list(self.system.derivatives.values()), t, self.edges[1:-1])[..., 0]
            if not np.isfinite(velocity).all():
                raise InputError("the derivative is not finite everywhere within the variable's range")
            width = self.edges[1] - self.edges[0]
            moves += [
                (self.nodes[:-1], self.nodes[1:], velocity / width),
                (self.nodes[1:], self.nodes[:-1], -velocity / width),
            ]
        source, target, rate = (np.concatenate([move[part].ravel() for move in moves]) for part in range(3))
        keep = rate > 0
        return sparse.csr_array((rate[keep], (source[keep], target[keep])), shape=(self.nodes.size,) * 2)

    def start(self) -> Floats:
        """The initial law. A point is shared between the two nearest cells, so that its mean is right."""
        share = np.ones(1)
        if self.system.derivatives:
            level = initial_law(self.system, self.parameters).mean[0]
            share = np.maximum(1 - abs(self.centres - level) / (self.edges[1] - self.edges[0]), 0)
        return np.outer(share / share.sum(), self.states.start).ravel()
