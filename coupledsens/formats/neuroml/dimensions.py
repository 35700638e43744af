"""A file's own dimensions and units, and its formulas, in which a bare number is in SI units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from ...errors import InputError, unknown
from ...model.expression import ZERO, Expr, apply, fold, number
from ...model.operations import COMPARISONS
from ..xmltree import Element
from .units import SHOWN, Unit, si_unit, unit

Sized = tuple[Expr, float]  # an expression, and its value where the quantity is 1 in SI units

_MORE = {"charge": "C", "substance": "mol", "conductance_per_voltage": "S_per_V"}
_ALIKE = COMPARISONS | {"add", "sub", "min", "max"}  # their arguments have one dimension


class Dimensions:
    def __init__(self, elements: Sequence[Element]) -> None:
        self._si = {label: si_unit(unit(symbol).powers) for label, symbol in (SHOWN | _MORE).items()}
        self.units: dict[str, tuple[Unit, Fraction]] = {}
        for element in sorted((e for e in elements if e.tag in ("Dimension", "Unit")), key=lambda e: e.tag):
            try:
                self._add(element)
            except ValueError as error:
                raise InputError(f"{element}: {error}") from None

    def _add(self, element: Element) -> None:
        if element.tag == "Dimension":  # a mass is a voltage times a current times a time cubed, over an area
            mass, length, time, current, amount, kelvin = (int(element.get(key, "0")) for key in "mltink")
            self._si[element["name"]] = si_unit(
                (time + 3 * mass, mass, length - 2 * mass, current + mass, amount, kelvin)
            )
            return
        si = self._of(element["dimension"])
        scale = Fraction(element.get("scale", "1")) * Fraction(10) ** max(
            -300, min(int(element.get("power", "0")), 300)
        )
        self.units[element["symbol"]] = Unit(si.size * scale, si.powers), si.size * Fraction(element.get("offset", "0"))

    def _of(self, dimension: str) -> Unit:
        if dimension not in self._si:
            raise unknown("dimension", dimension, self._si)
        return self._si[dimension]

    def size(self, dimension: str) -> float:
        return float(self._of(dimension).size)


def converted(value: Sized, size: float) -> Expr:
    return value[0] if math.isclose(size, value[1]) else value[0] * number(size / value[1])


def from_si(formula: Expr, names: Mapping[str, Sized]) -> Sized:
    """The formula's value as SI arithmetic gives it. One whose dimensions agree comes through unchanged."""

    def combine(node: Expr, args: list[Sized]) -> Sized:
        if not args:
            return names[node.name] if node.name else (node, 1.0)
        plain, first, last = [arg for arg, _ in args], args[0][1], args[-1][1]
        if node.op in ("mul", "div"):
            return apply(node.op, *plain), first * last if node.op == "mul" else first / last
        if node.op in ("neg", "abs", "sqrt") or (node.op == "pow" and plain[1].op == "number" and last == 1):
            return apply(node.op, *plain), first ** (
                plain[1].value if node.op == "pow" else 0.5 if node.op == "sqrt" else 1
            )
        alike = args[1:] if node.op == "where" else args if node.op in _ALIKE else []
        size = next((size for arg, size in sorted(alike, key=lambda arg: not arg[0].names) if arg is not ZERO), 1.0)
        same = plain[:1] * (node.op == "where") + [converted(arg, size) for arg in alike or args]
        return apply(node.op, *same), 1.0 if node.op in COMPARISONS else size

    return fold([formula], combine)[0]
