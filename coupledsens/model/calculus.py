"""Derivatives of expressions. Comparisons and rounding count as flat."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from .expression import COMPARISONS, ONE, ZERO, Expr, apply, number, walk

_FLAT = COMPARISONS | {"and", "or", "not", "floor", "ceil"}


def _exprel_slope(x: Expr, value: Expr) -> Expr:
    series = number(1 / 2) + x * (number(1 / 3) + x / number(8))
    return apply("where", apply("lt", apply("abs", x), number(1e-3)), series, (value * (x - ONE) + ONE) / x)


def _factorial_slope(x: Expr, _: Expr) -> Expr:
    return (apply("factorial", x + number(1e-5)) - apply("factorial", x - number(1e-5))) / number(2e-5)


_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {  # from the argument and the value
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + ONE,
    "exprel": _exprel_slope,
    "log": lambda x, y: ONE / x,
    "log1p": lambda x, y: ONE / (ONE + x),
    "log2": lambda x, y: number(1 / math.log(2)) / x,
    "log10": lambda x, y: number(1 / math.log(10)) / x,
    "sqrt": lambda x, y: number(0.5) / y,
    "abs": lambda x, y: apply("where", apply("lt", x, ZERO), -ONE, ONE),
    "factorial": _factorial_slope,
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: ONE + y * y,
    "asin": lambda x, y: ONE / apply("sqrt", ONE - x * x),
    "acos": lambda x, y: -ONE / apply("sqrt", ONE - x * x),
    "atan": lambda x, y: ONE / (ONE + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: ONE - y * y,
    "asinh": lambda x, y: ONE / apply("sqrt", x * x + ONE),
    "acosh": lambda x, y: ONE / apply("sqrt", x * x - ONE),
    "atanh": lambda x, y: ONE / (ONE - x * x),
    "erf": lambda x, y: number(2 / math.sqrt(math.pi)) * apply("exp", -x * x),
}


def derivative_along(expression: Expr, velocity: Mapping[str, Expr]) -> Expr:
    """How fast the expression changes while each of these names changes at its own velocity."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([expression], is_leaf=lambda node: node.op in _FLAT or velocity.keys().isdisjoint(node.names)):
        inner = [slopes.get(arg, ZERO) for arg in node.args]
        moves = node.op not in _FLAT and any(slope is not ZERO for slope in inner)
        slopes[node] = _chain_rule(node, inner) if moves else velocity.get(node.name, ZERO)
    return slopes[expression]


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add" | "sub":
            return apply(node.op, da, db)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            return b * apply("pow", a, b - ONE) * da + node * apply("log", a) * db
        case "min" | "max":
            return apply("where", apply("lt" if node.op == "min" else "gt", a, b), da, db)
        case "where":
            return ZERO if slopes[1] is db is ZERO else apply("where", a, slopes[1], db)
    return _SLOPES[node.op](a, node) * da
