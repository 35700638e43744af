"""A picture of a cell, with the sites at which it is stimulated and read."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..model.description import Model, section, system_of
from ..model.evaluate import Floats, tabulate
from ..model.point_currents import as_site
from ..results.record import Record
from .panels import COLOURS, Panel, literal

_FAN = 0.7  # radians between sections that have no points of their own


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


def cell(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        cable, outlines = system_of(model).cable, _outlines(model)
        pieces = np.array([own[i : i + 2] for own in outlines.values() for i in range(len(own) - 1)])
        scale = 300 / np.ptp(pieces[..., :2].reshape(-1, 2), axis=0).max()  # points for each um
        widths = np.clip(scale * pieces[..., 2].mean(axis=1), 0.5 if len(outlines) > 9 else 2, 14)
        axes.add_collection(LineCollection(list(pieces[..., :2]), linewidths=widths, color="#777777", capstyle="round"))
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
        axes.set(title=f"{cable.morphology.size:,} compartments", xlabel="um", ylabel="um")
        axes.set_aspect("equal", "datalim")
        axes.autoscale()
        axes.grid(visible=False)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    model = result.model
    return [draw] if section(model, "morphology") else []
