"""Networks of any size whose propensities change only at jumps, under any of the built-in couplings."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from coupledsens.compiler.intrinsics import at, call
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.compiler.values import Fixed
from coupledsens.model.evaluate import Floats

from ...batch import Batch, Fault, Records, Stoichiometry, apply_jump, fail
from ...clocks import Law
from ...controls import enter_zone
from ...engine import Engine, Unsuited
from ...observer import follow_level, follows_levels, sample_due, take_sample
from ...problem import Problem
from ...streams import Words, new_streams
from ..driver import drive, new_cursor
from .clocks import FewReactions, OneClock, OwnClocks
from .tree import FAN, graph_of, tree_of, with_room

_FEW = 12  # reactions


class Network(NamedTuple):
    """A `Paths`."""

    batch: Batch
    cursor: Records
    streams: Words
    paths: Fixed
    controlled: Fixed
    changed: Fixed
    stoichiometry: Stoichiometry
    averaged: int
    constants: Floats
    values: Floats
    clocks: Any  # one of those in `clocks.py`

    @inlined
    def begin(self) -> None:
        self.clocks.wind()

    @compiled
    def renew(self) -> bool:
        cursor = self.cursor[0]
        valid = self.clocks.renew()
        for path in range(self.paths * self.controlled):  # zones begin with epochs
            enter_zone(self.batch, cursor.row + path, path, cursor.t)
        return valid or _blame(self)

    @inlined
    def step(self) -> bool:
        batch, cursor, clocks = self.batch, self.cursor[0], self.clocks
        t, later = cursor.t, min(cursor.end, clocks.next_tick())
        if len(self.values) or sample_due(batch, cursor.row, later):
            _observe(self, later)
        cursor.t = later
        k, height = clocks.run(later - t, later < cursor.end)
        if k < 0:
            return True
        for path in range(self.paths):
            if height < clocks.rate(path, k):
                if not apply_jump(batch, self.stoichiometry, self.changed, cursor.row + path, k, later):
                    return False
                if self.controlled:
                    batch.martingales.pending[path, k] += 1.0
        return clocks.after(k) or _blame(self)


class Direct(Engine):
    name, laws = "direct", tuple(Law)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, count = problem.system, len(problem.system.reactions)
        if problem.code.moves_between_jumps or system.derivatives or system.events or not count:
            raise Unsuited("the model is not a plain reaction network")
        if problem.spike_variable >= 0:
            raise Unsuited("it finds no spikes")
        self._own_clocks = problem.clocks._law is Law.REACTION_CLOCKS
        rates = tuple(reaction.propensity for reaction in system.reactions)
        self._tree, each = tree_of(problem, graph_of(system, rates, problem.code.steady)), math.log(count + FAN, FAN)
        self.iteration_cost = each * (
            0.5 + 0.5 * problem.paths + 0.4 * self._own_clocks + 0.2 * bool(problem.controls.size)
        )

    def simulate(self, batch: Batch) -> float:
        return drive(self._paths(batch, new_cursor()))

    def _clocks(self, batch: Batch, cursor: Records, streams: Words) -> Any:
        count, shared = len(self._tree.laws), (batch, cursor, streams, Fixed(self.problem.controls.size > 0))
        if self._own_clocks:
            return OwnClocks(*shared, with_room(self._tree, math.inf), scratch(count), scratch(count))
        if count <= _FEW and batch.paths == 1 and not self.problem.controls.size:
            model = Fixed(count), self.problem.code.program.address("rates"), self.problem.constants
            return FewReactions(*shared[:3], *model, *map(scratch, (len(self.problem.averaged), count, count, 1)))
        return OneClock(*shared, with_room(self._tree), scratch(1), scratch(count))

    def _paths(self, batch: Batch, cursor: Records) -> Network:
        problem = self.problem
        streams = new_streams(len(problem.system.reactions) if self._own_clocks else 2)
        return Network(
            batch=batch,
            cursor=cursor,
            streams=streams,
            paths=Fixed(batch.paths),
            controlled=Fixed(problem.controls.size > 0),
            changed=Fixed(problem.stoichiometry.variable.shape[1]),
            stoichiometry=problem.stoichiometry,
            averaged=problem.code.program.address_if_needed("averaged"),
            constants=problem.constants,
            values=scratch(len(problem.averaged)),
            clocks=self._clocks(batch, cursor, streams),
        )


@compiled
def _blame(network: Network) -> bool:
    cursor = network.cursor[0]
    for path in range(network.paths):
        for k in range(len(network.stoichiometry.variable)):
            rate = network.clocks.rate(path, k)
            if not 0.0 <= rate < math.inf:
                return fail(network.batch, Fault.PROPENSITY, cursor.row + path, k, cursor.t, rate)
    return fail(network.batch, Fault.JUMP_LIMIT, cursor.row, 0, cursor.t, math.inf)


@compiled
def _observe(network: Network, until: float) -> None:
    batch, cursor, values = network.batch, network.cursor[0], at(network.values, 0)
    for path in range(network.paths):
        row = cursor.row + path
        while sample_due(batch, row, until):
            take_sample(batch, row)
        if network.averaged:
            constants = at(network.constants, cursor.epoch, path)
            call(network.averaged, cursor.t, at(batch.state, row), constants, values, values)
        for i in range(len(network.values)):
            batch.observed.integrals[row, batch.schedule.phases[cursor.epoch], i] += (until - cursor.t) * values[i]
            if follows_levels(batch):
                follow_level(batch, row, i, cursor.t, until, values[i], values[i])
