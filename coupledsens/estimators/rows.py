"""Measurements as the rows and columns of a result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy.stats import norm

from ..model.description import section
from .diagnostics import diagnose
from .measurement import Measurement
from .statistics import log_variance_error, variance
from .study import Study

Row = dict[str, Any]


def flags_of(measurement: Measurement, output: int, quietly: bool = False) -> str:
    findings = diagnose(measurement, output)
    for finding in [] if quietly else findings:
        measurement.study.warn(finding.message)
    return ", ".join(finding.flag for finding in findings)


def _derivative_unit(study: Study, output: int, parameters: Sequence[str]) -> str:
    top = study.functionals[output].unit(study.model)
    below = [section(study.model, "units").get(label) for label in parameters]
    if not top and not any(below):
        return ""
    return " per ".join(
        [top or "1", *(unit or f"unit of {label}" for unit, label in zip(below, parameters, strict=True))]
    )


def coupling_label(measurement: Measurement) -> str:
    return measurement.design.coupler.name + "+cv" * bool(measurement.design.basis.size)


def derivative_row(measurement: Measurement, output: int, confidence: float, quietly: bool = False) -> Row:
    study, design, samples = measurement.study, measurement.design, measurement.samples
    found, bias, reading = (
        measurement.estimate(output, confidence),
        measurement.bias(output),
        measurement.readings[output],
    )
    first, last = design.stencil.differences[0], design.stencil.differences[-1]
    row: Row = {"output": study.functionals[output].name, "parameter": first.parameter}
    if len(design.stencil.differences) == 2:
        row |= {"second_parameter": last.parameter, "second_step": last.step}
    row |= {
        "coupling": design.coupler.name,
        "control_variates": bool(design.basis.size),
        "scheme": first.scheme if first.scheme == last.scheme else f"{first.scheme}, {last.scheme}",
        "step": first.step,
        "estimate": found.estimate,
        "std_error": found.std_error,
        "ci_low": found.low,
        "ci_high": found.high,
        "unit": _derivative_unit(study, output, design.stencil.parameters),
        "variance": 0.0 if study.deterministic else variance(reading.quotient),
        "replicates": len(samples),
        "cpu_seconds": float(samples["cpu_seconds"].sum()),
        "jumps": int(samples["jumps"].sum()),
        "bias": bias.estimate,
        "bias_std_error": bias.std_error,
        "extrapolated": design.extrapolates and measurement.wide is not None,
        "mean": measurement.level(output),
    }
    if len(design.stencil.differences) == 1:
        elasticity = measurement.elasticity(output, confidence)
        row |= {"elasticity": elasticity.estimate, "elasticity_low": elasticity.low, "elasticity_high": elasticity.high}
    return row | {
        "undefined": reading.undefined,
        "approximate": study.approximate,
        "flags": flags_of(measurement, output, quietly),
    }


def comparison_rows(measurements: Sequence[Measurement], output: int, quietly: bool = False) -> list[Row]:
    """Each coupling against the first, which is the independent one."""
    study, rows = measurements[0].study, []
    z, reference = norm.ppf((1 + study.confidence) / 2), measurements[0].readings[output].quotient
    precise = min((m.estimate(output) for m in measurements), key=lambda found: found.std_error)
    target = study.precision.of(precise.estimate) if study.precision else 0.01 * abs(precise.estimate)
    for measurement in measurements:
        row = derivative_row(measurement, output, study.confidence, quietly)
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
        for functional, reading in zip(measurement.study.functionals, measurement.readings, strict=True):
            symbol = stencil.symbol(functional.name)
            columns[f"{symbol} {coupling}"] = pd.Series(reading.quotient)
            for point, values in zip(stencil.points, reading.paths.T, strict=True):
                where = ", ".join(f"{label}={value:.12g}" for label, value in point.items())
                columns[f"{symbol} {coupling} at {where}"] = pd.Series(values)
    return pd.DataFrame(columns).rename_axis("replicate")
