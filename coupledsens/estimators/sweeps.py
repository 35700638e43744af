"""The small further runs behind a report's pictures. They have their own streams and a fixed budget."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..couplers import Coupler
from ..model.description import system_of
from ..replicates.runner import Runner
from ..simulator.run import NO_BASIS
from .measurement import Design, Measurement
from .rows import Row, comparison_rows
from .statistics import log_variance_error, variance
from .stencils import problem_with
from .study import Purpose, Study

_WORK = 6e6  # for each point of a sweep
_FEWEST, _MOST = 12, 1000
_STEP_FACTORS = (1 / 16, 1 / 4, 1, 2)
_LENGTH_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1)
_TRACE_SPIKES, _TRACE_TIMES = 12, 1500


def explore(
    study: Study, design: Design, couplers: Sequence[Coupler], with_comparison: bool
) -> dict[str, pd.DataFrame]:
    study = dataclasses.replace(study, runner=Runner(study.settings["jobs"]), warnings=[], notes=[])
    stencil, numerics = design.stencil, study.numerics
    scout = _run(study, Design(stencil, couplers[0]), 2)
    count = int(np.clip(_WORK / scout.work_per_replicate, _FEWEST, _MOST))
    by_step, by_length = [], []
    for coupler in couplers:
        for scaled in (stencil.scaled(factor) for factor in _STEP_FACTORS):
            if problem_with(study.model, scaled) is None:
                by_step += _variances(_run(study, Design(scaled, coupler), count), step=scaled.differences[0].step)
        for factor in _LENGTH_FACTORS:
            t_end = numerics.t_end - (1 - factor) * (numerics.t_end - numerics.burn_in)
            shorter = dataclasses.replace(study, numerics=dataclasses.replace(numerics, t_end=t_end))
            by_length += _variances(_run(shorter, Design(stencil, coupler), count), t_end=t_end)
    tables = {"step": pd.DataFrame(by_step), "length": pd.DataFrame(by_length)}
    tables |= {"order": _orders(tables["step"], study.confidence), "traces": _traces(study, scout, couplers)}
    if with_comparison:
        designs = [Design(stencil, coupler) for coupler in couplers]
        designs += [Design(stencil, design.coupler, design.basis)] if design.basis is not NO_BASIS else []
        runs = [_run(study, other, max(4 * count, 40)) for other in designs]
        outputs = range(len(study.functionals))
        tables["couplings"] = pd.DataFrame(
            [row for output in outputs for row in comparison_rows(runs, output, quietly=True)]
        )
    return tables


def _run(study: Study, design: Design, count: int) -> Measurement:
    part = int(
        1000 * abs(math.log2(design.stencil.differences[0].step) + 1100)
    )  # fresh streams at each step, for the fit
    job = study.job(design.stencil.points, design.coupler, Purpose.SWEEP, part, basis=design.basis)
    return Measurement(study, design, study.runner.collect(job, count, "sweeps for the report"), None)


def _variances(run: Measurement, **setting: float) -> list[Row]:
    return [
        {"output": functional.name, "parameter": run.design.stencil.parameters[0], "coupling": run.design.coupler.name}
        | setting
        | {
            "variance": variance(reading.quotient),
            "log_std_error": log_variance_error(reading.quotient),
            "replicates": len(run.samples),
        }
        for functional, reading in zip(run.study.functionals, run.readings, strict=True)
    ]


def _orders(by_step: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """The power of the step in the variance, by weighted least squares on the logarithms."""
    from statsmodels.regression.linear_model import WLS

    rows = []
    for (output, coupling), points in by_step[by_step["log_std_error"] > 0].groupby(["output", "coupling"], sort=False):
        if len(points) >= 3:
            design = np.column_stack([np.ones(len(points)), np.log(points["step"])])
            fit = WLS(
                np.log(points["variance"].to_numpy()), design, weights=points["log_std_error"].to_numpy() ** -2
            ).fit()
            low, high = fit.conf_int(1 - confidence)[1]
            rows.append([output, coupling, fit.params[1], low, high, fit.params[0]])
    return pd.DataFrame(rows, columns=["output", "coupling", "order", "order_low", "order_high", "intercept"])


def _traces(study: Study, scout: Measurement, couplers: Sequence[Coupler]) -> pd.DataFrame:
    """The outermost two paths of one replicate under each coupling, for the first dozen spikes."""
    stencil, system, numerics = scout.design.stencil, system_of(study.model), study.numerics
    read = [label for f in study.functionals for label in sorted(system.resolve(getattr(f, "expression", "0")).names)]
    label = numerics.spike_variable or next((name for name in read if name in system.variables), system.variables[0])
    spikes = scout.samples["spikes"].mean() if numerics.spike_variable else 0
    t_end = min(numerics.t_end, (numerics.t_end - numerics.burn_in) * _TRACE_SPIKES / max(spikes, 1e-9))
    times, short = (np.linspace(0, t_end, _TRACE_TIMES), dataclasses.replace(numerics, t_end=t_end, burn_in=0.0))
    tables = []
    for coupler in couplers:
        job = study.job(stencil.points, coupler, Purpose.SWEEP, numerics=short, functionals=(), recorded=1, times=times)
        paths = study.runner.collect(job, 1)["trajectories"][0, :, :, system.variables.index(label)]
        tables.append(
            pd.DataFrame({"coupling": coupler.name, "variable": label, "t": times, "low": paths[0], "high": paths[-1]})
        )
    return pd.concat(tables, ignore_index=True)
