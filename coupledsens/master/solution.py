"""Outputs from the master equation on three grids, extrapolated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, at
from ..functionals import Functional
from ..functionals.spikes import per_second
from ..functionals.state import OfExpression
from ..model.description import Model, system_of
from ..model.evaluate import Floats, tabulate
from ..model.timing import Timing
from ..simulator.problem import spike_levels
from .chain import Chain, enumerate_states, flow_range
from .solvers import evolve, interspike_intervals, stationary

SPIKE_OUTPUTS = ("firing_rate", "isi_mean", "isi_variance", "isi_cv")
_MOST_BAND = 4e8  # numbers in the factors


@dataclass(frozen=True)
class MasterEquation:
    model: Model
    outputs: list[Functional]
    time: float | None
    cells: int
    threshold: float | str
    rearm: float | str

    def _epochs(self, parameters: Mapping[str, float]) -> Floats:
        system = system_of(self.model)
        rates = [*system.derivatives.values(), *(reaction.propensity for reaction in system.reactions)]
        timing = Timing(rates, system.variables)
        if timing.timed & set(rates):
            raise InputError(
                "the master equation takes inputs that switch at fixed times, not ones that vary with t; use `simulate`"
            )
        if self.time is None and timing.edges:
            raise InputError("the model has a timed input, so it has no stationary density; give --time")
        edges = tabulate(timing.edges, parameters)
        return np.unique([*edges[(edges > 0) & (edges < (self.time or 0))], self.time or 0.0])

    def _grid(self, low: float, high: float, levels: Floats | None) -> Floats:
        """The coarsest edges. Its width comes from the base parameters alone, and the spike levels lie on edges."""
        system, values = system_of(self.model), self.model.parameters
        ends = self._epochs(values)
        width = (
            np.ptp(flow_range(system, values, enumerate_states(system, values), ends - np.diff(ends, prepend=0) / 2))
            / self.cells
        )
        threshold, rearm = (0.0, 0.0) if levels is None else levels
        if threshold > rearm:
            gap = -np.diff(spike_levels(system, self.threshold, self.rearm, values))[0]
            width = (threshold - rearm) / max(math.ceil(gap / width), 1)
        first, last = (math.floor((low - threshold) / width) - 1, math.ceil((high - threshold) / width) + 1)
        return threshold + width * np.arange(first, last + 1)

    def grids(self, point: Mapping[str, float]) -> tuple[Floats, Chain, Floats]:
        """The outputs on each grid, and the finest chain with its law."""
        system, parameters = system_of(self.model), {**self.model.parameters, **point}
        states, ends = enumerate_states(system, parameters), self._epochs(parameters)
        spiking = any(output.uses_spikes for output in self.outputs)
        levels = spike_levels(system, self.threshold, self.rearm, parameters)
        grids = [np.array([0.0, 1.0])]
        if system.derivatives:
            if 8 * self.cells * len(states.counts) ** 2 > _MOST_BAND:
                raise InputError(
                    f"{self.cells:,} cells are too many for {len(states.counts)} discrete states; lower --cells"
                )
            edges = self._grid(
                *flow_range(system, parameters, states, ends - np.diff(ends, prepend=0) / 2),
                levels if spiking else None,
            )
            grids = [np.linspace(edges[0], edges[-1], split * (len(edges) - 1) + 1) for split in (1, 2, 4)]
        table = []
        for chain in (Chain(system, parameters, states, edges) for edges in grids):
            known = {}
            if spiking:
                mean, variance, law = interspike_intervals(chain, *levels)
                statistics = (
                    per_second(self.model.time_unit) / mean,
                    mean,
                    variance,
                    math.sqrt(max(variance, 0)) / mean,
                )
                known = dict(zip(SPIKE_OUTPUTS, statistics, strict=True))
            else:
                law = stationary(chain) if self.time is None else evolve(chain, ends)
            for output in self.outputs:
                if isinstance(output, OfExpression):
                    with at(f"output {output.name!r}"):
                        values = chain.evaluate([system.resolve(output.expression)], self.time or 0.0).ravel()
                    known[output.name] = float(law[law > 0] @ values[law > 0])
            table.append([known[output.name.removeprefix("stationary_")] for output in self.outputs])
        return np.array(table), chain, law

    def solve(self, point: Mapping[str, float]) -> tuple[Floats, Floats, Chain, Floats]:
        table, chain, law = self.grids(point)
        return *extrapolated(table), chain, law


def extrapolated(table: Floats) -> tuple[Floats, Floats]:
    """Remove the first two powers of the width. The error is the gap between the two first-order results."""
    if len(table) == 1:
        return table[0], 1e-10 * abs(table[0])
    coarse, fine = 2 * table[1:] - table[:-1]
    return fine + (fine - coarse) / 3, abs(fine - coarse)


def density_table(chain: Chain, law: Floats) -> pd.DataFrame:
    """On the finest grid, not extrapolated."""
    columns = {label: np.repeat(chain.centres, chain.shape[1]) for label in chain.system.derivatives}
    counts = np.tile(chain.states.counts, (chain.shape[0], 1)).astype(np.int64)
    table = pd.DataFrame(columns | dict(zip(chain.system.species, counts.T, strict=True)))
    table.insert(table.shape[1], "probability", law, allow_duplicates=True)
    if chain.system.derivatives:
        table.insert(table.shape[1], "density", law / (chain.edges[1] - chain.edges[0]), allow_duplicates=True)
    return table
