"""`density`: the master equation, solved with no sampling."""

from __future__ import annotations

import math
import time as clock
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DiagnosticWarning, InputError, at, unknown
from ..estimators.options import amount, as_list, real, spike_rule, whole
from ..estimators.result import Result
from ..estimators.stencils import choose_stencil, relative_step
from ..estimators.study import as_model
from ..files import PathLike
from ..functionals import Functional, Output, as_functional
from ..functionals.spikes import per_second
from ..functionals.state import Average, OfExpression
from ..model.description import Model, section, system_of
from ..model.evaluate import Floats, tabulate
from ..model.parser import quoted
from ..model.timing import Timing
from .chain import Chain, enumerate_states, flow_range
from .solvers import evolve, interspike_intervals, stationary

_SPIKE_OUTPUTS = ("firing_rate", "isi_mean", "isi_variance", "isi_cv")
_MOST_BAND = 4e8  # numbers in the factors


def density(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | None = None,
    *,
    time: float | None = None,
    cells: int | None = None,
    step: float | str | Mapping[str, float | str] | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | None = None,
    spike_rearm: float | None = None,
) -> Result:
    """The stationary density, or the density at `time`, for a model with at most one continuous variable.

    outputs: stationary `firing_rate`, `isi_mean`, `isi_variance` and `isi_cv`; or `final(EXPR)`, a mean.
    parameters: also differentiate the outputs in these.
    cells: of the coarsest grid; by default 150 to 5,000. Two finer ones give the extrapolation and the `error`.
    step: of the differences; 0.2% by default, 2 for a count.
    """
    began, model = clock.process_time(), as_model(model)
    end = None if time is None else real("time", time, 0.0, low=0)
    variable, threshold, rearm = spike_rule(model, spike_variable, spike_threshold, spike_rearm)
    functionals = _outputs(model, outputs, variable, end)
    # Few states make cells cheap, and make the density sharply peaked, so that it needs them.
    states = len(enumerate_states(system_of(model), model.parameters).counts)
    default_cells = int(np.clip(5e5 / states**2, 300, 5000)) if end is None else 150
    task = _Task(model, functionals, end, whole("cells", cells, default_cells, 10, 10**6), threshold, rearm)
    values, errors, chain, law = task.solve({})
    rows = [
        {
            "output": f.name,
            "value": value,
            "error": error,
            "unit": f.unit(model),
            "of": f.name,
            "parameter": "",
            "step": math.nan,
        }
        for f, value, error in zip(task.outputs, values, errors, strict=True)
    ]
    names, messages = as_list(parameters), list[str]()
    for label in list(model.parameters) if names == ["all"] and "all" not in model.parameters else names:
        found, notes = _derivative_rows(task, label, step.get(label) if isinstance(step, Mapping) else step)
        rows, messages = rows + found, messages + notes
    messages += [
        f"{row['output']}: the grid error is {row['error']:.2g}, against a value of {row['value']:.3g}; raise --cells"
        for row in rows
        if row["error"] > 0.01 * abs(row["value"]) + 1e-9
    ]
    for message in messages:
        warnings.warn(message, DiagnosticWarning, stacklevel=2)
    settings = {
        "outputs": [f.name for f in task.outputs],
        "parameters": names,
        "step": step,
        "time": end,
        "cells": task.cells,
    }
    settings |= {
        "states": chain.shape[1],
        "spike_variable": variable,
        "spike_threshold": threshold,
        "spike_rearm": rearm,
    }
    return Result(
        command="density",
        model=model,
        table=pd.DataFrame(rows),
        samples=pd.DataFrame(),
        settings=settings,
        seed=None,
        warnings=messages,
        notes=model.to_dict().get("notes", []),
        cpu_seconds=clock.process_time() - began,
        _tables={"density": _density_table(chain, law)},
    )


def _outputs(model: Model, outputs: Any, variable: str | None, end: float | None) -> list[Functional]:
    system = system_of(model)
    if len(system.derivatives) > 1:
        listed = ", ".join(system.derivatives)
        raise InputError(
            "the master equation takes at most one continuous variable, and the model has "
            f"{len(system.derivatives)}: {listed}"
        )
    if system.events:
        raise InputError(f"the master equation cannot include events such as {system.events[0].name!r}; use `simulate`")
    spiking = variable in system.derivatives and end is None
    means = [*system.derivatives, *section(model, "species"), *(f"{channel.name}_open" for channel in system.channels)]
    chosen = as_list(outputs) or (_SPIKE_OUTPUTS[:3] if spiking else [f"final({quoted(label)})" for label in means])
    functionals = [as_functional(output) for output in chosen]
    for functional in functionals:
        is_mean = isinstance(functional, OfExpression) and not (isinstance(functional, Average) and end is not None)
        if not is_mean and not (spiking and functional.name.removeprefix("stationary_") in _SPIKE_OUTPUTS):
            raise InputError(
                f"the master equation does not give {functional.name} here; it gives final(EXPR), and for a "
                f"stationary spiking model {', '.join(_SPIKE_OUTPUTS)}"
            )
    return functionals


