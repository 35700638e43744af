"""The structure of expressions: affine forms and factors."""

from __future__ import annotations

import math
import random
from collections.abc import Collection
from typing import NamedTuple

from .evaluate import tabulate
from .expression import ONE, ZERO, Expr, apply, fold, name, number, walk

_ARITHMETIC = ("add", "sub", "mul", "div", "neg")
_MOST_FACTORS = 200


class Affine(NamedTuple):
    """constant + the sum of slopes[x] * x"""

    constant: Expr
    slopes: dict[Expr, Expr]

    def map(self, op: str, other: Expr) -> Affine:
        slopes = {unknown: apply(op, slope, other) for unknown, slope in self.slopes.items()}
        return Affine(apply(op, self.constant, other), slopes)


def affine(expression: Expr, unknowns: Collection[Expr]) -> Affine | None:
    """The expression as an affine function of `unknowns`, or None if it is not written as one."""

    def combine(node: Expr, args: list[Affine | None]) -> Affine | None:
        if node in unknowns:
            return Affine(ZERO, {node: ONE})
        forms = [arg for arg in args if arg is not None]
        if len(forms) < len(args):
            return None
        if not any(form.slopes for form in forms):
            return Affine(node, {})
        left, right = forms[0], forms[-1]
        if node.op == "neg":
            return left.map("mul", number(-1))
        if node.op in ("add", "sub"):
            slopes = {
                unknown: apply(node.op, left.slopes.get(unknown, ZERO), right.slopes.get(unknown, ZERO))
                for unknown in left.slopes | right.slopes
            }
            return Affine(apply(node.op, left.constant, right.constant), slopes)
        if node.op in ("mul", "div") and not right.slopes:
            return left.map(node.op, right.constant)
        if node.op == "mul" and not left.slopes:
            return right.map("mul", left.constant)
        return None

    return fold([expression], combine)[0]


def factors(expression: Expr) -> tuple[list[Expr], list[Expr]]:
    """What the expression multiplies together, and what it divides by."""
    above: list[Expr] = []
    below: list[Expr] = []
    stack = [(expression, above, below)]
    while stack:
        node, same, other = stack.pop()
        if node.op not in ("mul", "div", "neg") or len(above) + len(below) + len(stack) > _MOST_FACTORS:
            same.append(node)
        elif node.op == "neg":
            stack += [(node.args[0], same, other), (number(-1), same, other)]
        else:
            right = (node.args[1], same, other) if node.op == "mul" else (node.args[1], other, same)
            stack += [right, (node.args[0], same, other)]
    return above, below


def atoms_of(expression: Expr) -> list[Expr]:
    """The largest parts that are not plain arithmetic."""
    nodes = walk([expression], lambda node: node.op not in _ARITHMETIC)
    return [node for node in nodes if node.op not in (*_ARITHMETIC, "number")]


def identical(left: Expr, right: Expr) -> bool:
    """Whether two rational functions of the same atoms are equal, tested at arbitrary points."""
    atoms = {atom: name(str(index)) for index, atom in enumerate(atoms_of(left) + atoms_of(right))}
    sides: list[Expr] = fold(
        [left, right], lambda node, args: atoms.get(node) or (apply(node.op, *args) if args else node)
    )
    draws = random.Random(0)
    points = [{symbol.name: draws.uniform(1, 2) for symbol in atoms.values()} for _ in range(3)]
    return all(math.isclose(*tabulate(sides, point), rel_tol=1e-13) for point in points)
