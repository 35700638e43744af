"""The HTML report. Jinja escapes all text, and figures are embedded as images, so nothing in it can run."""

from __future__ import annotations

import base64
import functools
import io
import math
from typing import Any

import jinja2

from ..model.description import section
from ..results.record import Record
from . import panels
from .equations import model_tables
from .figures import KINDS, lay_out
from .text import (
    Table,
    cautions,
    comparison_columns,
    coupling_name,
    derivative_name,
    explanation,
    figure,
    grouped_notes,
    headline,
    interval_heading,
    levels_table,
    main_table,
    ranks,
    rounded_to,
    share,
    span,
    tabulated,
)

_SECTIONS = {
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
_MOST_ANSWERS = 4
_NOT_ARGUMENTS = ("outputs", "jobs", "checkpoint", "scheduler", "states", "chose_time_step", "confirmed")
_RENAMED = {"coupling": "coupler", "couplings": "couplers"}


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("coupledsens.report", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def render(result: Record) -> str:
    sections = []
    for kind in KINDS[result.command]:
        if images := [_image(result, panel) for panel in kind(result)]:
            title, remark = _SECTIONS[kind.__name__]
            if kind in (panels.estimates, panels.savings) and "couplings" in result._sweeps:
                remark += " These come from a separate, smaller run, without extrapolation."
            sections.append(
                {"title": title, "remark": remark, "images": images, "tables": _tables(result, kind.__name__)}
            )
    return (
        _templates()
        .get_template("page.html")
        .render(
            **_summary(result),
            answers=_answers(result),
            sections=sections,
            lacks_sweeps=result.command in ("sensitivity", "compare")
            and not result._sweeps
            and len(result.samples) > 0,
            model_tables=model_tables(result.model),
            command=result._command_line or _python_call(result),
        )
    )


def notebook_view(result: Record) -> str:
    return _templates().get_template("notebook.html").render(**_summary(result))


def _summary(result: Record) -> dict[str, Any]:
    return {
        "result": result,
        "headline": headline(result),
        "cautions": cautions(result),
        "main_table": main_table(result),
        "notes": grouped_notes(result),
        "explanation": " ".join(explanation(result)),
    }


def _image(result: Record, panel: panels.Panel) -> dict[str, str]:
    drawn, buffer = lay_out(result, [panel]), io.BytesIO()
    drawn.savefig(buffer, format="svg", metadata={"Date": None})
    axes = drawn.axes[0]
    words = ", ".join(filter(None, [axes.get_title("left"), axes.get_ylabel(), axes.get_xlabel()]))
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode(), "words": words}


def _tables(result: Record, kind: str) -> list[tuple[str, Table]]:
    if kind == "levels":
        return [("", levels_table(result))]
    if kind == "step":
        orders = {
            "output": lambda row: row["output"],
            "coupling": lambda row: row["coupling"],
            "order of the variance in the step": lambda row: f"{row['order']:.2f}",
            interval_heading(result, joint=False): lambda row: f"{row['order_low']:.2f} to {row['order_high']:.2f}",
        }
        return [("", tabulated(result._sweeps["order"], orders))]
    table = panels.comparison(result) if kind == "savings" else None
    if table is None:
        return []
    columns = comparison_columns(interval_heading(result))
    columns = {label: columns[label] for label in ("coupling", "variance reduction", "efficiency")} | {
        "pairs needed": lambda row: figure(max(row["replicates_needed"], 1), 2),
        "CPU s needed": lambda row: figure(row["seconds_needed"], 2),
    }
    precision = result.settings["precision"] or "1%"
    return [
        (f"{name}, for a half-width of {precision}", tabulated(rows, columns))
        for name, rows in panels.by_derivative(table)
    ]


def _with_interval(result: Record, row: Any, column: str) -> str:
    if math.isnan(row[column]):
        return "could not be estimated"
    ends = span(row["ci_low"], row["ci_high"], row["std_error"])
    value = f"is {rounded_to(row[column], row['std_error'])} {row['unit']}".strip()
    return value if ends == "-" else f"{value} ({interval_heading(result)}: {ends})"


def _answers(result: Record) -> list[tuple[str, str]]:
    """The page's first sentences: each answer, and the coupling to use for it."""
    table = result.table
    if result.command == "density":
        return [
            (f"{row['output']} is {figure(row['value'], 5)} {row['unit']}".strip() + ".", "")
            for row in table.to_dict("records")
        ][:_MOST_ANSWERS]
    if result.command == "scan":
        return []
    if result.command in ("sobol", "noise"):
        subject, column = ("parameter", "total") if result.command == "sobol" else ("channel", "share")
        subject = "place" if "place" in table else subject
        leaders = table.dropna(subset=column).drop_duplicates("output").to_dict("records")
        return [
            (f"{row[subject]} has the largest share in {row['output']}: {share(column)(row)}.", "") for row in leaders
        ][:_MOST_ANSWERS]
    if result.command == "simulate":
        return [
            (f"The mean of {row['output']} {_with_interval(result, row, 'mean')}.", "")
            for row in table.to_dict("records")
        ][:_MOST_ANSWERS]
    if "place" in table:
        tops = table.drop_duplicates(["output", "parameter"]).to_dict("records")
        wholes = table.groupby(["output", "parameter"], sort=False)["estimate"].sum()
        return [
            (
                f"{derivative_name(row)} is {figure(whole)} {row['unit']}".strip()
                + f", of which {row['place']} has the most: {figure(row['estimate'])}.",
                "",
            )
            for row, whole in zip(tops, wholes, strict=True)
        ][:_MOST_ANSWERS]
    compared = panels.comparison(result)
    rivals = {} if compared is None else dict(panels.by_derivative(compared))
    answers = []
    for name, rows in panels.by_derivative(panels.leaders(table)):
        row, advice = rows.sort_values("std_error").iloc[0], ""
        if name in rivals and rivals[name]["efficiency"].notna().any():
            best = rivals[name].loc[rivals[name]["efficiency"].idxmax()]
            advice = f"For a further run, use {coupling_name(best).replace('+cv', ' with control variates')}: "
            if best["coupling"] == "independent" or best["efficiency_low"] < 1:
                advice = "No coupling clearly pays for its cost here, so independent paths will do."
            elif math.isinf(best["efficiency"]):
                advice += "its replicates showed no variance."
            else:
                advice += (
                    f"against independent paths it has {figure(best['variance_reduction'], 2)} times less "
                    f"variance, and needs {figure(best['efficiency'], 2)} times less computing."
                )
        lead = _lead(result, row) if ranks(result) else ""
        if len(rows) > 1:
            advice = f"This is the row {coupling_name(row)}, whose interval is the narrowest. {advice}"
        elif advice:
            advice = f"This estimate used {coupling_name(row)}. {advice}"
        answers.append((f"{lead}{derivative_name(row)} {_with_interval(result, row, 'estimate')}.", advice))
    return answers[:_MOST_ANSWERS]


def _lead(result: Record, row: Any) -> str:
    table, subject = result.table, f"{row['parameter']} moves {row['output']} most"
    if "effect" not in table or math.isnan(row["effect"]):
        return f"Of {table['parameter'].nunique()} parameters, {subject}: "
    among, units = table[table["group"] == row["group"]]["parameter"].nunique(), section(result.model, "units")
    effect = rounded_to(row["effect"], (row["effect_high"] - row["effect_low"]) / 2)
    effect += f" {row['unit'].split(' per ')[0]}".removesuffix(" 1").rstrip()
    spread = f"{row['spread']:.3g} {units.get(row['parameter'], '')}".strip()
    return f"Of the {row['group']}'s {among} parameters, {subject}: by {effect} for a change of {spread}. "


def _python_call(result: Record) -> str:
    settings = result.settings
    arguments = ["model", repr(settings["outputs"])]
    given = {
        _RENAMED.get(key, key): value
        for key, value in settings.items()
        if value is not None
        and key not in _NOT_ARGUMENTS
        and not (key == "time_step" and settings.get("chose_time_step"))
    }
    arguments += [f"{key}={value!r}" for key, value in (given | {"seed": result.seed}).items() if value is not None]
    return f'model = cs.load_model("model.toml")  # the model file below\ncs.{result.command}({", ".join(arguments)})'
