"""The continuous variables between two instants of jumps, and the implicit solve along a cell's tree."""

from __future__ import annotations

import math

from ...compiler.intrinsics import Lanes, like
from ...compiler.kernel import compiled, inlined
from ...model.evaluate import Floats
from ..batch import Records
from .block import Block, Nodes, evaluate_in, finite_or_zero, relaxed
from .layout import Tree

_STAGE = 1 - math.sqrt(0.5)  # of Alexander's two-stage method, which damps the stiff modes of short compartments


@inlined
def flow(block: Block, h: Lanes) -> None:
    """Each group takes half a step, the last a whole one, and the others the second half in reverse order."""
    layout, joined = block.layout, len(block.nodes.tree.order) > 0
    for index in range(len(layout.compartments)):
        groups = layout.kinds[layout.compartments[index].kind].groups
        for group in range(groups - joined):
            _advance(block, index, group, h if group == groups - 1 else 0.5 * h)
        if joined:
            _linearise(block, index, _STAGE * h)
    if joined:
        _solve_tree(block, max(_STAGE * h, 1e-100))  # a lane may wait for the others, and a joint has only its links
    for index in range(len(layout.compartments)):
        for group in range(layout.kinds[layout.compartments[index].kind].groups - 2, -1, -1):
            _advance(block, index, group, 0.5 * h)


@inlined
def _group(block: Block, index: int, group: int) -> Records:
    return block.layout.groups[block.layout.kinds[block.layout.compartments[index].kind].first_group + group]


@inlined
def _advance(block: Block, index: int, group: int, h: Lanes) -> None:
    """An exponential step along each variable's own slope and decay rate."""
    compartment, members = block.layout.compartments[index], _group(block, index, group)
    evaluate_in(block, members.function, compartment.row, compartment.constant)
    for i in range(members.members):
        row = compartment.row + block.layout.terms[members.first + i].column
        block.state[row] += block.first[i] * relaxed(finite_or_zero(block.second[i]), h)


@inlined
def _voltage_group(block: Block, index: int) -> Records:
    return _group(block, index, block.layout.kinds[block.layout.compartments[index].kind].groups - 1)


@inlined
def _voltage_row(block: Block, index: int) -> int:
    return block.layout.compartments[index].row + block.layout.terms[_voltage_group(block, index).first].column


@inlined
def _linearise(block: Block, index: int, tau: Lanes) -> None:
    """Its row of [C (1 + tau decay) + tau A] V = C [V0 + tau (slope + decay V0)], without the axial part A."""
    compartment, nodes = block.layout.compartments[index], block.nodes
    evaluate_in(block, _voltage_group(block, index).function, compartment.row, compartment.constant)
    voltage, decay, capacity = block.state[_voltage_row(block, index)], finite_or_zero(block.second[0]), block.second[1]
    nodes.capacity[index], nodes.source[index] = capacity, tau * (block.first[0] + decay * voltage)
    nodes.diagonal[index], nodes.right[index] = (
        capacity * (1.0 + tau * decay),
        capacity * (voltage + nodes.source[index]),
    )


@compiled
def _solve_tree(block: Block, tau: Lanes) -> None:
    """Both stages share one elimination, from the leaves to the root (Hines, 1984)."""
    nodes, order, compartments = block.nodes, block.nodes.tree.order, len(block.layout.compartments)
    for joint in range(compartments, len(order)):
        nodes.diagonal[joint] = nodes.right[joint] = 0.0
    passed = like(0.0, tau)
    for turn in range(len(order) - 1, -1, -1):
        node = order[turn]
        link, own = tau * nodes.conductance[node], nodes.diagonal[node] + passed
        nodes.diagonal[node] = inverse = 1.0 / (own + link)
        nodes.ratio[node] = link * inverse
        passed = _pass_on(nodes.tree, turn, nodes.diagonal, own * link * inverse)
    _substitute(nodes)
    for index in range(compartments):
        voltage = block.state[_voltage_row(block, index)]
        onward = voltage + (1 / _STAGE - 1) * (nodes.right[index] - voltage)
        nodes.right[index] = nodes.capacity[index] * (onward + nodes.source[index])
    for joint in range(compartments, len(order)):
        nodes.right[joint] = 0.0
    _substitute(nodes)
    for index in range(compartments):
        block.state[_voltage_row(block, index)] = nodes.right[index]


@inlined
def _follows_parent(tree: Tree, turn: int) -> bool:
    """Most nodes do. A number then passes between the two in a register, far sooner than through memory."""
    return turn == 0 or tree.parents[tree.order[turn]] == tree.order[turn - 1]


@inlined
def _pass_on(tree: Tree, turn: int, sums: Floats, term: Lanes) -> Lanes:
    """Add the term to the parent's sum, or return it if the parent comes next."""
    if _follows_parent(tree, turn):
        return term
    sums[tree.parents[tree.order[turn]]] += term
    return like(0.0, term)


@inlined
def _substitute(nodes: Nodes) -> None:
    tree, order = nodes.tree, nodes.tree.order
    passed = last = like(0.0, nodes.right[0])
    for turn in range(len(order) - 1, -1, -1):
        node = order[turn]
        right = nodes.right[node] + passed
        nodes.right[node] = right * nodes.diagonal[node]
        passed = _pass_on(tree, turn, nodes.right, nodes.ratio[node] * right)
    for turn in range(len(order)):
        node = order[turn]
        above = last if _follows_parent(tree, turn) else nodes.right[tree.parents[node]]
        nodes.right[node] = last = nodes.right[node] + nodes.ratio[node] * above
