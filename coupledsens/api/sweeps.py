"""The small further runs behind a report's pictures. They have their own streams and a fixed budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..couplers import Coupler
from ..estimators.measurement import Design, Measurement, measured
from ..estimators.readings import MAIN
from ..estimators.statistics import log_variance_error, variance
from ..estimators.stencils import problem_with
from ..model.parser import quoted
from ..replicates.experiment import Purpose
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..results.rows import Row, comparison_rows
from .plan import Plan

_WORK = 6e6  # for each point of a sweep
_FEWEST, _MOST = 12, 1000
_STEP_FACTORS = (1 / 16, 1 / 4, 1, 2)
_LENGTH_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1)
_TRACE_SPIKES, _TRACE_TIMES = 12, 1500


def explore(plan: Plan, design: Design, couplers: Sequence[Coupler]) -> dict[str, pd.DataFrame]:
    runner, experiment, stencil = Runner(plan.workers.jobs), design.experiment, design.stencil

    def run(design: Design, count: int) -> Measurement:
        part = int(1000 * abs(math.log2(design.stencil.differences[0].step) + 1100))  # fresh streams, for the fit
        job = design.experiment.job(
            design.stencil.points, design.coupler, Purpose.SWEEP, part, controls=design.controls
        )
        return measured(
            design, plan.goal, {MAIN: runner.collect(job, count, "sweeps for the report")}, parts_of(job)[0]
        )

    scout = run(Design(experiment, stencil, couplers[0]), 2)
    count = int(np.clip(_WORK / scout.samples["work"].mean(), _FEWEST, _MOST))
    by_step, by_length, numerics = [], [], experiment.numerics
    for coupler in couplers:
        for scaled in (stencil.scaled(factor) for factor in _STEP_FACTORS):
            if problem_with(experiment.roles, scaled) is None:
                by_step += _variances(run(Design(experiment, scaled, coupler), count), step=scaled.differences[0].step)
        for factor in _LENGTH_FACTORS:
            t_end = numerics.t_end - (1 - factor) * (numerics.t_end - numerics.burn_in)
            shorter = Design(experiment.with_numerics(t_end=t_end), stencil, coupler)
            by_length += _variances(run(shorter, count), t_end=t_end)
    tables = {"step": pd.DataFrame(by_step), "length": pd.DataFrame(by_length)}
    tables |= {"order": _orders(tables["step"], plan.goal.confidence), "traces": _traces(runner, scout, couplers)}
    if plan.command == "sensitivity":
        designs = [Design(experiment, stencil, coupler) for coupler in couplers]
        designs += [Design(experiment, stencil, design.coupler, design.controls)] if design.controls.size else []
        runs = [run(other, max(4 * count, 40)) for other in designs]
        rows = [row for output in range(len(experiment.outputs)) for row in comparison_rows(runs, output, {})]
        tables["couplings"] = pd.DataFrame(rows)
    return tables


def _variances(run: Measurement, **setting: float) -> list[Row]:
    return [
        {"output": functional.name, "parameter": run.design.stencil.parameters[0], "coupling": run.design.coupler.name}
        | setting
        | {
            "variance": variance(reading.quotient),
            "log_std_error": log_variance_error(reading.quotient),
            "replicates": len(run.samples),
        }
        for functional, reading in zip(run.experiment.outputs, run.readings, strict=True)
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


def _traces(runner: Runner, scout: Measurement, couplers: Sequence[Coupler]) -> pd.DataFrame:
    """The outermost two paths of one replicate under each coupling, for the first dozen spikes."""
    experiment, stencil = scout.experiment, scout.design.stencil
    system, numerics = experiment.system, experiment.numerics
    read = [label for f in experiment.outputs for label in sorted(f._reads(system))]
    label = numerics.spike_variable or next((name for name in read if name in system.variables), system.variables[0])
    spikes = scout.samples["spikes"].mean() if numerics.spike_variable else 0
    t_end = min(numerics.t_end, (numerics.t_end - numerics.burn_in) * _TRACE_SPIKES / max(spikes, 1e-9))
    times, short = (
        np.linspace(0, t_end, _TRACE_TIMES),
        replace(experiment, outputs=()).with_numerics(t_end=t_end, burn_in=0.0),
    )
    tables = []
    for coupler in couplers:
        job = short.job(stencil.points, coupler, Purpose.SWEEP, recorded=1, times=times)
        paths = runner.collect(job, 1)["trajectories"][
            0, :, :, system.variables.index(system.resolve(quoted(label)).name)
        ]
        tables.append(
            pd.DataFrame({"coupling": coupler.name, "variable": label, "t": times, "low": paths[0], "high": paths[-1]})
        )
    return pd.concat(tables, ignore_index=True)
