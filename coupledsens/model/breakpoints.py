"""Breakpoints: places where an expression may do something abrupt that an integrator must not step over.

A breakpoint is a number that changes by 1 or more when a step has passed such a place: a comparison flips,
the base of a peak changes sign, or an exponent sweeps from -1 to 1. The integrator then ends the step there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .expression import COMPARISONS, ONE, ZERO, Expr, apply, number, walk

_HALF, _QUARTER_TURN = number(0.5), number(1.5707963267948966)


def breakpoints(expressions: Iterable[Expr], moves: Callable[[Expr], bool]) -> tuple[list[Expr], list[Expr]]:
    """The sharp and the smooth breakpoints of whatever `moves` between jumps."""
    sharp: dict[Expr, None] = {}
    smooth: dict[Expr, None] = {}
    for node in walk(expressions, is_leaf=lambda node: not moves(node)):
        if not node.args or not moves(node):
            continue
        first, last = node.args[0], node.args[-1]
        if node.op in COMPARISONS or node.op in ("min", "max"):
            sides = ("lt", "gt") if node.op in ("eq", "ne") else (node.op if node.op in COMPARISONS else "lt",)
            sharp |= {apply(side, first, last): None for side in sides}
        elif node.op in ("floor", "ceil"):
            sharp[node] = None
        elif node.op in ("sin", "cos", "tan"):
            sharp[apply("floor", first / _QUARTER_TURN)] = None
        elif node.op == "abs" or (node.op == "pow" and moves(first)) or (node.op == "mul" and first is last):
            sharp[apply("gt", first, ZERO)] = None
        elif node.op in ("exp", "expm1", "exprel", "tanh", "cosh", "sinh", "erf", "atan"):
            smooth[_HALF * apply("max", -ONE, apply("min", ONE, first))] = None
    return list(sharp), list(smooth)
