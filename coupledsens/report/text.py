"""Results and models in words and plain tables."""

from __future__ import annotations

import functools
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from ..results.record import Record

Table = tuple[list[str], list[list[str]]]

_WIDTH = 110
_MOST_PLACES = 12


def figure(value: float, digits: int = 3) -> str:
    """A number to that many significant digits, without an exponent where one is not needed."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def rounded_to(value: float, error: float) -> str:
    """A number with the digits that its error supports."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return figure(value, 4 if math.isnan(error) else 7)
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 7:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    return f"{value:.{min(max(2, math.floor(math.log10(abs(value) or error)) + decimals + 1), 12)}g}"


def span(low: float, high: float, error: float) -> str:
    error = error or (high - low) / 4
    return "-" if math.isnan(low) or low == high else f"{rounded_to(low, error)} to {rounded_to(high, error)}"


def derivative_name(row: Any) -> str:
    second = row.get("second_parameter")
    if isinstance(second, str) and second:
        return f"d2({row['output']})/d({row['parameter']})d({second})"
    return f"d({row['output']})/d({row['parameter']})"


def coupling_name(row: Any) -> str:
    return row["coupling"].removesuffix("+cv") + "+cv" * bool(row["control_variates"])


def _ratio(label: str) -> Callable[[Any], str]:
    def cell(row: Any) -> str:
        low, high = row[f"{label}_low"], row[f"{label}_high"]
        return figure(row[label], 2) + (f" ({figure(low, 2)}-{figure(high, 2)})" if low < high else "")

    return cell


def comparison_columns(level: str) -> dict[str, Callable[[Any], str]]:
    return {
        "coupling": coupling_name,
        "estimate": lambda row: rounded_to(row["estimate"], row["std_error"]),
        level: lambda row: span(row["ci_low"], row["ci_high"], row["std_error"]),
        "variance reduction": _ratio("variance_reduction"),
        "efficiency": _ratio("efficiency"),
    }


def interval_heading(result: Record, joint: bool = True) -> str:
    kind = "joint interval" if joint and result.settings.get("simultaneous") else "interval"
    return f"{100 * result.settings.get('confidence', 0.95):g}% {kind}"


def tabulated(frame: pd.DataFrame, columns: dict[str, Callable[[Any], str]]) -> Table:
    """The cells as text. A column with nothing in it is left out."""
    cells = {label: [cell(row) for row in frame.to_dict("records")] for label, cell in columns.items()}
    cells = {label: column for label, column in cells.items() if set(column) - {"", "-"}}
    return list(cells), [list(row) for row in zip(*cells.values(), strict=True)]


def varied_columns(result: Record) -> list[str]:
    return list(result.table.columns[: len(result.settings.get("vary", ()))])


def share(label: str) -> Callable[[Any], str]:
    def cell(row: Any) -> str:
        low, high = row[f"{label}_low"], row[f"{label}_high"]
        error = max(high - low, 2e-3) / 2 if low <= high else row[label] / 10
        return rounded_to(row[label], error) + (f" ({span(low, high, error)})" if low < high else "")

    return cell


_SHARES = {
    "sobol": ("parameter", {"first order": "first_order", "total": "total"}),
    "noise": ("channel", {"share": "share", "removed": "removed"}),
}


def _shares_table(result: Record) -> Table:
    subject, shares = _SHARES[result.command]
    subject = "place" if "place" in result.table else subject
    if result.command == "noise" and is_linear(result):
        shares = {"share": "share"}
    columns = {"output": lambda row: row["output"], subject: lambda row: row[subject]}
    columns |= {heading: share(label) for heading, label in shares.items()}
    columns |= {"replicates": _replicates, "flags": lambda row: row["flags"]}
    return tabulated(_shown(result.table), columns)


def is_linear(result: Record) -> bool:
    return result.settings.get("method") == "linear-noise"


