"""Stochastic shielding (Schmandt and Galán, 2012): only transitions that change the conductance are random.

The others move their mean flux, so occupancies are fractions. A random transition out of a state that
holds x < 1 channels moves all of x, at the rate of one channel: its mean flux is unchanged, and no
occupancy goes negative. A step is split symmetrically: half of the flow, half of the mean fluxes, the
random transitions on the coupler's own clocks, and the two halves again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.intrinsics import at, call
from ...compiler.kernel import Kernel, compiled, inlined
from ...compiler.memory import scratch
from ...compiler.program import Outputs, Program
from ...errors import InputError, unknown
from ...model.evaluate import Floats, Ints
from ...model.system import System
from ..batch import Batch, Fault, carry_on, fail, fill
from ..clocks import Clockwork, clockwork, find_intensities, run_steadily, tick, wind
from ..engine import Engine
from ..observer import begin_replicate, end_replicate
from ..problem import Problem
from .grid import Stepper, begin_step, end_step, evaluate, grid_time, refined_steps, step_times, stepper_of


class Shielding(NamedTuple):
    stepper: Stepper  # its rates function gives only the flow
    clocks: Clockwork
    per_channel: int
    source: Ints  # the random transitions come first
    target: Ints
    original: Ints  # each transition's index among the reactions
    rate: Floats  # by path and transition
    propensity: Floats
    intensity: Floats
    flux: Floats
    occupancy: Floats


def _which_are_random(system: System, chosen: tuple[str, ...] | None) -> list[bool]:
    steps = [(channel, step) for channel in system.channels if channel.stochastic for step in channel.transitions]
    if not steps or len(steps) < len(system.reactions):
        raise InputError("shielding needs a model whose only jumps are the transitions of stochastic channels")
    if any(step.rate.names & set(system.species) for _, step in steps):
        raise InputError("shielding needs transition rates that do not depend on the channels' own states")
    names = [reaction.name for reaction in system.reactions]
    if chosen is None:
        return [(step.source in channel.conducting) != (step.target in channel.conducting) for channel, step in steps]
    wanted = {" -> ".join(side.strip() for side in text.split("->")) for text in chosen}
    for text in sorted(wanted - set(names)):
        raise unknown("transition", text, names)
    return [label in wanted for label in names]


class Shielded(Engine):
    name = "shielded"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system = problem.system
        is_random = _which_are_random(system, problem.numerics.random_transitions)
        self._order, self._random = np.argsort(np.logical_not(is_random), kind="stable"), sum(is_random)
        rates = [step.rate for channel in system.channels if channel.stochastic for step in channel.transitions]
        functions: dict[str, Outputs] = {
            "flow": ([*system.derivatives.values(), *problem.averaged], []),
            "per channel": ([rates[k] for k in self._order], []),
        }
        self._program = Program(system.variables, len(system.derivatives), functions)
        self._constants = self._program.constants(problem.parameter_sets, problem.middles)
        self.iteration_cost = 1.0 + 0.07 * problem.clocks.clocks(problem.paths, self._random)

    def knots(self) -> Floats:
        return step_times(self.problem, 0.0)

    def simulate(self, batch: Batch) -> float:
        problem, changes = self.problem, self.problem.changes[self._order]
        clocks = clockwork(problem.clocks, problem.paths, self._random)
        model = Shielding(
            stepper=stepper_of(problem, batch)._replace(
                steps=refined_steps(problem),
                rates=self._program.address("flow"),
                constants=self._constants,
            ),
            clocks=clocks,
            per_channel=self._program.address("per channel"),
            source=changes.argmin(axis=1),
            target=changes.argmax(axis=1),
            original=self._order,
            rate=scratch((problem.paths, len(changes))),
            propensity=scratch((1, problem.paths, self._random)),
            intensity=scratch((1, 1, len(clocks.remaining))),
            flux=scratch(len(changes)),
            occupancy=scratch(changes.shape[1]),
        )
        return _simulate(model)


@Kernel
def _simulate(model: Shielding) -> None:
    stepper, batch = model.stepper, model.stepper.batch
    for replicate in range(batch.replicates):
        row = begin_replicate(batch, replicate, model.clocks.streams)
        wind(model.clocks)
        for epoch in range(len(batch.schedule.ends)):
            for step in range(stepper.steps[epoch]):
                t = grid_time(batch, epoch, step, stepper.steps[epoch])
                if not _step(model, row, epoch, t, grid_time(batch, epoch, step + 1, stepper.steps[epoch])):
                    return
        if not end_replicate(batch, replicate):
            return


@inlined
def _step(model: Shielding, row: int, epoch: int, t: float, end: float) -> bool:
    stepper, batch, half = model.stepper, model.stepper.batch, 0.5 * (end - t)
    for path in range(batch.paths):
        begin_step(stepper, row, path)
        _flow(stepper, row, path, epoch, t, half)
        rate = at(model.rate, path)
        call(model.per_channel, t + half, at(batch.state, row + path), at(stepper.constants, epoch, path), rate, rate)
        for k in range(len(model.source)):
            if not 0.0 <= rate[k] < math.inf:
                return fail(batch, Fault.PROPENSITY, row + path, model.original[k], t, rate[k])
        _mean_fluxes(model, row, path, half)
    if not _random_transitions(model, row, t, end):
        return False
    for path in range(batch.paths):
        _mean_fluxes(model, row, path, half)
        _flow(stepper, row, path, epoch, t + half, half)
        if not end_step(stepper, row, path, epoch, t, end):
            return False
    return True


@compiled
def _flow(stepper: Stepper, row: int, path: int, epoch: int, t: float, h: float) -> None:
    """Heun's method for the continuous variables, at fixed occupancies."""
    state = at(stepper.batch.state, row + path)
    for stage in range(2):
        for i in range(stepper.trial.shape[1]):
            stepper.trial[path, i] = state[i] + (
                h * stepper.flow[0, path, i] if stage and i < stepper.continuous else 0.0
            )
        evaluate(stepper, stage, path, epoch, t + stage * h)
    for i in range(stepper.continuous):
        state[i] += 0.5 * h * (stepper.flow[0, path, i] + stepper.flow[1, path, i])


