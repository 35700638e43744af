"""Interval arithmetic: bounds on an expression that hold over whole ranges, not only at samples."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .evaluate import Floats, evaluate
from .expression import ONE, ZERO, Expr, apply, fold, name, number
from .operations import OPERATIONS, Shape

Interval = tuple[Expr, Expr]

_ROUNDING = number(1e-10)  # far above the rounding error of any function used here


def ends_of(label: str) -> tuple[str, str]:
    """The names that stand for the ends of a name's range."""
    return f"#low {label}", f"#high {label}"


@functools.lru_cache(maxsize=256)
def bounds(expressions: tuple[Expr, ...], ranging: frozenset[str]) -> list[Interval]:
    """Formulas for a lower and an upper bound of each expression. They are not finite where no bound is known."""

    def combine(node: Expr, args: list[Interval]) -> Interval:
        if not node.names & ranging:
            return node, node
        if not args:
            low, high = ends_of(node.name)
            return name(low), name(high)
        is_square = node.op == "mul" and node.args[0] is node.args[1]
        return _power(args[0], (number(2), number(2))) if is_square else _bound(node.op, args)

    found = fold(expressions, combine)
    return [(low - _ROUNDING * apply("abs", low), high + _ROUNDING * apply("abs", high)) for low, high in found]


def enclose(expressions: Iterable[Expr], ranges: Mapping[str, tuple[Any, Any]]) -> list[tuple[Floats, Floats]]:
    """The bounds as numbers. The ends of the ranges may be arrays."""
    ranging = frozenset(label for label, ends in ranges.items() if not np.array_equal(*ends))
    values = {label: low for label, (low, _) in ranges.items()}
    values |= {end: value for label in ranging for end, value in zip(ends_of(label), ranges[label], strict=True)}
    found = evaluate([end for pair in bounds(tuple(expressions), ranging) for end in pair], values)
    return list(zip(found[::2], found[1::2], strict=True))


def _bound(op: str, args: list[Interval]) -> Interval:
    (a, b), (c, d), call = args[0], args[-1], functools.partial(apply, op)
    match OPERATIONS[op].shape:
        case Shape.RISING:
            return call(*(arg[0] for arg in args)), call(*(arg[1] for arg in args))
        case Shape.FALLING:
            return call(b), call(a)
        case Shape.RISING_FALLING:
            return call(a, d), call(b, c)
        case Shape.FALLING_RISING:
            return call(b, c), call(a, d)
        case Shape.PRODUCT:
            return _hull(a * c, a * d, b * c, b * d)
        case Shape.QUOTIENT:
            return _unless(_holds_zero(c, d), _hull(a / c, a / d, b / c, b / d))
        case Shape.POWER:
            return _power(args[0], args[1])
        case Shape.VALLEY:
            return _hull(call(a), call(b), call(_nearest_zero(a, b)))
        case Shape.WAVE:
            middle, radius = call((a + b) / number(2)), (b - a) / number(2)
            return apply("max", middle - radius, -ONE), apply("min", middle + radius, ONE)
        case Shape.EQUALITY:
            surely, possibly = apply("eq", a, d) * apply("eq", b, c), apply("le", a, d) * apply("le", c, b)
            return (surely, possibly) if op == "eq" else (ONE - possibly, ONE - surely)
        case Shape.LOGIC:
            low, high = (call(*ends) for ends in zip(*map(_truth, args), strict=True))
            return (high, low) if op == "not" else (low, high)
        case Shape.CHOICE:
            (surely, possibly), either = _truth(args[0]), _hull(*args[1], *args[2])
            low, high = (call(surely, args[1][i], call(possibly, either[i], args[2][i])) for i in (0, 1))
            return low, high
    return _unless(apply("ne", a, b), (call(a), call(a)))


def _truth(interval: Interval) -> Interval:
    low, high = interval
    return apply("or", apply("gt", low, ZERO), apply("lt", high, ZERO)), apply("or", low, high)


def _holds_zero(low: Expr, high: Expr) -> Expr:
    return apply("and", apply("le", low, ZERO), apply("ge", high, ZERO))


def _nearest_zero(low: Expr, high: Expr) -> Expr:
    return apply("min", apply("max", ZERO, low), high)


def _hull(*values: Expr) -> Interval:
    low, high = (functools.reduce(functools.partial(apply, op), dict.fromkeys(values)) for op in ("min", "max"))
    return low, high


def _unless(unbounded: Expr, interval: Interval) -> Interval:
    low, high = interval
    return apply("where", unbounded, number(-math.inf), low), apply("where", unbounded, number(math.inf), high)


def _power(base: Interval, exponent: Interval) -> Interval:
    (a, b), (c, d) = base, exponent
    corners = _hull(*(apply("pow", x, y) for x in (a, b, _nearest_zero(a, b)) for y in (c, d)))
    varying, negative = apply("lt", a, ZERO) * apply("ne", c, d), _holds_zero(a, b) * apply("lt", c, ZERO)
    return _unless(varying + negative, corners)
