"""A draft that knows NeuroML's units, temperature and regions."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from ...model.expression import ONE, ZERO, Expr, apply, name, number
from ...model.parser import parse
from ..constants import ZERO_CELSIUS
from ..draft import Draft
from ..xmltree import Element
from .library import Library
from .units import SHOWN, pretty, unit

_DEFAULT_CELSIUS = 6.3


class Builder(Draft):
    def __init__(self, library: Library) -> None:
        super().__init__()
        self.library = library

    def parameter(self, wanted: str, element: Element, attribute: str, dimension: str, shown: str = "") -> Expr:
        """A model parameter in a familiar unit; the expression is in the coherent system."""
        shown = shown or SHOWN.get(dimension, "")
        value = self.library.quantity(element, attribute, dimension, shown)
        return self.plain_parameter(wanted, value, pretty(shown)) * number(float(unit(shown).size))

    def fresh_stem(self, wanted: str, endings: Sequence[str]) -> str:
        """A name that is free with each of the endings, and takes them all."""
        label = self.fresh(wanted)
        while any(label + ending in self._taken for ending in endings):
            label = self.fresh(label)
        self._taken.update(label + ending for ending in endings)
        return label

    def temperature(self, kelvin: float | None) -> Expr:
        """In kelvin. The parameter, in degrees Celsius, is made when it is first needed."""
        if "temperature" not in self.sections["parameters"]:
            self.plain_parameter(
                "temperature", _DEFAULT_CELSIUS if kelvin is None else round(kelvin - ZERO_CELSIUS, 10), "degC"
            )
            if kelvin is None:
                self.sections["notes"].append(
                    f"the file gives no temperature, so the parameter `temperature` starts at {_DEFAULT_CELSIUS} C; "
                    "change it with --set"
                )
        return name("temperature") + number(ZERO_CELSIUS)

    @contextlib.contextmanager
    def only_in(self, region: Expr, elsewhere: Mapping[str, Expr]) -> Iterator[None]:
        """What is defined inside for these names holds in the region. Elsewhere they keep what they had."""
        named, flowing = self.sections["expressions"], self.sections["continuous"]

        def take(label: str, value: Expr) -> tuple[Expr, Expr]:
            if label in flowing:
                entry = flowing.pop(label)
                return parse(entry["initial"]), parse(entry["derivative"])
            return parse(named.pop(label)) if label in named else value, ZERO

        before = {label: take(label, value) for label, value in elsewhere.items()}
        yield
        for label, old in before.items() if region is not ONE else ():
            start, slope = (
                a if a is b else apply("where", region, a, b) for a, b in zip(take(label, old[0]), old, strict=True)
            )
            if slope is ZERO:
                self.expression(label, start)
            else:
                self.variable(label, start, slope)
