"""The HTML report. Jinja escapes all text, and figures are embedded as images, so nothing in it can run."""

from __future__ import annotations

import functools
from typing import Any

import jinja2
import pandas as pd

from ..results.record import Record
from .answers import answers
from .equations import model_tables
from .labels import is_course, ranks
from .methods import paragraph
from .remarks import cautions, essential_notes, legend, omissions, routine_notes, run_line
from .sections import sections
from .selection import briefly, in_order
from .tables import brief_tables, full_tables

_MOST_RANKED = 12  # rows for each output and group
_MOST_IN_VIEW = 20  # rows of a scan or a course, whose picture says as much
_NOT_ARGUMENTS = ("outputs", "jobs", "checkpoint", "scheduler", "states", "chose_time_step", "confirmed")
_RENAMED = {"coupling": "coupler", "couplings": "couplers"}


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("coupledsens.report", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def render(result: Record) -> str:
    rows = briefly(result)
    if ranks(result) and not is_course(result):
        rows = rows.groupby([rows[key] for key in ("output", "group") if key in rows], sort=False).head(_MOST_RANKED)
    could_sweep = result.command in ("sensitivity", "compare") and len(result.samples) > 0 and not is_course(result)
    return (
        _templates()
        .get_template("page.html")
        .render(
            **_summary(result, rows, "the full table below has all"),
            row_count=len(rows),
            is_folded=(result.command == "scan" or is_course(result)) and len(rows) > _MOST_IN_VIEW,
            full_tables=full_tables(result, in_order(result)),
            routine_notes=routine_notes(result),
            sections=sections(result),
            lacks_sweeps=could_sweep and not result._sweeps,
            methods=paragraph(result),
            model_tables=model_tables(result.model),
            command=result._command_line or _python_call(result),
        )
    )


def notebook_view(result: Record) -> str:
    return (
        _templates().get_template("notebook.html").render(**_summary(result, briefly(result), "result.table has all"))
    )


def _summary(result: Record, rows: pd.DataFrame, where: str) -> dict[str, Any]:
    return {
        "result": result,
        "answers": answers(result),
        "run_line": run_line(result),
        "cautions": cautions(result),
        "brief_tables": brief_tables(result, rows),
        "legend": " ".join([*legend(result), *omissions(result, rows, where)]),
        "notes": essential_notes(result),
    }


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
