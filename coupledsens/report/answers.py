"""The sentences with which a report opens. Each quotes rows of the table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from ..results.record import Record
from .labels import (
    by_quantity,
    coupling_name,
    effect_unit,
    interval_heading,
    is_course,
    mean_name,
    ranks,
    unit_of,
    value_column,
    varied_columns,
)
from .selection import first_curves, in_order, leaders
from .tables import bounded, share
from .text import figure, listed, rounded_to, span

_MOST = 4


def answers(result: Record) -> list[str]:
    if is_course(result):
        sentences = _of_courses
    elif result.command == "sensitivity" and "place" in result.table:
        sentences = _of_places
    else:
        sentences = _BY_COMMAND[result.command]
    return [f"{sentence}." for sentence in islice(sentences(result), _MOST)] or ["Nothing could be estimated."]


def _amount(result: Record, row: Any) -> str:
    """With its unit, its interval and its flags."""
    value = row["estimate" if "estimate" in row else "mean"]
    if math.isnan(value):
        return "undefined"
    ends = span(row["ci_low"], row["ci_high"], row["std_error"])
    words = f"{rounded_to(value, row['std_error'])} {row['unit']}".strip()
    asides = [
        f"{interval_heading(result)}: {ends}" * (ends != "-"),
        "by the screen" * bool(result.settings.get("confirmed") and not row["replicates"]),
        f"flagged {row['flags']}" * bool(row["flags"]),
    ]
    return f"{words} ({'; '.join(filter(None, asides))})" if any(asides) else words


def _subject(result: Record, name: str) -> str:
    """To open a sentence. The case of an output's own name is kept."""
    return name if "estimate" in result.table else re.sub("^the mean of ", "The mean of ", mean_name(result, name))


def _at(result: Record, name: str, value: float) -> str:
    return f"{name} = {value:.6g} {unit_of(result, name)}".strip()


def _lead(result: Record, row: Any) -> str:
    """For the first row of a ranking."""
    if not ranks(result):
        return ""
    table, subject = result.table, f"{row['parameter']} moves {row['output']}"
    if "effect" not in table:
        return f"Of {table['parameter'].nunique()} parameters, {subject} most: "
    if not abs(row["effect"]) > 0:
        return ""
    among = table[table["group"] == row["group"]]["parameter"].nunique()
    effect = f"{bounded('effect')(row)} {effect_unit(row)}".strip()
    spread = f"{row['spread']:.3g} {unit_of(result, row['parameter'])}".strip()
    subject = f"Of the {row['group']}'s {among} parameters, {subject} most:" if among > 1 else subject
    return f"{subject} by {effect} for a change of {spread}. "


def _of_means(result: Record) -> Iterator[str]:
    for row in result.table.to_dict("records"):
        yield f"{_subject(result, row['output'])} is {_amount(result, row)}"


def _of_derivatives(result: Record) -> Iterator[str]:
    for name, rows in by_quantity(leaders(result.table)):
        row = rows.sort_values("std_error").iloc[0]
        source = f", by {coupling_name(row)}, whose interval is the narrowest" * (len(rows) > 1)
        yield f"{_lead(result, row)}{name} is {_amount(result, row)}{source}"
        if result.command == "compare" and (words := advice(rows)):
            yield words.removesuffix(".")


def _of_places(result: Record) -> Iterator[str]:
    for name, rows in by_quantity(result.table):
        top = rows.iloc[0]
        whole = f"{figure(rows['estimate'].sum(skipna=False))} {top['unit']}".strip()
        yield f"{name} is {whole}, of which {top['place']} has the most: {figure(top['estimate'])}"


def _of_courses(result: Record) -> Iterator[str]:
    curves = first_curves(in_order(result), 1) if ranks(result) else in_order(result)
    for name, rows in by_quantity(curves):
        is_derivative, last = "estimate" in rows, rows.iloc[-1]
        sizes = (rows["estimate"].abs() if is_derivative else rows["mean"]).dropna()
        if sizes.empty:
            yield f"{name} is undefined at every time"
            continue
        peak, end = rows.loc[sizes[::-1].idxmax()], _at(result, "t", last["at"])
        opening, largest = _lead(result, peak) + _subject(result, name), "largest" + " in size" * is_derivative
        if rows[value_column(rows)].nunique(dropna=False) == 1:
            also = ", and at every earlier time that was read" * (len(rows) > 1)
            yield f"{opening} is {_amount(result, last)} at {end}{also}"
        elif peak["at"] == last["at"]:
            yield f"{opening} is {largest} at the end, {end}, where it is {_amount(result, last)}"
        elif sizes.max() - sizes.get(last.name, math.nan) < 3 * math.hypot(peak["std_error"], last["std_error"]):
            yield f"{opening} is {_amount(result, last)} at the end, {end}, and not clearly larger at any time before"
        else:
            yield (
                f"{opening} is {largest} at {_at(result, 't', peak['at'])}, where it is {_amount(result, peak)}. "
                f"At the end, {end}, it is {_amount(result, last)}"
            )


def _of_scans(result: Record) -> Iterator[str]:
    def point(row: Any) -> str:
        places = zip(result.settings["vary"], varied_columns(result), strict=True)
        return f"{_amount(result, row)} at {listed(_at(result, name, row[column]) for name, column in places)}"

    for name, rows in by_quantity(result.table):
        values = rows[value_column(rows)].dropna()
        if values.empty:
            yield f"{name} is undefined at every point"
        elif values.min() == values.max():
            where = "at every point" if len(values) == len(rows) else "wherever it is defined"
            yield f"{_subject(result, name)} is {_amount(result, rows.loc[values.idxmax()])} {where}"
        else:
            low, high = point(rows.loc[values.idxmin()]), point(rows.loc[values.idxmax()])
            yield f"{_subject(result, name)} ranges from {low} to {high}"


def _of_shares(result: Record) -> Iterator[str]:
    subject, column = ("parameter", "total") if result.command == "sobol" else ("channel", "share")
    for row in result.table.dropna(subset=column).drop_duplicates("output").to_dict("records"):
        yield f"{row.get('place') or row[subject]} has the largest share in {row['output']}: {share(column)(row)}"


def _of_a_density(result: Record) -> Iterator[str]:
    for row in result.table.to_dict("records"):
        yield f"{row['output']} is {figure(row['value'], 5)} {row['unit']}".strip()


def advice(rivals: pd.DataFrame) -> str:
    """The coupling to use next, from the rows that compare them for one derivative."""
    if rivals["efficiency"].isna().all():
        return ""
    best = rivals.loc[rivals["efficiency"].idxmax()]
    if best["coupling"] == "independent" or best["efficiency_low"] < 1:
        return "No coupling clearly pays for its cost here, so independent paths will do."
    opening = f"For a further run, use {coupling_name(best).replace('+cv', ' with control variates')}"
    if math.isinf(best["efficiency"]):
        return f"{opening}: its replicates showed no variance."
    return (
        f"{opening}: against independent paths it has {figure(best['variance_reduction'], 2)} times less "
        f"variance, and needs {figure(best['efficiency'], 2)} times less computing."
    )


_BY_COMMAND = {
    "simulate": _of_means,
    "sensitivity": _of_derivatives,
    "compare": _of_derivatives,
    "scan": _of_scans,
    "sobol": _of_shares,
    "noise": _of_shares,
    "density": _of_a_density,
}
