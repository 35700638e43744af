"""The mean equations of a whole cell, and the linear systems of their Jacobian J or its transpose.

Compartments of one kind form groups, with one in each lane. A group's rows hold its variables in their order of
elimination, with the voltage last; then its flags, and its axial inflow. A model without a morphology is a tree of one.
"""

from __future__ import annotations

from typing import NamedTuple

from ..compiler.intrinsics import at, call, select
from ..compiler.kernel import compiled, inlined
from ..compiler.values import Fixed
from ..model.evaluate import Floats
from ..simulator.batch import Indices, Records
from ..simulator.stepping.block import finite_or_zero


class Cell(NamedTuple):
    lanes: Fixed
    groups: Records
    lines: Records  # where each row of a kind's factors begins, has its diagonal, and ends
    columns: Indices  # of each slot in those factors
    entries: Records  # of a kind's Jacobian: the row, the column, the slot, and the slot in the transpose
    seats: Records  # of each compartment: its group and lane, and the rows of its voltage and inflow
    order: Indices  # of the tree's nodes, parents first. Those beyond the compartments are joints
    parents: Indices
    used: Floats  # by group: 1 in the lanes that hold a compartment
    constants: Floats
    links: Floats  # by node: the conductance to its parent
    gains: Floats  # by compartment: the voltage's slope for a unit of inflow


class Space(NamedTuple):
    """To work in. Its last four arrays are by node, and the others hold lanes."""

    transposed: Fixed
    time: Floats
    first: Floats  # what the model's functions write
    second: Floats
    jacobian: Floats
    factors: Floats
    levels: Floats
    flows: Floats
    pivots: Floats
    ratios: Floats


@inlined
def evaluate(cell: Cell, space: Space, function: int, group: Records, point: Floats, out: Floats) -> None:
    call(function, space.time, point, at(cell.constants, group.constant), out, space.second)


@compiled
def spread_along(cell: Cell, space: Space, state: Floats, by_gain: bool) -> None:
    """Set `levels` to the voltages, or to their adjoints times the gains, and `flows` to what the links bring."""
    levels, flows, size = space.levels, space.flows, len(cell.seats)
    for node in range(size):
        seat = cell.seats[node]
        levels[node], flows[node] = state[seat.voltage, seat.lane] * (cell.gains[node] if by_gain else 1.0), 0.0
    for joint in range(size, len(levels)):  # it holds no charge, and its neighbours are compartments
        levels[joint], flows[joint] = cell.links[joint] * levels[cell.parents[joint]], cell.links[joint]
    for node in range(1, size):
        if cell.parents[node] >= size:
            levels[cell.parents[node]] += cell.links[node] * levels[node]
            flows[cell.parents[node]] += cell.links[node]
    for joint in range(size, len(levels)):
        levels[joint] /= flows[joint]
    for node in range(1, len(levels)):
        current = cell.links[node] * (levels[cell.parents[node]] - levels[node])
        flows[node] += current
        flows[cell.parents[node]] -= current


@inlined
def set_inflows(cell: Cell, space: Space, state: Floats) -> None:
    if len(cell.order) > 1:
        spread_along(cell, space, state, False)
        for node in range(len(cell.seats)):
            state[cell.seats[node].inflow, cell.seats[node].lane] = space.flows[node]


@compiled
def find_flow(cell: Cell, space: Space, state: Floats, t: float, out: Floats) -> None:
    set_inflows(cell, space, state)
    space.time[0] = t
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        evaluate(cell, space, group.flow, group, at(state, group.row), at(out, group.row))


@compiled
def find_jacobian(cell: Cell, space: Space, state: Floats, t: float) -> None:
    space.time[0] = t
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        evaluate(cell, space, group.jacobian, group, at(state, group.row), at(space.jacobian, group.value))
        for i in range(group.value, group.value + group.entries):  # as of a root at 0, where a path only starts
            space.jacobian[i] = finite_or_zero(space.jacobian[i])


@compiled
def times_transpose(cell: Cell, space: Space, vector: Floats, out: Floats) -> None:
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        for i in range(group.size):
            out[group.row + i] = 0.0
        for i in range(group.entries):
            entry = cell.entries[group.entry + i]
            out[group.row + entry.column] += space.jacobian[group.value + i] * vector[group.row + entry.row]
    if len(cell.order) > 1:
        spread_along(cell, space, vector, True)
        for node in range(len(cell.seats)):
            out[cell.seats[node].voltage, cell.seats[node].lane] += space.flows[node]


