"""What kind of result it is, and what its parts are called."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..functionals import Functional, as_functional
from ..model.description import section
from ..results.record import Record


def is_linear(result: Record) -> bool:
    return result.settings.get("method") == "linear-noise"


def is_course(result: Record) -> bool:
    return bool(result.settings.get("at"))


def ranks(result: Record) -> bool:
    """Whether it sets several parameters against each other."""
    return "rank" in result.table and result.table["parameter"].nunique() > 1


def varied_columns(result: Record) -> list[str]:
    return list(result.table.columns[: len(result.settings.get("vary", ()))])


def value_column(table: pd.DataFrame) -> str:
    return "estimate" if "estimate" in table else "mean"


def derivative_name(row: Any) -> str:
    second = row.get("second_parameter")
    if isinstance(second, str) and second:
        return f"d2({row['output']})/d({row['parameter']})d({second})"
    return f"d({row['output']})/d({row['parameter']})"


def known_outputs(result: Record) -> list[Functional]:
    """A user's own function leaves only its name in a result."""
    found = []
    for name in result.settings["outputs"]:
        with contextlib.suppress(InputError):
            found.append(as_functional(name))
    return found


def mean_name(result: Record, output: str) -> str:
    """A statistic over paths is no mean, and is called by its own name."""
    over_paths = {own.name for own in known_outputs(result) if own._is_pooled or own._is_yes_or_no}
    return output if output in over_paths else f"the mean of {output}"


def coupling_name(row: Any) -> str:
    return row["coupling"].removesuffix("+cv") + "+cv" * bool(row["control_variates"])


def interval_heading(result: Record, joint: bool = True) -> str:
    kind = "joint interval" if joint and result.settings.get("simultaneous") else "interval"
    return f"{100 * result.settings.get('confidence', 0.95):g}% {kind}"


def unit_of(result: Record, name: str) -> str:
    """Of a parameter, a variable or the time."""
    return (result.model.time_unit if name == "t" else section(result.model, "units").get(name)) or ""


def effect_unit(row: Any) -> str:
    unit = row["unit"].split(" per ")[0]
    return "" if unit == "1" else unit


def flags_in(table: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(flag for flags in table.get("flags", ()) for flag in flags.split(", ") if flag))


def quantities(table: pd.DataFrame) -> pd.Series:
    """The name of what each row estimates: a derivative, or an output."""
    if "estimate" not in table:
        return table["output"]
    return pd.Series(np.array([derivative_name(row) for row in table.to_dict("records")], object), table.index)


def by_quantity(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from table.groupby(quantities(table), sort=False)
