"""Finished paths, as functionals see them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.description import Model
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import Expr
from ..model.system import System
from ..simulator.batch import Batch
from ..simulator.engine import Engine
from ..simulator.observer import TAPER


@dataclass(frozen=True)
class Path:
    """One path, for a user's own function. `path["V"]` is any expression of the model at `path.times`."""

    spike_times: Floats  # after the burn-in
    times: Floats
    parameters: Mapping[str, float]
    _samples: Floats = field(repr=False)
    _system: System = field(repr=False)

    def __getitem__(self, expression: str) -> Floats:
        state = dict(zip(self._system.variables, self._samples.T, strict=True))
        values = {**self.parameters, **state, "t": self.times}
        return tabulate([self._system.resolve(expression)], values, self.times.shape)[:, 0]


class Paths:
    """A batch of paths at one set of parameters. Each array has an entry for each path.

    The spike statistics cover the window from the burn-in to the end, and are NaN where undefined.
    """

    def __init__(self, model: Model, engine: Engine, batch: Batch, path: int) -> None:
        self._model, self._engine, problem = model, engine, engine.problem
        self._problem, self._batch, self._rows = problem, batch, slice(path, None, batch.paths)
        self.time_unit = model.time_unit
        self.parameters = problem.parameter_sets[path]
        self._end, self._state = problem.numerics.t_end, batch.state[self._rows]
        self._count(batch.observed.tally[self._rows])

    @property
    def duration(self) -> float:
        return np.float64(self._end - self._problem.numerics.burn_in)

    def _until(self, time: float | None, with_spikes: bool) -> Paths:
        """As if the window had ended then."""
        if time is None or time >= self._end:
            return self
        other, batch = copy.copy(self), self._batch
        other._end, other._state = (
            time,
            batch.observed.samples[self._rows, np.searchsorted(batch.schedule.sample_times, time)],
        )
        if with_spikes:
            other._count(self._tally_until(time))
        return other

    def _tally_until(self, end: float) -> Any:
        """What `record_spike` would have noted."""
        tally, start = self._tally.copy(), self._problem.numerics.burn_in
        times = self._batch.observed.spike_times[self._rows, : max(tally["spikes"].max(), 1)]
        is_kept = (np.arange(times.shape[1]) < tally["spikes"][:, None]) & (times <= end)
        tally["spikes"] = counts = is_kept.sum(axis=1)
        for label in ("first_spike", "spanning_isi"):
            tally[label][counts == 0] = np.nan
        inner = np.diff(times, axis=1) * is_kept[:, 1:]
        tally["isi_mean"] = inner.sum(axis=1) / np.maximum(counts - 1, 1)
        tally["isi_squares"] = ((inner - tally["isi_mean"][:, None]) ** 2 * is_kept[:, 1:]).sum(axis=1)
        intervals = np.column_stack([np.nan_to_num(tally["spanning_isi"]), inner])
        weights = np.minimum(1.0, np.minimum(times - start, end - times) / (TAPER * (end - start) or 1.0))
        for power, label in enumerate(("tapered_count", "tapered_sum", "tapered_squares")):
            tally[label] = (weights * (intervals > 0) * intervals**power).sum(axis=1)
        return tally

    def _count(self, tally: Any) -> None:
        self._tally = tally
        self.spike_count: Floats = tally["spikes"].astype(float)
        self.first_spike_time: Floats = tally["first_spike"]
        self.isi_mean: Floats = np.where(self.spike_count > 1, tally["isi_mean"], np.nan)
        self.isi_variance: Floats = tally["isi_squares"] / np.where(self.spike_count > 2, self.spike_count - 2, np.nan)

    def final(self, expression: str) -> Floats:
        system = self._problem.system
        state = dict(zip(system.variables, self._state.T, strict=True))
        values = {**self.parameters, **state, "t": self._end}
        return tabulate([system.resolve(expression)], values, self.spike_count.shape)[:, 0]

    def average(self, expression: str) -> Floats:
        formula = self._problem.system.resolve(expression)
        if formula not in self._problem.averaged:
            raise InputError(f"list {expression!r} in the functional's `averaged` before asking for its average")
        return self._in_window(self._batch.observed.integrals, formula).sum(axis=1) / self.duration

    def _in_window(self, table: Floats, formula: Expr) -> Floats:
        """By path and phase."""
        phases = self._problem.phases_between(self._problem.numerics.burn_in, self._end)
        return table[self._rows, phases, self._problem.averaged.index(formula)]

    def _highest(self, formula: Expr) -> Floats:
        return self._in_window(self._batch.observed.highest, formula).max(axis=1, initial=-np.inf)

    def _first_time(self, formula: Expr) -> Floats:
        times = self._batch.observed.first_positive[self._rows, self._problem.averaged.index(formula)]
        return np.where(times <= self._end, times, np.nan)

    def _spike_time(self, number: int) -> Floats:
        return np.where(self.spike_count >= number, self._batch.observed.spike_times[self._rows, number - 1], np.nan)

    def _spikes(self) -> tuple[Ints, Floats]:
        """Each one's path and time."""
        times = self._batch.observed.spike_times[self._rows]
        kept = np.nonzero(np.arange(times.shape[1]) < self.spike_count[:, None])
        return kept[0], times[kept]

    def _samples(self, times: Floats, variable: int) -> Floats:
        """By path and time."""
        columns = np.searchsorted(self._batch.schedule.sample_times, times)
        return self._batch.observed.samples[self._rows, columns, variable]

    def _path(self, index: int, times: Floats) -> Path:
        batch = self._batch
        spike_times = batch.observed.spike_times[self._rows][index, : int(self.spike_count[index])].copy()
        samples = batch.observed.samples[self._rows][index, np.searchsorted(batch.schedule.sample_times, times)]
        return Path(spike_times, times, self.parameters, samples, self._problem.system)
