"""Interval arithmetic: bounds on an expression that hold over whole ranges, not only at samples."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .evaluate import Floats, function
from .expression import Expr, fold

Interval = tuple[Any, Any]

_INCREASING = frozenset(
    {"exp", "expm1", "exprel", "log", "log1p", "log2", "log10", "sqrt", "floor", "ceil", "add", "min", "max"}
    | {"asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh", "erf"}
)
_ROUNDING = 1e-11  # far above the rounding error of any function used here


def enclose(expressions: Iterable[Expr], ranges: Mapping[str, Interval]) -> list[tuple[Floats, Floats]]:
    """Lower and upper bounds of each expression. They are not finite where no bound is known."""

    def combine(node: Expr, args: list[Interval]) -> Interval:
        if not args:
            low, high = ranges[node.name] if node.name else (node.value, node.value)
        elif all(np.array_equal(*arg) for arg in args):
            low = high = function(node.op)(*(arg[0] for arg in args))
        elif node.op == "mul" and node.args[0] is node.args[1]:
            low, high = _power(args[0], (2.0, 2.0))
        else:
            low, high = _bound(node.op, args)
        return np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)

    with np.errstate(all="ignore"):
        bounds = fold(expressions, combine)
        return [(low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)) for low, high in bounds]


def _bound(op: str, args: list[Interval]) -> Interval:
    (a, b), (c, d) = args[0], args[-1]
    call = function(op)
    if op in _INCREASING:
        return call(*(arg[0] for arg in args)), call(*(arg[1] for arg in args))
    match op:
        case "neg" | "acos":
            return call(b), call(a)
        case "sub":
            return a - d, b - c
        case "mul":
            return _hull(a * c, a * d, b * c, b * d)
        case "div":
            return _unless((c <= 0) & (d >= 0), _hull(a / c, a / d, b / c, b / d))
        case "pow":
            return _power(args[0], args[1])
        case "abs" | "cosh":
            return _hull(call(a), call(b), call(np.clip(0.0, a, b)))
        case "sin" | "cos":  # neither has a slope above 1
            middle, radius = call((a + b) / 2), (b - a) / 2
            return np.maximum(middle - radius, -1.0), np.minimum(middle + radius, 1.0)
        case "lt" | "le":
            return call(b, c), call(a, d)
        case "gt" | "ge":
            return call(a, d), call(b, c)
        case "eq" | "ne":
            surely, possibly = (a == d) & (b == c), (a <= d) & (c <= b)
            return (surely, possibly) if op == "eq" else (~possibly, ~surely)
        case "and" | "or":
            left, right = _truth(args[0]), _truth(args[1])
            return call(left[0], right[0]), call(left[1], right[1])
        case "not":
            surely, possibly = _truth(args[0])
            return ~possibly, ~surely
        case "where":
            surely, possibly = _truth(args[0])
            either = _hull(*args[1], *args[2])
            low, high = (np.where(surely, args[1][i], np.where(possibly, either[i], args[2][i])) for i in (0, 1))
            return low, high
    return -np.inf, np.inf


def _truth(interval: Interval) -> Interval:
    low, high = interval
    return (low > 0) | (high < 0), (low != 0) | (high != 0)


def _hull(*values: Any) -> Interval:
    stacked = np.stack(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _unless(unbounded: Any, interval: Interval) -> Interval:
    return np.where(unbounded, -np.inf, interval[0]), np.where(unbounded, np.inf, interval[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    (a, b), (c, d) = base, exponent
    corners = _hull(*(np.power(x, y) for x in (a, b, np.clip(0.0, a, b)) for y in (c, d)))
    return _unless(((a < 0) & (c != d)) | ((a <= 0) & (b >= 0) & (c < 0)), corners)
