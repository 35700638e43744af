"""Breakpoints: places where an expression may do something abrupt that an integrator must not step over.

A breakpoint is a number that changes by 1 or more when a step has passed such a place: a comparison flips,
the base of a peak changes sign, or an exponent sweeps from -1 to 1. The integrator then ends the step there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

from .calculus import derivative_along
from .expression import ONE, ZERO, Expr, apply, fold, number, walk
from .operations import COMPARISONS, OPERATIONS, Break

_HALF, _QUARTER_TURN = number(0.5), number(math.pi / 2)


def breakpoints(expressions: Iterable[Expr], moves: Callable[[Expr], bool]) -> tuple[list[Expr], list[Expr]]:
    """The sharp and the smooth breakpoints of whatever `moves` between jumps."""
    sharp: dict[Expr, None] = {}
    smooth: dict[Expr, None] = {}
    for node in walk(expressions, is_leaf=lambda node: not moves(node)):
        if not node.args or not moves(node):
            continue
        first, last = node.args[0], node.args[-1]
        match Break.ZERO if node.op == "mul" and first is last else OPERATIONS[node.op].breaks:
            case Break.FLIP:
                sharp[node] = None
            case Break.TIE:
                sides = ("lt", "gt") if node.op in COMPARISONS else ("lt",)
                sharp |= {apply(side, first, last): None for side in sides}
            case Break.TURN:
                sharp[apply("floor", first / _QUARTER_TURN)] = None
            case Break.ZERO if moves(first):
                sharp[apply("gt", first, ZERO)] = None
            case Break.SWEEP:
                smooth[_HALF * apply("max", -ONE, apply("min", ONE, first))] = None
    return list(sharp), list(smooth)


def margins(expressions: Iterable[Expr], moves: Callable[[Expr], bool]) -> list[Expr]:
    """Smooth numbers that pass through 0 where a comparison or a rounding flips.

    A breakpoint can flip and flip back within a step. A margin and its slope show when it may have.
    """
    found: dict[Expr, None] = {}
    for node in walk(expressions, is_leaf=lambda node: not moves(node)):
        if moves(node) and node.op in COMPARISONS:
            found[node.args[0] - node.args[1]] = None
        elif moves(node) and node.op in ("floor", "ceil"):
            found[apply("sin", number(math.pi) * node.args[0])] = None
    return list(found)


def widen_equalities(trigger: Expr, moves: Callable[[Expr], bool], velocity: Mapping[str, Expr], instant: Expr) -> Expr:
    """A moving number equals another for no time at all. Let it do so for an `instant` either side of the crossing."""

    def combine(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("eq", "ne") and moves(node):
            gap = args[0] - args[1]
            if (speed := derivative_along(gap, velocity)) is not ZERO:
                return apply("le" if node.op == "eq" else "gt", apply("abs", gap), instant * apply("abs", speed))
        return apply(node.op, *args) if args else node

    return fold([trigger], combine)[0]


def sign_of(condition: Expr) -> Expr:
    """A number that is above 0 just where the condition holds, and passes through 0 where it begins to."""
    distance = distance_of(condition)
    return apply("where", condition, apply("max", distance, number(1e-150)), apply("min", distance, ZERO))


def distance_of(condition: Expr) -> Expr:
    match condition.op, condition.args:
        case "gt" | "ge", (a, b):
            return a - b
        case "lt" | "le", (a, b):
            return b - a
        case "and" | "or", (a, b):
            return apply("min" if condition.op == "and" else "max", distance_of(a), distance_of(b))
        case "not", (a,):
            return -distance_of(a)
    return apply("where", condition, ONE, -ONE)
