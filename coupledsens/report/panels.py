"""The pictures. Each function takes a result, and returns a drawing function for each of its panels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..model.description import section
from ..results.record import Record, by_effect
from .text import coupling_name, derivative_name, interval_heading, is_linear, ranks

Panel = Callable[[Axes], None]

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = {"independent": "#555555", "crn": "#E69F00", "crp": "#009E73", "cfd": "#0072B2", "aligned": "#D55E00"}
COLOURS["none"] = "#33475B"
_MARKERS = {"independent": "o", "crn": "s", "crp": "^", "cfd": "D", "aligned": "P", "none": "o"}
_OTHER, _NEUTRAL = "#CC79A7", "#33475B"
_MOST_TRACES = 6


def colour(coupling: str) -> str:
    return COLOURS.get(coupling.removesuffix("+cv"), _OTHER)


def literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def labelled(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def axis_label(result: Record, variable: str) -> str:
    return (
        labelled("time", result.model.time_unit)
        if variable == "t"
        else labelled(variable, section(result.model, "units").get(variable))
    )


def _with_intervals(result: Record, label: str) -> str:
    return label if is_linear(result) else f"{label} and {interval_heading(result)}"


def _squared(unit: str) -> str:
    return unit and f"({unit})²"


def logarithmic(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def comparison(result: Record) -> pd.DataFrame | None:
    """The table that sets couplings side by side, if there is one."""
    return result.table if result.command == "compare" else result._sweeps.get("couplings")


def by_derivative(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from table.groupby(np.array([derivative_name(row) for row in table.to_dict("records")]), sort=False)


def _dots(axes: Axes, rows: pd.DataFrame, labels: list[str], columns: tuple[str, str, str]) -> None:
    for place, row in enumerate(rows.to_dict("records")):
        value, low, high = (row[column] for column in columns)
        if np.isfinite(value):
            tint, name = colour(row["coupling"]), row["coupling"].removesuffix("+cv")
            axes.plot([low, high], [place, place], color=tint, linewidth=2)
            axes.plot(
                value,
                place,
                _MARKERS.get(name, "v"),
                color=tint,
                markerfacecolor="white" if row["control_variates"] or not row["replicates"] else tint,
            )
    axes.set_yticks(range(len(rows)), [literal(label) for label in labels])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)


def estimates(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        _dots(axes, rows, [coupling_name(row) for row in rows.to_dict("records")], ("estimate", "ci_low", "ci_high"))
        axes.set(
            title=literal(name),
            xlabel=labelled(f"estimate and {interval_heading(result, joint=table is None)}", rows["unit"].iloc[0]),
        )
        axes.xaxis.set_major_locator(MaxNLocator(5))

    table = comparison(result)
    sampled = result.table[result.table["replicates"] > 0]
    return [partial(draw, *group) for group in by_derivative(sampled if table is None else table)]


def savings(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, measure: str, meaning: str, axes: Axes) -> None:
        _dots(axes, rows, list(rows["coupling"]), (measure, f"{measure}_low", f"{measure}_high"))
        axes.axvline(1, color="#999999", linewidth=0.8, zorder=0)
        axes.set(xscale="log", title=literal(name), xlabel=f"{meaning}, against independent paths")
        logarithmic(axes.xaxis)

    table, measures = (comparison(result), (("variance_reduction", "variance reduction"), ("efficiency", "efficiency")))
    return (
        []
        if table is None
        else [partial(draw, *group, *measure) for group in by_derivative(table) for measure in measures]
    )


def _sweep(result: Record, sweep: str, column: str) -> list[Panel]:
    def draw(output: str, points: pd.DataFrame, axes: Axes) -> None:
        orders = result._sweeps["order"].set_index(["output", "coupling"])
        for coupling, own in points.groupby("coupling", sort=False):
            label, line = coupling, "-"
            if sweep == "step" and (output, coupling) in orders.index:
                fit = orders.loc[output, coupling]
                axes.plot(
                    own[column],
                    np.exp(fit["intercept"]) * own[column] ** fit["order"],
                    color=colour(coupling),
                    linewidth=1,
                )
                label, line = f"{coupling}: order {fit['order']:.1f}", ""
            spread = np.exp(2 * own["log_std_error"])
            axes.vlines(
                own[column], own["variance"] / spread, own["variance"] * spread, color=colour(coupling), linewidth=1
            )
            axes.plot(
                own[column],
                own["variance"],
                _MARKERS.get(coupling, "v") + line,
                color=colour(coupling),
                label=literal(label),
                markersize=4,
            )
        parameter, units = points["parameter"].iloc[0], section(result.model, "units")
        row = result.table[(result.table["output"] == output) & (result.table["parameter"] == parameter)].iloc[0]
        axes.set(xscale="log", yscale="log", title=literal(derivative_name(row)))
        axes.set_ylabel(literal("variance of a quotient" + (f"\n{_squared(row['unit'])}" if row["unit"] else "")))
        axes.set_xlabel(
            labelled(f"step in {parameter}", units.get(parameter))
            if sweep == "step"
            else labelled("path length", result.model.time_unit)
        )
        logarithmic(axes.xaxis)
        logarithmic(axes.yaxis)
        axes.legend()

    table = result._sweeps.get(sweep)
    return (
        []
        if table is None
        else [partial(draw, *group) for group in table[table["variance"] > 0].groupby("output", sort=False)]
    )


def step(result: Record) -> list[Panel]:
    return _sweep(result, "step", "step")


def length(result: Record) -> list[Panel]:
    return _sweep(result, "length", "t_end")


def pairs(result: Record) -> list[Panel]:
    def draw(coupling: str, pair: pd.DataFrame, axes: Axes) -> None:
        axes.plot(pair["t"], pair["low"], color="#AAAAAA", linewidth=1.6, label="lower value")
        axes.plot(pair["t"], pair["high"], color=colour(coupling), linewidth=1, label="higher value")
        apart = pair["t"][abs(pair["high"] - pair["low"]) > 0.25 * np.ptp(pair[["low", "high"]].to_numpy())]
        if len(apart):
            axes.axvline(apart.iloc[0], color="black", linestyle=":", linewidth=1)
        verdict = f"the paths part at t = {apart.iloc[0]:.3g}" if len(apart) else "the paths stay together"
        axes.set(
            title=literal(f"{coupling}: {verdict}"),
            xlabel=axis_label(result, "t"),
            ylabel=axis_label(result, pair["variable"].iloc[0]),
        )
        axes.margins(x=0)
        axes.set_ylim(top=axes.get_ylim()[1] + 0.15 * np.ptp(axes.get_ylim()))
        axes.legend(ncols=2, loc="upper right")

    table = result._sweeps.get("traces")
    return [] if table is None else [partial(draw, *group) for group in table.groupby("coupling", sort=False)]


def _bins(values: Any) -> Any:
    """Bars centred on the values, if those are few and evenly spaced, like differences of counts."""
    distinct = np.unique(np.round(values / (abs(values).max() or 1), 9)) * (abs(values).max() or 1)
    if 1 < len(distinct) < 60 and np.ptp(distinct) < 200 * (width := np.diff(distinct).min()):
        return np.arange(distinct[0] - width / 2, distinct[-1] + width, width)
    return np.histogram_bin_edges(values if len(distinct) > 1 else values[:1], 40)


def differences(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        plain = rows[~rows["control_variates"]]
        labels = [coupling_name(row) for row in (plain if len(plain) else rows).to_dict("records")]
        columns = {label: result.samples[f"{name} {label}"].dropna().to_numpy() for label in labels}
        edges = _bins(np.concatenate(list(columns.values())))
        for label, values in columns.items():
            axes.stairs(
                np.histogram(values, edges)[0] / max(len(values), 1),
                edges,
                color=colour(label),
                linewidth=1.5,
                label=literal(label),
            )
        axes.set(
            title=literal(name),
            xlabel=labelled("one replicate's quotient", rows["unit"].iloc[0]),
            ylabel="share of replicates",
        )
        axes.legend()

    return [
        partial(draw, *group)
        for group in by_derivative(leaders(result.table.query("estimate == estimate and replicates > 0")))
    ]


def leaders(table: pd.DataFrame) -> pd.DataFrame:
    """Of a ranking, each output's largest effect; of any other table, every row."""
    return by_effect(table).drop_duplicates("output") if "rank" in table else table


