"""What the linear-noise method finds, as rows. They have the sampling methods' columns, with no intervals."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..control.linearity import Verdict
from ..estimators.goal import Amount
from ..estimators.statistics import Interval
from ..linear.analysis import Analysis, Pass
from ..linear.derivatives import Slopes
from ..replicates.experiment import Experiment
from .rows import Row, bounded, derivative_unit, effect_columns, estimate_columns, output_columns

Verdicts = Mapping[str, Verdict]

_MOST_SOURCES = 5  # in the picture of when the noise enters


def _alone(value: float) -> Interval:
    return Interval(float(value) + 0.0, math.nan, math.nan, math.nan)


def _run_columns(analysis: Analysis, found: Pass, verdicts: Verdicts, output: int, *more: str) -> Row:
    label = analysis.statistics[output].quantity.name
    verdict, is_undefined = verdicts.get(label, Verdict("", "")), bool(found.findings[label].problem)
    return {
        "replicates": 0,
        "jumps": 0,
        "cpu_seconds": found.seconds,
        "engine": "linear noise",
        **dict.fromkeys(("time_step", "time_step_error", "time_step_std_error"), math.nan),
        "undefined": int(is_undefined),
        "approximate": True,
        "flags": ", ".join(filter(None, ["undefined" * is_undefined, verdict.flag, *more])),
        "method": analysis.experiment.method.name,
        **bounded(verdict.mean, "check_mean"),
        **bounded(verdict.sd, "check_sd"),
        "check_paths": verdict.paths,
    }


def mean_row(analysis: Analysis, found: Pass, verdicts: Verdicts, output: int) -> Row:
    functional, statistic = analysis.experiment.outputs[output], analysis.statistics[output]
    variance = math.nan if functional._is_pooled else found.findings[statistic.quantity.name].variance
    row = output_columns(functional) | {"mean": 0.0, "variance": variance}
    row |= estimate_columns(_alone(analysis.values(found)[output]), "mean")
    return row | {"unit": functional.unit(analysis.experiment.model)} | _run_columns(analysis, found, verdicts, output)


def derivative_row(
    analysis: Analysis,
    found: Pass,
    verdicts: Verdicts,
    output: int,
    slopes: Slopes,
    spreads: Mapping[str, Amount],
    experiment: Experiment | None = None,
) -> Row:
    """The `experiment` is at the pass's parameters, where those are not the model's own."""
    experiment, differences, by_adjoint = (
        experiment or analysis.experiment,
        slopes.stencil.differences,
        slopes.by_adjoint[output],
    )
    first, slope, level = differences[0], _alone(slopes.values[output]), analysis.values(found)[output]
    row = output_columns(experiment.outputs[output]) | {"parameter": first.parameter}
    row |= {"second_parameter": differences[1].parameter, "second_step": differences[1].step} if differences[1:] else {}
    row |= {
        "coupling": "none",
        "control_variates": False,
        "scheme": "adjoint" if by_adjoint else first.scheme,
        "step": math.nan if by_adjoint else first.step,
        **estimate_columns(slope, "estimate"),
        "unit": derivative_unit(experiment, output, slopes.stencil.parameters),
        **dict.fromkeys(("variance", "bias", "bias_std_error"), math.nan),
        "extrapolated": False,
        "mean": float(level),
    }
    if not differences[1:]:
        elasticity = slope.estimate * found.parameters[first.parameter] / (level or math.nan)
        row |= bounded(_alone(elasticity), "elasticity")
    is_rough = (slopes.is_doubtful and not by_adjoint) or (math.isnan(slope.estimate) and not math.isnan(level))
    row |= _run_columns(analysis, found, verdicts, output, "bias" * is_rough) | {"cpu_seconds": slopes.seconds}
    return row | ({} if differences[1:] else effect_columns(experiment, first.parameter, slope, spreads))


def share_rows(analysis: Analysis, found: Pass, verdicts: Verdicts, output: int, parts: pd.DataFrame) -> pd.DataFrame:
    """`parts` name the rows, and hold the variance that each has `made`."""
    whole = mean_row(analysis, found, verdicts, output)
    table = parts.drop(columns="made").assign(share=parts["made"] / (parts["made"].sum(skipna=False) or math.nan))
    table = table.assign(share_low=math.nan, share_high=math.nan, removed=table["share"])
    table = table.assign(removed_low=math.nan, removed_high=math.nan, variance=whole["mean"])
    shown = ("unit", "replicates", "engine", "time_step", "approximate", "flags", "method")
    table = table.assign(**{key: own for key, own in whole.items() if key in shown or key.startswith("check_")})
    table.insert(0, "output", whole["output"])
    return table.sort_values("share", ascending=False, kind="stable")


def pictures(analysis: Analysis, found: Pass) -> dict[str, pd.DataFrame]:
    """For a report: the share of each quantity's variance that is made in each compartment, and by each time."""
    maps, timings, sources = [], [], np.array(analysis.sources.names, object)
    for label, finding in found.findings.items():
        if finding.variance > 0 and not analysis.experiment.numerics.at:
            maps.append(pd.DataFrame({"output": label, "share": finding.made.sum(axis=1) / finding.variance}))
            times, made = finding.history[:, 0], finding.history[:, 1:] / finding.variance
            for source in np.argsort(-made[-1])[:_MOST_SOURCES]:
                timings.append(
                    pd.DataFrame({"output": label, "source": sources[source], "t": times, "share": made[:, source]})
                )
            timings.append(pd.DataFrame({"output": label, "source": "", "t": times, "share": made.sum(axis=1)}))
    tables = {"noise_map": maps * bool(analysis.layout.cable), "noise_timing": timings}
    return {label: pd.concat(own, ignore_index=True) for label, own in tables.items() if own}
