"""The columns of a result's tables, as text."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..results.record import Record
from .labels import (
    by_quantity,
    coupling_name,
    derivative_name,
    interval_heading,
    is_course,
    is_linear,
    ranks,
    unit_of,
    value_column,
    varied_columns,
)
from .selection import negligible
from .text import WIDTH, Table, figure, rounded_to, span, width_of, with_error

Cell = Callable[[Any], str]
Columns = dict[str, Cell]
Titled = list[tuple[str, Table]]

WORDS = ("derivative", "output", "parameter", "channel", "place", "coupling", "unit", "flags")  # columns that may break
NEARLY_ZERO = "~0"
_SPARE = ("variance", "elasticity")  # they give way before any name is broken


def tabulated(frame: pd.DataFrame, columns: Columns) -> Table:
    """The cells as text. A column with nothing in it is left out."""
    rows = frame.to_dict("records")
    cells = {label: [cell(row) for row in rows] for label, cell in columns.items()}
    cells = {label: column for label, column in cells.items() if set(column) - {"", "-"}}
    return list(cells), [list(row) for row in zip(*cells.values(), strict=True)]


def _words(*labels: str) -> Columns:
    return {label: functools.partial(lambda label, row: row.get(label, ""), label) for label in labels}


def _number(label: str, form: str = ".6g") -> Cell:
    return lambda row: f"{row[label]:{form}}"


def bounded(label: str) -> Cell:
    return lambda row: rounded_to(row[label], (row[f"{label}_high"] - row[f"{label}_low"]) / 2)


def share(label: str) -> Cell:
    def cell(row: Any) -> str:
        low, high = row[f"{label}_low"], row[f"{label}_high"]
        error = max(high - low, 2e-3) / 2 if low <= high else row[label] / 10
        return rounded_to(row[label], error) + (f" ({span(low, high, error)})" if low < high else "")

    return cell


def _ratio(label: str) -> Cell:
    def cell(row: Any) -> str:
        low, high = row[f"{label}_low"], row[f"{label}_high"]
        return figure(row[label], 2) + (f" ({figure(low, 2)}-{figure(high, 2)})" if low < high else "")

    return cell


def _or_nearly_zero(cell: Cell, mark: str = NEARLY_ZERO) -> Cell:
    return lambda row: mark if row.get("is negligible") else cell(row)


def _estimate(value: str, level: str) -> Columns:
    return {
        value: _or_nearly_zero(lambda row: rounded_to(row[value], row["std_error"])),
        level: _or_nearly_zero(lambda row: span(row["ci_low"], row["ci_high"], row["std_error"]), "-"),
    }


def savings_columns() -> Columns:
    return {"variance reduction": _ratio("variance_reduction"), "efficiency": _ratio("efficiency")}


def _of_effects(result: Record) -> Columns:
    table, columns = result.table, Columns()
    if ranks(result) and "effect" in table:
        columns = {"spread": _number("spread", ".3g"), "effect": _or_nearly_zero(bounded("effect"))}
        columns |= _words("group") if "protocol" in set(table["group"]) else {}
    if "elasticity" in table and table["parameter"].nunique() > 1:
        columns["elasticity"] = _or_nearly_zero(bounded("elasticity"))
    return columns


def _needed(result: Record) -> Columns:
    """What a reader needs, apart from the flags."""
    level, value = interval_heading(result), value_column(result.table)
    if result.command == "density":
        return {
            **_words("output"),
            "value": lambda row: rounded_to(row["value"], max(row["error"], 1e-6 * abs(row["value"]))),
            "error": lambda row: figure(row["error"], 1),
            **_words("unit"),
        }
    if result.command == "sobol":
        return _words("output", "parameter") | {"first order": share("first_order"), "total": share("total")}
    if result.command == "noise":
        columns = _words("output", "channel", "place") | {"share": _or_nearly_zero(share("share"))}
        return columns | ({} if is_linear(result) else {"removed": share("removed")})
    if result.command == "compare":
        return {"coupling": coupling_name} | _estimate(value, level) | savings_columns()
    columns = {label: _number(label) for label in varied_columns(result)}
    columns |= _words("output") if value == "mean" else {"derivative": derivative_name} | _words("place")
    if is_course(result):
        columns["time" + (f" ({unit})" if (unit := unit_of(result, "t")) else "")] = _number("at")
    columns |= _estimate(value, level) | _words("unit")
    columns |= {"variance": lambda row: figure(row["variance"], 4)} if value == "mean" else _of_effects(result)
    return columns | (_words("method") if result.settings.get("confirmed") else {})


def _details(result: Record) -> Columns:
    """How each row was come by, and at what cost."""
    table, columns = result.table, Columns()
    if "estimate" in table:
        columns["coupling"] = lambda row: coupling_name(row) * bool(row["replicates"])
        columns["step"] = lambda row: figure(row["step"], 6)
        heading = "bias removed" if table["extrapolated"][table["replicates"] > 0].all() else "bias"
        columns[heading] = lambda row: with_error(row["bias"], row["bias_std_error"])
    if "time_step_error" in table:
        columns["time step"] = lambda row: figure(row["time_step"], 6)
        columns["time-step error"] = lambda row: with_error(row["time_step_error"], row["time_step_std_error"])
    if "replicates" in table:
        columns["replicates"] = lambda row: f"{row['replicates']:,}" if row["replicates"] else ""
    if "cpu_seconds" in table:
        columns["CPU s"] = lambda row: figure(row["cpu_seconds"], 2)
    return columns


def _comparisons(rows: pd.DataFrame, columns: Columns) -> Titled:
    def title(name: str, first: Any) -> str:
        return name + f", in {first['unit']}" * bool(first["unit"]) + f"; {first['scheme']} step {first['step']:g}"

    return [(title(name, own.iloc[0]), tabulated(own, columns)) for name, own in by_quantity(rows)]


def full_tables(result: Record, rows: pd.DataFrame) -> Titled:
    columns = _needed(result) | _details(result) | _words("flags")
    return _comparisons(rows, columns) if result.command == "compare" else [("", tabulated(rows, columns))]


def _short_unit(row: Any) -> str:
    """The row names its parameter already."""
    return row["unit"].replace(f"unit of {row.get('parameter')}", "unit") if "second_step" not in row else row["unit"]


def brief_tables(result: Record, rows: pd.DataFrame) -> Titled:
    """Where they would not fit a terminal, each output's name moves to a title, and then the spare columns go."""
    columns, rows = _needed(result) | _words("flags"), rows.assign(**{"is negligible": negligible(result)})
    columns |= {"unit": _short_unit} if "unit" in columns else {}
    if result.command == "compare":
        return _comparisons(rows, columns)
    lean = {label: cell for label, cell in columns.items() if label not in _SPARE}
    columns = lean if is_course(result) or result.command == "scan" else columns
    tables = [("", tabulated(rows, columns))]
    for own in (columns, lean):
        if max(width_of(table) for _, table in tables) > WIDTH:
            tables = _by_output(rows, own) if rows["output"].duplicated().any() else [("", tabulated(rows, own))]
    return tables


def _by_output(rows: pd.DataFrame, columns: Columns) -> Titled:
    def parameters(row: Any) -> str:
        return ", ".join(filter(None, [row["parameter"], row.get("second_parameter")]))

    kept = Columns()
    for label, cell in columns.items():
        kept |= {"parameter": parameters} if label == "derivative" else {} if label == "output" else {label: cell}
    opening = "Derivatives of " * ("derivative" in columns)
    return [(opening + output, tabulated(own, kept)) for output, own in rows.groupby("output", sort=False)]


def levels_table(levels: pd.DataFrame) -> Table:
    columns: Columns = {
        "output": lambda row: row["output"],
        "level": lambda row: str(row["level"]),
        "paths": lambda row: row["paths"],
        "time step": lambda row: figure(row["time_step"]),
        "mean": lambda row: rounded_to(row["mean"], math.sqrt(row["variance"] / row["replicates"])),
        "variance": lambda row: figure(row["variance"]),
        "work each": lambda row: figure(row["work_per_replicate"]),
        "replicates": lambda row: f"{row['replicates']:,}",
        "CPU s": lambda row: figure(row["cpu_seconds"], 2),
    }
    return tabulated(levels, columns)
