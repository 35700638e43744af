"""Mass-action propensities in a tree of partial sums: a jump in a large network touches only a few."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ...compiler.kernel import compiled, inlined
from ...compiler.operations import at
from ...model.algebra import factors
from ...model.evaluate import Floats
from ...model.expression import Expr, name, number, product
from ..batch import Indices
from ..problem import Problem
from ..streams import Words, pick, uniform

FAN = 8


class Tree(NamedTuple):
    """Propensity k is coefficient[k] times the product over i < order[k] of (x[reactant[k, i]] - taken[k, i])."""

    coefficient: Floats  # by epoch and reaction
    order: Indices
    reactant: Indices
    taken: Floats
    sums: Floats  # the propensities, then each level of their sums; the total is last
    children: Indices  # where a sum's terms begin
    leaves: int
    affected: Indices  # for each reaction in turn: the propensities that it changes, then the sums above them
    bounds: Indices  # where those two lists begin and end


def _mass_action(problem: Problem, propensity: Expr) -> tuple[Expr, list[tuple[int, int]]] | None:
    steady, variables = problem.code.timing.steady, problem.system.variables
    above, below = factors(propensity)
    counts = [factor for factor in above if factor not in steady and factor.op != "number"]
    terms: list[tuple[int, int]] = []
    for label in sorted({label for factor in counts for label in factor.names}.intersection(variables)):
        for taken in range(len(counts)):  # X (X - 1) ... is never negative
            if name(label) - number(taken) not in counts:
                break
            terms.append((variables.index(label), taken))
    if len(terms) < len(counts) or not all(factor in steady for factor in below):
        return None
    return product(factor for factor in above if factor not in counts) / product(below), terms


def tree_of(problem: Problem, wanted: bool) -> Tree:
    """The tree; it is empty if it is not wanted, or if some propensity is not mass action."""
    found = [_mass_action(problem, reaction.propensity) for reaction in problem.system.reactions if wanted]
    laws = [law for law in found if law is not None]
    coefficient = np.ascontiguousarray(problem.steady([law[0] for law in laws])[:, 0])
    if len(laws) < len(found) or not (coefficient >= 0).all():
        laws = []
    terms = np.zeros((len(laws), max((len(law[1]) for law in laws), default=0), 2))
    readers: dict[int, set[int]] = {}
    for k, (_, factors_of_k) in enumerate(laws):
        for i, term in enumerate(factors_of_k):
            terms[k, i] = term
            readers.setdefault(term[0], set()).add(k)
    levels, width = [0], len(laws)  # where each level begins
    while width > 1:
        width = -(-width // FAN)
        levels.append(levels[-1] + FAN * width)
    children = np.zeros(levels[-1] + bool(laws), np.uint32)
    for below, level in itertools.pairwise(levels):
        children[level : level + (level - below) // FAN] = range(below, level, FAN)
    affected: list[int] = []
    bounds = []
    for k in range(len(laws)):
        nodes = {reader for i in np.flatnonzero(problem.changes[k]) for reader in readers.get(int(i), ())}
        bounds.append([len(affected), len(affected) + len(nodes)])
        affected += sorted(nodes)
        for level in levels[1:]:
            nodes = {node // FAN for node in nodes}
            affected += sorted(level + node for node in nodes)
        bounds[-1].append(len(affected))
    return Tree(
        coefficient=coefficient,
        order=np.array([len(law[1]) for law in laws], np.uint32),
        reactant=terms[..., 0].astype(np.uint32),
        taken=terms[..., 1].copy(),
        sums=np.zeros(len(children)),
        children=children,
        leaves=levels[1] if laws else 0,
        affected=np.array(affected, np.uint32),
        bounds=np.array(bounds, np.uint32).reshape(-1, 3),
    )


@inlined
def _update_propensity(tree: Tree, epoch: int, state: Any, k: int) -> None:
    propensity = tree.coefficient[epoch, k]
    for i in range(tree.reactant.shape[1]):
        propensity *= state[tree.reactant[k, i]] - tree.taken[k, i] if i < tree.order[k] else 1.0
    tree.sums[k] = abs(propensity)  # 0 * (0 - 1) is -0


@inlined
def _update_sum(tree: Tree, node: int) -> None:
    """Sums are formed afresh, in the order that `pick` uses, so rounding never builds up."""
    terms, total = at(tree.sums, tree.children[node]), 0.0
    for i in range(FAN):
        total = total + terms[i] if i else terms[0]
    tree.sums[node] = total


@compiled
def refresh_all(tree: Tree, epoch: int, state: Any) -> None:
    for k in range(len(tree.order)):
        _update_propensity(tree, epoch, state, k)
    for node in range(tree.leaves, len(tree.sums)):
        if node == tree.leaves or tree.children[node]:  # the others are padding
            _update_sum(tree, node)


@inlined
def refresh(tree: Tree, epoch: int, state: Any, fired: int) -> None:
    for i in range(tree.bounds[fired, 0], tree.bounds[fired, 1]):
        _update_propensity(tree, epoch, state, tree.affected[i])
    for i in range(tree.bounds[fired, 1], tree.bounds[fired, 2]):
        _update_sum(tree, tree.affected[i])


@inlined
def choose(tree: Tree, streams: Words) -> int:
    node = len(tree.sums) - 1
    while node >= tree.leaves:
        first = int(tree.children[node])
        node = first + pick(at(tree.sums, first), FAN, uniform(streams, 0) * tree.sums[node])
    return node
