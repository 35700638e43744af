"""A page's pictures, each kind with its title, its remark and its tables."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..results.record import Record
from .answers import advice
from .courses import is_crowded
from .derivatives import comparison
from .figures import kinds_of, lay_out
from .labels import by_quantity, coupling_name, interval_heading, is_course, is_linear, ranks
from .panels import Panel
from .selection import last_levels
from .tables import Columns, Titled, levels_table, savings_columns, tabulated
from .text import figure

_SECTIONS = {
    "course": ("Over time", "All times come from the same run, so neighbouring errors are alike."),
    "heat_map": ("By parameter and time", "Red is a rise in the output, and blue a fall."),
    "means": ("The means", ""),
    "effects": (
        "Which parameters matter most",
        "An effect is how far the output moves when the parameter moves by its spread, which stands beside its name.",
    ),
    "elasticities": (
        "Elasticities",
        "An elasticity is the change in the output, in percent, for 1% of the parameter.",
    ),
    "estimates": (
        "Estimates by coupling",
        "All couplings estimate the same difference quotient. Hollow marks use control variates.",
    ),
    "savings": (
        "What each coupling saves",
        "Variance reduction is the variance of independent paths over this one. Efficiency also counts the "
        "time that a replicate takes.",
    ),
    "step": (
        "Variance against step",
        "Independent paths give order -2; a coupling that keeps paths together does better. Bars span two "
        "standard errors each way.",
    ),
    "length": ("Variance against path length", "A coupling loses its advantage once the paths have drifted apart."),
    "pairs": ("A coupled pair of paths", "The dotted line marks where they first differ by a quarter of their range."),
    "differences": (
        "The replicates' difference quotients",
        "A narrow peak at 0 with rare, far values calls for a wider step.",
    ),
    "raster": ("Spikes", "Each row is a trial, and each tick a spike."),
    "traces": ("Paths", ""),
    "phase_plane": ("Phase plane", ""),
    "intervals": ("Interspike intervals", ""),
    "levels": ("Levels", ""),
    "density": ("The density", "Marginals on the finest grid."),
    "noise_map": ("Where the noise is made", "Each part's share of the variance, over its share of the membrane."),
    "parameter_map": (
        "Where the parameter matters",
        "The effect of a change in one part alone, for each unit of area.",
    ),
    "noise_timing": ("When the noise enters", "The share of the variance that has been made by each time."),
    "cell": ("The cell", "Sections without points of their own are laid out in a fan."),
    "curve": ("The scan", "The points share their noise, so neighbouring errors are alike."),
    "indices": ("Which ranges matter", "A total index well above the first-order one shows an interaction."),
    "shares": ("Where the noise comes from", "A channel whose noise is hardly missed may as well be deterministic."),
}
# These belong to the answer, so they are not folded away.
_OPEN = {"simulate": ("raster",), "compare": ("savings",), "noise": ("shares", "noise_map")}


class Section(NamedTuple):
    title: str
    remark: str
    images: list[dict[str, Any]]
    tables: Titled
    is_open: bool


def sections(result: Record) -> list[Section]:
    """The first is the picture that `plot` gives."""
    found: list[Section] = []
    for name, kind in kinds_of(result).items():
        if not _is_redundant(result, name, bool(found)) and (images := [_image(result, own) for own in kind(result)]):
            is_open = name in _OPEN.get(result.command, ())
            found.append(
                Section(_SECTIONS[name][0], " ".join(_remarks(result, name)), images, _tables(result, name), is_open)
            )
    return found


def _is_redundant(result: Record, kind: str, has_pictures: bool) -> bool:
    if is_course(result) and kind in ("course", "heat_map"):
        return is_crowded(result) if kind == "course" else not (ranks(result) or is_crowded(result))
    is_one_dot = kind == "means" or (kind == "estimates" and comparison(result) is None)
    return is_one_dot and has_pictures


def _remarks(result: Record, kind: str) -> Iterator[str]:
    rivals, is_screened = comparison(result), bool(result.settings.get("confirmed"))
    shares_noise = not is_linear(result) and result.settings.get("coupling") != "independent"
    applies = {"estimates": rivals is not None, "curve": shares_noise, "course": not is_linear(result)}
    if applies.get(kind, True):
        yield _SECTIONS[kind][1]
    if kind in ("course", "heat_map") and ranks(result):
        yield _SECTIONS["effects"][1]
    if is_screened and kind in ("effects", "elasticities"):
        yield "Hollow marks with no interval are from the screen."
    if is_screened and kind == "course":
        yield "Dashed curves are from the screen."
    if kind in ("estimates", "savings") and "couplings" in result._sweeps:
        yield "The couplings were compared in a separate, smaller run, without extrapolation."
        groups = list(by_quantity(rivals)) if kind == "savings" else []
        yield from (f"{name}: " * (len(groups) > 1) + advice(rows) for name, rows in groups if advice(rows))


def _image(result: Record, panel: Panel) -> dict[str, Any]:
    drawn, buffer = lay_out(result, [panel]), io.BytesIO()
    drawn.savefig(buffer, format="svg", metadata={"Date": None})
    axes = drawn.axes[0]
    words = ", ".join(filter(None, [axes.get_title("left"), axes.get_ylabel(), axes.get_xlabel()]))
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"source": source, "words": words, "inches": f"{drawn.get_figwidth():.1f}"}


def _tables(result: Record, kind: str) -> Titled:
    if kind == "levels":
        return [("", levels_table(last_levels(result)))]
    if kind == "step":
        orders: Columns = {
            "output": lambda row: row["output"],
            "coupling": lambda row: row["coupling"],
            "order of the variance in the step": lambda row: f"{row['order']:.2f}",
            interval_heading(result, joint=False): lambda row: f"{row['order_low']:.2f} to {row['order_high']:.2f}",
        }
        return [("", tabulated(result._sweeps["order"], orders))]
    table = comparison(result) if kind == "savings" else None
    if table is None:
        return []
    columns: Columns = {
        "coupling": coupling_name,
        **savings_columns(),
        "pairs needed": lambda row: figure(max(row["replicates_needed"], 1), 2),
        "CPU s needed": lambda row: figure(row["seconds_needed"], 2),
    }
    precision = result.settings["precision"] or "1%"
    return [(f"{name}, for a half-width of {precision}", tabulated(rows, columns)) for name, rows in by_quantity(table)]
