"""Panels laid out as Matplotlib figures, without touching pyplot's global state."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from ..errors import InputError, unknown
from ..results.record import Record
from . import anatomy, courses, derivatives, paths, raster, surveys
from .labels import is_course
from .panels import Panel

Kind = Callable[[Record], list[Panel]]

_OF_DERIVATIVES = (
    anatomy.parameter_map,
    derivatives.effects,
    derivatives.elasticities,
    derivatives.estimates,
    derivatives.savings,
    derivatives.step,
    derivatives.length,
    derivatives.pairs,
    derivatives.differences,
)
_OF_PATHS = (paths.traces, raster.raster, paths.phase_plane, paths.intervals, paths.levels)
_OF_ALL = (anatomy.noise_map, surveys.noise_timing, anatomy.cell)
_KINDS: dict[str, Sequence[Kind]] = {
    "simulate": (*_OF_PATHS, *_OF_ALL, paths.means),
    "sensitivity": _OF_DERIVATIVES,
    "compare": _OF_DERIVATIVES,
    "density": (paths.density,),
    "scan": (surveys.curve,),
    "sobol": (surveys.indices,),
    "noise": (surveys.shares,),
}
_OF_COURSES: dict[str, Sequence[Kind]] = {
    "simulate": (courses.course, *_OF_PATHS, anatomy.cell),
    "sensitivity": (courses.course, courses.heat_map, anatomy.cell),
}
_STYLE: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EBEBEB",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook, which otherwise needs pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def _size(axes: Axes) -> tuple[float, float]:
    """In inches. A panel of named rows, which run downwards, goes by their number and their longest name."""
    if not axes.yaxis_inverted():
        return 4.9, 3.1
    names = [label.get_text() for label in axes.get_yticklabels()]
    width = 4.9 + 0.07 * max(max(map(len, names)) - 14, 0) + 0.8 * bool(axes.findobj(QuadMesh))  # for a colour bar
    return width, max(min(1.5 + 0.3 * len(names), 3.1), 0.9 + 0.2 * len(names))


def _approximation(result: Record) -> str:
    methods = result.table["method"][result.table["approximate"]] if result.settings.get("confirmed") else []
    return ", ".join(dict.fromkeys(methods)) or result.settings.get("method", "")


def lay_out(result: Record, chosen: Sequence[Panel]) -> Figure:
    columns = min(len(chosen), 2)
    rows = -(-len(chosen) // columns)
    with matplotlib.rc_context(_STYLE):
        figure = _NotebookFigure(layout="constrained")
        for place, panel in enumerate(chosen, start=1):
            panel(figure.add_subplot(rows, columns, place))
        width, height = np.max([_size(axes) for axes in figure.axes], axis=0)
        figure.set_size_inches(width * columns, height * rows)
        marks = [f"approximate: {_approximation(result)}"] * result.approximate + ["partial result"] * result.partial
        if marks:
            figure.suptitle("; ".join(marks), color="#B3400B", fontsize=9, x=0.99, horizontalalignment="right")
    return figure


def kinds_of(result: Record) -> dict[str, Kind]:
    """By name, the most telling first."""
    first = [anatomy.noise_map] * (result.command == "noise" and result.settings.get("by") == "compartment")
    kinds = _OF_COURSES[result.command] if is_course(result) else (*first, *_KINDS[result.command], *_OF_ALL)
    return {function.__name__: function for function in kinds}


def draw(result: Record, kind: str | None) -> Figure:
    """The kind that was asked for, or the result's most telling one."""
    kinds = kinds_of(result)
    if kind is not None and kind not in kinds:
        raise unknown("kind of plot" + " for a time course" * is_course(result), kind, kinds)
    for function in kinds.values() if kind is None else [kinds[kind]]:
        if chosen := function(result):
            return lay_out(result, chosen)
    raise InputError(f"this result holds nothing for a plot{f' of {kind}' if kind else ''}")