def _replicates(row: Any) -> str:
    return f"{row['replicates']:,}" if row["replicates"] else ""


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Of many places, those that matter most."""
    keys = [label for label in ("output", "parameter") if label in table]
    return table.groupby(keys, sort=False).head(_MOST_PLACES) if "place" in table else table


def explanation(result: Record) -> list[str]:
    """Of a table of shares or of effects."""
    hidden = len(_shown(result.table)) < len(result.table)
    places = (
        [f"These are the {_MOST_PLACES} largest of {result.table['place'].nunique():,} places; --csv has all."]
        if hidden
        else []
    )
    if ranks(result) and "effect" in result.table:
        apart = " The protocol's parameters, which shape a stimulus or set the start, come last."
        legend = "Effect: how far the output moves when the parameter moves by its spread; --spread sets that."
        return [legend + apart * ("protocol" in set(result.table["group"]))]
    if result.command not in _SHARES:
        return places
    firsts, level = result.table.drop_duplicates("output").to_dict("records"), interval_heading(result)
    if result.command == "noise":
        lines = [
            f"With all noise, {row['output']} is {figure(row['variance'])} {row['unit']}".strip() for row in firsts
        ]
        legend = "Share: the part of it that a channel gives alone. Removed: the part that goes without its noise"
        if is_linear(result):
            return [f"{line}." for line in lines] + places
    else:
        lines = [
            f"Noise makes up {share('noise_share')(row)} of one path's variance in {row['output']}"
            for row in firsts
            if not math.isnan(row["noise_share"])
        ]
        legend = "First order: the share of the mean's variance due to a parameter alone. Total: with its interactions"
    return [f"{line}." for line in (*lines, legend, f"In brackets: the {level}")]


def main_table(result: Record) -> Table:
    level, value = interval_heading(result), "estimate" if "estimate" in result.table else "mean"
    columns: dict[str, Callable[[Any], str]]
    if result.command in _SHARES:
        return _shares_table(result)
    if result.command == "density":
        columns = {
            "output": lambda row: row["output"],
            "value": lambda row: rounded_to(row["value"], max(row["error"], 1e-6 * abs(row["value"]))),
            "error": lambda row: figure(row["error"], 1),
            "unit": lambda row: row["unit"],
        }
        return tabulated(result.table, columns)
    columns = {
        value: lambda row: rounded_to(row[value], row["std_error"]),
        level: lambda row: span(row["ci_low"], row["ci_high"], row["std_error"]),
        "unit": lambda row: row["unit"],
    }
    if value == "mean":
        columns = {"output": lambda row: row["output"], **columns, "variance": lambda row: figure(row["variance"], 4)}
    elif result.command == "compare":
        columns = {"derivative": derivative_name, **comparison_columns(level)}
    else:
        columns = {"derivative": derivative_name, "place": lambda row: row.get("place", ""), **columns}
        if ranks(result) and "effect" in result.table:
            columns["spread"] = lambda row: f"{row['spread']:.3g}"
            columns["effect"] = lambda row: rounded_to(row["effect"], (row["effect_high"] - row["effect_low"]) / 2)
            columns["group"] = lambda row: row["group"] * ("protocol" in set(result.table["group"]))
        if "elasticity" in result.table and result.table["parameter"].nunique() > 1:
            columns["elasticity"] = lambda row: rounded_to(
                row["elasticity"], (row["elasticity_high"] - row["elasticity_low"]) / 2
            )
        columns |= {"method": lambda row: row["method"]} if result.settings.get("confirmed") else {}
        columns |= {
            "coupling": lambda row: coupling_name(row) * bool(row["replicates"]),
            "step": lambda row: figure(row["step"], 6),
        }
        columns["bias removed" if result.table["extrapolated"].all() else "bias"] = lambda row: _with_error(
            row["bias"], row["bias_std_error"]
        )
    columns = {label: functools.partial(_plain, label) for label in varied_columns(result)} | columns
    if "time_step_error" in result.table:
        columns["time-step error"] = lambda row: _with_error(row["time_step_error"], row["time_step_std_error"])
    columns |= {
        "replicates": _replicates,
        "CPU s": lambda row: figure(row["cpu_seconds"], 2),
        "flags": lambda row: row["flags"],
    }
    from ..results.record import by_effect  # pandas is slow to import, and a list of models needs none

    return tabulated(by_effect(result.table) if ranks(result) else _shown(result.table), columns)


def ranks(result: Record) -> bool:
    """Whether it sets several parameters against each other."""
    return "rank" in result.table and result.table["parameter"].nunique() > 1


def _plain(label: str, row: Any) -> str:
    return f"{row[label]:.6g}"


def _with_error(value: float, error: float) -> str:
    return f"{rounded_to(value, 10 * error)} +- {rounded_to(error, 10 * error)}" if error > 0 else figure(value, 2)


def levels_table(result: Record) -> Table:
    columns: dict[str, Callable[[Any], str]] = {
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
    return tabulated(result.levels, columns)


def layout(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def headline(result: Record) -> str:
    settings, unit = result.settings, f" {result.model.time_unit}" if result.model.time_unit else ""
    if result.command == "density":
        when = "stationary" if settings["time"] is None else f"t = {settings['time']:g}{unit}"
        return f"{result.model.name}: master equation, {when}, {settings['states']:,} discrete states"
    steps = [step for step in result.table.get("time_step", ()) if step > 0] or [math.nan]
    ends = (min(steps), max(steps)) if min(steps) > 0 else (settings["time_step"],)
    step = (
        ""
        if is_linear(result)
        else f" with time step {' to '.join(dict.fromkeys(f'{end:g}' for end in ends))}"
        if settings["time_step"]
        else ""
    )
    parts = [
        f"t = {settings['burn_in']:g} to {settings['t_end']:g}{unit}",
        f"method {settings['method']}{step}",
        f"seed {result.seed}",
    ]
    return f"{result.model.name}: {', '.join(parts)}"


def grouped_notes(result: Record) -> list[str]:
    """With many parameters, what the pilot says of several stands once."""
    varied = set(result.table.get("parameter", ())) if result.command == "sensitivity" else set()
    subjects: dict[str, list[str]] = {}
    for note in result.notes:
        subject, _, words = note.partition(": ")
        if len(varied) > 2 and subject in varied:
            words = re.sub(r" \(against it.*", "", re.sub(r"^the step is \S+,", "the step is the one shown,", words))
            subjects.setdefault(words, []).append(subject)
        else:
            subjects[note] = []
    listed = {words: ", ".join(own) if len(own) <= 6 else f"{len(own)} parameters" for words, own in subjects.items()}
    return [f"{own}: {words}" if own else words for words, own in listed.items()]


def cautions(result: Record) -> list[str]:
    method = result.settings.get("method")
    approximate = f"APPROXIMATE: the {method} method has an error that the intervals do not include."
    if result.settings.get("chose_time_step") and method == "stepped":
        approximate = "APPROXIMATE: the paths take time steps. The intervals allow for the error of those."
    elif result.settings.get("chose_time_step"):
        approximate = approximate.replace("include.", "include, apart from its time step's.")
    if is_linear(result):
        approximate = "APPROXIMATE: the noise is taken to be small. No path is sampled for these values."
    elif result.settings.get("confirmed"):
        approximate = "APPROXIMATE: the rows by linear-noise are a screen, and have no intervals."
    return [approximate] * result.approximate + ["PARTIAL: the run was stopped early."] * result.partial


def as_text(result: Record, with_warnings: bool = True) -> str:
    header, rows = main_table(result)
    blocks = ["\n".join([headline(result), *cautions(result)])]
    if result.command == "compare":
        for name in dict.fromkeys(row[0] for row in rows):
            own = [index for index, row in enumerate(rows) if row[0] == name]
            first = result.table.iloc[own[0]]
            title = (
                name
                + (f", in {first['unit']}" if first["unit"] else "")
                + f"; {first['scheme']} step {first['step']:g}"
            )
            blocks.append(title + "\n" + layout(header[1:], [rows[index][1:] for index in own]))
        legend = "Variance reduction is against independent paths; efficiency also counts the time."
        blocks.append(legend + " +cv: control variates." * bool(result.table["control_variates"].any()))
    else:
        blocks.append(layout(header, rows))
    if "levels" in result._tables:
        blocks.append(layout(*levels_table(result)))
    remarks = [
        *explanation(result),
        *grouped_notes(result),
        *(f"warning: {warning}" for warning in result.warnings if with_warnings),
    ]
    if remarks:
        blocks.append("\n".join(textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks))
    return "\n\n".join(blocks)
