"""The pictures of paths, of their means and of their law."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ..model.description import section
from ..results.record import Record
from .labels import interval_heading
from .panels import NEUTRAL, Panel, axis_label, bins, labelled, literal, name_rows, title_of
from .selection import last_levels

_MOST_TRACES = 6


def means(result: Record) -> list[Panel]:
    def draw(row: Any, axes: Axes) -> None:
        axes.plot([row["ci_low"], row["ci_high"]], [0, 0], color=NEUTRAL, linewidth=2)
        axes.plot(row["mean"], 0, "o", color=NEUTRAL)
        name_rows(axes, [""])
        meaning = "mean" + f" and {interval_heading(result)}" * (row["ci_low"] < row["ci_high"])
        axes.set(title=title_of(row["output"]), xlabel=labelled(meaning, row["unit"]))
        axes.locator_params("x", nbins=5)

    return [partial(draw, row) for row in result.table.to_dict("records")]


def _shown_variables(result: Record) -> list[str]:
    model = result.model
    names = [
        *section(model, "continuous"),
        *section(model, "species"),
        *section(model, "inputs"),
        *section(model, "synapses"),
        *(f"{label}_open" for label in section(model, "channels")),
    ]
    spiking = result.settings.get("spike_variable") or ""
    return [label for label in dict.fromkeys([spiking, *names]) if label in result.trajectories]


def _first_paths(result: Record, count: int) -> list[pd.DataFrame]:
    table = result._tables.get("trajectories")
    return [] if table is None else [path for replicate, path in table.groupby(table.iloc[:, 0]) if replicate < count]


def traces(result: Record) -> list[Panel]:
    def draw(variable: str, axes: Axes) -> None:
        for index, path in reversed(list(enumerate(paths))):
            axes.plot(path["t"], path[variable], color="#BBBBBB" if index else NEUTRAL, linewidth=0.6 if index else 0.9)
        axes.set(xlabel=axis_label(result, "t"), ylabel=axis_label(result, variable))
        axes.margins(x=0)

    paths = _first_paths(result, 1 if result.settings.get("spike_variable") else 5)
    return [partial(draw, variable) for variable in _shown_variables(result)[:_MOST_TRACES]] if paths else []


def phase_plane(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        axes.plot(paths[0][variables[0]], paths[0][variables[-1]], color=NEUTRAL, linewidth=0.5)
        axes.set(title="phase plane", xlabel=axis_label(result, variables[0]), ylabel=axis_label(result, variables[-1]))

    paths = _first_paths(result, 1)
    variables = _shown_variables(result) if paths else []
    return [draw] if len(variables) > 1 else []


def intervals(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        axes.hist(gaps, bins(gaps.to_numpy()), color=NEUTRAL)
        axes.set(
            title=f"{len(gaps):,} intervals of the recorded paths",
            xlabel=labelled("interspike interval", result.model.time_unit),
            ylabel="count",
        )

    spikes = result._tables.get("spike_times", pd.DataFrame({"replicate": [], "t": []}))
    gaps = spikes.groupby("replicate")["t"].diff().dropna()
    return [draw] if len(gaps) else []


def levels(result: Record) -> list[Panel]:
    def draw(column: str, label: str, axes: Axes) -> None:
        for output, own in last_levels(result).query(f"{column} > 0").groupby("output", sort=False):
            axes.semilogy(own["level"], own[column], "o-", label=literal(output))
        axes.set(xlabel="level (the last joins the exact paths)", ylabel=label, xticks=result.levels["level"].unique())
        axes.legend()

    columns = (
        (("variance", "variance"), ("work_per_replicate", "work for a replicate")) if "levels" in result._tables else ()
    )
    return [partial(draw, *column) for column in columns]


def density(result: Record) -> list[Panel]:
    def draw(variable: str, axes: Axes) -> None:
        flows = variable == table.columns[0] and "density" in table
        marginal = table.groupby(variable)["density" if flows else "probability"].sum()
        if flows:
            axes.plot(marginal.index, marginal, color=NEUTRAL)
        else:
            axes.bar(marginal.index, marginal, color=NEUTRAL)
        axes.set(xlabel=axis_label(result, variable), ylabel="probability density" if flows else "probability")

    table = result.density
    variables = [label for label in table if label not in ("probability", "density")]
    return [partial(draw, variable) for variable in variables[:_MOST_TRACES]]
