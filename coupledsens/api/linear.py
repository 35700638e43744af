"""Each verb by the linear-noise method."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, at
from ..linear.analysis import Pass
from ..linear.derivatives import Slopes, local_slopes
from ..linear.places import places_of
from ..model.evaluate import Floats
from ..model.roles import Point
from ..results.linear import Verdicts, derivative_row, mean_row, pictures, share_rows
from ..results.rows import ranked, trajectories_table
from .differences import Differences
from .linear_run import LinearRun
from .plan import Plan
from .ranges import words_for
from .result import Result


def _at_the_base(plan: Plan, **more: Any) -> tuple[LinearRun, Pass, Verdicts]:
    run = LinearRun(plan)
    found = run.base(**more)
    judged = run.check(found)
    run.review([found], [judged], [{}])
    return run, found, judged


def simulate(plan: Plan, times: Floats | None, settings: Mapping[str, Any]) -> Result:
    """With `times`, the mean path is recorded."""
    run, found, judged = _at_the_base(plan, times=times)
    table = pd.DataFrame([mean_row(run.analysis, found, judged, i) for i in range(len(plan.experiment.outputs))])
    tables = pictures(run.analysis, found)
    if times is not None:
        mean = replace(plan.experiment, model=run.analysis.sources.mean)
        tables["trajectories"] = trajectories_table(mean, found.trajectory[None], times)
        tables["spike_times"] = pd.DataFrame({"replicate": 0, "t": found.spike_times})
    return run.result(table, settings, tables)


def noise(plan: Plan, by: str) -> Result:
    run, found, judged = _at_the_base(plan)
    tables, sources = [], run.analysis.sources.names
    for output, statistic in enumerate(run.analysis.statistics):
        made = np.broadcast_to(found.findings[statistic.quantity.name].made, (run.analysis.layout.size, len(sources)))
        if by == "channel":
            parts = pd.DataFrame({"channel": sources, "made": made.sum(axis=0)})
        else:
            rows, places = places_of(plan.model, by)
            parts = places.assign(made=np.bincount(rows, made.sum(axis=1)))
        tables.append(share_rows(run.analysis, found, judged, output, parts))
    return run.result(pd.concat(tables, ignore_index=True), {"by": by}, pictures(run.analysis, found))


def derivatives(
    run: LinearRun, found: Pass, judged: Verdicts, wanted: Differences
) -> tuple[pd.DataFrame, list[Slopes]]:
    slopes = run.each(
        lambda stencil: run.slopes(found, stencil, wanted), run.stencils(wanted, run.plan.experiment, {}), "parameters"
    )
    outputs = range(len(run.plan.experiment.outputs))
    rows = [derivative_row(run.analysis, found, judged, i, own, wanted.spreads) for i in outputs for own in slopes]
    return pd.DataFrame(rows), slopes


def sensitivity(plan: Plan, wanted: Differences, by: str | None) -> Result:
    if by and (wanted.order > 1 or wanted.steps):
        raise InputError("--by shares out a first derivative; leave out --order and --step")
    run, found, judged = _at_the_base(plan, with_gradient=True)
    table, slopes = derivatives(run, found, judged, wanted)
    table = _by_place(run, found, judged, wanted, slopes, by) if by else ranked(table, reorder=wanted.everything)
    run.warn_of_rough(table)
    return run.result(table, wanted.settings | {"by": by}, pictures(run.analysis, found))


def _by_place(
    run: LinearRun, found: Pass, judged: Verdicts, wanted: Differences, slopes: Sequence[Slopes], by: str
) -> pd.DataFrame:
    (rows, places), tables = places_of(run.plan.model, by), []
    parts = [local_slopes(run.analysis, found, whole, rows, run.each) for whole in slopes]
    for whole in (whole for whole, own in zip(slopes, parts, strict=True) if own is None):
        problem = (
            f"{whole.stencil.parameters[0]} acts through an input or at a corner, so it has no share in each place"
        )
        if not wanted.everything:
            raise InputError(problem)
        run.session.warn(f"{problem}, and is left out")
    for output in range(len(run.plan.experiment.outputs)):
        for own in filter(None, parts):
            alone = own._replace(values=own.values.sum(axis=1))
            row = derivative_row(run.analysis, found, judged, output, alone, wanted.spreads)
            values, scale = own.values[output], found.parameters[row["parameter"]] / (row["mean"] or np.nan)
            table = pd.DataFrame(
                row | {"estimate": values, "elasticity": scale * values, "effect": row["spread"] * values}
            )
            table = pd.concat([table.iloc[:, :2], places, table.iloc[:, 2:]], axis=1)
            tables.append(table.sort_values("estimate", key=abs, ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)


def scan(plan: Plan, points: Sequence[Point], wanted: Differences | None) -> tuple[LinearRun, list[Any], list[Point]]:
    """The run, the rows, and each row's point."""
    run, found = LinearRun(plan), list[list[Slopes]]()
    passes = run.each(lambda point: _named(run, point, bool(wanted)), points, "points")
    judged, analysis = run.check_some(passes, points), run.analysis
    run.review(passes, judged, points)
    outputs = range(len(plan.experiment.outputs))
    if wanted is None:
        rows = [
            mean_row(analysis, *own, i) | {"coupling": "none"}
            for i in outputs
            for own in zip(passes, judged, strict=True)
        ]
        return run, rows, list(points) * len(outputs)
    each = replace(wanted, everything=False)
    experiments = [plan.experiment.at(point) for point in points]
    for point, there, base in zip(points, experiments, passes, strict=True):
        with at(f"at {words_for(point)}"):
            slopes = functools.partial(run.slopes, base, wanted=each)
            found.append(run.each(slopes, run.stencils(each, there, point), "parameters"))
    rows = [
        derivative_row(analysis, base, verdicts, i, own[k], wanted.spreads, there)
        for i in outputs
        for k in range(len(found[0]))
        for base, verdicts, own, there in zip(passes, judged, found, experiments, strict=True)
    ]
    run.warn_of_rough(pd.DataFrame(rows))
    return run, rows, list(points) * (len(rows) // len(points))


def _named(run: LinearRun, point: Point, with_gradient: bool) -> Pass:
    with at(f"at {words_for(point)}"):
        found = run.analysis.at(point, with_gradient)
    return found if with_gradient else found.summary()
