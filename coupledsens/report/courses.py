"""The pictures of outputs, or their derivatives, over time."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..results.record import Record
from .labels import by_quantity, effect_unit, interval_heading, quantities, ranks, value_column
from .panels import TINTS, Panel, axis_label, labelled, literal, name_rows, spread_label, title_of
from .selection import MOST_CURVES, first_curves, in_order

_MOST_ROWS = 30  # of a heat map
_MOST_MARKED = 25  # times


def is_crowded(result: Record) -> bool:
    """Whether an output has too many curves to draw."""
    return bool(quantities(result.table).groupby(result.table["output"]).nunique().max() > MOST_CURVES)


def _curve(axes: Axes, rows: pd.DataFrame, columns: tuple[str, str, str], tint: str, label: str = "") -> None:
    times, (values, low, high) = rows["at"], (rows[column] for column in columns)
    if len(rows) > 1:
        axes.fill_between(times, low, high, color=tint, alpha=0.22, linewidth=0)
    else:
        axes.vlines(times, low, high, color=tint)
    is_screened = "method" in rows and (rows["method"] == "linear-noise").all()
    marker, line = "." * (len(rows) <= _MOST_MARKED), "--" if is_screened and label else "-"
    axes.plot(times, values, marker + line, color=tint, linewidth=1.4, label=label)


def _band(result: Record, rows: pd.DataFrame) -> str:
    if not (rows["ci_low"] < rows["ci_high"]).any():
        return ""
    return f"band: {interval_heading(result)}" + " at each time" * (not result.settings.get("simultaneous"))


def course(result: Record) -> list[Panel]:
    def alone(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        _curve(axes, rows, (value_column(rows), "ci_low", "ci_high"), TINTS[0])
        axes.set(title=title_of(name, _band(result, rows)), xlabel=axis_label(result, "t"))
        axes.set_ylabel(labelled("estimate", rows["unit"].iloc[0]))

    def together(output: str, rows: pd.DataFrame, axes: Axes) -> None:
        for _, own in by_quantity(rows):
            first = own.iloc[0]
            label = literal(spread_label(result, first))
            _curve(axes, own, ("effect", "effect_low", "effect_high"), tints[first["parameter"]], label)
        axes.axhline(0, color="#999999", linewidth=0.8, zorder=0)
        axes.set(title=title_of(output, _band(result, rows)), xlabel=axis_label(result, "t"))
        axes.set_ylabel(labelled("effect", effect_unit(rows.iloc[0])))
        longest = max(map(len, axes.get_legend_handles_labels()[1]))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2 if longest < 30 else 1)

    if is_crowded(result):
        return heat_map(result)
    table = in_order(result)
    if not ranks(result):
        return [partial(alone, *group) for group in by_quantity(table)]
    tints = dict(zip(table["parameter"].unique(), TINTS, strict=False))  # each keeps its colour in every panel
    return [partial(together, *group) for group in table.groupby("output", sort=False)]


def heat_map(result: Record) -> list[Panel]:
    """The protocol's parameters get a panel of their own, as they do in a ranking."""

    def draw(title: str, every: pd.DataFrame, axes: Axes) -> None:
        rows = first_curves(every, _MOST_ROWS)
        curves = [own for _, own in by_quantity(rows)]
        grid = np.array([own["effect" if has_effects else "estimate"] for own in curves], float)
        peaks = np.nan_to_num(abs(grid), posinf=0).max(axis=1, keepdims=True)
        if has_effects:
            names = [spread_label(result, own.iloc[0]) for own in curves]
            largest, meaning = peaks.max() or 1.0, labelled("effect", effect_unit(rows.iloc[0]))
        else:  # second derivatives share no unit
            names = [", ".join(own.iloc[0][["parameter", "second_parameter"]]) for own in curves]
            grid, largest, meaning = grid / np.where(peaks > 0, peaks, 1), 1.0, "share of the row's largest"
        times = curves[0]["at"].to_numpy()
        edges = (
            [times[0], *(times[1:] + times[:-1]) / 2, times[-1]] if len(times) > 1 else times + np.array([-1, 1]) / 2
        )
        places = np.arange(len(curves) + 1) - 0.5
        mesh = axes.pcolormesh(edges, places, grid, cmap="RdBu_r", vmin=-largest, vmax=largest, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, label=meaning)
        name_rows(axes, names)
        left_out = f"the first {len(curves)} of {quantities(every).nunique()}" * (len(rows) < len(every))
        axes.set(title=title_of(title, left_out), xlabel=axis_label(result, "t"), facecolor="#CCCCCC")
        axes.grid(visible=False)

    table = in_order(result)
    if "estimate" not in table:
        return []
    if has_effects := "effect" in table:
        table = table.sort_values("group", kind="stable")
    titles = table["output"] + (": the " + table["group"] + "'s parameters" if has_effects else "")
    return [partial(draw, *group) for group in table.groupby(titles, sort=False)]
