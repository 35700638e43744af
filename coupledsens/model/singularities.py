"""Quotients of exponentials, rewritten so that they give neither 0 / 0 nor infinity / infinity."""

from __future__ import annotations

import itertools
import math

from .algebra import affine, atoms_of, factors, identical
from .expression import ONE, ZERO, Expr, apply, fold, number, product, total

Terms = dict[Expr, Expr]  # the sum of coefficient * exp(exponent), by exponent

_MOST_TERMS = 4


def remove_singularities(expression: Expr) -> Expr:
    """x / (exp(x) - 1), in any arrangement, becomes 1 / exprel(x); exp(x) / (1 + exp(x)) becomes 1 / (exp(-x) + 1)."""

    def combine(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        node = apply(node.op, *args)
        if node.op not in ("mul", "div"):
            return node
        above, below = factors(node)
        changed = _cancel_zero(above, below) or _cancel_zero(below, above) or _cancel_growth(above, below)
        return product(above) / product(below) if changed else node

    return fold([expression], combine)[0]


def _terms(node: Expr, depth: int = 6) -> Terms:
    """The node as a sum of exponentials. Whatever else it holds goes into the coefficients."""
    first = node.args[0] if node.args else node
    if node.op in ("exp", "expm1", "sinh", "cosh"):
        half = number(0.5)
        others = {"exp": {}, "expm1": {ZERO: -ONE}, "sinh": {-first: -half}, "cosh": {-first: half}}[node.op]
        return {first: half if node.op.endswith("h") else ONE, **others} if first is not ZERO else {ZERO: node}
    if node.op == "pow" and first.op == "number" and first.value > 0 and node.args[1].names:
        return {node.args[1] * number(math.log(first.value)): ONE}
    if node.op not in ("add", "sub", "neg", "mul", "div") or depth == 0:
        return {ZERO: node}
    left, right = _terms(first, depth - 1), _terms(node.args[-1], depth - 1)
    if node.op == "neg":
        pairs = [(exponent, -c) for exponent, c in left.items()]
    elif node.op in ("add", "sub"):
        pairs = [*left.items(), *((exponent, c if node.op == "add" else -c) for exponent, c in right.items())]
    elif node.op == "mul" or len(right) == 1:
        shift = "add" if node.op == "mul" else "sub"
        pairs = [(apply(shift, a, b), apply(node.op, c, d)) for a, c in left.items() for b, d in right.items()]
    else:
        return {ZERO: node}
    terms: Terms = {}
    for exponent, coefficient in pairs:
        terms[exponent] = terms.get(exponent, ZERO) + coefficient
    return terms if len(terms) <= _MOST_TERMS and set(terms) != {ZERO} else {ZERO: node}


def _exp(exponent: Expr) -> Expr:
    return ONE if exponent is ZERO else apply("exp", exponent)


def _as_expm1(node: Expr) -> tuple[Expr, Expr] | None:
    """(c, x) where the node is c * (exp(x) - 1), and c is not 0 with x."""
    if node.op == "tanh":
        return ONE / (_exp(number(2) * node.args[0]) + ONE), number(2) * node.args[0]
    terms = sorted(_terms(node).items(), key=lambda term: term[0] is ZERO)
    if len(terms) != 2 or not identical(terms[0][1], -terms[1][1]):
        return None
    (first, coefficient), (second, _) = terms
    return coefficient * _exp(second), first - second


def _cancel_zero(top: list[Expr], bottom: list[Expr]) -> bool:
    for divisor in bottom:
        if vanishing := _as_expm1(divisor):
            scale, exponent = vanishing
            for factor in top:
                other_scale, other = _as_expm1(factor) or (ONE, factor)
                if (ratio := _ratio(other, exponent)) is not None:
                    top.remove(factor)
                    bottom.remove(divisor)
                    top += [ratio] + [other_scale, apply("exprel", other)] * (other is not factor)
                    bottom += [scale, apply("exprel", exponent)]
                    return True
    return False


def _cancel_growth(top: list[Expr], bottom: list[Expr]) -> bool:
    for factor, divisor in itertools.product(top, bottom):
        if factor.op == "exp" and len(terms := _terms(divisor)) > 1 and (own := factor.args[0]) in terms:
            top.remove(factor)
            bottom.remove(divisor)
            bottom.append(total(c if exponent is own else c * _exp(exponent - own) for exponent, c in terms.items()))
            return True
    return False


def _ratio(top: Expr, bottom: Expr) -> Expr | None:
    """top / bottom with their common zero cancelled, if they have one."""
    if top is bottom:
        return ONE
    for atom in atoms_of(bottom):
        a, b = affine(top, [atom]), affine(bottom, [atom])
        if a and b and a.slopes and identical(a.constant * b.slopes[atom], b.constant * a.slopes[atom]):
            return a.slopes[atom] / b.slopes[atom]
    return None