def effects(result: Record) -> list[Panel]:
    """The protocol's parameters get a panel of their own, as a stimulus's delay would dwarf all else."""

    def draw(output: str, group: str, rows: pd.DataFrame, axes: Axes) -> None:
        units, unit = section(result.model, "units"), rows["unit"].iloc[0].split(" per ")[0]
        labels = [
            f"{row.parameter} (+{row.spread:.3g} {units.get(row.parameter, '')}".strip() + ")"
            for row in rows.itertuples()
        ]
        _dots(axes, rows, labels, ("effect", "effect_low", "effect_high"))
        axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
        axes.set_title(literal(f"{output}: the {group}'s parameters"))
        axes.set_xlabel(labelled(_with_intervals(result, "effect"), "" if unit == "1" else unit))

    if not ranks(result) or "effect" not in result.table:
        return []
    groups = by_effect(result.table).groupby(["output", "group"], sort=False)
    return [partial(draw, output, group, rows) for (output, group), rows in groups]


def elasticities(result: Record) -> list[Panel]:
    def draw(output: str, rows: pd.DataFrame, axes: Axes) -> None:
        rows = (
            rows.sort_values("std_error")
            .drop_duplicates("parameter")
            .sort_values("elasticity", key=abs, ascending=False)
        )
        _dots(axes, rows, list(rows["parameter"]), ("elasticity", "elasticity_low", "elasticity_high"))
        axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
        axes.set(title=literal(output), xlabel=_with_intervals(result, "elasticity"))

    if "elasticity" not in result.table or result.table["parameter"].nunique() < 2 or "place" in result.table:
        return []
    return [partial(draw, *group) for group in result.table.groupby("output", sort=False)]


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
            axes.plot(
                path["t"], path[variable], color="#BBBBBB" if index else _NEUTRAL, linewidth=0.6 if index else 0.9
            )
        axes.set(xlabel=axis_label(result, "t"), ylabel=axis_label(result, variable))
        axes.margins(x=0)

    paths = _first_paths(result, 1 if result.settings.get("spike_variable") else 5)
    return [partial(draw, variable) for variable in _shown_variables(result)[:_MOST_TRACES]] if paths else []


def phase_plane(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        axes.plot(paths[0][variables[0]], paths[0][variables[-1]], color=_NEUTRAL, linewidth=0.5)
        axes.set(title="phase plane", xlabel=axis_label(result, variables[0]), ylabel=axis_label(result, variables[-1]))

    paths = _first_paths(result, 1)
    variables = _shown_variables(result) if paths else []
    return [draw] if len(variables) > 1 else []


def intervals(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        axes.hist(gaps, _bins(gaps.to_numpy()), color=_NEUTRAL)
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
        for output, own in result.levels[result.levels[column] > 0].groupby("output", sort=False):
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
            axes.plot(marginal.index, marginal, color=_NEUTRAL)
        else:
            axes.bar(marginal.index, marginal, color=_NEUTRAL)
        axes.set(xlabel=axis_label(result, variable), ylabel="probability density" if flows else "probability")

    table = result.density
    variables = [label for label in table if label not in ("probability", "density")]
    return [partial(draw, variable) for variable in variables[:_MOST_TRACES]]