@dataclass(frozen=True)
class _Task:
    model: Model
    outputs: list[Functional]
    time: float | None
    cells: int
    threshold: float
    rearm: float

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

    def _grid(self, low: float, high: float, spiking: bool) -> Floats:
        """The coarsest edges. Its width comes from the base parameters alone, and the spike levels lie on edges."""
        system, values = system_of(self.model), self.model.parameters
        ends = self._epochs(values)
        width = (
            np.ptp(flow_range(system, values, enumerate_states(system, values), ends - np.diff(ends, prepend=0) / 2))
            / self.cells
        )
        if spiking and self.threshold > self.rearm:
            width = (self.threshold - self.rearm) / math.ceil((self.threshold - self.rearm) / width)
        first, last = (math.floor((low - self.threshold) / width) - 1, math.ceil((high - self.threshold) / width) + 1)
        return self.threshold + width * np.arange(first, last + 1)

    def grids(self, point: Mapping[str, float]) -> tuple[Floats, Chain, Floats]:
        """The outputs on each grid, and the finest chain with its law."""
        system, parameters = system_of(self.model), {**self.model.parameters, **point}
        states, ends = enumerate_states(system, parameters), self._epochs(parameters)
        spiking = any(output.uses_spikes for output in self.outputs)
        grids = [np.array([0.0, 1.0])]
        if system.derivatives:
            if 8 * self.cells * len(states.counts) ** 2 > _MOST_BAND:
                raise InputError(
                    f"{self.cells:,} cells are too many for {len(states.counts)} discrete states; lower --cells"
                )
            edges = self._grid(*flow_range(system, parameters, states, ends - np.diff(ends, prepend=0) / 2), spiking)
            grids = [np.linspace(edges[0], edges[-1], split * (len(edges) - 1) + 1) for split in (1, 2, 4)]
        table = []
        for chain in (Chain(system, parameters, states, edges) for edges in grids):
            known = {}
            if spiking:
                mean, variance, law = interspike_intervals(chain, self.threshold, self.rearm)
                statistics = (
                    per_second(self.model.time_unit) / mean,
                    mean,
                    variance,
                    math.sqrt(max(variance, 0)) / mean,
                )
                known = dict(zip(_SPIKE_OUTPUTS, statistics, strict=True))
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
        return *_extrapolate(table), chain, law


def _extrapolate(table: Floats) -> tuple[Floats, Floats]:
    """Remove the first two powers of the width. The error is the gap between the two first-order results."""
    if len(table) == 1:
        return table[0], 1e-10 * abs(table[0])
    coarse, fine = 2 * table[1:] - table[:-1]
    return fine + (fine - coarse) / 3, abs(fine - coarse)


def _derivative_rows(task: _Task, label: str, given: Any) -> tuple[list[dict[str, Any]], list[str]]:
    model = task.model
    if label not in model.parameters:
        raise unknown("parameter", label, model.parameters)
    step = relative_step(model, label, 0.002) if given is None else amount("step", given).of(model.parameters[label])
    stencil, notes = choose_stencil(model, (label,), {label: step}, None, mean_field=False)
    tables = [weight * task.grids(point)[0] for weight, point in zip(stencil.weights, stencil.points, strict=True)]
    values, errors = _extrapolate(np.sum(tables, axis=0))
    per = section(model, "units").get(label, f"unit of {label}")
    rows = [
        {
            "output": stencil.symbol(f.name),
            "value": value,
            "error": error,
            "unit": f.unit(model) and f"{f.unit(model)} per {per}",
        }
        | {"of": f.name, "parameter": label, "step": step}
        for f, value, error in zip(task.outputs, values, errors, strict=True)
    ]
    return rows, notes


def _density_table(chain: Chain, law: Floats) -> pd.DataFrame:
    """On the finest grid, not extrapolated."""
    columns = {label: np.repeat(chain.centres, chain.shape[1]) for label in chain.system.derivatives}
    counts = np.tile(chain.states.counts, (chain.shape[0], 1)).astype(np.int64)
    table = pd.DataFrame(columns | dict(zip(chain.system.species, counts.T, strict=True)))
    table.insert(table.shape[1], "probability", law, allow_duplicates=True)
    if chain.system.derivatives:
        table.insert(table.shape[1], "density", law / (chain.edges[1] - chain.edges[0]), allow_duplicates=True)
    return table
