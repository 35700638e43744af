"""Fixed time steps for any model and any count, with paths side by side in vector lanes.

All of a step's jumps happen at its middle, and the continuous variables flow from one middle to the next. This
staggering is accurate to second order. No path's numbers depend on its lane or on its neighbours.
"""

from __future__ import annotations

import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from ...compiler.intrinsics import any_lane, select, spread
from ...compiler.kernel import Kernel, compiled, inlined
from ...compiler.memory import lane_array, scratch
from ...compiler.values import Fixed
from ...errors import InputError
from ...model.evaluate import Floats, Ints
from ...model.expression import walk
from ...model.system import System
from ..batch import Batch, Fault, Indices, Records, fail
from ..engine import Engine
from ..events import events_of, reset_events
from ..inputs.drive import Driver
from ..observer import begin_path, end_replicate, sample_due, take_sample
from ..problem import Problem
from .block import Block, Nodes, is_stable, paths_in
from .driven import after_flow, before_flow, begin_inputs
from .grid import refined_steps, step_times
from .jumps import jump
from .layout import Tables
from .noise import Noise, amount, restart, two_tails
from .watch import LEVEL, REARM, THRESHOLD, Watch, fire_lanes, hand_over, run_stretch

_MOST_IN_SINGLE = 2**22  # channels; single precision counts exactly to four times this
_MOST_IN_CACHE = 6000  # variables; a larger cell waits for memory, and is faster in fewer lanes
_FEW_CHANNELS = 4  # unless no compartment has more kinds of channel than this


class Rest(NamedTuple):
    start: float
    end: float
    voltages: Indices  # their rows
    bands: Floats  # by path: the lowest and the highest that each may be
    held: Floats  # the same in lanes


class Stepped(Engine):
    name, draws_start, takes_inputs = "stepped", True, True
    whole_numbers: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system = problem.system
        for event in system.events:
            for node in walk([event.trigger.args[0]]):
                if node.op == "eq" and node.names & set(system.species):
                    raise InputError(f"a time step can leap over the count that event {event.name!r} waits for; use >=")
        size = len(system.variables) * system.cable.morphology.size / len(system.places) if system.cable else 0
        channels = max(len(kind.channels) for kind in system.cable.kinds) if system.cable else 0
        heavy = size > _MOST_IN_CACHE and channels > _FEW_CHANNELS
        self.lanes = 4 if not system.is_noisy and problem.paths <= 4 else 8 if heavy else 16
        self.full_batch = 1 if problem.paths > 2 * self.lanes else self.lanes // math.gcd(self.lanes, problem.paths)
        self._tables = tables = Tables(problem, self.lanes)
        self.driver = Driver(problem, tables.rows_of, tables.readers_of)
        self._precision = np.float32 if self.whole_numbers and tables.most_channels < _MOST_IN_SINGLE else np.float64
        sizes = [0.1 + 0.02 * len(s.edges) + 0.05 * (len(s.reactions) + len(s.groups)) for s in tables.schemes]
        self.iteration_cost = problem.paths * float(np.take(sizes, tables.kind_of).sum())

    def place_of(self, compartment: int) -> tuple[System, str]:
        cable = self.problem.system.cable
        place = cable and f" in section {cable.morphology.sections[cable.morphology.section_of[compartment]]['name']!r}"
        return self._tables.schemes[self._tables.kind_of[compartment]].system, place or ""

    def knots(self) -> Floats:
        return step_times(self.problem, 0.5)

    def simulate(self, batch: Batch) -> float:
        problem, tables, layout = self.problem, self._tables, self._tables.layout
        variables, averaged = len(layout.kept), len(problem.averaged)

        def rows(count: int, precision: type = np.float64) -> Floats:
            return lane_array((count,), self.lanes, precision)

        noise = Noise(
            whole=Fixed(self.whole_numbers),
            skews=Fixed(self.whole_numbers and bool(layout.edges["skewed"].any())),
            common=problem.common,
            streams=lane_array((len(layout.compartments), 4), self.lanes, np.int64),
            tails=rows(layout.kinds["draws"].max() + 2, np.float32),
            remainders=rows(tables.moves + 1, np.float32),
        )
        most = max(layout.kinds["rates"].max(), layout.kinds["variables"].max(), len(tables.marks), averaged, 2)
        drive, seconds = self.driver.drive(batch)
        block = Block(
            batch=batch,
            layout=layout,
            noise=noise,
            events=events_of(problem, self.lanes),
            nodes=Nodes(tables.tree, *(rows(len(tables.tree.order)) for _ in range(6))),
            drive=drive,
            due=rows(1),
            owed=rows(tables.rows * bool(problem.system.inputs.synapses)),
            lanes=Fixed(self.lanes),
            used=rows(1),
            first_row=scratch(1, np.int64),
            state=rows(tables.rows),
            constants=rows(layout.constants.shape[2]),
            time=rows(1),
            first=rows(most),
            second=rows(most),
            gathered=rows(most),
            counts=rows(most, self._precision),
            chances=rows(2 * most, self._precision),
        )
        watch = Watch(*map(rows, (variables, variables, len(tables.marks), averaged, averaged, 3)))
        rest = Rest(*problem.long_steps, *self._passive, rows(2 * len(self._passive[0])))
        return seconds + _simulate(block, watch, refined_steps(problem), self._populations(), rest)

    @functools.cached_property
    def _passive(self) -> tuple[Indices, Floats]:
        problem, tables = self.problem, self._tables
        if not problem.rest:
            return np.zeros(0, np.uint32), np.zeros((problem.paths, 0))
        voltage = problem.system.variables[problem.spike_variable].partition("@")[0]
        return tables.rows_of(voltage, np.arange(len(tables.kind_of))).astype(np.uint32), tables.passive_bands(voltage)

    def _populations(self) -> Floats:
        """For each of the problem's variables: the size of its channel population, or 1."""
        system, start = self.problem.system, self.problem.starts[0].mean
        sizes = np.ones(len(start))
        for channel in (channel for channel in system.channels if channel.stochastic):
            states = np.isin(system.variables, channel.states)
            sizes[states] = start[states].sum()
        return sizes


