"""The sections of a model, as a reader adds to them."""

from __future__ import annotations

import re

from ..model.expression import Expr, name
from ..model.printer import unparse
from ..model.schema import Document


class Draft:
    def __init__(self) -> None:
        self.sections: Document = {key: {} for key in ("parameters", "units", "expressions", "continuous", "channels")}
        self.sections |= {"events": [], "notes": []}
        self._taken = {"t"}

    def fresh(self, wanted: str) -> str:
        label = re.sub(r"\W", "_", wanted)
        while label in self._taken:
            label += "_"
        self._taken.add(label)
        return label

    def plain_parameter(self, wanted: str, value: float, shown: str = "") -> Expr:
        label = self.fresh(wanted)
        self.sections["parameters"][label] = value
        self.sections["units"] |= {label: shown} if shown else {}
        return name(label)

    def expression(self, label: str, formula: Expr) -> Expr:
        self.sections["expressions"][label] = unparse(formula)
        return name(label)

    def variable(self, label: str, initial: Expr, derivative: Expr) -> None:
        self.sections["continuous"][label] = {"initial": unparse(initial), "derivative": unparse(derivative)}
