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

from ...compiler.jit import Kernel, compiled, inlined
from ...compiler.memory import scratch
from ...compiler.pointers import at, by_reference, call
from ...compiler.program import Outputs, Program
from ...errors import InputError, unknown
from ...model.evaluate import Floats
from ..clocks import Clockwork, clockwork, find_intensities, run_steadily, tick, wind
from ..observer import begin_replicate, end_replicate
from ..problem import Engine, Problem
from ..run import Fault, Indices, Run, carry_on, fail
from .stepping import Stepper, begin_step, end_step, evaluate, grid_time, refuse_events, stepper_of


class Shielded(NamedTuple):
    stepper: Stepper  # its rates function gives only the flow
    clocks: Clockwork
    per_channel: int
    source: Indices  # the random transitions come first
    target: Indices
    original: Indices  # each transition's index among the reactions
    rate: Floats  # by path and transition
    propensity: Floats
    intensity: Floats
    flux: Floats
    occupancy: Floats


def prepare(problem: Problem) -> Engine:
    refuse_events(problem)
    system, chosen = problem.system, problem.numerics.random_transitions
    steps = [(channel, step) for channel in system.channels if channel.stochastic for step in channel.transitions]
    if not steps or len(steps) < len(system.reactions):
        raise InputError("shielding needs a model whose only jumps are the transitions of stochastic channels")
    if any(step.rate.names & set(system.species) for _, step in steps):
        raise InputError("shielding needs transition rates that do not depend on the channels' own states")
    names = [reaction.name for reaction in system.reactions]
    if chosen is None:
        is_random = [
            (step.source in channel.conducting) != (step.target in channel.conducting) for channel, step in steps
        ]
    else:
        wanted = {" -> ".join(side.strip() for side in text.split("->")) for text in chosen}
        for text in sorted(wanted - set(names)):
            raise unknown("transition", text, names)
        is_random = [label in wanted for label in names]
    order = np.argsort(np.logical_not(is_random), kind="stable")
    steps, random = [steps[k] for k in order], sum(is_random)
    source = np.array([system.variables.index(c.states[step.source]) for c, step in steps], np.uint32)
    target = np.array([system.variables.index(c.states[step.target]) for c, step in steps], np.uint32)
    functions: dict[str, Outputs] = {
        "flow": ([*system.derivatives.values(), *problem.averaged], []),
        "per channel": ([step.rate for _, step in steps], []),
    }
    program = Program(system.variables, len(system.derivatives), functions)
    constants = program.constants(problem.parameter_sets, problem.middles)

    def simulate(run: Run) -> float:
        clocks = clockwork(problem.clocks, problem.paths, random)
        model = Shielded(
            stepper=stepper_of(problem, run)._replace(rates=program.function("flow").address, constants=constants),
            clocks=clocks,
            per_channel=program.address("per channel"),
            source=source,
            target=target,
            original=order.astype(np.uint32),
            rate=scratch((problem.paths, len(steps))),
            propensity=scratch((1, problem.paths, random)),
            intensity=scratch((1, 1, len(clocks.remaining))),
            flux=scratch(len(steps)),
            occupancy=scratch(len(system.variables)),
        )
        return _simulate(model)

    return Engine("shielded", simulate, 1.0 + 0.07 * problem.clocks.clocks(problem.paths, random))


@Kernel
def _simulate(bundle: Shielded) -> None:
    model = by_reference(bundle)
    stepper, run = model.stepper, model.stepper.run
    for replicate in range(run.replicates):
        row = begin_replicate(run, replicate, model.clocks.streams)
        wind(model.clocks)
        for epoch in range(len(run.ends)):
            for step in range(stepper.steps[epoch]):
                t = grid_time(run, epoch, step, stepper.steps[epoch])
                if not _step(model, row, epoch, t, grid_time(run, epoch, step + 1, stepper.steps[epoch])):
                    return
        if not end_replicate(run, replicate):
            return


@inlined
def _step(model: Shielded, row: int, epoch: int, t: float, end: float) -> bool:
    stepper, run, half = model.stepper, model.stepper.run, 0.5 * (end - t)
    for path in range(run.paths):
        begin_step(stepper, row, path)
        _flow(stepper, row, path, epoch, t, half)
        rate = at(model.rate, path)
        call(model.per_channel, t + half, at(run.state, row + path), at(stepper.constants, epoch, path), rate, rate)
        for k in range(len(model.source)):
            if not 0.0 <= rate[k] < math.inf:
                return fail(run, Fault.PROPENSITY, row + path, model.original[k], t, rate[k])
        _mean_fluxes(model, row, path, half)
    if not _random_transitions(model, row, t, end):
        return False
    for path in range(run.paths):
        _mean_fluxes(model, row, path, half)
        _flow(stepper, row, path, epoch, t + half, half)
        if not end_step(stepper, row, path, epoch, t, end):
            return False
    return True


@compiled
def _flow(stepper: Stepper, row: int, path: int, epoch: int, t: float, h: float) -> None:
    """Heun's method for the continuous variables, at fixed occupancies."""
    state = at(stepper.run.state, row + path)
    for stage in range(2):
        for i in range(stepper.trial.shape[1]):
            stepper.trial[path, i] = state[i] + (
                h * stepper.flow[0, path, i] if stage and i < stepper.continuous else 0.0
            )
        evaluate(stepper, stage, path, epoch, t + stage * h)
    for i in range(stepper.continuous):
        state[i] += 0.5 * h * (stepper.flow[0, path, i] + stepper.flow[1, path, i])


@compiled
def _mean_fluxes(model: Shielded, row: int, path: int, h: float) -> None:
    """Heun's method as the mean of the start and two Euler steps, short enough to empty no state."""
    state, first = at(model.stepper.run.state, row + path), model.propensity.shape[2]
    counts, outflow = range(model.stepper.continuous, len(model.occupancy)), model.occupancy
    fastest = 0.0
    outflow[:] = 0.0
    for k in range(first, len(model.source)):
        outflow[model.source[k]] += model.rate[path, k]
        fastest = max(fastest, outflow[model.source[k]])
    parts = int(1.25 * fastest * h) + 1
    for _ in range(parts):
        for i in counts:
            model.occupancy[i] = state[i]
        for _ in range(2):
            for k in range(first, len(model.source)):
                model.flux[k] = (h / parts) * model.rate[path, k] * state[model.source[k]]
            for k in range(first, len(model.source)):
                state[model.source[k]] -= model.flux[k]
                state[model.target[k]] += model.flux[k]
        for i in counts:
            state[i] = 0.5 * (state[i] + model.occupancy[i])


@inlined
def _random_transitions(model: Shielded, row: int, t: float, end: float) -> bool:
    run = model.stepper.run
    while carry_on(run, row, t):
        for path in range(run.paths):
            for k in range(model.propensity.shape[2]):
                held = run.state[row + path, model.source[k]]
                model.propensity[0, path, k] = model.rate[path, k] * max(held, 1.0) if held > 0.0 else 0.0
        find_intensities(model.clocks, model.propensity, 0, model.intensity)
        clock, wait = run_steadily(model.clocks, model.intensity, end - t)
        if clock < 0:
            return True
        t += wait
        tick(model.clocks, clock, model.propensity)
        for path in range(run.paths):
            k = model.clocks.fired[path]
            if k >= 0:
                moved = min(run.state[row + path, model.source[k]], 1.0)
                run.state[row + path, model.source[k]] -= moved
                run.state[row + path, model.target[k]] += moved
                run.tally[row + path].jumps += 1
    return False
