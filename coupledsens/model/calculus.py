"""Derivatives of expressions. Comparisons and rounding count as flat."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .expression import ZERO, Expr, apply, walk
from .operations import OPERATIONS
from .parser import parse

_SLOPES = {op: parse(operation.slope) for op, operation in OPERATIONS.items() if operation.slope}


def derivative_along(expression: Expr, velocity: Mapping[str, Expr]) -> Expr:
    """How fast the expression changes while each of these names changes at its own velocity."""
    return derivatives_along([expression], velocity)[0]


def derivatives_along(expressions: Sequence[Expr], velocity: Mapping[str, Expr]) -> list[Expr]:
    slopes: dict[Expr, Expr] = {}
    for node in walk(expressions, lambda node: node.op not in _SLOPES or velocity.keys().isdisjoint(node.names)):
        inner = [slopes.get(arg, ZERO) for arg in node.args]
        if node.op in _SLOPES and any(slope is not ZERO for slope in inner):
            parts = [*zip("abc", node.args, strict=False), *zip(("da", "db", "dc"), inner, strict=False), ("y", node)]
            slopes[node] = _filled(_SLOPES[node.op], dict(parts))
        else:
            slopes[node] = velocity.get(node.name, ZERO)
    return [slopes[expression] for expression in expressions]


def _filled(formula: Expr, parts: Mapping[str, Expr]) -> Expr:
    """`substitute`, but faster on a small formula."""
    return (
        apply(formula.op, *[_filled(arg, parts) for arg in formula.args])
        if formula.args
        else parts.get(formula.name, formula)
    )
