"""`simulate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from ..errors import InputError, Interrupted
from ..files import PathLike
from ..functionals import Output
from ..functionals.custom import Times, sample_times
from ..model.description import Model, section, system_of
from ..model.evaluate import Floats, tabulate
from ..model.expression import name
from ..simulator.run import NO_BASIS
from .bases import basis_for
from .measurement import Design, Measurement, measure_as_asked, measured_so_far
from .multilevel import multilevel
from .options import Options, whole
from .request import check_control_variates
from .result import Result, result_of
from .rows import Row, flags_of
from .statistics import variance
from .stencils import Stencil
from .study import Study, plan_study, running

_MOST_RECORDED_NUMBERS = 5e8


def simulate(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    *,
    record: int | str = 10,
    times: Times = 2001,
    control_variates: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Means of outputs over independent paths, with confidence intervals.

    record: how many paths, or "all", keep their `trajectories` and `spike_times`. Recording changes no path.
    times: where trajectories are sampled; a list, or a number of even times from 0 to the end.
    control_variates: subtract control martingales, for a narrower interval.
    options: see `Options`. There are 100 replicates by default.
    """
    study = plan_study(model, outputs, options, default_replicates=100)
    check_control_variates(study, control_variates)
    if study.numerics.method == "multilevel":
        return multilevel(study, options)
    recorded = 2**31 if record == "all" else whole("record", record, 0, low=0)
    grid = sample_times(times, 0.0, study.numerics.t_end)
    numbers = min(recorded, study.replicates or 1) * len(grid) * len(system_of(study.model).variables)
    if numbers > _MOST_RECORDED_NUMBERS:
        raise InputError(f"the trajectories would hold {numbers:.1e} numbers; record fewer paths or times")
    study.settings |= {"control_variates": control_variates, "record": record}
    study.settings["times"] = (len(grid) if np.ndim(times) == 0 else grid.tolist()) if recorded else None
    design = None
    try:
        with running(study, "simulate", options):
            study.warn_of_long_run(paths=1)
            basis = basis_for(study) if control_variates else NO_BASIS
            design = Design(
                Stencil((), study.model.parameters), study.single_path_clocks, basis, recorded=recorded, times=grid
            )
            measurement = measure_as_asked(study, design, "paths")
    except KeyboardInterrupt:
        partial = design and measured_so_far(study, design)
        raise Interrupted(partial and _result(partial, grid, partial=True)) from None
    return _result(measurement, grid, partial=False)


def _row(measurement: Measurement, output: int) -> Row:
    study, samples, reading = measurement.study, measurement.samples, measurement.readings[output]
    functional, found, values = study.functionals[output], measurement.estimate(output), reading.paths[:, 0]
    return {
        "output": functional.name,
        "mean": found.estimate,
        "variance": 0.0 if study.deterministic else variance(values[np.isfinite(values)]),
        "std_error": found.std_error,
        "ci_low": found.low,
        "ci_high": found.high,
        "unit": functional.unit(study.model),
        "replicates": len(samples),
        "jumps": int(samples["jumps"].sum()),
        "cpu_seconds": float(samples["cpu_seconds"].sum()),
        "undefined": reading.undefined,
        "approximate": study.approximate,
        "flags": flags_of(measurement, output),
    }


def _trajectories(study: Study, states: Floats, times: Floats) -> pd.DataFrame:
    """Every variable, each channel's open count, and each named expression that changes."""
    system = system_of(study.model, mean_field=study.numerics.method == "mean-field")
    values = {"t": np.tile(times, len(states))}
    values |= dict(zip(system.variables, states.reshape(-1, len(system.variables)).T, strict=True))
    for label in (*(f"{channel.name}_open" for channel in system.channels), *section(study.model, "expressions")):
        formula = system.scope.resolve(name(label))
        if not formula.names <= set(system.parameters):
            values[label] = tabulate([formula], {**study.model.parameters, **values}, values["t"].shape)[:, 0]
    table = pd.DataFrame(values)
    table.insert(0, "replicate", np.repeat(np.arange(len(states)), len(times)), allow_duplicates=True)
    return table


def _result(measurement: Measurement, times: Floats, partial: bool) -> Result:
    study, samples = measurement.study, measurement.samples
    table = pd.DataFrame([_row(measurement, output) for output in range(len(study.functionals))])
    columns = {f.name: reading.paths[:, 0] for f, reading in zip(study.functionals, measurement.readings, strict=True)}
    per_path = pd.DataFrame(columns | {"jumps": samples["jumps"][:, 0]}).rename_axis("replicate")
    tables = {}
    if measurement.design.recorded:
        spikes = samples["spike_times"]
        tables["trajectories"] = _trajectories(study, samples["trajectories"][:, 0], times)
        tables["spike_times"] = pd.DataFrame({"replicate": spikes[:, 0].astype(int), "t": spikes[:, 2]})
    return result_of("simulate", study, table, per_path, partial, tables=tables)
