"""The exact simulator for any model under any clocks.

This is Algorithm 1 of the paper, with clocks in the place of reactions: integrate the flow and the
hazards until one clock reaches its next Poisson point, do what its tick says, and go on. With a single
clock for the total propensity, it is Algorithm 2.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from coupledsens.compiler.kernel import Kernel, compiled, inlined

from ...batch import Batch, add_change, apply_jump, carry_on, copy_row, fill
from ...clocks import run_steadily, spend, tick, wind
from ...controls import controlled, enter_zone
from ...engine import Engine
from ...events import fire_events, reset_events
from ...inputs.drive import Drive, Driver, level_at, next_kick, next_point, pass_point, slope_of
from ...observer import (
    begin_replicate,
    end_replicate,
    follow_jump,
    follow_level,
    follows_levels,
    must_realign,
    realign,
    record_spike,
    sample_due,
    spike_level,
    spikes_between,
    take_sample,
    threshold,
)
from ...problem import Problem
from ..dormand_prince import STAGES, quartic, solve, turning_point, value
from .group import Group, evaluate_now, group_of, reset
from .integrator import copy_stage, take_step


class General(Engine):
    name, takes_inputs = "general", True
    holds_propensities: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, reactions = problem.system, len(problem.system.reactions)
        columns, suffixes = {label: i for i, label in enumerate(system.variables)}, system.places or {0: ""}
        self.driver = Driver(
            problem,
            lambda label, hosts: np.array([columns[label + suffixes[i]] for i in hosts], int),
            lambda _: np.array([*suffixes]),
        )
        size = problem.paths * (reactions + 2 * len(problem.system.derivatives))
        size += problem.clocks.clocks(problem.paths, reactions)
        cost = 8.0 * problem.paths + 0.9 * size if problem.code.moves_between_jumps else 1.0 + 0.05 * size
        self.iteration_cost = cost + problem.paths * problem.control_cost

    def simulate(self, batch: Batch) -> float:
        drive, seconds = self.driver.drive(batch)
        return seconds + _simulate(group_of(self.problem, batch, batch.paths, self.holds_propensities), drive)


class MeanField(General):
    name = "mean field"

    def simulate(self, batch: Batch) -> float:
        """Errors in phase add up over many spikes, so the tolerance is a hundred times finer."""
        return super().simulate(batch._replace(tolerance=max(1e-2 * batch.tolerance, 1e-13)))


class PiecewiseConstant(General):
    """The approximation that the paper warns of: propensities change only at jumps."""

    name = "piecewise constant"
    holds_propensities = True


@Kernel
def _simulate(group: Group, drive: Drive) -> None:
    for replicate in range(group.batch.replicates):
        start(group, replicate)
        for epoch in range(len(group.batch.schedule.ends)):
            while True:
                end = group.batch.schedule.ends[epoch]
                if not advance(group, epoch, min(_apply_inputs(group, drive), end)):
                    return
                if group.now[0].t >= end:
                    break
        if not end_replicate(group.batch, replicate):
            return


@compiled
def _apply_inputs(group: Group, drive: Drive) -> float:
    """Whatever is due by now. Returns the time of the next point or kick, at which the integration must stop."""
    batch, now, upcoming = group.batch, group.now[0], math.inf
    for path in range(group.moving):
        row = now.row + path
        before = spike_level(batch, row)
        for signal in range(len(drive.signals)):
            while next_point(drive, row, signal) <= now.t:
                pass_point(drive, row, signal)
            for i in range(drive.signals[signal].first_target, drive.signals[signal].stop_target):
                batch.state[row, drive.targets[i]] = level_at(drive, row, signal, now.t)
                if drive.signals[signal].is_linear:
                    batch.state[row, drive.targets[i] + 1] = slope_of(drive, row, signal)
            upcoming = min(upcoming, next_point(drive, row, signal))
        while next_kick(drive, row) <= now.t:
            kick = drive.kicks[drive.queues[row].next]
            batch.state[row, kick.target] = kick.scale * batch.state[row, kick.target] + kick.amount
            drive.queues[row].next += 1
        if len(drive.signals) + len(drive.kicks) and batch.spike_variable >= 0:
            follow_jump(batch, row, now.t, before)
        upcoming = min(upcoming, next_kick(drive, row))
    return upcoming


@compiled
def start(group: Group, replicate: int) -> None:
    reset(group, begin_replicate(group.batch, replicate, group.clocks.streams))
    reset_events(group.events)
    wind(group.clocks)


@compiled
def advance(group: Group, epoch: int, until: float) -> bool:
    """Run the paths to a time within the epoch. Returns False after a fault."""
    batch, now = group.batch, group.now[0]
    now.epoch, now.evaluated = epoch, False
    while True:
        if group.events.function and not _fire_events(group):
            return False
        if now.t >= until:
            return True
        if not carry_on(batch, now.row, now.t) or not (now.evaluated or evaluate_now(group)):
            return False
        if controlled(batch):
            for path in range(group.moving):
                enter_zone(batch, now.row + path, path, now.t)
        longest = until - now.t
        if group.flows:
            clock, elapsed = _flow(group, longest)
        else:
            clock, elapsed = _wait(group, longest)
        if batch.monitor.status[0].fault:
            return False
        now.t = until if elapsed >= longest else now.t + elapsed
        if clock >= 0 and not _jump(group, clock):
            return False
        if must_realign(batch, now.row):
            realign(batch, now.row, group.clocks.streams)
            wind(group.clocks)


@inlined
def _wait(group: Group, longest: float) -> tuple[int, float]:
    """Nothing moves between jumps, so each hazard is a product."""
    batch, now = group.batch, group.now[0]
    clock, elapsed = run_steadily(group.clocks, group.intensity, longest)
    for path in range(group.moving):
        row = now.row + path
        while sample_due(batch, row, now.t + elapsed):
            take_sample(batch, row)
        for i in range(batch.observed.integrals.shape[2]):
            level = group.flow[0, path, group.continuous + i]
            batch.observed.integrals[row, batch.schedule.phases[now.epoch], i] += elapsed * level
            if follows_levels(batch):
                follow_level(batch, row, i, now.t, now.t + elapsed, level, level)
        for k in range(batch.martingales.pending.shape[1]):
            batch.martingales.pending[path, k] -= elapsed * group.propensity[0, path, k]
    return clock, elapsed


@inlined
def _flow(group: Group, longest: float) -> tuple[int, float]:
    """Take one step, and cut it short where the first clock reaches its point."""
    clocks, now = group.clocks, group.now[0]
    h = take_step(group, longest)
    if h == 0.0:
        return -1, 0.0
    first, fraction = -1, 1.0
    for clock in range(len(clocks.remaining)):
        hazard = quartic(group.intensity, 0, clock, h)
        if value(hazard, fraction) >= clocks.remaining[clock]:
            first, fraction = clock, solve(hazard, clocks.remaining[clock], 0.0, fraction)
    for clock in range(len(clocks.remaining)):
        spend(clocks, clock, value(quartic(group.intensity, 0, clock, h), fraction))
    for path in range(group.moving):
        observe(group, path, h, fraction)
        move(group, path, h, fraction)
    if first < 0 and now.evaluated:
        reuse_last_stage(group)
    return first, h * fraction


@inlined
def reuse_last_stage(group: Group) -> None:
    """After a whole step, it is the first of the next."""
    copy_stage(group, STAGES - 1, 0)
    for path in range(group.moving):
        copy_row(group.marks[1, path], group.marks[0, path])
        copy_row(group.margins[1, path], group.margins[0, path])


@inlined
def take_samples(group: Group, path: int, h: float, fraction: float) -> None:
    batch, now = group.batch, group.now[0]
    row = now.row + path
    while sample_due(batch, row, now.t + h * fraction):
        sample = take_sample(batch, row)
        for i in range(min(group.continuous, batch.observed.samples.shape[2])):
            batch.observed.samples[row, sample, i] += value(
                quartic(group.flow, path, i, h), (batch.schedule.sample_times[sample] - now.t) / h
            )


@inlined
def observe(group: Group, path: int, h: float, fraction: float) -> None:
    batch, now = group.batch, group.now[0]
    row = now.row + path
    take_samples(group, path, h, fraction)
    if 0 <= batch.spike_variable < group.continuous:
        level, change = spike_level(batch, row), quartic(group.flow, path, batch.spike_variable, h)
        turn = turning_point(change, fraction)
        for low, high in ((0.0, turn), (turn, fraction)):
            if spikes_between(batch, row, level + value(change, low), level + value(change, high)):
                record_spike(batch, row, now.t + h * solve(change, threshold(batch, row) - level, low, high))
    for i in range(batch.observed.highest.shape[2]):
        _follow(group, path, i, h, fraction)


@compiled
def _follow(group: Group, path: int, i: int, h: float, fraction: float) -> None:
    """An averaged expression is the slope of its integral. A condition on it ends a step, so lines find its time."""
    t, row, entry = group.now[0].t, group.now[0].row + path, group.continuous + i
    start, integral = group.flow[0, path, entry], quartic(group.flow, path, entry, h)
    change = 2.0 * integral[1] / h, 3.0 * integral[2] / h, 4.0 * integral[3] / h, 0.0
    if start == group.flow[STAGES - 1, path, entry] == group.flow[2, path, entry]:  # spare a count the rounding
        change = 0.0, 0.0, 0.0, 0.0
    turn = turning_point(change, fraction)
    for low, high in ((0.0, turn), (turn, fraction)):
        before, after = start + value(change, low), start + value(change, high)
        follow_level(group.batch, row, i, t + h * low, t + h * high, before, after)


@inlined
def move(group: Group, path: int, h: float, fraction: float) -> None:
    batch, now = group.batch, group.now[0]
    row = now.row + path
    for i in range(group.flow.shape[2]):
        change = value(quartic(group.flow, path, i, h), fraction)
        if i < group.continuous:
            batch.state[row, i] += change
            size = batch.state[row, i]
        else:
            batch.observed.integrals[row, batch.schedule.phases[now.epoch], i - group.continuous] += change
            size = group.flow[0, path, i]
        group.scale[path, i] = max(group.scale[path, i], abs(size))
    for k in range(batch.martingales.pending.shape[1]):
        batch.martingales.pending[path, k] -= value(quartic(group.propensity, path, k, h), fraction)


@inlined
def _jump(group: Group, clock: int) -> bool:
    batch, now, change = group.batch, group.now[0], group.stoichiometry
    if group.clocks.marked and group.flows and not evaluate_now(group):
        return False
    tick(group.clocks, clock, group.propensity)
    now.evaluated = False
    for path in range(batch.paths):
        row, k = now.row + path, group.clocks.fired[path]
        if k < 0:
            continue
        before = spike_level(batch, row)
        if path >= group.moving:  # a tau-leap path may go below 0
            add_change(batch.state[row], change, change.variable.shape[1], k, 1.0)
            batch.observed.tally[row].jumps += 1
        elif not apply_jump(batch, change, change.variable.shape[1], row, k, now.t):
            return False
        if controlled(batch):
            batch.martingales.pending[path, k] += 1.0
        if batch.spike_variable >= group.continuous and path < group.moving:
            follow_jump(batch, row, now.t, before)
        if group.holding:
            fill(group.held[path], math.nan)
    return True


@compiled
def _fire_events(group: Group) -> bool:
    now = group.now[0]
    for path in range(group.moving):
        fired = fire_events(group.events, group.batch, now.row + path, path, now.epoch, now.t)
        if fired < 0:
            return False
        if fired:
            now.evaluated = False
            fill(group.held[path], math.nan)
    return True
