"""Propensities under a tree with a dependency graph: a jump in a large network touches only a few nodes."""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import as_index, at, call, first_lane, load, running_sum
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.compiler.program import Program
from coupledsens.compiler.values import Fixed
from coupledsens.model.algebra import factors
from coupledsens.model.evaluate import Floats
from coupledsens.model.expression import Expr, name, number, product
from coupledsens.model.system import System

from ...batch import Indices, Records
from ...problem import Problem
from ...streams import Words, uniform

FAN = 8
_LAW = np.dtype(
    [("function", "i8")] + [(field, "u4") for field in ("first_constant", "first_term", "stop_term")], align=True
)


class Tree(NamedTuple):
    """A propensity is its coefficient times its terms, x[reactant] - taken; or times a function of those."""

    paths: Fixed
    laws: Records
    reactant: Indices
    taken: Floats
    coefficient: Floats  # by epoch, path and reaction
    constants: Floats  # of the functions, by epoch and path
    leaves: int
    children: Indices  # where an inner node's children begin
    affected: Indices  # for each reaction in turn: the leaves that it changes, then the nodes above them
    bounds: Indices  # where those two lists begin and end
    rates: Floats  # by path and reaction
    nodes: Floats  # the leaves, then each level above them; the root is last
    gathered: Floats


class Graph:
    """The part of a `Tree` that needs no parameter values. `counted` are the propensities, but for any gatings."""

    def __init__(self, system: System, counted: tuple[Expr, ...], steady: frozenset[Expr]) -> None:
        self._columns = {label: column for column, label in enumerate(system.variables)}
        self.coefficients, self.constants, self.terms = list[Expr](), list[Expr](), list[tuple[int, int]]()
        self.laws = np.array([self._law(formula, steady) for formula in counted], _LAW)
        readers: dict[str, list[int]] = {label: [] for label in system.variables}
        for k, formula in enumerate(counted):
            for label in formula.names & readers.keys():
                readers[label].append(k)
        levels, width = [0], max(len(counted), 2)  # where each level begins
        while width > 1:
            width = -(-width // FAN)
            levels.append(levels[-1] + FAN * width)
        self.leaves, self.children = levels[1], np.zeros(levels[-1] + 1, np.uint32)
        for below, level in itertools.pairwise(levels):
            self.children[level : level + (level - below) // FAN] = range(below, level, FAN)
        affected, bounds = list[int](), []
        for k, reaction in enumerate(system.reactions):
            nodes = {k}.union(*(readers[label] for label in reaction.change))
            bounds.append([len(affected), len(affected) + len(nodes)])
            affected += sorted(nodes)
            for level in levels[1:]:
                nodes = {node // FAN for node in nodes}
                affected += sorted(level + node for node in nodes)
            bounds[-1].append(len(affected))
        self.affected, self.bounds = np.array(affected, np.uint32), np.array(bounds, np.uint32)

    def _law(self, formula: Expr, steady: frozenset[Expr]) -> tuple[int, int, int, int]:
        above, below = factors(formula)
        counts = [factor for factor in above if factor.names and factor not in steady]
        read = sorted(formula.names & self._columns.keys())
        falling = [(label, i) for label in read for i in _falling_factorial(label, counts)]
        first = len(self.constants), len(self.terms)
        if len(falling) == len(counts) and not any(factor.names & {*read} for factor in below):
            self.coefficients.append(product(factor for factor in above if factor not in counts) / product(below))
            self.terms += [(self._columns[label], taken) for label, taken in falling]
            return 0, *first, len(self.terms)
        program = Program(read, 0, {"rate": ([formula], [])})
        self.coefficients.append(number(1))
        self.constants += program.steady
        self.terms += [(self._columns[label], 0) for label in read]
        return program.address("rate"), *first, len(self.terms)


def _falling_factorial(label: str, counts: list[Expr]) -> range:
    return range(next(taken for taken in itertools.count() if name(label) - number(taken) not in counts))


graph_of = functools.lru_cache(maxsize=16)(Graph)


def tree_of(problem: Problem, graph: Graph) -> Tree:
    """With no room to work in yet."""
    (reactant, taken), room = np.array(graph.terms).reshape(-1, 2).T, [np.zeros(0)] * 3
    terms = graph.laws, reactant.astype(np.uint32), taken.astype(float)
    tables = problem.steady(graph.coefficients), problem.steady(graph.constants)
    return Tree(
        Fixed(problem.paths), *terms, *tables, graph.leaves, graph.children, graph.affected, graph.bounds, *room
    )


def with_room(tree: Tree, padding: float = 0.0) -> Tree:
    nodes, widest = scratch(len(tree.children)), (tree.laws["stop_term"] - tree.laws["first_term"]).max()
    nodes[:] = padding
    return tree._replace(rates=scratch((tree.paths, len(tree.laws))), nodes=nodes, gathered=scratch(widest + 1))


@inlined
def propensity(tree: Tree, epoch: int, path: int, state: Floats, k: int) -> float:
    law, rate = tree.laws[k], tree.coefficient[epoch, path, k]
    if law.function:
        return _general_law(tree, at(tree.constants, epoch, path, law.first_constant), state, law)
    for i in range(law.first_term, law.stop_term):
        rate *= state[tree.reactant[i]] - tree.taken[i]
    return rate + 0.0  # 0 * (0 - 1) is -0


@inlined
def _general_law(tree: Tree, constants: Floats, state: Floats, law: Records) -> float:
    for i in range(law.first_term, law.stop_term):
        tree.gathered[1 + i - law.first_term] = state[tree.reactant[i]]
    call(law.function, 0.0, at(tree.gathered, 1), constants, at(tree.gathered, 0), at(tree.gathered, 0))
    return tree.gathered[0] + 0.0


@inlined
def refresh(owner: Any, fired: int) -> bool:
    """The owner has the `tree`, and says what a leaf is and how nodes combine. False after a fault."""
    tree, valid = owner.tree, True
    for i in range(tree.bounds[fired, 0], tree.bounds[fired, 1]):
        valid &= owner.renew_leaf(int(tree.affected[i]))
    for i in range(tree.bounds[fired, 1], tree.bounds[fired, 2]):
        tree.nodes[tree.affected[i]] = owner.combine(load(at(tree.nodes, tree.children[tree.affected[i]]), FAN))
    return valid


@compiled
def refresh_all(owner: Any) -> bool:
    tree, valid = owner.tree, True
    for k in range(len(tree.laws)):
        valid &= owner.renew_leaf(k)
    for node in range(tree.leaves, len(tree.nodes)):
        if node == tree.leaves or tree.children[node]:  # the others are padding
            tree.nodes[node] = owner.combine(load(at(tree.nodes, tree.children[node]), FAN))
    return valid


@inlined
def choose(tree: Tree, streams: Words, clock: int) -> int:
    """In a tree of sums, the leaf at which their running sum passes a uniform share of the whole."""
    while True:
        node, target = len(tree.nodes) - 1, uniform(streams, clock) * tree.nodes[-1]
        while as_index(node) >= tree.leaves and tree.nodes[node] > 0.0:
            weights = load(at(tree.nodes, tree.children[node]), FAN)
            sums = running_sum(weights)
            child = first_lane(sums > target)
            target -= sums[child] - weights[child]
            node = tree.children[node] + child
        if tree.nodes[node] > 0.0:  # rounding can lead past the last weight
            return as_index(node)
