"""The grid of time steps; and, for engines that step one path at a time, the rates and observing a step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.intrinsics import at, call
from ...compiler.kernel import compiled, inlined
from ...compiler.memory import scratch
from ...model.evaluate import Floats, Ints
from ..batch import Batch, Fault, Stoichiometry, fail
from ..observer import follow_level, follow_line, follows_levels, sample_due, take_sample
from ..problem import Problem


class Stepper(NamedTuple):
    batch: Batch
    steps: Ints  # by epoch
    rates: int
    constants: Floats
    continuous: int
    stoichiometry: Stoichiometry
    before: Floats  # by path: the state at the start of the step
    trial: Floats
    flow: Floats  # by stage and path: the derivatives, then the averaged expressions
    propensity: Floats


def steps_by_epoch(problem: Problem, multiple: int = 1) -> Ints:
    """The fewest that keep within the time step, and are a multiple of that number."""
    assert problem.numerics.time_step is not None
    steps = np.diff(problem.ends, prepend=0.0) / (problem.numerics.time_step * problem.stretch) * (1 - 1e-12)
    return multiple * np.ceil(steps / multiple).astype(np.int64)


def refined_steps(problem: Problem) -> Ints:
    """In each epoch: an even number, so that sweeps pair up, and at least 4, so that a check can take a quarter."""
    steps = steps_by_epoch(problem, multiple=2)
    steps = np.where(steps > 0, np.maximum(steps, 4), 0)
    scaled = (steps * 2.0**problem.numerics.refinements).astype(np.int64)
    return np.where(scaled > 1, scaled // 2 * 2, scaled)


def step_times(problem: Problem, share: float) -> Floats:
    """That share of the way through each step, and the ends of the epochs."""
    spans = zip(np.append(0.0, problem.ends[:-1]), problem.ends, refined_steps(problem), strict=True)
    inner = [start + (np.arange(steps) + share) * ((end - start) / steps) for start, end, steps in spans if steps]
    return np.unique(np.concatenate([[0.0], problem.ends, *inner]))


def typical_step(problem: Problem) -> float:
    """The root mean square of the steps' lengths, apart from a rest's stretch. Errors of second order go by it."""
    lengths = np.diff(problem.ends, prepend=0.0) / problem.stretch
    return math.sqrt(np.average((lengths / np.maximum(refined_steps(problem), 1)) ** 2, weights=lengths))


def stepper_of(problem: Problem, batch: Batch) -> Stepper:
    system, paths = problem.system, problem.paths
    return Stepper(
        batch=batch,
        steps=steps_by_epoch(problem),
        rates=problem.code.program.address("rates"),
        constants=problem.constants,
        continuous=len(system.derivatives),
        stoichiometry=problem.stoichiometry,
        before=scratch((paths, len(system.variables))),
        trial=scratch((paths, len(system.variables))),
        flow=scratch((2, paths, len(system.derivatives) + len(problem.averaged))),
        propensity=scratch((2, paths, len(system.reactions) + 1)),  # a last one that is always 0
    )


@inlined
def grid_time(batch: Batch, epoch: int, step: int, steps: int) -> float:
    start = batch.schedule.ends[epoch - 1] if epoch else 0.0
    return batch.schedule.ends[epoch] if step == steps else start + (batch.schedule.ends[epoch] - start) * step / steps


@inlined
def begin_step(stepper: Stepper, row: int, path: int) -> None:
    for i in range(stepper.before.shape[1]):
        stepper.before[path, i] = stepper.trial[path, i] = stepper.batch.state[row + path, i]


@inlined
def evaluate(stepper: Stepper, stage: int, path: int, epoch: int, t: float) -> None:
    """The rates at the trial state."""
    flow, propensity = at(stepper.flow, stage, path), at(stepper.propensity, stage, path)
    call(stepper.rates, t, at(stepper.trial, path), at(stepper.constants, epoch, path), flow, propensity)


@compiled
def end_step(stepper: Stepper, row: int, path: int, epoch: int, t: float, end: float) -> bool:
    """Observe the straight line from the state before the step to the present one."""
    batch, before, row = stepper.batch, stepper.before, row + path
    for i in range(before.shape[1]):
        if not abs(batch.state[row, i]) < (math.inf if i < stepper.continuous else 1e15):
            return fail(batch, Fault.UNSTABLE, row, i, t, math.nan)
    while sample_due(batch, row, end):
        sample = take_sample(batch, row)
        share = (batch.schedule.sample_times[sample] - t) / (end - t)
        for i in range(batch.observed.samples.shape[2]):
            batch.observed.samples[row, sample, i] = (1.0 - share) * before[path, i] + share * batch.state[row, i]
    if batch.spike_variable >= 0:
        follow_line(batch, row, t, end, before[path, batch.spike_variable], batch.state[row, batch.spike_variable])
    for i in range(batch.observed.integrals.shape[2]):
        first, last = stepper.flow[0, path, stepper.continuous + i], stepper.flow[1, path, stepper.continuous + i]
        batch.observed.integrals[row, batch.schedule.phases[epoch], i] += 0.5 * (end - t) * (first + last)
        if follows_levels(batch):
            follow_level(batch, row, i, t, end, first, last)
    return True
