"""Gillespie's direct method, for one path of a network whose propensities change only at jumps."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...compiler.jit import Kernel, compiled, inlined
from ...compiler.lanes import least, load, store
from ...compiler.memory import aligned, scratch
from ...compiler.pointers import at, by_reference, call
from ...model.evaluate import Floats
from ..observer import begin_replicate, end_replicate, sample_due, take_sample
from ..problem import Engine, Problem, sparse
from ..run import PATROL, Fault, Run, Stoichiometry, fail, patrol, unsigned
from ..streams import Words, exponential, new_streams, uniform
from .shape import Size, pick, size
from .tree import FAN, Tree, choose, refresh, refresh_all, tree_of

_MOST_UNROLLED, _MOST_DENSE = 24, 4  # reactions, and species


class Network(NamedTuple):
    run: Run
    reactions: Size  # empty where the tree is used
    changed: Size
    species: Size  # of length 1 where there are too many to update all at once
    changes: Floats
    stoichiometry: Stoichiometry
    rates: int
    averaged: int
    constants: Floats
    flow: Floats
    propensity: Floats
    tree: Tree
    streams: Words


def prepare(problem: Problem) -> Engine | None:
    system, program = problem.system, problem.code.program
    if problem.code.moves_between_jumps or system.derivatives or system.events or not system.reactions:
        return None
    if problem.paths > 1 or problem.basis.size or problem.spike_variable >= 0:
        return None
    count = len(system.reactions)
    tree = tree_of(problem, wanted=count > _MOST_UNROLLED)
    if not len(tree.sums) and count > 4 * _MOST_UNROLLED:
        return None
    unrolled = 0 if len(tree.sums) else 4 * math.ceil(count / 4)  # few sizes, so few compilations
    stoichiometry = sparse(problem.changes)

    def simulate(run: Run) -> float:
        network = Network(
            run=run,
            reactions=size(unrolled),
            changed=size(stoichiometry.variable.shape[1]),
            species=size(len(system.species) if len(system.species) <= _MOST_DENSE else 1),
            changes=problem.changes,
            stoichiometry=stoichiometry,
            rates=program.address("rates") if unrolled else 0,
            averaged=program.address("averaged"),
            constants=problem.constants,
            flow=scratch(len(problem.averaged)),
            propensity=scratch(unrolled),
            tree=tree._replace(sums=aligned(tree.sums)),
            streams=new_streams(1),
        )
        return _simulate(network)

    return Engine("direct", simulate, 0.4 + 0.03 * unrolled if unrolled else math.log(count, FAN))


@Kernel
def _simulate(bundle: Network) -> None:
    network = by_reference(bundle)
    for replicate in range(network.run.replicates):
        row = begin_replicate(network.run, replicate, network.streams)
        if not _path(network, row) or not end_replicate(network.run, replicate):
            return


@inlined
def _path(network: Network, row: int) -> bool:
    run, streams, state = network.run, network.streams, at(network.run.state, row)
    t, jumps, remaining = 0.0, 0, exponential(streams, 0)
    for epoch in range(len(run.ends)):
        end = run.ends[epoch]
        if not len(network.reactions):
            refresh_all(network.tree, epoch, state)
        while True:
            total = _total(network, epoch, row, t)
            if not total < math.inf:
                return _blame(network, row, t)
            later = t + remaining / total
            if len(network.flow) or sample_due(run, row, later):
                _observe(network, row, epoch, t, later if later < end else end)
            if not later < end:
                t, remaining = end, max(remaining - (end - t) * total, 0.0)
                break
            if len(network.reactions):
                k = pick(at(network.propensity, 0), network.reactions, uniform(streams, 0) * total)
            else:
                k = choose(network.tree, streams)
            if not _jump(network, row, k, later):
                return False
            if not len(network.reactions):
                refresh(network.tree, epoch, state, k)
            t, jumps, remaining = later, jumps + 1, exponential(streams, 0)
            if jumps & (PATROL - 1) == 0:
                run.tally[row].jumps = jumps
                if not patrol(run, row, t):
                    return False
    run.tally[row].jumps = run.status[0].work = jumps
    return True


@inlined
def _jump(network: Network, row: int, k: int, t: float) -> bool:
    state, change = at(network.run.state, row), network.stoichiometry
    if len(network.species) > 1:  # a store to a fixed address never makes the processor guess
        counts = load(state, network.species) + load(at(network.changes, unsigned(k)), network.species)
        if least(counts) >= 0.0:
            store(state, counts)
            return True
    for i in range(len(network.changed)):
        state[change.variable[k, i]] += change.amount[k, i]
        if state[change.variable[k, i]] < 0.0:
            return fail(network.run, Fault.NEGATIVE_COUNT, row, k, t, float(change.variable[k, i]))
    return True


@inlined
def _total(network: Network, epoch: int, row: int, t: float) -> float:
    """The total propensity; not finite if any propensity is invalid."""
    if not len(network.reactions):
        return network.tree.sums[-1]
    propensity = at(network.propensity, 0)
    call(network.rates, t, at(network.run.state, row), at(network.constants, epoch), at(network.flow, 0), propensity)
    total = lowest = propensity[0]
    for k in range(1, len(network.reactions)):
        total, lowest = total + propensity[k], min(lowest, propensity[k])
    if lowest < 0.0:
        return math.nan
    return abs(total)  # 0 * (0 - 1) is -0


@compiled
def _blame(network: Network, row: int, t: float) -> bool:
    propensity = network.propensity if len(network.reactions) else network.tree.sums
    for k in range(len(network.stoichiometry.variable)):
        if not 0.0 <= propensity[k] < math.inf:
            return fail(network.run, Fault.PROPENSITY, row, k, t, propensity[k])
    return fail(network.run, Fault.JUMP_LIMIT, row, 0, t, math.inf)


@compiled
def _observe(network: Network, row: int, epoch: int, t: float, until: float) -> None:
    run = network.run
    while sample_due(run, row, until):
        take_sample(run, row)
    if network.averaged:
        values = at(network.flow, 0)
        call(network.averaged, t, at(run.state, row), at(network.constants, epoch), values, values)
        for i in range(len(network.flow)):
            run.integrals[row, run.phases[epoch], i] += (until - t) * values[i]
