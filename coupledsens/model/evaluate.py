"""Expressions evaluated with NumPy, for set-up and for results. Paths use compiled code."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expression import Expr, fold

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def _special(function: str, shift: float = 0.0) -> Callable[[Any], Any]:
    def call(x: Any) -> Any:
        from scipy import special

        return getattr(special, function)(x + shift)

    return call


_RENAMED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "min": np.minimum,
    "max": np.maximum,
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
    "erf": _special("erf"),
    "factorial": _special("gamma", shift=1.0),
}


def function(op: str) -> Callable[..., Any]:
    return _RENAMED.get(op) or getattr(np, op)


def evaluate(expressions: Iterable[Expr], values: Mapping[str, Any]) -> list[Floats]:
    """The value of each expression; `values` may hold arrays, which broadcast."""

    def combine(node: Expr, args: list[Floats]) -> Floats:
        if args:
            return np.asarray(function(node.op)(*args), dtype=np.float64)
        return np.asarray(values[node.name] if node.name else node.value, dtype=np.float64)

    with np.errstate(all="ignore"):
        return fold(expressions, combine)


def tabulate(expressions: Iterable[Expr], values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Floats:
    """The same as one array of `shape`, with the expressions along a last axis."""
    columns = evaluate(expressions, values)
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table
