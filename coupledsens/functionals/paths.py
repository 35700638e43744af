"""Finished paths, as functionals see them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import Expr
from ..model.system import System
from ..simulator.batch import EARLY, Batch
from ..simulator.problem import Problem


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

    def __init__(self, model_time_unit: str | None, problem: Problem, batch: Batch, path: int) -> None:
        self._problem, self._batch, self._rows = problem, batch, slice(path, None, batch.paths)
        self._tally = tally = batch.observed.tally[self._rows]
        self.time_unit = model_time_unit
        self.parameters = problem.parameter_sets[path]
        self.duration = problem.numerics.t_end - problem.numerics.burn_in
        self.spike_count: Floats = tally["spikes"].astype(float)
        self.first_spike_time: Floats = tally["first_spike"]
        self.isi_mean: Floats = np.where(self.spike_count > 1, tally["isi_mean"], np.nan)
        self.isi_variance: Floats = tally["isi_squares"] / np.where(self.spike_count > 2, self.spike_count - 2, np.nan)

    def final(self, expression: str) -> Floats:
        system = self._problem.system
        state = dict(zip(system.variables, self._batch.state[self._rows].T, strict=True))
        values = {**self.parameters, **state, "t": self._problem.numerics.t_end}
        return tabulate([system.resolve(expression)], values, self.spike_count.shape)[:, 0]

    def average(self, expression: str) -> Floats:
        formula = self._problem.system.resolve(expression)
        if formula not in self._problem.averaged:
            raise InputError(f"list {expression!r} in the functional's `averaged` before asking for its average")
        return (
            self._batch.observed.integrals[self._rows, EARLY:, self._problem.averaged.index(formula)].sum(axis=1)
            / self.duration
        )

    def _column(self, formula: Expr) -> tuple[slice, int]:
        return self._rows, self._problem.averaged.index(formula)

    def _spike_time(self, number: int) -> Floats:
        return np.where(self.spike_count >= number, self._batch.observed.spike_times[self._rows, number - 1], np.nan)

    def _spikes(self) -> tuple[Ints, Floats]:
        """Each one's path and time."""
        times = self._batch.observed.spike_times[self._rows]
        kept = np.nonzero(np.arange(times.shape[1]) < self.spike_count[:, None])
        return kept[0], times[kept]

    def _path(self, index: int, times: Floats) -> Path:
        batch = self._batch
        spike_times = batch.observed.spike_times[self._rows][index, : int(self.spike_count[index])].copy()
        samples = batch.observed.samples[self._rows][index, np.searchsorted(batch.schedule.sample_times, times)]
        return Path(spike_times, times, self.parameters, samples, self._problem.system)
