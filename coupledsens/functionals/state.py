"""Any expression of the model, at the end of a path or along it."""

from __future__ import annotations

from ..errors import InputError, at
from ..model.breakpoints import sign_of
from ..model.description import Model, section
from ..model.evaluate import Floats
from ..model.expression import Expr, walk
from ..model.operations import COMPARISONS
from ..model.parser import parse
from ..model.system import System
from .base import Functional
from .paths import Paths


class OfExpression(Functional):
    remedy = "the expression is not finite there: change it, for example with where()"
    _label = ""

    def __init__(self, expression: str) -> None:
        self.expression = str(expression).strip()
        self.name = f"{self._label or type(self).__name__.lower()}({self.expression})"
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


class Maximum(OfExpression):
    """An expression's highest value from the burn-in to the end."""

    _follows_levels = True

    def _followed(self, system: System) -> list[Expr]:
        return [system.resolve(self.expression)]

    def values(self, paths: Paths) -> Floats:
        return paths._highest(*self._followed(paths._problem.system))


class Minimum(Maximum):
    """An expression's lowest value from the burn-in to the end."""

    def _followed(self, system: System) -> list[Expr]:
        return [-system.resolve(self.expression)]

    def values(self, paths: Paths) -> Floats:
        return 0.0 - super().values(paths)


class FirstTime(OfExpression):
    """The first time from the burn-in on at which a condition holds, counted from t = 0."""

    remedy = "the condition never holds on them: raise --t-end, or ask for probability(first_time(...) < T)"
    _label, _follows_levels, _is_a_time = "first_time", True, True

    def _followed(self, system: System) -> list[Expr]:
        condition = system.resolve(self.expression)
        if condition.op not in (*COMPARISONS, "and", "or", "not"):
            raise InputError("it needs a condition, such as V > -20")
        if any(node.op == "eq" and node.names & {"t", *system.derivatives} for node in walk([condition])):
            raise InputError("what changes continuously meets a level only for an instant; write >= or <=")
        return [sign_of(condition)]

    def values(self, paths: Paths) -> Floats:
        return paths._first_time(*self._followed(paths._problem.system))

    def unit(self, model: Model) -> str:
        return model.time_unit or ""