class Langevin(Stepped):
    """The diffusion approximation. Counts are fractions, and are not kept from going below 0."""

    name, whole_numbers = "langevin", False


@Kernel
def _simulate(block: Block, watch: Watch, steps: Ints, populations: Floats, rest: Rest) -> None:
    batch, status = block.batch, block.batch.monitor.status[0]
    for first in range(0, len(batch.state), block.lanes):
        block.first_row[0], status.work = first, 0
        _begin(block, watch)
        for lane in range(block.lanes):
            _fill_lane(rest.held, lane, rest.bands[_row_in(block, lane) % batch.paths])
        for epoch in range(len(steps)):
            if not _run_epoch(block, watch, epoch, steps[epoch], populations, rest):
                return
        for lane in range(paths_in(block)):
            hand_over(block, lane)
    for replicate in range(batch.replicates):
        if not end_replicate(batch, replicate):
            return


@inlined
def _row_in(block: Block, lane: int) -> int:
    return block.first_row[0] + min(lane, paths_in(block) - 1)


@compiled
def _begin(block: Block, watch: Watch) -> None:
    batch, nodes = block.batch, block.nodes
    for lane in range(block.lanes):
        row = _row_in(block, lane)
        block.used[0, lane] = lane < paths_in(block)
        restart(block.noise, batch, row, lane)
        _fill_lane(block.state, lane, block.layout.start[row % batch.paths])
        _fill_lane(nodes.conductance, lane, nodes.tree.conductance[row % batch.paths])
        tally = batch.observed.tally[row]
        watch.spike[THRESHOLD, lane], watch.spike[REARM, lane] = tally.threshold, tally.rearm
    for i in range(len(block.layout.populations)):
        _draw_states(block, block.layout.populations[i])
    for move in range(len(block.noise.remainders)):
        block.noise.remainders[move] = 0.5
    begin_inputs(block)
    for lane in range(paths_in(block)):
        begin_path(batch, hand_over(block, lane))
    watch.spike[LEVEL] = block.state[block.layout.visible[max(batch.spike_variable, 0)]]
    reset_events(block.events)


