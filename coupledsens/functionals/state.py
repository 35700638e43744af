"""Any expression of the model, at the end of a path or averaged along it."""

from __future__ import annotations

from ..errors import at
from ..model.description import Model, section
from ..model.evaluate import Floats
from ..model.parser import parse
from ..model.system import System
from .base import Functional
from .paths import Paths


class OfExpression(Functional):
    remedy = "the expression is not finite there: change it, for example with where()"

    def __init__(self, expression: str) -> None:
        self.expression = str(expression).strip()
        self.name = f"{type(self).__name__.lower()}({self.expression})"
        with at(f"output {self.name!r}"):
            parse(self.expression)

    def _reads(self, system: System) -> set[str]:
        return set(system.resolve(self.expression).names)

    def unit(self, model: Model) -> str:
        return section(model, "units").get(self.expression, "")


class Final(OfExpression):
    """An expression's value at the end of the path."""

    def values(self, paths: Paths) -> Floats:
        return paths.final(self.expression)


class Average(OfExpression):
    """An expression's mean over time, from the burn-in to the end."""

    def __init__(self, expression: str) -> None:
        super().__init__(expression)
        self.averaged = (self.expression,)

    def values(self, paths: Paths) -> Floats:
        return paths.average(self.expression)
