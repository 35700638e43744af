"""A block of paths that step side by side, one in each lane."""

from __future__ import annotations

from typing import NamedTuple

from ...compiler.intrinsics import Lanes, any_lane, at, call, first_lane, select
from ...compiler.kernel import compiled, inlined
from ...compiler.values import Fixed
from ...model.evaluate import Floats, Ints
from ..batch import Batch, Fault, fail
from ..events import Events
from ..inputs.drive import Drive
from .layout import Layout, Tree
from .noise import Noise


class Block(NamedTuple):
    """Arrays that are not in a named tuple of their own hold lanes."""

    batch: Batch
    layout: Layout
    noise: Noise
    events: Events
    nodes: Nodes
    drive: Drive
    due: Floats  # the time of each lane's next kick
    owed: Floats  # to each variable, of the kicks within this stretch
    lanes: Fixed
    used: Floats  # 1 in the lanes that hold a path; the others repeat the last
    first_row: Ints  # of the batch; not in lanes
    state: Floats
    constants: Floats
    time: Floats
    first: Floats  # what the model's functions write
    second: Floats
    gathered: Floats
    counts: Floats  # one compartment's channels while they move; in single precision if that holds them
    chances: Floats  # of leaving and of returning within a step, by turns; in the same precision


class Nodes(NamedTuple):
    """The tree's linear system."""

    tree: Tree
    conductance: Floats
    diagonal: Floats
    ratio: Floats
    right: Floats
    capacity: Floats
    source: Floats


@inlined
def paths_in(block: Block) -> int:
    return min(block.lanes, len(block.batch.state) - block.first_row[0])


@inlined
def evaluate_in(block: Block, function: int, row: int, constant: int) -> None:
    call(function, block.time, at(block.state, row), at(block.constants, constant), block.first, block.second)


@inlined
def relaxed(rate: Lanes, h: Lanes) -> Lanes:
    """(1 - exp(-rate h)) / rate, to third order. Like that, it tends to 1 / rate for a long step."""
    z = rate * h
    series = _series(abs(z))
    return h * series / (1.0 + max(z, 0.0) * series)


@inlined
def relaxed_by_decay(rate: Lanes, h: Lanes) -> Lanes:
    """The same for a rate that is not negative."""
    series = h * _series(rate * h)
    return series / (1.0 + rate * series)


@inlined
def _series(z: Lanes) -> Lanes:
    bounded = min(z, 1e6)  # or single precision would overflow
    return 1.0 + bounded * (0.5 + bounded * (1 / 6))


@inlined
def finite_or_zero(x: Lanes) -> Lanes:
    return select(abs(x) < 1e90, x, 0.0)


@compiled
def fail_in(block: Block, fault: Fault, lanes: Lanes, compartment: int, index: int, values: Lanes) -> bool:
    """Blame the first of those lanes. True if none of them holds a path."""
    if not any_lane(lanes & (block.used[0] > 0.0)):
        return True
    lane = first_lane(lanes)
    block.batch.monitor.status[0].compartment = compartment
    return fail(block.batch, fault, block.first_row[0] + lane, index, block.time[0][lane], values[lane])


@compiled
def is_stable(block: Block) -> bool:
    for i in range(len(block.layout.compartments)):
        compartment = block.layout.compartments[i]
        for column in range(block.layout.kinds[compartment.kind].variables):
            values = block.state[compartment.row + column]
            if not fail_in(block, Fault.UNSTABLE, (abs(values) > 1e150) | (values != values), i, column, values):
                return False
    return True