@inlined
def _fill_lane(rows: Floats, lane: int, values: Floats) -> None:
    for i in range(len(rows)):
        rows[i, lane] = values[i]


@inlined
def _draw_states(block: Block, population: Records) -> None:
    """A multinomial from its means, as one binomial move after another."""
    noise, state, expected = block.noise, block.state, block.gathered
    expected[0] = 0.0
    for i in range(population.stop - 1, population.first - 1, -1):  # of this state and all later ones
        block.first[i - population.first] = expected[0] = expected[0] + state[i]
    left = np.rint(expected[0])
    for i in range(population.first, population.stop - 1):
        share = select(state[i] > 0.0, state[i] / block.first[i - population.first], 0.0)
        noise.tails[0], rounding = two_tails(noise, 0)
        noise.remainders[0] = abs(rounding)
        variance = left * share * (1.0 - share)
        state[i] = amount(noise, 0, 0, (left * share, variance, variance * (1.0 - 2.0 * share)), True, 0.0 * left, left)
        left -= state[i]
    state[population.stop - 1] = left


@inlined
def _run_epoch(block: Block, watch: Watch, epoch: int, steps: int, populations: Floats, rest: Rest) -> bool:
    batch, ends = block.batch, block.batch.schedule.ends
    for lane in range(block.lanes * block.layout.is_new[epoch]):
        _fill_lane(block.constants, lane, block.layout.constants[epoch, _row_in(block, lane) % batch.paths])
    start = t = ends[epoch - 1] if epoch else 0.0
    if block.events.function and not fire_lanes(block, watch, epoch, spread(start, block.lanes)):
        return False
    if steps and sample_due(batch, block.first_row[0], start * (1 + 1e-15) + 1e-300):
        for lane in range(paths_in(block)):
            take_sample(batch, hand_over(block, lane))
    h = (ends[epoch] - start) / steps
    for step in range(steps + (steps > 0)):
        middle = start + (step + 0.5) * h if step < steps else ends[epoch]
        before_flow(block, t, middle)
        if not run_stretch(block, watch, epoch, t, middle):
            return False
        after_flow(block, middle)
        t = block.time[0] = middle
        for compartment in range(len(block.layout.compartments) * (step < steps)):
            if not jump(block, compartment, h, step & 1 == 1):
                return False
        if not _check_limits(block, t, populations) or (rest.start <= t <= rest.end and not _rests(block, rest)):
            return False
    for i in range(len(watch.integrals)):
        for lane in range(paths_in(block)):
            row = block.first_row[0] + lane
            batch.observed.integrals[row, batch.schedule.phases[epoch], i] += watch.integrals[i, lane]
        watch.integrals[i] = 0.0
    return is_stable(block)


@compiled
def _rests(block: Block, rest: Rest) -> bool:
    for i in range(len(rest.voltages)):
        voltage = block.state[rest.voltages[i]]
        if any_lane(((rest.held[2 * i] <= voltage) & (voltage <= rest.held[2 * i + 1])) ^ True):
            return fail(block.batch, Fault.LEFT_REST, 0, 0, block.time[0, 0], 0.0)
    return True


@inlined
def _check_limits(block: Block, t: float, populations: Floats) -> bool:
    batch, status = block.batch, block.batch.monitor.status[0]
    status.work += 1
    if status.work & 15:
        return True
    if not block.noise.whole:
        _note_deficits(block, populations)
    done = block.first_row[0] + paths_in(block) * t / batch.schedule.ends[-1]
    batch.monitor.progress[0] = done / len(batch.state)
    return not batch.monitor.stop[0] or fail(batch, Fault.STOPPED, 0, 0, t, 0.0)


@compiled
def _note_deficits(block: Block, populations: Floats) -> None:
    deficit = spread(0.0, block.lanes)
    for i in range(block.events.continuous, len(populations)):
        deficit = max(deficit, -block.state[block.layout.visible[i]] / populations[i])
    for lane in range(paths_in(block)):
        tally = block.batch.observed.tally[block.first_row[0] + lane]
        tally.deficit = max(tally.deficit, deficit[lane])
