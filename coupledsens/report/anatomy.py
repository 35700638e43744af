"""Pictures of a cell: with the sites at which it is stimulated and read, or coloured by what each part does."""

from __future__ import annotations

import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, SymLogNorm
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..linear.places import places_of
from ..model.description import Model, section, system_of
from ..model.evaluate import Floats, Ints, tabulate
from ..model.point_currents import as_site
from ..results.record import Record
from .labels import by_quantity
from .panels import COLOURS, Panel, literal, logarithmic, title_of

_FAN = 0.7  # radians between sections that have no points of their own
_FAINTEST = 0.01  # of the cell's mean, on a map
_WARM = LinearSegmentedColormap.from_list("warm", ["#C9D3DC", "#5B8FB9", "#F2B134", "#D5350B", "#5A0A14"])


def _outlines(model: Model) -> dict[str, Floats]:
    """Rows of x, y and diameter for each section, seen from the side on which the cell is widest."""
    cable = system_of(model).cable
    sections, outlines, headings = cable.morphology.sections, dict[str, Floats](), {None: 0.0}
    drawn = np.array([point for own in sections for point in own.get("points", [])] or [[1, 1, 0, 0]])
    view = [*np.argsort(-np.ptp(drawn[:, :3], axis=0), kind="stable")[:2], 3]
    siblings, placed = Counter((own.get("parent"), own.get("position", 1) > 0) for own in sections), Counter[object]()
    for own in sections:
        parent, position = own.get("parent"), own.get("position", 1)
        family = parent, position > 0
        heading = headings[parent] + np.pi * (position == 0) + _FAN * (placed[family] - (siblings[family] - 1) / 2)
        headings[own["name"]], placed[family] = heading, placed[family] + 1
        if "points" in own:
            outlines[own["name"]] = np.array(own["points"], float)[:, view]
            continue
        length, width = tabulate([cable.anywhere.resolve(own[key]) for key in ("length", "diameter")], model.parameters)
        start = _along(outlines[parent], position) if parent else np.zeros(2)
        outlines[own["name"]] = np.array(
            [[*start, width], [*start + length * np.array([np.cos(heading), np.sin(heading)]), width]]
        )
    return outlines


def _along(outline: Floats, position: float) -> Floats:
    reached = np.append(0, np.linalg.norm(np.diff(outline[:, :2], axis=0), axis=1).cumsum())
    return np.array([np.interp(position * reached[-1], reached, outline[:, axis]) for axis in (0, 1)])


def _draw_cell(model: Model, axes: Axes, thinnest: float) -> tuple[LineCollection, Ints]:
    """Its lines, and each one's compartment."""
    sections, parts, owners, first = system_of(model).cable.morphology.sections, [], [], 0
    for own, outline in zip(sections, _outlines(model).values(), strict=True):
        points = np.array(own["points"], float)[:, :3] if "points" in own else outline[:, :2]
        reached, count = np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum(), own.get("compartments", 1)
        shares = np.append(0, reached / reached[-1])
        cuts = np.union1d(shares, np.linspace(0, 1, count + 1))
        corners = np.column_stack([np.interp(cuts, shares, column) for column in outline.T])
        parts.append(np.stack([corners[:-1], corners[1:]], axis=1))
        owners.append(first + ((cuts[:-1] + cuts[1:]) / 2 * count).astype(int).clip(0, count - 1))
        first += count
    pieces = np.concatenate(parts)
    scale = 300 / np.ptp(pieces[..., :2].reshape(-1, 2), axis=0).max()  # points for each um
    widths = np.clip(scale * pieces[..., 2].mean(axis=1), thinnest if len(sections) > 9 else 4 * thinnest, 14)
    order = np.argsort(widths, kind="stable")
    lines = LineCollection(list(pieces[order, :, :2]), linewidths=widths[order], capstyle="round")
    axes.add_collection(lines)
    axes.set(xlabel="um", ylabel="um")
    axes.set_aspect("equal", "datalim")
    axes.autoscale()
    axes.grid(visible=False)
    return lines, np.concatenate(owners)[order]


def _draw_map(model: Model, title: str, values: Floats, label: str, style: dict[str, Any], axes: Axes) -> None:
    """`values` are by compartment."""
    lines, owners = _draw_cell(model, axes, 1.8)
    lines.set(array=values[owners], **style)
    bar = axes.figure.colorbar(
        lines, ax=axes, label=literal(label), format="%g", location="bottom", shrink=0.8, aspect=35
    )
    if isinstance(style["norm"], LogNorm):
        logarithmic(bar.ax.xaxis)
    length = 10.0 ** np.floor(np.log10(axes.dataLim.width / 3))
    axes.add_artist(AnchoredSizeBar(axes.transData, length, f"{length:g} um", "lower right", frameon=False))
    axes.set_axis_off()
    axes.set(title=title_of(title))


def noise_map(result: Record) -> list[Panel]:
    panels, table = list[Panel](), result._tables.get("noise_map")
    for output, rows in () if table is None else table.groupby("output", sort=False):
        areas = system_of(result.model).cable.measures(result.model.parameters)[0]["area"]
        values = rows["share"].to_numpy() * areas.sum() / areas
        lowest = max(values.min(), _FAINTEST)
        style = {"cmap": _WARM, "norm": LogNorm(lowest, max(values.max(), 2 * lowest))}
        title, label = f"where the variance of {output} is made", "share of the variance / share of the area"
        panels.append(partial(_draw_map, result.model, title, values.clip(lowest), label, style))
    return panels


def parameter_map(result: Record) -> list[Panel]:
    panels: list[Panel] = []
    for name, rows in by_quantity(result.table) if "place" in result.table else ():
        compartments, places = places_of(result.model, result.settings["by"])
        values = rows.set_index("place").eval("estimate / area")[places["place"]].to_numpy()[compartments]
        if (largest := abs(values).max()) > 0:
            style = {
                "cmap": "coolwarm",
                "norm": SymLogNorm(10 ** np.floor(np.log10(largest / 10)), vmin=-largest, vmax=largest),
            }
            label = f"{rows['unit'].iloc[0]} per um^2".strip()
            panels.append(partial(_draw_map, result.model, name, values, label, style))
    return panels


def cell(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        cable, outlines = system_of(model).cable, _outlines(model)
        _draw_cell(model, axes, 0.5)[0].set_color("#777777")
        fed = cable.anywhere.derivatives[cable.voltage].names - cable.morphology.regions.keys()
        asked = " ".join([*result.settings.get("outputs", []), str(result.settings.get("spike_variable"))])
        read = {*re.findall(r"@(\w+)", asked)} | ({"soma"} if "@" not in asked.split()[-1] else set())
        for label, compartment in cable.sites.items():
            index = cable.morphology.section_of[compartment]
            own, first = cable.morphology.sections[index], np.searchsorted(cable.morphology.section_of, index)
            place = _along(outlines[own["name"]], (compartment - first + 0.5) / own.get("compartments", 1))
            if {label, as_site(label)} & fed:
                axes.plot(*place, "v", color=COLOURS["aligned"], markersize=11, label=literal(f"stimulus: {label}"))
            if label in read:
                axes.plot(
                    *place, "o", color=COLOURS["cfd"], markersize=5, label=literal(f"recording: {label}"), zorder=3
                )
        axes.set(title=f"{cable.morphology.size:,} compartments")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    model = result.model
    return [draw] if section(model, "morphology") else []
