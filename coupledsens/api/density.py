"""`density`: the master equation, solved with no sampling."""

from __future__ import annotations

import math
import time as clock
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DiagnosticWarning, InputError, unknown
from ..estimators.stencils import default_stencil
from ..files import PathLike
from ..functionals import Functional, Output, as_functional
from ..functionals.state import Average, Final
from ..master.chain import enumerate_states
from ..master.solution import SPIKE_OUTPUTS, MasterEquation, density_table, extrapolated
from ..model.description import Model, section, system_of
from ..model.parser import quoted
from ..model.roles import Roles
from .options import amount, as_list, as_model, parameter_names, real, spike_rule, whole
from .result import Result
from .verb import verb


@verb
def density(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | Mapping[str, float] | None = None,
    *,
    time: float | None = None,
    cells: int | None = None,
    step: float | str | Mapping[str, float | str] | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | str | None = None,
    spike_rearm: float | str | None = None,
) -> Result:
    """The stationary density, or the density at `time`, for a model with at most one continuous variable.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Stationary "firing_rate", "isi_mean", "isi_variance" and "isi_cv"; or "final(EXPR)", a mean.
        parameters: Also differentiate the outputs in these.
        time: Solve at this time. The default is the stationary state.
        cells: Of the coarsest grid; by default 150 to 5,000. Two finer ones give the extrapolation and the `error`.
        step: Of the differences. The default is 0.2%, or 2 for a count.
        spike_variable, spike_threshold, spike_rearm: As for `simulate`.

    Returns:
        A `Result` whose `table` has each output's `value` and `error`, and whose `density` is the law itself.

    Example:
        >>> cs.density("morris-lecar-planar", "firing_rate", "I_app").table
    """
    began, model = clock.process_time(), as_model(model, parameters)
    if system_of(model).inputs:
        raise InputError("the master equation takes no inputs or synapses; use `simulate`")
    end = None if time is None else real("time", time, 0.0, low=0)
    variable, threshold, rearm = spike_rule(model, spike_variable, spike_threshold, spike_rearm)
    functionals = _outputs(model, outputs, variable, end)
    # Few states make cells cheap, and make the density sharply peaked, so that it needs them.
    states = len(enumerate_states(system_of(model), model.parameters).counts)
    default_cells = int(np.clip(5e5 / states**2, 300, 5000)) if end is None else 150
    task = MasterEquation(model, functionals, end, whole("cells", cells, default_cells, 10, 10**6), threshold, rearm)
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
    names, messages = parameter_names(parameters), list[str]()
    for label in list(model.parameters) if names == ["all"] and "all" not in model.parameters else names:
        found, notes = _derivative_rows(task, label, step.get(label) if isinstance(step, Mapping) else step)
        rows, messages = rows + found, messages + notes
    scales = {f.name: abs(value) for f, value in zip(task.outputs, values, strict=True)}
    messages += [
        f"{row['output']}: the grid error is {row['error']:.2g}, against a value of {row['value']:.3g}; raise --cells"
        for row in rows
        if row["error"] > 0.01 * abs(row["value"]) + 1e-9 * scales[row["of"]] / np.nan_to_num(row["step"], nan=1.0)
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
        _tables={"density": density_table(chain, law)},
    )


def _outputs(model: Model, outputs: Any, variable: str | None, end: float | None) -> list[Functional]:
    system = system_of(model)
    if system.cable:
        raise InputError("the master equation cannot take a cell with a morphology; use `simulate`")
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
    chosen = as_list(outputs) or (SPIKE_OUTPUTS[:3] if spiking else [f"final({quoted(label)})" for label in means])
    functionals = [as_functional(output) for output in chosen]
    for functional in functionals:
        is_mean = isinstance(functional, Final) or (isinstance(functional, Average) and end is None)
        if not is_mean and not (spiking and functional.name.removeprefix("stationary_") in SPIKE_OUTPUTS):
            raise InputError(
                f"the master equation does not give {functional.name} here; it gives final(EXPR), and for a "
                f"stationary spiking model {', '.join(SPIKE_OUTPUTS)}"
            )
    return functionals


def _derivative_rows(task: MasterEquation, label: str, given: Any) -> tuple[list[dict[str, Any]], list[str]]:
    model = task.model
    if label not in model.parameters:
        raise unknown("parameter", label, model.parameters)
    steps = {} if given is None else {label: amount("step", given).of(model.parameters[label])}
    stencil, notes = default_stencil(Roles(model, False, 0.0, task.time or 1.0), (label,), steps, None, 0.002, room=1)
    step = stencil.differences[0].step
    tables = [weight * task.grids(point)[0] for weight, point in zip(stencil.weights, stencil.points, strict=True)]
    values, errors = extrapolated(np.sum(tables, axis=0))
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
