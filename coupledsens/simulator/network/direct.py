"""Gillespie's direct method, for one path of a network whose propensities change only at jumps."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...compiler.kernel import Kernel, compiled, inlined
from ...compiler.memory import aligned, scratch
from ...compiler.operations import at, call, least, load, store
from ...compiler.values import Fixed
from ...model.evaluate import Floats
from ..batch import PATROL, Batch, Fault, Stoichiometry, fail, patrol
from ..clocks import Law
from ..engine import Engine, Unsuited
from ..observer import begin_replicate, end_replicate, follow_level, follows_levels, sample_due, take_sample
from ..problem import Problem, sparse
from ..streams import Words, exponential, new_streams, pick, uniform
from .tree import FAN, Tree, choose, refresh, refresh_all, tree_of

_MOST_UNROLLED, _MOST_DENSE = 24, 4  # reactions, and species


class Network(NamedTuple):
    batch: Batch
    reactions: Fixed  # 0 where the tree is used
    changed: Fixed
    species: Fixed  # 1 where there are too many to update all at once
    changes: Floats
    stoichiometry: Stoichiometry
    rates: int
    averaged: int
    constants: Floats
    flow: Floats
    propensity: Floats
    tree: Tree
    streams: Words


class Direct(Engine):
    name, laws = "direct", (Law.ANY, Law.SPLIT)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, count = problem.system, len(problem.system.reactions)
        if problem.code.moves_between_jumps or system.derivatives or system.events or not count:
            raise Unsuited("the model is not a plain reaction network")
        if problem.paths > 1 or problem.controls.size or problem.spike_variable >= 0:
            raise Unsuited("it takes single paths, without spikes or control variates")
        self._tree = tree_of(problem, wanted=count > _MOST_UNROLLED)
        if not len(self._tree.sums) and count > 4 * _MOST_UNROLLED:
            raise Unsuited("a network this large must be mass action")
        self._unrolled = 0 if len(self._tree.sums) else 4 * math.ceil(count / 4)  # few sizes, so few compilations
        self._stoichiometry = sparse(problem.changes)
        self.iteration_cost = 0.4 + 0.03 * self._unrolled if self._unrolled else math.log(count, FAN)

    def simulate(self, batch: Batch) -> float:
        problem, tree, unrolled, stoichiometry = self.problem, self._tree, self._unrolled, self._stoichiometry
        system, program = problem.system, problem.code.program
        network = Network(
            batch=batch,
            reactions=Fixed(unrolled),
            changed=Fixed(stoichiometry.variable.shape[1]),
            species=Fixed(len(system.species) if len(system.species) <= _MOST_DENSE else 1),
            changes=problem.changes,
            stoichiometry=stoichiometry,
            rates=program.address("rates") if unrolled else 0,
            averaged=program.address_if_needed("averaged"),
            constants=problem.constants,
            flow=scratch(len(problem.averaged)),
            propensity=scratch(unrolled),
            tree=tree._replace(sums=aligned(tree.sums)),
            streams=new_streams(1),
        )
        return _simulate(network)


@Kernel
def _simulate(network: Network) -> None:
    for replicate in range(network.batch.replicates):
        row = begin_replicate(network.batch, replicate, network.streams)
        if not _path(network, row) or not end_replicate(network.batch, replicate):
            return


@inlined
def _path(network: Network, row: int) -> bool:
    batch, streams, state = network.batch, network.streams, at(network.batch.state, row)
    t, jumps, remaining = 0.0, 0, exponential(streams, 0)
    for epoch in range(len(batch.schedule.ends)):
        end = batch.schedule.ends[epoch]
        if not network.reactions:
            refresh_all(network.tree, epoch, state)
        while True:
            total = _total(network, epoch, row, t)
            if not total < math.inf:
                return _blame(network, row, t)
            later = t + remaining / total
            if len(network.flow) or sample_due(batch, row, later):
                _observe(network, row, epoch, t, later if later < end else end)
            if not later < end:
                t, remaining = end, max(remaining - (end - t) * total, 0.0)
                break
            if network.reactions:
                k = pick(at(network.propensity, 0), network.reactions, uniform(streams, 0) * total)
            else:
                k = choose(network.tree, streams)
            if not _jump(network, row, k, later):
                return False
            if not network.reactions:
                refresh(network.tree, epoch, state, k)
            t, jumps, remaining = later, jumps + 1, exponential(streams, 0)
            if jumps & (PATROL - 1) == 0:
                batch.observed.tally[row].jumps = jumps
                if not patrol(batch, row, t):
                    return False
    batch.observed.tally[row].jumps = batch.monitor.status[0].work = jumps
    return True


@inlined
def _jump(network: Network, row: int, k: int, t: float) -> bool:
    state, change = at(network.batch.state, row), network.stoichiometry
    if network.species > 1:  # a store to a fixed address never makes the processor guess
        counts = load(state, network.species) + load(at(network.changes, int(k)), network.species)
        if least(counts) >= 0.0:
            store(state, counts)
            return True
    for i in range(network.changed):
        state[change.variable[k, i]] += change.amount[k, i]
        if state[change.variable[k, i]] < 0.0:
            return fail(network.batch, Fault.NEGATIVE_COUNT, row, k, t, float(change.variable[k, i]))
    return True


@inlined
def _total(network: Network, epoch: int, row: int, t: float) -> float:
    """The total propensity; not finite if any propensity is invalid."""
    if not network.reactions:
        return network.tree.sums[-1]
    propensity = at(network.propensity, 0)
    call(network.rates, t, at(network.batch.state, row), at(network.constants, epoch), at(network.flow, 0), propensity)
    total = lowest = propensity[0]
    for k in range(1, network.reactions):
        total, lowest = total + propensity[k], min(lowest, propensity[k])
    if lowest < 0.0:
        return math.nan
    return abs(total)  # 0 * (0 - 1) is -0


@compiled
def _blame(network: Network, row: int, t: float) -> bool:
    propensity = network.propensity if network.reactions else network.tree.sums
    for k in range(len(network.stoichiometry.variable)):
        if not 0.0 <= propensity[k] < math.inf:
            return fail(network.batch, Fault.PROPENSITY, row, k, t, propensity[k])
    return fail(network.batch, Fault.JUMP_LIMIT, row, 0, t, math.inf)


@compiled
def _observe(network: Network, row: int, epoch: int, t: float, until: float) -> None:
    batch = network.batch
    while sample_due(batch, row, until):
        take_sample(batch, row)
    if network.averaged:
        values = at(network.flow, 0)
        call(network.averaged, t, at(batch.state, row), at(network.constants, epoch), values, values)
        for i in range(len(network.flow)):
            batch.observed.integrals[row, batch.schedule.phases[epoch], i] += (until - t) * values[i]
            if follows_levels(batch):
                follow_level(batch, row, i, t, until, values[i], values[i])