@compiled
def _mean_fluxes(model: Shielding, row: int, path: int, h: float) -> None:
    """Heun's method as the mean of the start and two Euler steps, short enough to empty no state."""
    state, first = at(model.stepper.batch.state, row + path), model.propensity.shape[2]
    outflow = model.occupancy
    fastest = 0.0
    fill(outflow, 0.0)
    for k in range(first, len(model.source)):
        outflow[model.source[k]] += model.rate[path, k]
        fastest = max(fastest, outflow[model.source[k]])
    parts = int(1.25 * fastest * h) + 1
    for _ in range(parts):
        for i in range(model.stepper.continuous, len(model.occupancy)):
            model.occupancy[i] = state[i]
        for _ in range(2):
            for k in range(first, len(model.source)):
                model.flux[k] = (h / parts) * model.rate[path, k] * state[model.source[k]]
            for k in range(first, len(model.source)):
                state[model.source[k]] -= model.flux[k]
                state[model.target[k]] += model.flux[k]
        for i in range(model.stepper.continuous, len(model.occupancy)):
            state[i] = 0.5 * (state[i] + model.occupancy[i])


@inlined
def _random_transitions(model: Shielding, row: int, t: float, end: float) -> bool:
    batch = model.stepper.batch
    while carry_on(batch, row, t):
        for path in range(batch.paths):
            for k in range(model.propensity.shape[2]):
                held = batch.state[row + path, model.source[k]]
                model.propensity[0, path, k] = model.rate[path, k] * max(held, 1.0) if held > 0.0 else 0.0
        find_intensities(model.clocks, model.propensity, 0, model.intensity)
        clock, wait = run_steadily(model.clocks, model.intensity, end - t)
        if clock < 0:
            return True
        t += wait
        tick(model.clocks, clock, model.propensity)
        for path in range(batch.paths):
            k = model.clocks.fired[path]
            if k >= 0:
                moved = min(batch.state[row + path, model.source[k]], 1.0)
                batch.state[row + path, model.source[k]] -= moved
                batch.state[row + path, model.target[k]] += moved
                batch.observed.tally[row + path].jumps += 1
    return False
