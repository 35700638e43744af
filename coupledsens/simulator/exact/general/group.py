"""Paths that advance together under one set of clocks, and the rates at their trial states."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import at, call
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.model.evaluate import Floats, Ints

from ...batch import Batch, Fault, Records, Stoichiometry, fail, fill
from ...clocks import Clockwork, clockwork, find_intensities
from ...events import Events, events_of
from ...problem import Problem
from ..dormand_prince import STAGES

_NOW = np.dtype(
    [(field, "f8") for field in ("t", "step", "brief", "chatter", "break_even")]
    + [(field, "u4") for field in ("epoch", "row", "evaluated", "explicit_steps")]
)


class Workspace(NamedTuple):
    """Of the implicit method."""

    jacobian: Floats  # by column; the last is the derivative in time
    slope: Floats  # at the start of the step
    factors: Floats
    pivots: Ints
    increments: Floats  # by stage


def workspace(size: int) -> Workspace:
    return Workspace(
        scratch((size + 1, size)), scratch(size), scratch((size, size)), scratch(size, np.int64), scratch((6, size))
    )


class Group(NamedTuple):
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
    spare: Floats
    scale: Floats  # the largest size so far of each entry of `flow`'s integrals, for relative errors
    least_scale: Floats
    marks: Floats  # the breakpoints at the start of the step, and at a trial point
    margins: Floats  # likewise; their slopes follow them
    stiff: Any  # a `Workspace` for a path with no jumps, or None


def group_of(problem: Problem, batch: Batch, moving: int, holding: bool = False) -> Group:
    system, code, paths = problem.system, problem.code, problem.paths
    clocks = clockwork(problem.clocks, paths, len(system.reactions))
    flows = len(system.derivatives) + len(problem.averaged)
    propensity = scratch((STAGES, paths, len(system.reactions)))
    return Group(
        batch=batch,
        clocks=clocks,
        events=events_of(problem, paths),
        stoichiometry=problem.stoichiometry,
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
        spare=scratch((paths, len(system.variables))),
        scale=scratch((paths, flows)),
        marks=scratch((2, paths, len(code.breakpoints))),
        least_scale=1e-6 * problem.magnitudes,
        margins=scratch((2, paths, 2 * len(code.margins))),
        stiff=None if system.reactions or not code.moves_between_jumps else workspace(flows),
    )


@compiled
def reset(group: Group, row: int) -> None:
    now = group.now[0]
    now.t, now.step, now.row = 0.0, 1e-3 * group.batch.schedule.ends[-1], row
    now.brief, now.chatter, now.break_even, now.explicit_steps = 0.0, 0.0, 0.0, 0
    for path in range(group.moving):
        fill(group.held[path], math.nan)
        for i in range(group.scale.shape[1]):
            size = abs(group.batch.state[row + path, i]) if i < group.continuous else 0.0
            group.scale[path, i] = max(size, group.least_scale[i])


@inlined
def evaluate_stage(group: Group, stage: int, t: float) -> None:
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
    evaluate_stage(group, 0, now.t)
    read_breakpoints(group, 0, now.t)
    now.evaluated = True
    return propensities_valid(group, 0, True)


@inlined
def propensities_valid(group: Group, stage: int, report: bool) -> bool:
    now, rounding = group.now[0], -1e-9 / group.batch.schedule.ends[-1]
    for path in range(group.moving):
        for k in range(group.propensity.shape[2]):
            rate = group.propensity[stage, path, k]
            if not rounding <= rate < math.inf:
                return report and fail(group.batch, Fault.PROPENSITY, now.row + path, k, now.t, rate)
    return True


@inlined
def read_breakpoints(group: Group, slot: int, t: float) -> None:
    if group.breakpoints:
        for path in range(group.moving):
            constants, marks = at(group.constants, group.now[0].epoch, path), at(group.marks, slot, path)
            call(group.breakpoints, t, at(group.trial, path), constants, marks, at(group.margins, slot, path))


@inlined
def relative_error(group: Group, path: int, i: int, h: float, error: float) -> float:
    """Against the largest size so far of that entry of `flow`'s integrals. The trial state is the step's end."""
    t_end = group.batch.schedule.ends[-1]
    if group.scale[path, i] == 0.0 and h < 1e-6 * t_end and error < math.inf:
        return 0.0  # a first step away from 0 has nothing to be measured against
    if i < group.continuous:
        return error / max(group.scale[path, i], abs(group.trial[path, i]), 1e-290)
    return error / (max(group.scale[path, i], abs(group.flow[STAGES - 1, path, i]), 1e-290) * max(h, 1e-4 * t_end))
