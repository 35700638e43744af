"""The diffusion approximation, with one Brownian motion for each pair of opposite reactions.

    dX = sum over pairs of zeta ((a - b) dt + sqrt(a + b) dW)

The drift is integrated by Heun's method and the noise by Euler's. Counts are not clipped: a count that
goes below 0 is pulled back by the drift, adds no noise meanwhile, and is noted for a warning.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import Kernel, inlined
from ...model.evaluate import Floats
from ..batch import Batch, Indices, carry_on
from ..engine import Engine
from ..observer import begin_replicate, end_replicate
from ..problem import Problem
from ..streams import Words, new_streams, normal
from .grid import Stepper, begin_step, end_step, evaluate, fire, grid_time, stepper_of


class Diffusion(NamedTuple):
    stepper: Stepper
    pairs: Indices  # a reaction without an opposite is paired with the propensity that is always 0
    population: Floats  # for each variable: the size of its channel population, or 1
    streams: Words


class Langevin(Engine):
    name = "langevin"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, start = problem.system, problem.starts[0].mean
        pairs: list[list[int]] = []
        unpaired: dict[frozenset[tuple[str, int]], list[int]] = {}
        for k, reaction in enumerate(system.reactions):
            if partner := unpaired.pop(frozenset((label, -n) for label, n in reaction.change.items()), None):
                partner[1] = k
            else:
                pairs.append([k, len(system.reactions)])
                unpaired[frozenset(reaction.change.items())] = pairs[-1]
        population = np.ones(len(start))
        for channel in system.channels:
            states = np.isin(system.variables, channel.states)
            population[states] = start[states].sum()
        table = np.array(pairs, np.uint32).reshape(-1, 2)
        self._tables, self.iteration_cost = (table, population), 2.0 + 0.5 * len(pairs)

    def simulate(self, batch: Batch) -> float:
        return _simulate(Diffusion(stepper_of(self.problem, batch), *self._tables, new_streams(len(self._tables[0]))))


@Kernel
def _simulate(model: Diffusion) -> None:
    batch = model.stepper.batch
    for replicate in range(batch.replicates):
        row = begin_replicate(batch, replicate, model.streams)
        for epoch in range(len(batch.schedule.ends)):
            steps = model.stepper.steps[epoch]
            for step in range(steps):
                t, end = grid_time(batch, epoch, step, steps), grid_time(batch, epoch, step + 1, steps)
                if not (carry_on(batch, row, t) and _step(model, row, epoch, t, end)):
                    return
        if not end_replicate(batch, replicate):
            return


@inlined
def _step(model: Diffusion, row: int, epoch: int, t: float, end: float) -> bool:
    stepper, batch, h = model.stepper, model.stepper.batch, end - t
    propensity, tally = stepper.propensity, batch.observed.tally[row]
    begin_step(stepper, row, 0)
    evaluate(stepper, 0, 0, epoch, t)
    for pair in range(len(model.pairs)):
        a, b = propensity[0, 0, model.pairs[pair, 0]], propensity[0, 0, model.pairs[pair, 1]]
        noise = math.sqrt((max(a, 0.0) + max(b, 0.0)) * h) * normal(model.streams, pair)
        fire(stepper, stepper.trial, 0, model.pairs[pair, 0], (a - b) * h + noise)
        if min(a, b) < 0.0:
            tally.deficit = max(tally.deficit, _deficit(model))
    for i in range(stepper.continuous):
        stepper.trial[0, i] += h * stepper.flow[0, 0, i]
    evaluate(stepper, 1, 0, epoch, end)
    for i in range(batch.state.shape[1]):
        batch.state[row, i] = stepper.trial[0, i]
    for i in range(stepper.continuous):
        batch.state[row, i] += 0.5 * h * (stepper.flow[1, 0, i] - stepper.flow[0, 0, i])
    for pair in range(len(model.pairs)):
        forward, back = model.pairs[pair, 0], model.pairs[pair, 1]
        change = propensity[1, 0, forward] - propensity[1, 0, back] - propensity[0, 0, forward] + propensity[0, 0, back]
        fire(stepper, batch.state, row, forward, 0.5 * h * change)
    return end_step(stepper, row, 0, epoch, t, end)


@inlined
def _deficit(model: Diffusion) -> float:
    """How far the counts are below 0; 1 if a propensity is negative although none is."""
    deficit = 0.0
    for i in range(model.stepper.continuous, len(model.population)):
        deficit = max(deficit, -model.stepper.before[0, i] / model.population[i])
    return deficit if deficit > 0.0 else 1.0
