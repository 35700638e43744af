"""An SBML model as the sections of a model file."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import AbstractContextManager
from typing import Any

import libsbml

from ...errors import InputError, at
from ...model.expression import ONE, TIME, ZERO, Expr, name, number, substitute
from ...model.parser import quoted
from ...model.printer import unparse
from ...model.schema import SECONDS, Document
from ...model.scope import in_dependency_order
from ..xmltree import without_declaration
from .mathml import MathReader
from .reversible import split

Element = Any

_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def translate(text: str) -> Document:
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + without_declaration(text))
    for error in map(document.getError, range(document.getNumErrors())):
        about_notes = any(
            word in error.getShortMessage().lower() for word in ("notes", "annotation", "xhtml", "sbo", "metaid")
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not about_notes:
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())[:300]
            raise InputError(f"line {error.getLine()}: not valid SBML: {error.getShortMessage()}. {detail}")
    if document.getLevel() < 2 or document.getModel() is None:
        raise InputError("the file holds no model of SBML level 2 or 3")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        package = plugin.getPackageName()
        if package not in _HARMLESS_PACKAGES and (document.getPackageRequired(package) or package == "fbc"):
            raise InputError(f"the SBML package {package!r} cannot be simulated; export the model as plain SBML")
    return _Translation(document.getModel()).sections()


def _place(element: Element) -> AbstractContextManager[None]:
    label = element.getId() or element.getMetaId()
    return at(f"{element.getElementName()}{f' {label!r}' if label else ''} (line {element.getLine()})")


class _Translation:
    def __init__(self, model: Element) -> None:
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
            with _place(rule):
                if rule.isAlgebraic():
                    raise InputError("algebraic rules cannot be simulated")
                if ruled[rule.getVariable()] > 1:
                    raise InputError("its variable has more than one rule")
        for label, element in (self.rules | self.initial_assignments | self.assigned).items():
            if label not in self.quantities:
                with _place(element):
                    raise InputError(
                        "a stoichiometry must be a fixed number"
                        if label in self.references
                        else f"{label!r} is not defined"
                    )
        for element in (self.model, *self.model.getListOfSpecies()):
            if element.isSetConversionFactor():
                with _place(element):
                    raise InputError("a conversion factor cannot be simulated, since a reaction changes whole counts")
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
        if not isinstance(element, libsbml.Species) or element.getHasOnlySubstanceUnits():
            return ONE
        compartment = self.model.getCompartment(element.getCompartment())
        if compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0:
            return ONE
        return self._symbol(element.getCompartment())

    def _symbol(self, identifier: str) -> Expr:
        if identifier in self.quantities:
            return name(self._name(identifier)) / self._size(identifier)
        if identifier in self.reactions:
            return self._law(self.reactions[identifier])
        if identifier in self.references:
            return number(self._stoichiometry(self.references[identifier]))
        raise InputError(f"{identifier!r} is not defined")

    def _formula(self, element: Element) -> Expr:
        with _place(element):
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
                law.getMath(), lambda label: local.get(label) or self._symbol(label)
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
            return number(element.getInitialConcentration()) * self._symbol(element.getCompartment())
        return number(element.getInitialAmount()) if element.isSetInitialAmount() else None

    def _is_count(self, identifier: str) -> bool:
        """Species that reactions can change. Others may hold any amount."""
        element = self.quantities[identifier]
        free = isinstance(element, libsbml.Species) and not (element.getBoundaryCondition() or element.getConstant())
        return free and identifier not in self.rules

    def sections(self) -> Document:
        starts, expressions, derivatives, species = {}, {}, {}, []
        reacting = {
            reference.getSpecies()
            for r in self.reactions.values()
            for reference in (*r.getListOfReactants(), *r.getListOfProducts())
        }
        for identifier, element in self.quantities.items():
            label, rule = self._name(identifier), self.rules.get(identifier)
            if rule is not None and rule.isAssignment():
                starts[label] = expressions[label] = self._formula(rule) * self._size(identifier)
                continue
            start = self._given_value(identifier)
            if start is None:  # an error only if something uses it
                if rule is not None or identifier in self.assigned or identifier in reacting:
                    with _place(element):
                        raise InputError("it has no initial value")
                continue
            if rule is not None:
                if not self._size(identifier).names.isdisjoint(map(self._name, self.rules | self.assigned)):
                    with _place(rule):
                        raise InputError(
                            "a rate rule for a concentration in a compartment of changing size cannot be simulated"
                        )
                derivatives[label] = self._formula(rule) * self._size(identifier)
            elif identifier in reacting and self._is_count(identifier):
                species.append(label)
            elif identifier in self.assigned:
                derivatives[label] = ZERO
            elif start.op == "number":
                self.parameters[label] = start.value
                continue
            if start.op == "number" and isinstance(element, libsbml.Species):  # so that it can be varied
                self.parameters[initial := self._fresh(f"initial_{label}")] = start.value
                start = name(initial)
            starts[label] = start
        resolved = {TIME.name: ZERO}
        for label in in_dependency_order(starts, "initial values"):
            resolved[label] = substitute(starts[label], resolved)
        expressions |= {
            label: resolved[label] for label in starts if label not in (*expressions, *derivatives, *species)
        }
        reactions = [entry for reaction in self.reactions.values() for entry in self._reaction(reaction, species)]
        events = self._events()
        self._check_values(
            [*starts.values(), *derivatives.values(), *(law for law in self._laws.values() if law)], starts
        )
        sections = {
            "name": self.model.getId() or self.model.getName(),
            "description": self.model.getName(),
            "time_unit": self._time_unit(),
            "parameters": self.parameters,
            "expressions": {label: unparse(formula) for label, formula in expressions.items()},
            "species": {label: unparse(resolved[label]) for label in species},
            "continuous": {
                label: {"initial": unparse(resolved[label]), "derivative": unparse(slope)}
                for label, slope in derivatives.items()
            },
            "reactions": reactions,
            "events": events,
            "notes": self.notes + self._unit_notes(species),
        }
        return {key: content for key, content in sections.items() if content}

    def _check_values(self, formulas: list[Expr], starts: dict[str, Expr]) -> None:
        for label in sorted(
            {label for formula in formulas for label in formula.names} - {"t", *starts, *self.parameters}
        ):
            with _place(self.quantities.get(label, self.model)):
                raise InputError("a formula needs its value, and it has none")

    def _stoichiometry(self, reference: Element) -> int:
        value = reference.getStoichiometry()
        if reference.isSetStoichiometryMath():
            formula = self._formula(reference.getStoichiometryMath())
            value = formula.value if formula.op == "number" else math.nan
        if not (value >= 0 and value % 1 == 0):
            raise InputError(
                f"the stoichiometry of {reference.getSpecies()!r} must be a fixed whole number, not {value:g}"
            )
        return int(value)

    def _side(self, references: Element) -> Counter[str]:
        side: Counter[str] = Counter()
        for reference in references:
            identifier = reference.getSpecies()
            if not isinstance(self.quantities.get(identifier), libsbml.Species):
                raise InputError(f"the species {identifier!r} is not defined")
            if self._is_count(identifier):
                side[self._name(identifier)] += self._stoichiometry(reference)
            elif not self.quantities[identifier].getBoundaryCondition():
                raise InputError(
                    f"it changes {identifier!r}, which is constant or set by a rule, and is not a boundary species"
                )
        return +side

    def _reaction(self, reaction: Element, species: list[str]) -> list[Document]:
        with _place(reaction):
            if reaction.isSetFast() and reaction.getFast():
                raise InputError("a fast reaction is an algebraic constraint, and cannot be simulated")
            left, right = self._side(reaction.getListOfReactants()), self._side(reaction.getListOfProducts())
            forward, backward = self._law(reaction), ZERO
            if reaction.getReversible():
                forward, backward = split(forward, left - right, right - left, species)
        directions = [(reaction.getId(), left, right, forward)]
        directions += [(f"{reaction.getId()} (reverse)", right, left, backward)] * (backward is not ZERO)
        return [
            {
                "name": label,
                "equation": f"{_written(before)} -> {_written(after)}".strip(),
                "propensity": unparse(propensity),
            }
            for label, before, after, propensity in directions
        ]

    def _events(self) -> list[Document]:
        ranked: list[tuple[float, Document]] = []
        for event in self.model.getListOfEvents():
            with _place(event):
                if event.isSetDelay() and self._formula(event.getDelay()) is not ZERO:
                    raise InputError("an event with a delay cannot be simulated")
                priority = self._formula(event.getPriority()) if event.isSetPriority() else number(-1e300)
                priority = substitute(priority, {label: number(value) for label, value in self.parameters.items()})
                if priority.op != "number" and self.model.getNumEvents() > 1:
                    raise InputError("a priority that changes during the run cannot be simulated")
                if event.isSetPriority() and priority.value in (rank for rank, _ in ranked):
                    raise InputError(
                        "it has the same priority as another event, which asks for a random order; give each its own"
                    )
                if (trigger := event.getTrigger()) is None:
                    raise InputError("it has no trigger")
                targets = {assignment.getVariable(): assignment for assignment in event.getListOfEventAssignments()}
                values = {self._name(target): self._formula(assignment) for target, assignment in targets.items()}
                entry = {
                    "name": event.getId() or f"event at line {event.getLine()}",
                    "when": unparse(self._formula(trigger)),
                    # A new concentration is meant in the new size of its compartment.
                    "set": {
                        self._name(x): unparse(values[self._name(x)] * substitute(self._size(x), values))
                        for x in targets
                    },
                    "at_start": not trigger.getInitialValue(),
                    "persistent": trigger.getPersistent(),
                    "values_from_trigger": event.getUseValuesFromTriggerTime(),
                }
            ranked.append((priority.value, entry))
        return [entry for _, entry in sorted(ranked, key=lambda pair: -pair[0])]

    def _time_unit(self) -> str | None:
        label = self.model.getTimeUnits() if self.model.getLevel() > 2 else "time"
        definition = self.model.getUnitDefinition(label)
        if definition is None:
            return "s" if label in ("second", "time") else None
        units = list(definition.getListOfUnits())
        if len(units) != 1 or not units[0].isSecond():
            return None
        seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
        return next((unit for unit, size in SECONDS.items() if math.isclose(size, seconds)), None)

    def _unit_notes(self, species: list[str]) -> list[str]:
        for element in self.model.getListOfSpecies():
            units = element.getDerivedUnitDefinition()
            if (
                self._name(element.getId()) in species
                and units
                and any(unit.isMole() for unit in units.getListOfUnits())
            ):
                return ["the file measures amounts in moles; its numbers are read as counts of molecules, unconverted"]
        return []


def _written(side: Counter[str]) -> str:
    return " + ".join(quoted(label) if count == 1 else f"{count} {quoted(label)}" for label, count in side.items())