@compiled
def factorise(cell: Cell, space: Space, shift: float) -> None:
    """Of shift - J: each compartment down to its voltage, and then the tree from its leaves (Hines, 1984)."""
    for index in range(len(cell.groups)):
        _factorise_group(cell, space, cell.groups[index], shift)
    for node in range(len(cell.order)):
        space.pivots[node] = 0.0
    for node in range(len(cell.seats)):
        group = cell.groups[cell.seats[node].group]
        space.pivots[node] = 1.0 / (
            space.factors[group.slot + group.slots - 1, cell.seats[node].lane] * cell.gains[node]
        )
    for turn in range(len(cell.order) - 1, -1, -1):
        node = cell.order[turn]
        own, link = space.pivots[node], cell.links[node]
        space.pivots[node] = inverse = 1.0 / (own + link)
        space.ratios[node] = link * inverse
        if turn:
            space.pivots[cell.parents[node]] += own * link * inverse


@inlined
def _factorise_group(cell: Cell, space: Space, group: Records, shift: float) -> None:
    """Row by row, with each pivot inverted. A poor pivot shows as an error in the step, which is then shortened."""
    factors, columns, line = at(space.factors, group.slot), at(cell.columns, group.column), space.first
    for slot in range(group.slots):
        factors[slot] = 0.0
    for i in range(group.entries):
        entry = cell.entries[group.entry + i]
        factors[entry.mirror if space.transposed else entry.slot] = -space.jacobian[group.value + i]
    for i in range(group.size):
        own = cell.lines[group.line + i]
        factors[own.diagonal] += shift
        for slot in range(own.first, own.stop):
            line[columns[slot]] = factors[slot]
        for slot in range(own.first, own.diagonal):
            earlier = cell.lines[group.line + columns[slot]]
            line[columns[slot]] = ratio = line[columns[slot]] * factors[earlier.diagonal]
            for other in range(earlier.diagonal + 1, earlier.stop):
                line[columns[other]] -= ratio * factors[other]
        for slot in range(own.first, own.stop):
            factors[slot] = line[columns[slot]]
        factors[own.diagonal] = select(cell.used[group.index] > 0.0, 1.0 / factors[own.diagonal], 0.0)


@compiled
def solve(cell: Cell, space: Space, vector: Floats) -> None:
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        factors, columns, own = at(space.factors, group.slot), at(cell.columns, group.column), at(vector, group.row)
        for i in range(group.size):
            line, rest = cell.lines[group.line + i], own[i]
            for slot in range(line.first, line.diagonal):
                rest -= factors[slot] * own[columns[slot]]
            own[i] = rest
    _solve_tree(cell, space, vector)
    for index in range(len(cell.groups)):
        group = cell.groups[index]
        factors, columns, own = at(space.factors, group.slot), at(cell.columns, group.column), at(vector, group.row)
        for i in range(group.size - 2, -1, -1):
            line, rest = cell.lines[group.line + i], own[i]
            for slot in range(line.diagonal + 1, line.stop):
                rest -= factors[slot] * own[columns[slot]]
            own[i] = rest * factors[line.diagonal]


@inlined
def _solve_tree(cell: Cell, space: Space, vector: Floats) -> None:
    """The tree's matrix is symmetric but for the gains, which scale its rows, or the columns of its transpose."""
    right, order, parents = space.levels, cell.order, cell.parents
    for node in range(len(cell.seats)):
        seat = cell.seats[node]
        right[node] = vector[seat.voltage, seat.lane] / (1.0 if space.transposed else cell.gains[node])
    for joint in range(len(cell.seats), len(order)):
        right[joint] = 0.0
    for turn in range(len(order) - 1, 0, -1):
        right[parents[order[turn]]] += space.ratios[order[turn]] * right[order[turn]]
    right[order[0]] *= space.pivots[order[0]]
    for turn in range(1, len(order)):
        node = order[turn]
        right[node] = right[node] * space.pivots[node] + space.ratios[node] * right[parents[node]]
    for node in range(len(cell.seats)):
        seat = cell.seats[node]
        vector[seat.voltage, seat.lane] = right[node] / (cell.gains[node] if space.transposed else 1.0)
