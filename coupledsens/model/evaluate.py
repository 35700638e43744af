"""Expressions evaluated with NumPy, for set-up and for results. Paths use compiled code."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expression import Expr, walk
from .operations import OPERATIONS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@functools.lru_cache(maxsize=4096)
def _tape(roots: tuple[Expr, ...]) -> tuple[list[tuple[Any, Any]], list[int]]:
    """Each node as its function with the places of its arguments, or as a name and a value; and the roots' places."""
    places = {node: place for place, node in enumerate(walk(roots))}
    steps = [(OPERATIONS[n.op].value, [places[arg] for arg in n.args]) if n.args else (n.name, n.value) for n in places]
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
