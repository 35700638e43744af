"""Which rows come first, and which a brief table or a picture can do without."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..results.record import Record, by_effect
from .labels import is_course, quantities, ranks, value_column

MOST_CURVES = 6  # of one output, that the eye can tell apart
NEGLIGIBLE = 1e-7  # of the largest; below the default tolerance
_MOST_PLACES = 12
_MOST_TIMES = 11


def leaders(table: pd.DataFrame) -> pd.DataFrame:
    """Of a ranking, each output's largest effect; of any other table, every row."""
    return by_effect(table).drop_duplicates("output") if "rank" in table else table


def in_order(result: Record) -> pd.DataFrame:
    """A ranking goes by effect. A course goes curve by curve, from the one whose effect peaks highest."""
    table = by_effect(result.table) if ranks(result) else result.table
    if not is_course(result):
        return table
    names = quantities(table)
    keys = {"output": pd.factorize(table["output"])[0], "curve": pd.factorize(names)[0], "at": table["at"]}
    return table.loc[pd.DataFrame(keys, table.index).sort_values(list(keys)).index]


def first_curves(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Of each output."""
    places = quantities(rows).groupby(rows["output"]).transform(lambda names: pd.factorize(names)[0])
    return rows[places < count]


def briefly(result: Record) -> pd.DataFrame:
    """Of many places or curves, those that matter most; and of many times, a few."""
    rows = in_order(result)
    if "place" in rows:
        return rows.groupby(quantities(rows), sort=False).head(_MOST_PLACES)
    if not is_course(result):
        return rows
    times = np.unique(rows["at"])
    stride = max(-(-(len(times) - 1) // (_MOST_TIMES - 1)), 1)
    rows = first_curves(rows, MOST_CURVES) if ranks(result) else rows
    return rows[rows["at"].isin([*times[::stride], times[-1]])]


def last_levels(result: Record) -> pd.DataFrame:
    """A course has levels for every time, and those of the last stand for all."""
    levels = result.levels
    return (
        levels[levels["output"].str.endswith(f" at {result.settings['at'][-1]:.12g}")] if is_course(result) else levels
    )


def negligible(result: Record) -> pd.Series:
    """Whether each row, with its interval, is lost beside the largest of its kind. A plain 0 is not."""

    def beside_the_largest(columns: list[str], kinds: pd.Series) -> pd.Series:
        sizes = table[columns].abs()
        largest = sizes[columns[0]].replace(np.inf, np.nan).groupby(kinds).transform("max")
        return sizes.max(axis=1).between(0, NEGLIGIBLE * largest, inclusive="neither")

    table = result.table
    if result.command == "noise":
        return beside_the_largest(["share", "share_low", "share_high"], table["output"])
    if result.command not in ("simulate", "sensitivity", "scan"):
        return pd.Series(False, table.index)
    found = beside_the_largest([value_column(table), "ci_low", "ci_high"], quantities(table))
    if "effect" in table:  # derivatives in different parameters have different units, but their effects have one
        found |= beside_the_largest(["effect", "effect_low", "effect_high"], table["output"])
    return found
