"""Measurements as the rows and columns of a result."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..estimators.diagnostics import diagnose
from ..estimators.goal import Amount
from ..estimators.measurement import Measurement
from ..estimators.statistics import Interval, log_variance_error
from ..functionals import Functional
from ..model.description import section
from ..model.evaluate import Floats, tabulate
from ..model.expression import name
from ..model.inputs import SLOPE
from ..replicates.experiment import Experiment

Row = dict[str, Any]


def output_columns(functional: Functional) -> Row:
    return {"output": functional._plain_name} | ({} if functional._until is None else {"at": functional._until})


def estimate_columns(found: Interval, label: str) -> Row:
    return {label: found.estimate, "std_error": found.std_error, "ci_low": found.low, "ci_high": found.high}


def bounded(found: Interval, label: str) -> Row:
    return {label: found.estimate, f"{label}_low": found.low, f"{label}_high": found.high}


def _run_columns(measurement: Measurement, output: int) -> Row:
    samples, error = measurement.samples, measurement.time_step_error(output)
    return {
        "replicates": len(samples),
        "jumps": int(samples["jumps"].sum()),
        "cpu_seconds": float(samples["cpu_seconds"].sum()),
        "engine": measurement.part.engine.name,
        "time_step": measurement.experiment.numerics.time_step or math.nan,
        "time_step_error": error.signed,
        "time_step_std_error": error.std_error,
        "undefined": measurement.readings[output].undefined,
        "approximate": measurement.experiment.method.approximate,
        "flags": ", ".join(finding.flag for finding in diagnose(measurement, output)),
        "method": measurement.experiment.method.name,
    }


def mean_row(measurement: Measurement, output: int) -> Row:
    experiment = measurement.experiment
    functional, found = experiment.outputs[output], measurement.estimate(output)
    spread = 0.0 if experiment.deterministic else measurement.readings[output].scatter
    row = output_columns(functional) | {"mean": found.estimate, "variance": spread} | estimate_columns(found, "mean")
    return row | {"unit": functional.unit(experiment.model)} | _run_columns(measurement, output)


def derivative_unit(experiment: Experiment, output: int, parameters: Sequence[str]) -> str:
    top = experiment.outputs[output].unit(experiment.model)
    below = [section(experiment.model, "units").get(label) for label in parameters]
    if not top and not any(below):
        return ""
    return " per ".join(
        [top or "1", *(unit or f"unit of {label}" for unit, label in zip(below, parameters, strict=True))]
    )


def coupling_label(measurement: Measurement) -> str:
    return measurement.design.coupler.name + "+cv" * bool(measurement.design.controls.size)


def spread_of(experiment: Experiment, label: str, given: Mapping[str, Amount]) -> float:
    """How far the parameter is in doubt."""
    return (
        given[label].of(experiment.model.parameters[label]) if label in given else experiment.roles.kinds.spread(label)
    )


def effect_columns(experiment: Experiment, label: str, found: Interval, given: Mapping[str, Amount]) -> Row:
    spread, group = (
        spread_of(experiment, label, given),
        "protocol" if label in experiment.roles.kinds.protocol else "model",
    )
    effect = Interval(*(spread * value + 0.0 for value in found))
    return {"spread": spread, **bounded(effect, "effect"), "group": group}


def derivative_row(measurement: Measurement, output: int, spreads: Mapping[str, Amount]) -> Row:
    experiment, design, samples = measurement.experiment, measurement.design, measurement.samples
    found, bias, reading = measurement.estimate(output), measurement.bias(output), measurement.readings[output]
    first, last = design.stencil.differences[0], design.stencil.differences[-1]
    row = output_columns(experiment.outputs[output]) | {"parameter": first.parameter}
    if len(design.stencil.differences) == 2:
        row |= {"second_parameter": last.parameter, "second_step": last.step}
    row |= {
        "coupling": design.coupler.name,
        "control_variates": bool(design.controls.size),
        "scheme": first.scheme if first.scheme == last.scheme else f"{first.scheme}, {last.scheme}",
        "step": first.step,
        **estimate_columns(found, "estimate"),
        "unit": derivative_unit(experiment, output, design.stencil.parameters),
        "variance": 0.0 if experiment.deterministic else reading.variance,
        "replicates": len(samples),
        "cpu_seconds": float(samples["cpu_seconds"].sum()),
        "jumps": int(samples["jumps"].sum()),
        "bias": bias.signed,
        "bias_std_error": bias.std_error,
        "extrapolated": measurement.extrapolated_from(output) is not None,
        "mean": measurement.level(output),
    }
    if len(design.stencil.differences) == 1:
        row |= bounded(measurement.elasticity(output), "elasticity")
    row |= _run_columns(measurement, output)
    return row | (
        effect_columns(experiment, first.parameter, found, spreads) if len(design.stencil.differences) == 1 else {}
    )


def comparison_rows(measurements: Sequence[Measurement], output: int, spreads: Mapping[str, Amount]) -> list[Row]:
    """Each coupling against the first, which is the independent one."""
    goal, rows = measurements[0].goal, []
    z, reference = ndtri((1 + goal.confidence) / 2), measurements[0].readings[output].quotient
    precise = min((m.sampled(output) for m in measurements), key=lambda found: found.std_error)
    target = goal.precision.of(precise.estimate) if goal.precision else 0.01 * abs(precise.estimate)
    for measurement in measurements:
        row = derivative_row(measurement, output, spreads)
        row["coupling"] = coupling_label(measurement)
        rows.append(row)
        each, reference_each = (r["cpu_seconds"] / r["replicates"] for r in (row, rows[0]))
        ratio = (
            rows[0]["variance"] / row["variance"] if row["variance"] else math.inf if rows[0]["variance"] else math.nan
        )
        error = math.hypot(log_variance_error(reference), log_variance_error(measurement.readings[output].quotient))
        spread = 1.0 if measurement is measurements[0] else math.exp(z * error)
        for label, value in (("variance_reduction", ratio), ("efficiency", ratio * reference_each / each)):
            row |= {label: value, f"{label}_low": value / spread, f"{label}_high": value * spread}
        needed = row["variance"] * (z / target) ** 2 if target > 0 else math.nan
        row |= {"replicates_needed": needed, "seconds_needed": needed * each}
    return rows


def samples_table(measurements: Sequence[Measurement]) -> pd.DataFrame:
    """A row for each replicate: each estimator's quotient, followed by the outputs of its paths."""
    columns = {}
    for measurement in measurements:
        stencil, coupling = measurement.design.stencil, coupling_label(measurement)
        for functional, reading in zip(measurement.experiment.outputs, measurement.readings, strict=True):
            symbol = stencil.symbol(functional.name)
            columns[f"{symbol} {coupling}"] = pd.Series(reading.quotient)
            for point, values in zip(stencil.points, reading.paths.T, strict=True):
                where = ", ".join(f"{label}={value:.12g}" for label, value in point.items())
                columns[f"{symbol} {coupling} at {where}"] = pd.Series(values)
    return pd.DataFrame(columns).rename_axis("replicate")


