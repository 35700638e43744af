"""Panels laid out as Matplotlib figures, without touching pyplot's global state."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..errors import InputError, unknown
from ..results.record import Record
from . import anatomy, panels, raster, surveys
from .panels import Panel

_OF_DERIVATIVES = (
    anatomy.parameter_map,
    panels.effects,
    panels.elasticities,
    panels.estimates,
    panels.savings,
    panels.step,
    panels.length,
    panels.pairs,
    panels.differences,
)
_OWN_KINDS: dict[str, Sequence[Callable[[Record], list[Panel]]]] = {
    "simulate": (panels.traces, raster.raster, panels.phase_plane, panels.intervals, panels.levels),
    "sensitivity": _OF_DERIVATIVES,
    "compare": _OF_DERIVATIVES,
    "density": (panels.density,),
    "scan": (surveys.curve,),
    "sobol": (surveys.indices,),
    "noise": (anatomy.noise_map, surveys.shares),
}
_OF_ALL = (anatomy.noise_map, surveys.noise_timing, anatomy.cell)
KINDS = {command: tuple(dict.fromkeys((*kinds, *_OF_ALL))) for command, kinds in _OWN_KINDS.items()}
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


def lay_out(result: Record, chosen: Sequence[Panel]) -> Figure:
    columns = min(len(chosen), 2)
    rows = -(-len(chosen) // columns)
    with matplotlib.rc_context(_STYLE):
        figure = _NotebookFigure(layout="constrained")
        for place, panel in enumerate(chosen, start=1):
            panel(figure.add_subplot(rows, columns, place))
        ticks = max((len(axes.get_yticks()) for axes in figure.axes if axes.get_yscale() == "linear"), default=0)
        figure.set_size_inches(4.9 * columns, max(3.1, 0.9 + 0.2 * ticks) * rows)
        marks = [f"approximate: {result.settings.get('method')}"] * result.approximate + [
            "partial result"
        ] * result.partial
        if marks:
            figure.suptitle("; ".join(marks), color="#B3400B", fontsize=9, x=0.99, horizontalalignment="right")
    return figure


def draw(result: Record, kind: str | None) -> Figure:
    """The kind that was asked for, or the result's most telling one."""
    kinds = {function.__name__: function for function in KINDS[result.command]}
    if kind is not None and kind not in kinds:
        raise unknown("kind of plot", kind, kinds)
    if kind is None and result.settings.get("by") in ("channel", "region") and result.command == "noise":
        kind = "shares"
    for function in kinds.values() if kind is None else [kinds[kind]]:
        if chosen := function(result):
            return lay_out(result, chosen)
    raise InputError(f"this result holds nothing for a plot{f' of {kind}' if kind else ''}")
