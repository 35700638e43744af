"""Fewer exponentials: rates often differ only by a factor and a whole power, as exp(-V/10) and exp(-V/20) do."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..model.algebra import affine
from ..model.expression import ONE, Expr, apply, fold, name, number, walk

_HIGHEST_POWER = 10
_LARGEST_OFFSET = 200  # so a power overflows only where the exponential itself is beyond 1e220
_NEAR_ZERO = 0.02


class _Line(NamedTuple):
    offset: float
    slopes: dict[Expr, float]


def _line(exponent: Expr) -> _Line | None:
    form = affine(exponent, {name(label) for label in exponent.names})
    if form is None or any(part.op != "number" for part in (form.constant, *form.slopes.values())):
        return None
    slopes = {unknown: slope.value for unknown, slope in form.slopes.items() if slope.value}
    return _Line(form.constant.value, slopes) if slopes else None


def _power(base: Expr, power: int) -> Expr:
    if power == 1:
        return base
    root = _power(base, power // 2)
    return root * root * (base if power % 2 else ONE)


def _derived(line: _Line, base: _Line, exponential: Expr) -> Expr | None:
    """The line's exponential from the base's, if it follows."""
    if line.slopes.keys() != base.slopes.keys():
        return None
    ratios = [slope / base.slopes[unknown] for unknown, slope in line.slopes.items()]
    power = round(ratios[0]) if abs(ratios[0]) < _HIGHEST_POWER + 0.5 else 0
    offset = line.offset - power * base.offset
    if not all(math.isclose(ratio, power, rel_tol=1e-15) for ratio in ratios) or abs(offset) > _LARGEST_OFFSET:
        return None
    return apply("mul" if power > 0 else "div", number(math.exp(offset)), _power(exponential, abs(power)))


def _exprel(x: Expr, exponential: Expr) -> tuple[Expr, Expr]:
    """(exp(x) - 1) / x, as a numerator and a denominator."""
    series, small = number(1 / 5040), apply("lt", apply("abs", x), number(_NEAR_ZERO))
    for term in range(6, 0, -1):
        series = series * x + number(1 / math.factorial(term))
    return apply("where", small, series, exponential - ONE), apply("where", small, ONE, x)


def with_shared_exponentials(formulas: Sequence[Expr], steady: Collection[Expr]) -> list[Expr]:
    """The same formulas, up to rounding. The `steady` parts are left as they are."""
    nodes = [node for node in walk(formulas, steady.__contains__) if node not in steady]
    lines = {n.args[0]: line for n in nodes if n.op in ("exp", "exprel") and (line := _line(n.args[0]))}
    bases: list[Expr] = []
    shared: dict[Expr, Expr] = {}
    for exponent in sorted(lines, key=lambda x: max(map(abs, lines[x].slopes.values()))):
        for base in bases:
            if found := _derived(lines[exponent], lines[base], apply("exp", base)):
                shared[base], shared[exponent] = apply("exp", base), found
                break
        else:
            bases.append(exponent)

    def rebuild(node: Expr, args: list[Expr]) -> Expr:
        if not args or node in steady:
            return node
        last = node.args[-1]
        if node.op == "exp" and last in shared:
            return shared[last]
        if node.op == "exprel" and last in shared:
            return apply("div", *_exprel(last, shared[last]))
        factor = last.args[1] if last.op == "mul" and last.args[0].op == "number" else last
        if node.op == "div" and factor.op == "exprel" and factor.args[0] in shared:  # one division, not two
            above, below = _exprel(factor.args[0], shared[factor.args[0]])
            return (args[0] if factor is last else args[0] / last.args[0]) * below / above
        return apply(node.op, *args)

    return fold(formulas, rebuild) if shared else list(formulas)
