"""The pictures of scans, of Sobol indices and of noise shares."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..results.record import Record
from .labels import by_quantity, interval_heading, is_linear, value_column, varied_columns
from .panels import MOST_BARS, TINTS, Panel, axis_label, labelled, literal, name_rows, title_of


def _is_geometric(values: pd.Series) -> bool:
    distinct = np.unique(values)
    ratios = np.diff(np.log(distinct)) if len(distinct) > 2 and distinct[0] > 0 else np.zeros(1)
    return bool(ratios.sum() > 2 and ratios.std() < 0.3 * ratios.mean())


def curve(result: Record) -> list[Panel]:
    def draw(name: str, rows: pd.DataFrame, axes: Axes) -> None:
        label, x = labelled(name, rows["unit"].iloc[0]), rows[columns[0]]
        if len(columns) == 1:
            axes.fill_between(x, rows["ci_low"], rows["ci_high"], color=TINTS[0], alpha=0.25, linewidth=0)
            axes.plot(x, rows[value], ".-", color=TINTS[0], linewidth=1.2, markersize=4)
            axes.set(ylabel=label, title=f"with its {interval_heading(result)} at each point" * (not is_linear(result)))
        else:
            grid = rows.pivot(index=columns[1], columns=columns[0], values=value)
            mesh = axes.pcolormesh(grid.columns, grid.index, grid, shading="nearest", rasterized=True)
            axes.figure.colorbar(mesh, ax=axes)
            axes.set(title=label, ylabel=axis_label(result, names[1]))
            axes.set_yscale("log" if _is_geometric(rows[columns[1]]) else "linear")
        axes.set(xlabel=axis_label(result, names[0]), xscale="log" if _is_geometric(x) else "linear")

    table, columns, names = result.table, varied_columns(result), list(result.settings["vary"])
    value = value_column(table)
    return [partial(draw, *group) for group in by_quantity(table)]


def _bars(result: Record, subject: str, bars: dict[str, str], meaning: str) -> list[Panel]:
    def draw(output: str, rows: pd.DataFrame, axes: Axes) -> None:
        rows, height = rows.head(MOST_BARS), 0.76 / len(bars)
        for index, (tint, (column, label)) in enumerate(zip(TINTS, bars.items(), strict=False)):
            places = np.arange(len(rows)) + height * (index - (len(bars) - 1) / 2)
            axes.barh(places, rows[column], 0.95 * height, color=tint, label=label)
            axes.hlines(places, rows[f"{column}_low"], rows[f"{column}_high"], color="black", linewidth=1)
        name_rows(axes, rows[subject])
        axes.set(title=title_of(output), xlabel=meaning + f", and {interval_heading(result)}" * (len(bars) > 1))
        if len(bars) > 1:
            axes.legend()

    return [partial(draw, *group) for group in result.table.groupby("output", sort=False)]


def indices(result: Record) -> list[Panel]:
    return _bars(result, "parameter", {"first_order": "first order", "total": "total"}, "Sobol index")


def shares(result: Record) -> list[Panel]:
    bars = {"share": "its noise alone"} | ({} if is_linear(result) else {"removed": "lost without it"})
    return _bars(result, "place" if "place" in result.table else "channel", bars, "share of the variance")


def noise_timing(result: Record) -> list[Panel]:
    def draw(output: str, rows: pd.DataFrame, axes: Axes) -> None:
        whole = rows[rows["source"] == ""]
        axes.plot(whole["t"], whole["share"], color="black", linewidth=1.8, label="all")
        sources = rows[rows["source"] != ""].groupby("source", sort=False)
        for tint, (source, own) in zip(TINTS, sources if len(sources) > 1 else (), strict=False):
            axes.plot(own["t"], own["share"], color=tint, linewidth=1.2, label=literal(source))
        axes.set(title=title_of(output), xlabel=axis_label(result, "t"), ylabel="share of the variance, so far")
        axes.set(xlim=(whole["t"][whole["share"] < 0.005].to_numpy().max(initial=0.0), None), ylim=(0, 1.03))
        axes.legend(loc="upper left")

    table = result._tables.get("noise_timing")
    return [] if table is None else [partial(draw, *group) for group in table.groupby("output", sort=False)]
