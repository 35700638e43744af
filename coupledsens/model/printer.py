"""Expression trees back to text that parses to the same tree."""

from __future__ import annotations

from ..errors import InputError
from .expression import Expr, fold
from .operations import COMPARING, NEGATING, OPERATIONS, RAISING
from .parser import MAX_LENGTH, quoted

_ATOM = RAISING + 1

Printed = tuple[str, int]  # with how tightly it binds


def unparse(expression: Expr) -> str | float:
    """A plain number stays a number."""
    if expression.op == "number":
        return (
            int(expression.value)
            if expression.value.is_integer() and abs(expression.value) < 1e15
            else expression.value
        )
    return fold([expression], _print)[0][0]


def _at_least(part: Printed, strength: int) -> str:
    return part[0] if part[1] >= strength else f"({part[0]})"


def _print(node: Expr, args: list[Printed]) -> Printed:
    if sum(len(text) for text, _ in args) > MAX_LENGTH:
        raise InputError(f"an expression expands to more than {MAX_LENGTH:,} characters")
    if node.op == "number":
        return repr(node.value).removesuffix(".0"), NEGATING if node.value < 0 else _ATOM
    if node.op == "name":
        return quoted(node.name), _ATOM
    if node.op == "neg":
        return f"-{_at_least(args[0], NEGATING + 1)}", NEGATING
    if node.op == "not":
        return f"(not {_at_least(args[0], _ATOM)})", _ATOM
    if sign := OPERATIONS[node.op].sign:
        strength, sign = OPERATIONS[node.op].binds, sign if node.op == "pow" else f" {sign} "
        groups_left = strength not in (COMPARING, RAISING)  # comparisons would chain, and powers group to the right
        return _at_least(args[0], strength + (not groups_left)) + sign + _at_least(args[1], strength + 1), strength
    return f"{node.op}({', '.join(text for text, _ in args)})", _ATOM
