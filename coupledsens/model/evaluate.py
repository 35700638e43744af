"""Expressions evaluated with NumPy, for set-up and for results. Paths use compiled code."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expression import Expr, walk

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


@functools.lru_cache(maxsize=4096)
def _tape(roots: tuple[Expr, ...]) -> tuple[list[tuple[Any, Any]], list[int]]:
    """Each node as its function with the places of its arguments, or as a name and a value; and the roots' places."""
    places = {node: place for place, node in enumerate(walk(roots))}
    steps = [(function(n.op), [places[arg] for arg in n.args]) if n.args else (n.name, n.value) for n in places]
    return steps, [places[root] for root in roots]


def evaluate(expressions: Iterable[Expr], values: Mapping[str, Any]) -> list[Floats]:
    """The value of each expression; `values` may hold arrays, which broadcast."""
    (steps, roots), found = _tape(tuple(expressions)), list[Floats]()
    with np.errstate(all="ignore"):
        for head, rest in steps:
            value = head(*[found[place] for place in rest]) if callable(head) else values[head] if head else rest
            found.append(np.asarray(value, dtype=np.float64))
    return [found[root] for root in roots]


def tabulate(expressions: Iterable[Expr], values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Floats:
    """The same as one array of `shape`, with the expressions along a last axis."""
    columns = evaluate(expressions, values)
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table
