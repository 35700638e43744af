"""What all pictures share. A kind of picture takes a result, and returns a drawing function for each of its panels."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..results.record import Record
from .labels import unit_of
from .text import broken

Panel = Callable[[Axes], None]

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = {"independent": "#555555", "crn": "#E69F00", "crp": "#009E73", "cfd": "#0072B2", "aligned": "#D55E00"}
COLOURS["none"] = "#33475B"
TINTS = (COLOURS["cfd"], COLOURS["crn"], COLOURS["crp"], COLOURS["aligned"], "#CC79A7", "#56B4E9")
NEUTRAL = COLOURS["none"]
MOST_BARS = 20  # or rows of dots
_TITLE_WIDTH = 44


def colour(coupling: str) -> str:
    return COLOURS.get(coupling.removesuffix("+cv"), TINTS[4])


def literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def labelled(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def axis_label(result: Record, variable: str) -> str:
    return labelled("time" if variable == "t" else variable, unit_of(result, variable))


def title_of(*parts: str) -> str:
    """On one line if they fit it."""
    given = list(filter(None, parts))
    lines = ["; ".join(given)] if len("; ".join(given)) <= _TITLE_WIDTH else given
    return literal("\n".join(piece for line in lines for piece in broken(line, _TITLE_WIDTH)))


def spread_label(result: Record, row: Any) -> str:
    return f"{row['parameter']} (+{row['spread']:.3g} {unit_of(result, row['parameter'])}".strip() + ")"


def name_rows(axes: Axes, labels: Iterable[str]) -> None:
    """From the top down."""
    names = [literal(label) for label in labels]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)


def logarithmic(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def bins(values: Any) -> Any:
    """Bars centred on the values, if those are few and evenly spaced, like differences of counts."""
    distinct = np.unique(np.round(values / (abs(values).max() or 1), 9)) * (abs(values).max() or 1)
    if 1 < len(distinct) < 60 and np.ptp(distinct) < 200 * (width := np.diff(distinct).min()):
        return np.arange(distinct[0] - width / 2, distinct[-1] + width, width)
    return np.histogram_bin_edges(values if len(distinct) > 1 else values[:1], 40)