def ranked(table: pd.DataFrame, reorder: bool) -> pd.DataFrame:
    if "elasticity" not in table:
        return table
    size = table["elasticity"].abs().groupby([table[key] for key in ("output", "at") if key in table], sort=False)
    table["rank"] = size.rank(ascending=False, method="first", na_option="bottom").astype(int)
    order = table.assign(group=size.ngroup()).sort_values(["group", "rank"]).index
    return table.loc[order].reset_index(drop=True) if reorder else table


def trajectories_table(experiment: Experiment, states: Floats, times: Floats) -> pd.DataFrame:
    """Every variable, each channel's open count, and each named expression that changes."""
    system = experiment.system
    parameters = system.complete(experiment.model.parameters)
    values = {"t": np.tile(times, len(states))}
    values |= dict(zip(system.variables, states.reshape(-1, len(system.variables)).T, strict=True))
    named = [
        *(f"{label}_open" for label in section(experiment.model, "channels")),
        *section(experiment.model, "expressions"),
        *section(experiment.model, "synapses"),
    ]
    for label in (
        label + suffix
        for suffix in ["", *system.places.values()]
        for label in named
        if label + suffix in system.scope.places
    ):
        formula = system.scope.resolve(name(label))
        if formula.names & {"t", *system.variables}:
            values[label] = tabulate([formula], parameters | values, values["t"].shape)[:, 0]
    slopes = {label + SLOPE for label in system.ramps}
    table = pd.DataFrame({label: own for label, own in values.items() if label.partition("@")[0] not in slopes})
    table.insert(0, "replicate", np.repeat(np.arange(len(states)), len(times)), allow_duplicates=True)
    return table
