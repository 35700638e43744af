"""Thinning for any flow, as in a cell with calcium: one path, or several under the split coupling.

A propensity is a function of counts times a gating, a function of what flows. Interval arithmetic bounds each gating
over a box, and candidates come at the rates of those bounds. Only the flow is integrated, and a step of it lasts
until a jump changes it, which most jumps do not. Where no bound is found, the general engine takes a stretch.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import Lanes, at, call, total
from coupledsens.compiler.kernel import Kernel, compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.compiler.program import Program
from coupledsens.model.algebra import factors
from coupledsens.model.breakpoints import breakpoints, margins
from coupledsens.model.calculus import derivative_along
from coupledsens.model.evaluate import Floats, Ints
from coupledsens.model.expression import ONE, Expr, product
from coupledsens.model.intervals import bounds, ends_of
from coupledsens.model.system import System

from ...batch import Batch, Records, apply_jump, carry_on, fill
from ...clocks import Law
from ...engine import Unsuited
from ...observer import end_replicate, sample_due
from ...problem import Code, Problem
from ...streams import Words, exponential, uniform
from ..dormand_prince import quartic, steepest, value
from ..network.tree import Tree, choose, graph_of, propensity, refresh, refresh_all, tree_of, with_room
from ..squeeze import is_accepted
from .engine import General, advance, move, observe, reuse_last_stage, start, take_samples
from .group import Group, evaluate_now, group_of
from .integrator import take_step

_LOOSE = 0.02  # the share of candidates that the bounds leave undecided, above which the box shrinks
_PACE = np.dtype([("horizon", "f8"), ("detour", "f8"), ("stale", "i8")])  # a detour is by the general engine


class Thinner(NamedTuple):
    whole: Group  # with hazards
    drift: Group  # the same paths, with only their flow
    tree: Tree  # of the candidates' rates
    streams: Words
    gating_of: Ints  # by reaction, like the next
    steers: Ints  # whether the flow or an average reads what it changes
    boxed: Ints  # the variables that gatings read; -1 for time
    gatings: int
    bounds: int
    bound_constants: Floats
    box: Floats  # by path, variable and side
    radius: Floats  # by path and variable
    floor: Floats  # by path and gating, like the next two
    ceiling: Floats
    exact: Floats
    pace: Records

    @inlined
    def renew_leaf(self, k: int) -> bool:
        now, tree, highest, valid = self.drift.now[0], self.tree, 0.0, True
        for path in range(tree.paths):
            tree.rates[path, k] = propensity(tree, now.epoch, path, at(self.drift.batch.state, now.row + path), k)
            rate = tree.rates[path, k] * self.ceiling[path, self.gating_of[k]]
            highest, valid = max(highest, rate), valid & (rate >= 0.0) & (rate < math.inf)
        tree.nodes[k] = highest
        return valid

    @inlined
    def combine(self, children: Lanes) -> float:
        return total(children)


class _Parts:
    def __init__(self, system: System, averaged: tuple[Expr, ...], code: Code) -> None:
        split = [_split(reaction.propensity, system, code) for reaction in system.reactions]
        self.gatings = list(dict.fromkeys(gating for _, gating in split))
        self.gating_of = np.array([self.gatings.index(gating) for _, gating in split])
        self.graph = graph_of(system, tuple(counted for counted, _ in split), code.steady)
        flows = [*system.derivatives.values(), *averaged]
        steering = {label for formula in flows for label in formula.names}
        self.steers = np.array([bool(reaction.change.keys() & steering) for reaction in system.reactions], np.int64)
        sharp, smooth = breakpoints(flows, code.moves)
        self.marks, self.margins = sharp + smooth, margins(flows, code.moves)
        approaches = [derivative_along(margin, {"t": ONE, **system.derivatives}) for margin in self.margins]
        functions = {"flow": (flows, []), "breakpoints": (self.marks, self.margins + approaches)}
        self.program = Program(system.variables, len(system.derivatives), functions | {"gatings": (self.gatings, [])})
        read = {label for gating in self.gatings for label in gating.names}
        boxed = [label for label in ("t", *system.derivatives) if label in read]
        self.boxed = np.array([system.variables.index(label) if label != "t" else -1 for label in boxed], np.int64)
        lows, highs = zip(*bounds(tuple(self.gatings), frozenset(boxed)), strict=True)
        self.bounding = Program([end for label in boxed for end in ends_of(label)], 0, {"bounds": (lows, highs)})


def _split(rate: Expr, system: System, code: Code) -> tuple[Expr, Expr]:
    """The part that changes only at jumps and between epochs, and the gating."""
    sides, counts = factors(rate), set(system.species)
    moving = [[f for f in side if code.moves(f) or f.names & system.derivatives.keys()] for side in sides]
    if any(factor.names & counts for side in moving for factor in side):
        raise Unsuited("a propensity is not a function of counts times one of what flows")
    above, below = ([factor for factor in side if factor not in own] for side, own in zip(sides, moving, strict=True))
    return product(above) / product(below), product(moving[0]) / product(moving[1])


_parts = functools.lru_cache(maxsize=16)(_Parts)


class Boxed(General):
    name, laws = "boxed", (Law.ANY, Law.SPLIT)
    takes_inputs = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, code = problem.system, problem.code
        if not system.reactions or not code.moves_between_jumps or system.events:
            raise Unsuited("the model is not a flow with jumps and no events")
        if problem.controls.size or problem.spike_variable >= len(system.derivatives):
            raise Unsuited("it has no control variates, and finds no spikes of a count")
        self._parts = _parts(system, problem.averaged, code)
        self._tree = tree_of(problem, self._parts.graph)
        self.iteration_cost = problem.paths * (2.0 + self._parts.steers.mean() * (4 + 2 * len(system.derivatives)))

    def simulate(self, batch: Batch) -> float:
        problem, parts, paths = self.problem, self._parts, batch.paths
        whole, times = group_of(problem, batch, paths), (problem.parameter_sets, problem.middles)
        nothing = scratch((*whole.propensity.shape[:2], 0))
        drift = whole._replace(
            clocks=whole.clocks._replace(per_reaction=True),
            rates=parts.program.address("flow"),
            breakpoints=parts.program.address_if_needed("breakpoints"),
            constants=parts.program.constants(*times),
            propensity=nothing,
            intensity=nothing,
            marks=scratch((2, paths, len(parts.marks))),
            margins=scratch((2, paths, 2 * len(parts.margins))),
        )
        thinner = Thinner(
            whole=whole,
            drift=drift,
            tree=with_room(self._tree),
            streams=whole.clocks.streams,
            gating_of=parts.gating_of,
            steers=parts.steers,
            boxed=parts.boxed,
            gatings=parts.program.address("gatings"),
            bounds=parts.bounding.address("bounds"),
            bound_constants=parts.bounding.constants(*times),
            box=scratch((paths, len(parts.boxed), 2)),
            radius=scratch((paths, len(parts.boxed))),
            floor=scratch((paths, len(parts.gatings))),
            ceiling=scratch((paths, len(parts.gatings))),
            exact=scratch((paths, len(parts.gatings))),
            pace=scratch(1, _PACE),
        )
        return _simulate(thinner)


@Kernel
def _simulate(thinner: Thinner) -> None:
    batch, now, pace = thinner.drift.batch, thinner.drift.now[0], thinner.pace[0]
    for replicate in range(batch.replicates):
        start(thinner.whole, replicate)
        pace.horizon, pace.detour = now.step, 0.0
        for path in range(batch.paths):
            fill(thinner.radius[path], 0.0)
        for epoch in range(len(batch.schedule.ends)):
            now.epoch, now.evaluated, pace.stale = epoch, False, 1
            while now.t < batch.schedule.ends[epoch]:
                if not _stretch(thinner, batch.schedule.ends[epoch]):
                    return
        if not end_replicate(batch, replicate):
            return


@inlined
def _stretch(thinner: Thinner, until: float) -> bool:
    drift, now, pace = thinner.drift, thinner.drift.now[0], thinner.pace[0]
    if not carry_on(drift.batch, now.row, now.t) or not (now.evaluated or evaluate_now(drift)):
        return False
    h = take_step(drift, min(until - now.t, pace.horizon))
    if h == 0.0:
        return False
    end = until if h >= until - now.t else now.t + h
    undecided = _bound_rates(thinner, h) if _leaves_box(thinner, h) else 0.0
    if 200.0 < undecided < math.inf:  # try again, with a shorter step
        now.evaluated, pace.stale = False, 1
        return True
    if undecided == math.inf:
        pace.detour = min(max(2.0 * pace.detour, h), until)
        valid = advance(thinner.whole, now.epoch, min(until, now.t + pace.detour))
        now.evaluated, pace.stale = False, 1
        return valid
    pace.detour *= 0.999
    fraction = _run_candidates(thinner, h)
    for path in range(thinner.tree.paths):
        observe(drift, path, h, fraction)
        move(drift, path, h, fraction)
    if fraction < 1.0:
        now.t, now.evaluated = min(now.t + h * fraction, end), False
        pace.horizon += 0.1 * (3.0 * h * fraction - pace.horizon)
    else:
        now.t, pace.horizon = end, max(pace.horizon, 1.3 * h)
        if now.evaluated:
            reuse_last_stage(drift)
    return not drift.batch.monitor.status[0].fault


@inlined
def _span(thinner: Thinner, path: int, variable: int, h: float) -> tuple[float, float]:
    """Where the variable is, and how far from there it may go in the step."""
    now = thinner.drift.now[0]
    if variable < 0:
        return now.t, h
    return thinner.drift.batch.state[now.row + path, variable], steepest(quartic(thinner.drift.flow, path, variable, h))


@inlined
def _leaves_box(thinner: Thinner, h: float) -> bool:
    leaves = thinner.pace[0].stale != 0
    for path in range(thinner.tree.paths):
        for i in range(len(thinner.boxed)):
            centre, reach = _span(thinner, path, thinner.boxed[i], h)
            if centre - reach < thinner.box[path, i, 0] or centre + reach > thinner.box[path, i, 1]:
                leaves = True
                thinner.radius[path, i] = max(1.5 * thinner.radius[path, i], reach) * (not thinner.pace[0].stale)
    return leaves


@compiled
def _bound_rates(thinner: Thinner, h: float) -> float:
    """Lay a new box around the step. Returns how many candidates its bounds leave undecided; infinity with none."""
    now, pace, tree, valid, surely = thinner.drift.now[0], thinner.pace[0], thinner.tree, True, 0.0
    for path in range(tree.paths):
        for i in range(len(thinner.boxed)):
            centre, reach = _span(thinner, path, thinner.boxed[i], h)
            reach = max(reach, thinner.radius[path, i])
            thinner.box[path, i, 0], thinner.box[path, i, 1] = (
                centre - reach * (thinner.boxed[i] >= 0),
                centre + reach,
            )
        box, constants = at(thinner.box, path), at(thinner.bound_constants, now.epoch, path)
        call(thinner.bounds, now.t, box, constants, at(thinner.floor, path), at(thinner.ceiling, path))
    valid = refresh_all(thinner)
    for k in range(len(thinner.gating_of)):
        highest = 0.0
        for path in range(tree.paths):
            valid &= thinner.floor[path, thinner.gating_of[k]] >= 0.0
            highest = max(highest, tree.rates[path, k] * thinner.floor[path, thinner.gating_of[k]])
        surely += highest
    undecided = tree.nodes[-1] - surely
    if not valid or undecided > _LOOSE * tree.nodes[-1]:
        for path in range(tree.paths):
            for i in range(len(thinner.boxed)):
                thinner.radius[path, i] *= 0.5
    if not valid or undecided * h > 4.0:
        pace.horizon = 0.5 * h
    pace.stale = 0
    return undecided * h if valid else math.inf


@inlined
def _run_candidates(thinner: Thinner, h: float) -> float:
    """Up to the first jump that steers the flow. Returns the fraction of the step that has passed."""
    drift, tree, now, fraction = thinner.drift, thinner.tree, thinner.drift.now[0], 0.0
    batch, change, marks = drift.batch, drift.stoichiometry, len(thinner.streams) - 1
    while True:
        fraction += exponential(thinner.streams, marks) / (h * tree.nodes[-1])
        if not fraction < 1.0:
            return 1.0
        k, fired = choose(tree, thinner.streams, marks), False
        height, gating = uniform(thinner.streams, marks) * tree.nodes[k], thinner.gating_of[k]
        for path in range(tree.paths):
            limits = thinner.floor[path, gating], thinner.ceiling[path, gating]
            if is_accepted(height, tree.rates[path, k], limits, _gating, (thinner, path, gating, h, fraction)):
                if sample_due(batch, now.row + path, now.t + h * fraction):
                    take_samples(drift, path, h, fraction)
                fired = True
                if not apply_jump(batch, change, change.variable.shape[1], now.row + path, k, now.t + h * fraction):
                    return fraction
        if fired and not refresh(thinner, k):
            thinner.pace[0].stale = 1  # the general engine will name the invalid rate
            return fraction
        if (fired and thinner.steers[k]) or not carry_on(batch, now.row, now.t + h * fraction):
            return fraction


@compiled
def _gating(place: tuple[Thinner, int, int, float, float]) -> float:
    thinner, path, gating, h, fraction = place
    drift, now, exact = thinner.drift, thinner.drift.now[0], at(thinner.exact, path)
    for i in range(drift.continuous):
        drift.trial[path, i] = drift.batch.state[now.row + path, i] + value(quartic(drift.flow, path, i, h), fraction)
    call(
        thinner.gatings,
        now.t + h * fraction,
        at(drift.trial, path),
        at(drift.constants, now.epoch, path),
        exact,
        exact,
    )
    return exact[gating]
