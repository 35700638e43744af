"""The names of a model, and expressions resolved down to parameters, variables and time."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Callable, Mapping

from ..errors import InputError, at, unknown
from .expression import Expr, name, number, substitute
from .singularities import remove_singularities


def in_dependency_order(definitions: Mapping[str, Expr], what: str) -> list[str]:
    graph = {label: sorted(formula.names & definitions.keys()) for label, formula in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"{what} depend on each other in a cycle: {cycle}") from None


class Scope:
    def __init__(self) -> None:
        self.places = {"t": "the time"}
        self._inlined: dict[str, Expr] = {}

    def declare(self, label: str, place: str) -> None:
        if label in self.places:
            raise InputError(f"{place}: the name {label!r} is already taken by {self.places[label]}")
        self.places[label] = place

    def define(self, definitions: Mapping[str, Expr]) -> None:
        """Give declared names their formulas, which may refer to each other in any order."""
        if "pi" not in self.places:
            self.places["pi"], self._inlined["pi"] = "the constant", number(math.pi)
        for label in in_dependency_order(definitions, "expressions"):
            with at(self.places[label]):
                self._inlined[label] = self._inline(definitions[label])

    def formulas(self) -> dict[str, Expr]:
        return {label: self._inlined.get(label, name(label)) for label in self.places}

    def mapped(self, change: Callable[[Expr], Expr]) -> Scope:
        scope = Scope()
        scope.places, scope._inlined = self.places, {label: change(f) for label, f in self.formulas().items()}
        return scope

    def adopt(self, other: Scope, suffix: str, without: str) -> None:
        """Take the other's names, with a suffix, but for those that depend on `without`."""
        for label, formula in other.formulas().items():
            if without not in formula.names:
                self.places[label + suffix], self._inlined[label + suffix] = other.places[label], formula

    def resolve(self, formula: Expr) -> Expr:
        return remove_singularities(self._inline(formula))

    def _inline(self, formula: Expr) -> Expr:
        for label in sorted(formula.names - self.places.keys()):
            raise unknown("name", label, self.places)
        return substitute(formula, self._inlined)
