"""The pictures of derivatives, and of the couplings that estimate them."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..results.record import Record, by_effect
from .labels import (
    by_quantity,
    coupling_name,
    derivative_name,
    effect_unit,
    interval_heading,
    is_linear,
    ranks,
    unit_of,
)
from .panels import (
    MOST_BARS,
    Panel,
    axis_label,
    bins,
    colour,
    labelled,
    literal,
    logarithmic,
    name_rows,
    spread_label,
    title_of,
)
from .selection import leaders

_MARKERS = {"independent": "o", "crn": "s", "crp": "^", "cfd": "D", "aligned": "P", "none": "o"}


def _with_intervals(result: Record, label: str) -> str:
    return label if is_linear(result) else f"{label} and {interval_heading(result)}"


def _largest(rows: pd.DataFrame) -> str:
    return f"the largest {MOST_BARS} of {len(rows)}" * (len(rows) > MOST_BARS)


def _squared(unit: str) -> str:
    return unit and f"({unit})²"


def comparison(result: Record) -> pd.DataFrame | None:
    """The table that sets couplings side by side, if there is one."""
    return result.table if result.command == "compare" else result._sweeps.get("couplings")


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
    name_rows(axes, labels)


def estimates(result: Record) -> list[Panel]:
    """The result's own row stands above those of a sweep."""

    def draw(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        labels = [coupling_name(row) if row["replicates"] else "linear noise" for row in rows.to_dict("records")]
        is_swept = result.command != "compare" and table is not None
        if is_swept and name in own:
            joint = ", joint" * bool(result.settings.get("simultaneous"))
            labels = [f"this result ({coupling_name(own[name].iloc[0])}{joint})", *labels]
            rows = pd.concat([own[name], rows])
            axes.axhline(0.5, color="#999999", linewidth=0.8)
        _dots(axes, rows, labels, ("estimate", "ci_low", "ci_high"))
        meaning = "estimate" + f" and {interval_heading(result, joint=not is_swept)}" * (not is_linear(result))
        axes.set(title=title_of(name), xlabel=labelled(meaning, rows["unit"].iloc[0]))
        axes.xaxis.set_major_locator(MaxNLocator(5))

    if "place" in result.table:
        return []
    table, own = comparison(result), dict(by_quantity(result.table))
    return [partial(draw, *group) for group in by_quantity(leaders(result.table) if table is None else table)]


def savings(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, measure: str, meaning: str, axes: Axes) -> None:
        _dots(axes, rows, list(rows["coupling"]), (measure, f"{measure}_low", f"{measure}_high"))
        axes.axvline(1, color="#999999", linewidth=0.8, zorder=0)
        axes.set(xscale="log", title=title_of(name), xlabel=f"{meaning}, against independent paths")
        logarithmic(axes.xaxis)

    table, measures = (comparison(result), (("variance_reduction", "variance reduction"), ("efficiency", "efficiency")))
    return (
        []
        if table is None
        else [partial(draw, *group, *measure) for group in by_quantity(table) for measure in measures]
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
        parameter = points["parameter"].iloc[0]
        row = result.table[(result.table["output"] == output) & (result.table["parameter"] == parameter)].iloc[0]
        axes.set(xscale="log", yscale="log", title=title_of(derivative_name(row)))
        axes.set_ylabel(literal("variance of a quotient" + (f"\n{_squared(row['unit'])}" if row["unit"] else "")))
        axes.set_xlabel(
            labelled(f"step in {parameter}", unit_of(result, parameter))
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
            title=title_of(f"{coupling}: {verdict}"),
            xlabel=axis_label(result, "t"),
            ylabel=axis_label(result, pair["variable"].iloc[0]),
        )
        axes.margins(x=0)
        axes.set_ylim(top=axes.get_ylim()[1] + 0.15 * np.ptp(axes.get_ylim()))
        axes.legend(ncols=2, loc="upper right")

    table = result._sweeps.get("traces")
    return [] if table is None else [partial(draw, *group) for group in table.groupby("coupling", sort=False)]


def differences(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        plain = rows[~rows["control_variates"]]
        labels = [coupling_name(row) for row in (plain if len(plain) else rows).to_dict("records")]
        columns = {label: result.samples[f"{name} {label}"].dropna().to_numpy() for label in labels}
        edges = bins(np.concatenate(list(columns.values())))
        for label, values in columns.items():
            axes.stairs(
                np.histogram(values, edges)[0] / max(len(values), 1),
                edges,
                color=colour(label),
                linewidth=1.5,
                label=literal(label),
            )
        axes.set(
            title=title_of(name),
            xlabel=labelled("one replicate's quotient", rows["unit"].iloc[0]),
            ylabel="share of replicates",
        )
        axes.legend()

    return [
        partial(draw, *group)
        for group in by_quantity(leaders(result.table.query("estimate == estimate and replicates > 0")))
    ]


def effects(result: Record) -> list[Panel]:
    """The protocol's parameters get a panel of their own, as a stimulus's delay would dwarf all else."""

    def draw(output: str, group: str, rows: pd.DataFrame, axes: Axes) -> None:
        labels = [spread_label(result, row) for row in rows.head(MOST_BARS).to_dict("records")]
        _dots(axes, rows.head(MOST_BARS), labels, ("effect", "effect_low", "effect_high"))
        axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
        axes.set_title(title_of(f"{output}: the {group}'s parameters", _largest(rows)))
        axes.set_xlabel(labelled(_with_intervals(result, "effect"), effect_unit(rows.iloc[0])))

    if not ranks(result) or "effect" not in result.table:
        return []
    groups = by_effect(result.table).sort_values("group", kind="stable").groupby(["output", "group"], sort=False)
    return [partial(draw, output, group, rows) for (output, group), rows in groups]


def elasticities(result: Record) -> list[Panel]:
    def draw(output: str, rows: pd.DataFrame, axes: Axes) -> None:
        rows = (
            rows.sort_values("std_error")
            .drop_duplicates("parameter")
            .sort_values("elasticity", key=abs, ascending=False)
        )
        shown = rows.head(MOST_BARS)
        _dots(axes, shown, list(shown["parameter"]), ("elasticity", "elasticity_low", "elasticity_high"))
        axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
        axes.set(title=title_of(output, _largest(rows)), xlabel=_with_intervals(result, "elasticity"))

    if "elasticity" not in result.table or result.table["parameter"].nunique() < 2 or "place" in result.table:
        return []
    return [partial(draw, *group) for group in result.table.groupby("output", sort=False)]
