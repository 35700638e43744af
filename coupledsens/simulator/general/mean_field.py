"""The deterministic limit, by SciPy's LSODA, which changes to an implicit method where a model is stiff."""

from __future__ import annotations

import ctypes
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import brentq, minimize_scalar

from ...compiler.kernel import Kernel
from ...model.evaluate import Floats
from .. import observer
from ..batch import Batch, Fault, fail
from ..engine import Engine
from ..events import Events, events_of, fire_events, reset_events
from ..problem import Problem

_MODEL_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 4)
_MOST_RESTARTS = 200_000


class MeanField(Engine):
    name, iteration_cost = "mean field", 1.0

    def simulate(self, batch: Batch) -> float:
        began = time.thread_time()
        for row in range(batch.replicates):
            if not _Solution(self.problem, batch, row).solve():
                break
        return time.thread_time() - began


@Kernel
def _fire(events: Events, batch: Batch, row: int, epoch: int, t: float) -> None:
    if epoch == 0:  # the instant t = 0
        reset_events(events)
    fire_events(events, batch, row, 0, epoch, t)


class _Solution:
    """One path. The solver's vector is the state followed by the integrals of the averaged expressions."""

    def __init__(self, problem: Problem, batch: Batch, row: int) -> None:
        self.problem, self.compiled_run, self.row = problem, batch, row
        self.batch = batch._replace(
            observed=batch.observed._replace(tally=batch.observed.tally.view(np.recarray)),
            monitor=batch.monitor._replace(status=batch.monitor.status.view(np.recarray)),
        )
        self.events = events_of(problem)
        self.size = batch.state.shape[1]
        self.t, self.epoch, self.restarts = 0.0, 0, 0
        self.slope = self._bind("rates", self.size + len(problem.averaged))
        self.breakpoints = self._bind("breakpoints", len(problem.code.breakpoints))
        scale = np.append(abs(batch.state[row]), np.zeros(len(problem.averaged)))
        self.rtol = max(1e-3 * batch.tolerance, 1e-13)  # errors in phase add up over many spikes
        self.atol = self.rtol * np.where(scale > 0, np.minimum(scale, 1.0), 1e-3).clip(1e-9)

    def _bind(self, label: str, length: int) -> Callable[[float, Floats], Floats]:
        address = self.problem.code.program.address_if_needed(label)
        function, state, out = _MODEL_FUNCTION(address), np.zeros(self.size), np.zeros(length)
        constants = self.problem.constants
        pointers = state.ctypes.data, constants.ctypes.data, out.ctypes.data

        def evaluate(t: float, y: Floats) -> Floats:
            state[:] = y[: self.size]
            if address:
                function(t, pointers[0], pointers[1] + self.epoch * constants[0].nbytes, pointers[2], pointers[2])
            return out.copy()

        return evaluate

    def _observer(self, function: Any, *args: Any) -> Any:
        return function(self.batch, self.row, *args)

    def _fail(self, fault: Fault, index: int = 0) -> bool:
        return fail(self.batch, fault, self.row, index, self.t, self.batch.state[self.row, index])

    def solve(self) -> bool:
        self._observer(observer.begin_path)
        for epoch, end in enumerate(self.batch.schedule.ends):
            self.epoch = epoch
            while True:
                if self.events.function:
                    _fire(self.events, self.compiled_run, self.row, self.epoch, float(self.t))
                if self.batch.monitor.status[0].fault or self.t >= end:
                    break
                self._advance(end)
            if self.batch.monitor.status[0].fault:
                return False
        while self._observer(observer.sample_due, np.inf):
            self._observer(observer.take_sample)
        return True

    def _advance(self, end: float) -> None:
        """Integrate to `end`, or to just past the next breakpoint."""
        self.restarts += 1
        if self.restarts > _MOST_RESTARTS:
            self._fail(Fault.STEP_LIMIT)
        crossing = self._integrate(end)
        while crossing is not None and crossing[0] > self.t:  # the step that passed it may have missed a peak
            earlier = self._integrate(crossing[0])
            if earlier is None:
                break
            crossing = earlier
        if crossing is not None and not self.batch.monitor.status[0].fault:
            start, y = self.t, self._vector()
            slope = self.slope(start, y)
            self._accept(lambda t: y + (t - start) * slope, min(end, start + 2 * (crossing[1] - crossing[0])))

    def _vector(self) -> Floats:
        return np.append(
            self.batch.state[self.row], self.batch.observed.integrals[self.row, self.batch.schedule.phases[self.epoch]]
        )

    def _integrate(self, end: float) -> tuple[float, float] | None:
        """Accept steps up to `end`. If one passes a breakpoint, return times just before and after it."""
        y = self._vector()
        if end - self.t < 1e-13 * end:  # too short for the solver
            self._accept(lambda _: y, end)
            return None
        solver = LSODA(self.slope, self.t, y, end, rtol=self.rtol, atol=self.atol)
        while solver.status == "running" and not self.batch.monitor.status[0].fault:
            marks = self.breakpoints(self.t, solver.y)
            with warnings.catch_warnings(action="ignore"):  # a failure is reported below
                solver.step()
            if self.batch.monitor.stop[0]:
                self._fail(Fault.STOPPED)
            elif solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t == self.t:
                if crossing := self._breakpoint_just_ahead(marks):  # the solver stalled at a discontinuity
                    return crossing
                slope = np.nan_to_num(abs(self.slope(self.t, self._vector())), nan=np.inf)
                self._fail(Fault.FLOW, int(slope[: self.size].argmax()))
            elif (abs(self.breakpoints(solver.t, solver.y) - marks) >= 1).any():
                return self._bracket(solver.dense_output(), marks, solver.t)
            else:
                self._accept(solver.dense_output(), solver.t)
        return None

    def _breakpoint_just_ahead(self, marks: Floats) -> tuple[float, float] | None:
        y, reach = self._vector(), 1e-10 * self.batch.schedule.ends[-1]
        ahead = self.breakpoints(self.t + reach, y + reach * self.slope(self.t, y))
        return (self.t, self.t + reach / 2) if (abs(ahead - marks) >= 1).any() else None

    def _bracket(self, path: Callable[[float], Floats], marks: Floats, high: float) -> tuple[float, float]:
        low, resolution = self.t, max(1e-9 * (high - self.t), 1e-12 * self.batch.schedule.ends[-1])
        while high - low > resolution:
            middle = (low + high) / 2
            passed = (abs(self.breakpoints(middle, path(middle)) - marks) >= 1).any()
            low, high = (low, middle) if passed else (middle, high)
        return low, high

    def _accept(self, path: Callable[[float], Floats], end: float) -> None:
        batch, y = self.batch, path(end)
        while self._observer(observer.sample_due, end):
            sample = self._observer(observer.take_sample)
            batch.observed.samples[self.row, sample] = path(batch.schedule.sample_times[sample])[: self.size]
        if batch.spike_variable >= 0:
            self._find_spikes(path, end, y)
        batch.state[self.row], batch.observed.integrals[self.row, batch.schedule.phases[self.epoch]] = (
            y[: self.size],
            y[self.size :],
        )
        self.t = end

    def _find_spikes(self, path: Callable[[float], Floats], end: float, y: Floats) -> None:
        batch, index = self.batch, self.batch.spike_variable
        tally = batch.observed.tally[self.row]
        times, levels = [self.t, end], [batch.state[self.row, index], y[index]]
        first, last = self.slope(self.t, batch.state[self.row])[index], self.slope(end, y)[index]
        reach = 2 * (end - self.t) * max(abs(first), abs(last))
        if first * last < 0 and min(abs(levels[0] - tally.threshold), abs(levels[0] - tally.rearm)) < reach:
            turn = minimize_scalar(lambda t: -first * path(t)[index], bounds=times, method="bounded").x
            times.insert(1, turn)
            levels.insert(1, path(turn)[index])
        for start, stop, before, after in zip(times, times[1:], levels, levels[1:], strict=False):
            if self._observer(observer.spikes_between, before, after):
                at_once = path(start)[index] >= tally.threshold
                crossing = start if at_once else brentq(lambda t: path(t)[index] - tally.threshold, start, stop)
                self._observer(observer.record_spike, crossing)
