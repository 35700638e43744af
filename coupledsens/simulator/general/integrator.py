"""One accepted step of the flow and of every clock's hazard, for a group of paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import compiled, inlined
from ...compiler.memory import scratch
from ...compiler.operations import at, call
from ...model.evaluate import Floats
from ..batch import Batch, Fault, Records, Stoichiometry, copy_row, fail, fill
from ..clocks import Clockwork, clockwork, find_intensities
from ..dormand_prince import NODES, STAGES, TABLEAU, local_error, quartic, value
from ..events import Events, events_of
from ..problem import Problem, sparse

_NOW = np.dtype([("t", "f8"), ("step", "f8"), ("epoch", "u4"), ("row", "u4"), ("evaluated", "i8")])
_EPSILON = float(np.finfo(float).eps)
_PATIENCE = 16  # attempts at one step, after which each at least halves it


class Group(NamedTuple):
    """Paths that advance together under one set of clocks."""

    batch: Batch
    clocks: Clockwork
    events: Events
    stoichiometry: Stoichiometry
    rates: int
    breakpoints: int
    constants: Floats
    continuous: int
    moving: int  # the paths after these are tau-leap paths, which only lend their held propensities
    holding: bool  # the piecewise-constant approximation: propensities change only at jumps
    flows: bool
    now: Records
    flow: Floats  # by stage and path: the derivatives, then the averaged expressions
    propensity: Floats
    intensity: Floats
    held: Floats
    trial: Floats  # the state at which rates are evaluated
    scale: Floats  # the largest size so far of each entry of `flow`'s integrals, for relative errors
    marks: Floats  # the breakpoints at the start of the step, and at a trial point


def group_of(problem: Problem, batch: Batch, moving: int, holding: bool = False) -> Group:
    system, code, paths = problem.system, problem.code, problem.paths
    clocks = clockwork(problem.clocks, paths, len(system.reactions))
    flows = len(system.derivatives) + len(problem.averaged)
    propensity = scratch((STAGES, paths, len(system.reactions)))
    return Group(
        batch=batch,
        clocks=clocks,
        events=events_of(problem),
        stoichiometry=sparse(problem.changes),
        rates=code.program.address("rates"),
        breakpoints=code.program.address_if_needed("breakpoints"),
        constants=problem.constants,
        continuous=len(system.derivatives),
        moving=moving,
        holding=holding,
        flows=code.moves_between_jumps,
        now=scratch(1, _NOW),
        flow=scratch((STAGES, paths, flows)),
        propensity=propensity,
        intensity=propensity if clocks.per_reaction else scratch((STAGES, 1, len(clocks.remaining))),
        held=scratch((paths, len(system.reactions))),
        trial=scratch((paths, len(system.variables))),
        scale=scratch((paths, flows)),
        marks=scratch((2, paths, len(code.breakpoints))),
    )


@compiled
def reset(group: Group, row: int) -> None:
    now = group.now[0]
    now.t, now.step, now.row = 0.0, 1e-3 * group.batch.schedule.ends[-1], row
    for path in range(group.moving):
        fill(group.held[path], math.nan)
        for i in range(group.scale.shape[1]):
            size = abs(group.batch.state[row + path, i]) if i < group.continuous else 0.0
            group.scale[path, i] = size if size > 0.0 else 1e-6


@inlined
def _evaluate(group: Group, stage: int, t: float) -> None:
    for path in range(group.moving):
        constants, propensity = (at(group.constants, group.now[0].epoch, path), at(group.propensity, stage, path))
        call(group.rates, t, at(group.trial, path), constants, at(group.flow, stage, path), propensity)
    for path in range(0 if group.holding else group.moving, len(group.held)):
        for k in range(group.held.shape[1]):
            if math.isnan(group.held[path, k]):  # released by a jump
                group.held[path, k] = group.propensity[stage, path, k]
            group.propensity[stage, path, k] = group.held[path, k]
    if not group.clocks.per_reaction:
        find_intensities(group.clocks, group.propensity, stage, group.intensity)


@compiled
def evaluate_now(group: Group) -> bool:
    """Fill the first stage from the present state."""
    now = group.now[0]
    for path in range(group.moving):
        for i in range(group.trial.shape[1]):
            group.trial[path, i] = group.batch.state[now.row + path, i]
    _evaluate(group, 0, now.t)
    _read_breakpoints(group, 0, now.t)
    now.evaluated = True
    return _propensities_valid(group, 0, True)


@inlined
def _propensities_valid(group: Group, stage: int, report: bool) -> bool:
    now, rounding = group.now[0], -1e-9 / group.batch.schedule.ends[-1]
    for path in range(group.moving):
        for k in range(group.propensity.shape[2]):
            rate = group.propensity[stage, path, k]
            if not rounding <= rate < math.inf:
                return report and fail(group.batch, Fault.PROPENSITY, now.row + path, k, now.t, rate)
    return True


@inlined
def _read_breakpoints(group: Group, slot: int, t: float) -> None:
    if group.breakpoints:
        for path in range(group.moving):
            marks = at(group.marks, slot, path)
            call(
                group.breakpoints, t, at(group.trial, path), at(group.constants, group.now[0].epoch, path), marks, marks
            )


@inlined
def _passed_breakpoint(group: Group, t: float) -> bool:
    _read_breakpoints(group, 1, t)
    passed = False
    for path in range(group.moving):
        for i in range(group.marks.shape[2]):
            passed |= abs(group.marks[1, path, i] - group.marks[0, path, i]) >= 1.0
    return passed


@compiled
def _time_before_breakpoint(group: Group, h: float, resolution: float) -> float:
    now, low, high = group.now[0], 0.0, h
    while high - low > resolution:
        middle = 0.5 * (low + high)
        for path in range(group.moving):
            for i in range(group.continuous):
                change = value(quartic(group.flow, path, i, h), middle / h)
                group.trial[path, i] = group.batch.state[now.row + path, i] + change
        if _passed_breakpoint(group, now.t + middle):
            high = middle
        else:
            low = middle
    return low


@inlined
def _attempt(group: Group, h: float) -> None:
    now = group.now[0]
    for stage in range(1, STAGES):
        for path in range(group.moving):
            for i in range(group.continuous):
                slope = 0.0
                for earlier in range(STAGES - 1):  # a fixed length unrolls; later stages have weight 0
                    slope += TABLEAU[stage, earlier] * group.flow[earlier, path, i]
                group.trial[path, i] = group.batch.state[now.row + path, i] + h * slope
        _evaluate(group, stage, now.t + NODES[stage] * h)


@inlined
def _error(group: Group, h: float) -> tuple[float, int, int]:
    """The largest error as a multiple of the tolerance, with the path and the entry of `flow` that is worst."""
    worst, worst_path, worst_entry = 0.0, 0, 0
    for path in range(group.moving):
        for i in range(group.flow.shape[2]):
            if i < group.continuous:
                size = max(group.scale[path, i], abs(group.trial[path, i]))
            else:
                size = max(group.scale[path, i], abs(group.flow[STAGES - 1, path, i]))
                size *= max(h, 1e-4 * group.batch.schedule.ends[-1])
            error = local_error(group.flow, path, i, h) / size
            if not error <= worst and worst < math.inf:
                worst, worst_path, worst_entry = error if error < math.inf else math.inf, path, i
    for clock in range(group.intensity.shape[2]):  # a hazard is measured in mean waiting times
        error = local_error(group.intensity, 0, clock, h) / max(1.0, h * group.intensity[0, 0, clock])
        worst = max(worst, error if error < math.inf else 1e300)
    return worst / group.batch.tolerance, worst_path, worst_entry


@compiled
def copy_stage(group: Group, source: int, target: int) -> None:
    for slopes in (group.flow, group.propensity, group.intensity):
        for path in range(slopes.shape[1]):
            copy_row(slopes[source, path], slopes[target, path])


@inlined
def take_step(group: Group, longest: float) -> float:
    """Fill the stages of a step that meets the tolerance, and return its length; 0 after a fault.

    The length never depends on where the clocks' next points lie, which the control martingales need.
    """
    batch, now = group.batch, group.now[0]
    total = 0.0
    for clock in range(group.intensity.shape[2]):
        total += abs(group.intensity[0, 0, clock])
    shortest = 16.0 * _EPSILON * max(now.t, 1e-6 * batch.schedule.ends[-1])
    h = min(now.step, longest, max(6.0 / total, shortest))  # a jump would almost surely cut a longer one
    resolution = max(max(1e-4 * batch.tolerance, 16.0 * _EPSILON) * h, shortest)
    attempts = 0
    while True:
        for stage in range(1, STAGES if attempts else 0):  # a failed attempt may have left NaNs
            copy_stage(group, 0, stage)
        attempts += 1
        _attempt(group, h)
        if _passed_breakpoint(group, now.t + h):
            before = _time_before_breakpoint(group, h, 0.5 * resolution)
            # The search barely shortens a step whose interpolant has overflowed.
            h = before if attempts < _PATIENCE else min(before, 0.5 * h)
            if h > resolution:
                continue
            for stage in range(1, STAGES):  # cross it by a tiny Euler step, which ignores the far side
                copy_stage(group, 0, stage)
            now.evaluated = False
            return min(2.0 * resolution, longest)
        error, path, entry = _error(group, h)
        valid = _propensities_valid(group, STAGES - 1, h <= shortest and error < math.inf)
        factor = 0.85 / math.sqrt(math.sqrt(error + 1e-30)) if valid else 0.2
        if valid and error <= 1.0:
            now.step = min(5.0 * now.step, max(factor * h, now.step if factor > 1.0 else 0.0), batch.schedule.ends[-1])
            return h
        if h <= shortest:
            if not batch.monitor.status[0].fault and entry < group.continuous:
                fail(batch, Fault.FLOW, now.row + path, entry, now.t, batch.state[now.row + path, entry])
            elif not batch.monitor.status[0].fault:
                fail(batch, Fault.AVERAGE, now.row + path, entry - group.continuous, now.t, 0.0)
            return 0.0
        h = now.step = h * max(factor, 0.2)
