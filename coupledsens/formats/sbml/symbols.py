"""What each identifier of an SBML model stands for, as a formula."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from contextlib import AbstractContextManager
from typing import Any

import libsbml

from ...errors import InputError, at
from ...model.expression import ONE, ZERO, Expr, name, number
from .mathml import RATE_OF, MathReader

Element = Any


def place_of(element: Element) -> AbstractContextManager[None]:
    label = element.getId() or element.getMetaId()
    return at(f"{element.getElementName()}{f' {label!r}' if label else ''} (line {element.getLine()})")


class Symbols:
    def __init__(self, model: Element, molecules: float | None) -> None:
        self.molecules = molecules
        self.model, self.math = model, MathReader(model)
        listed = [*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies()]
        self.quantities = {element.getId(): element for element in listed}
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        self.taken = {"t", *self.quantities}
        self.renamed = {"t": self._fresh("t")} if "t" in self.quantities else {}
        self.parameters: dict[str, float] = {}
        self.notes: list[str] = []
        self._laws: dict[str, Expr | None] = {}
        self.rules = {rule.getVariable(): rule for rule in model.getListOfRules() if not rule.isAlgebraic()}
        self.initial_assignments = {entry.getSymbol(): entry for entry in model.getListOfInitialAssignments()}
        self.assigned = {
            a.getVariable(): a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()
        }
        self.references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        self._refuse_unsupported(len(listed))

    def _refuse_unsupported(self, listed: int) -> None:
        if len(self.quantities) < listed:
            raise InputError("two compartments, species or parameters have the same id")
        ruled = Counter(rule.getVariable() for rule in self.model.getListOfRules())
        for rule in self.model.getListOfRules():
            with place_of(rule):
                if rule.isAlgebraic():
                    raise InputError("algebraic rules cannot be simulated")
                if ruled[rule.getVariable()] > 1:
                    raise InputError("its variable has more than one rule")
        for label, element in (self.rules | self.initial_assignments | self.assigned).items():
            if label not in self.quantities:
                with place_of(element):
                    raise InputError(
                        "a stoichiometry must be a fixed number"
                        if label in self.references
                        else f"{label!r} is not defined"
                    )
        if self.model.getNumConstraints():
            self.notes.append("the file's constraints are not checked; they do not change the dynamics")

    def _fresh(self, label: str) -> str:
        while label in self.taken:
            label += "_"
        self.taken.add(label)
        return label

    def _name(self, identifier: str) -> str:
        return self.renamed.get(identifier, identifier)

    def _size(self, identifier: str) -> Expr:
        """What a quantity's value in formulas must be multiplied by to give what is stored."""
        element = self.quantities[identifier]
        if not isinstance(element, libsbml.Species):
            return ONE
        compartment, scale = self.model.getCompartment(element.getCompartment()), number(self.molecules or 1)
        if element.getHasOnlySubstanceUnits() or (
            compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        ):
            return scale
        return self._symbol(element.getCompartment()) * scale

    def _symbol(self, identifier: str) -> Expr:
        if identifier in self.quantities:
            return name(self._name(identifier)) / self._size(identifier)
        if identifier.startswith(RATE_OF):
            return self._rate_of(identifier.removeprefix(RATE_OF))
        if identifier in self.reactions:
            return self._law(self.reactions[identifier])
        if identifier in self.references:
            return number(self._stoichiometry(self.references[identifier]))
        raise InputError(f"{identifier!r} is not defined")

    def _formula(self, element: Element) -> Expr:
        with place_of(element):
            return self.math.convert(element.getMath(), self._symbol)

    def _law(self, reaction: Element) -> Expr:
        identifier, law = reaction.getId(), reaction.getKineticLaw()
        if identifier not in self._laws:
            if law is None:
                raise InputError("it has no kinetic law")
            self._laws[identifier], local = None, {}
            for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                if not parameter.isSetValue():
                    raise InputError(f"the local parameter {parameter.getId()!r} has no value")
                local[parameter.getId()] = name(self._fresh(f"{identifier}_{parameter.getId()}"))
                self.parameters[local[parameter.getId()].name] = parameter.getValue()
            self._laws[identifier] = self.math.convert(
                law.getMath(),
                lambda label: (
                    local.get(label) or (ZERO if label.removeprefix(RATE_OF) in local else self._symbol(label))
                ),
            )
        if (formula := self._laws[identifier]) is None:
            raise InputError(f"the rate of {identifier!r} depends on itself")
        return formula

    def _given_value(self, identifier: str) -> Expr | None:
        element = self.quantities[identifier]
        if identifier in self.initial_assignments:
            return self._formula(self.initial_assignments[identifier]) * self._size(identifier)
        if isinstance(element, libsbml.Compartment):
            if not element.isSetSize() and self.model.getLevel() == 2:
                return ONE
            return number(element.getSize()) if element.isSetSize() else None
        if isinstance(element, libsbml.Parameter):
            return number(element.getValue()) if element.isSetValue() else None
        if element.isSetInitialConcentration():
            return number(element.getInitialConcentration() * (self.molecules or 1)) * self._symbol(
                element.getCompartment()
            )
        return number(element.getInitialAmount() * (self.molecules or 1)) if element.isSetInitialAmount() else None

    def _is_count(self, identifier: str) -> bool:
        """Species that reactions can change. Others may hold any amount."""
        element = self.quantities[identifier]
        free = isinstance(element, libsbml.Species) and not (element.getBoundaryCondition() or element.getConstant())
        return free and identifier not in self.rules

    def _stoichiometry(self, reference: Element) -> float:
        value = reference.getStoichiometry()
        if reference.isSetStoichiometryMath():
            formula = self._formula(reference.getStoichiometryMath())
            value = formula.value if formula.op == "number" else math.nan
        if not 0 <= value < math.inf:
            raise InputError(f"the stoichiometry of {reference.getSpecies()!r} must be a fixed number, not {value:g}")
        return value

    def _side(self, references: Element) -> dict[str, float]:
        """By identifier."""
        side: dict[str, float] = defaultdict(float)
        for reference in references:
            identifier = reference.getSpecies()
            if not isinstance(self.quantities.get(identifier), libsbml.Species):
                raise InputError(f"the species {identifier!r} is not defined")
            if self._is_count(identifier):
                side[identifier] += self._stoichiometry(reference)
            elif not self.quantities[identifier].getBoundaryCondition():
                raise InputError(
                    f"it changes {identifier!r}, which is constant or set by a rule, and is not a boundary species"
                )
        return {identifier: n for identifier, n in side.items() if n}

    def _conversion(self, identifier: str) -> Expr:
        label = self.quantities[identifier].getConversionFactor() or self.model.getConversionFactor()
        return self._symbol(label) if label else ONE

    def _rate_of(self, identifier: str) -> Expr:
        if identifier not in self.quantities:
            raise InputError(f"{identifier!r} is not defined")
        if identifier in self.rules and self.rules[identifier].isRate():
            return self._formula(self.rules[identifier])
        if identifier in self.rules or self._size(identifier).names & set(map(self._name, self.rules)):
            raise InputError(f"rateOf({identifier}) cannot be simulated, as a rule sets it or its compartment")
        change = ZERO
        for reaction in self.reactions.values() if self._is_count(identifier) else ():
            left, right = (
                self._side(side).get(identifier, 0)
                for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
            )
            if left != right:
                change += number(right - left) * self._law(reaction)
        if change is ZERO:
            return ZERO
        self.notes.append(f"rateOf({identifier}) is read as its mean rate of change, since its count jumps")
        return change * self._conversion(identifier) * number(self.molecules or 1) / self._size(identifier)
