"""Long lists of numbers in a model, such as a waveform's. They are checked once, and then passed on as they are."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .evaluate import Floats, tabulate
from .expression import Expr

_BY_DIGEST: weakref.WeakValueDictionary[str, Series] = weakref.WeakValueDictionary()


class Series:
    """A few of the items may be formulas. They are NaN among the `numbers`."""

    def __init__(self, numbers: Floats, formulas: Mapping[int, str]) -> None:
        self.numbers, self.formulas = np.array(numbers, float), dict(formulas)
        self.numbers.flags.writeable = False
        self.digest = hashlib.sha256(self.numbers.tobytes() + repr(self.formulas).encode()).hexdigest()

    def __len__(self) -> int:
        return len(self.numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def resolved(self, resolve: Callable[[str], Expr]) -> Numbers:
        return Numbers(self.numbers, tuple(self.formulas), tuple(map(resolve, self.formulas.values())))


class Numbers(NamedTuple):
    fixed: Floats
    places: tuple[int, ...]
    formulas: tuple[Expr, ...]

    def at(self, values: Mapping[str, float]) -> Floats:
        if not self.formulas:
            return self.fixed
        numbers = self.fixed.copy()
        numbers[[*self.places]] = tabulate(self.formulas, values)
        return numbers


def as_reference(series: Series) -> dict[str, str]:
    """For JSON that is read back while the series lives."""
    _BY_DIGEST[series.digest] = series
    return {"`series`": series.digest}


def from_reference(entry: dict[str, Any]) -> Any:
    return _BY_DIGEST[entry["`series`"]] if "`series`" in entry else entry


def with_lists(entry: Any) -> Any:
    """A deep copy of plain data."""
    if isinstance(entry, Series):
        items = entry.numbers.tolist()
        for place, formula in entry.formulas.items():
            items[place] = formula
        return items
    if isinstance(entry, dict):
        return {key: with_lists(item) for key, item in entry.items()}
    return [with_lists(item) for item in entry] if isinstance(entry, list) else entry
