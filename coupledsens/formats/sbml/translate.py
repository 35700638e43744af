"""An SBML model as the sections of a model file."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction

import libsbml

from ...errors import InputError
from ...model.evaluate import tabulate
from ...model.expression import ONE, TIME, ZERO, Expr, apply, name, number, substitute
from ...model.parser import quoted
from ...model.printer import unparse
from ...model.schema import Document
from ...model.scope import in_dependency_order
from ..xmltree import without_declaration
from .reversible import Splitter, by_sign
from .symbols import Element, Symbols, place_of
from .units import molecules_in_unit, scaling_advice, time_unit

_PICTURES = ("layout", "render")
_HARMLESS_PACKAGES = (*_PICTURES, "groups", "l3v2extendedmath")


def translate(text: str, molecules_per_unit: float | None, split_by_sign: bool, names_starts: bool = False) -> Document:
    """`names_starts` makes a parameter of every start. Otherwise only species do, as stored checkpoints expect."""
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + without_declaration(text))
    for error in map(document.getError, range(document.getNumErrors())):
        about_notes = any(
            word in error.getShortMessage().lower() for word in ("notes", "annotation", "xhtml", "sbo", "metaid")
        )
        about_pictures = error.getPackage() in _PICTURES or re.search(
            r"(?i)package '?(layout|render)", error.getMessage()
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not about_notes and not about_pictures:
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())[:300]
            raise InputError(f"line {error.getLine()}: not valid SBML: {error.getShortMessage()}. {detail}")
    if document.getLevel() < 2 or document.getModel() is None:
        raise InputError("the file holds no model of SBML level 2 or 3")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        package = plugin.getPackageName()
        if package not in _HARMLESS_PACKAGES and (document.getPackageRequired(package) or package == "fbc"):
            raise InputError(f"the SBML package {package!r} cannot be simulated; export the model as plain SBML")
    return _Translation(document.getModel(), molecules_per_unit, split_by_sign).sections(names_starts)


class _Translation(Symbols):
    def __init__(self, model: Element, molecules: float | None, split_by_sign: bool) -> None:
        super().__init__(model, molecules)
        self.split_by_sign = split_by_sign
        self.fixed: set[str] = set()  # parameters whose values are built into stoichiometries
        self.by_sign: list[str] = []
        self.signed: list[str] = []
        self.guarded: dict[str, None] = {}

    def sections(self, names_starts: bool) -> Document:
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
                    with place_of(element):
                        raise InputError("it has no initial value")
                continue
            if rule is not None:
                if not self._size(identifier).names.isdisjoint(map(self._name, self.rules | self.assigned)):
                    with place_of(rule):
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
            if start.op == "number" and (
                names_starts or isinstance(element, libsbml.Species)
            ):  # so that it can be varied
                self.parameters[initial := self._fresh(f"initial_{label}")] = start.value
                start = name(initial)
            starts[label] = start
        resolved = {TIME.name: ZERO}
        for label in in_dependency_order(starts, "initial values"):
            resolved[label] = substitute(starts[label], resolved)
        expressions |= {
            label: resolved[label] for label in starts if label not in (*expressions, *derivatives, *species)
        }
        for reaction in self.reactions.values():  # for their local parameters
            with place_of(reaction):
                self._law(reaction)
        splitter = Splitter(self.parameters, expressions, species)
        reactions = [entry for reaction in self.reactions.values() for entry in self._reaction(reaction, splitter)]
        events = self._events(species)
        self._check_values(
            [*starts.values(), *derivatives.values(), *(law for law in self._laws.values() if law)], starts
        )
        notes = [*dict.fromkeys(self.notes), *self._amount_notes(resolved, species), *self._sign_notes()]
        if self.fixed and names_starts:
            notes.append(f"these set stoichiometries, so they cannot be varied: {', '.join(sorted(self.fixed))}")
        counts = {label: unparse(self._counted(label, resolved[label])) for label in species}
        expressions |= {label: number(self.parameters.pop(label)) for label in sorted(self.fixed)}
        sections = {
            "name": self.model.getId() or self.model.getName(),
            "description": self.model.getName(),
            "time_unit": time_unit(self.model),
            "parameters": self.parameters,
            "expressions": {label: unparse(formula) for label, formula in expressions.items()},
            "species": counts,
            "continuous": {
                label: {"initial": unparse(resolved[label]), "derivative": unparse(slope)}
                for label, slope in derivatives.items()
            },
            "reactions": reactions,
            "events": events,
            "notes": notes,
        }
        return {key: content for key, content in sections.items() if content}

    def _check_values(self, formulas: list[Expr], starts: dict[str, Expr]) -> None:
        for label in sorted(
            {label for formula in formulas for label in formula.names} - {"t", *starts, *self.parameters}
        ):
            with place_of({self._name(x): own for x, own in self.quantities.items()}.get(label, self.model)):
                raise InputError("a formula needs its value, and it has none")

    def _whole_sides(self, reaction: Element) -> tuple[Counter[str], Counter[str], Expr]:
        """The reactants and products in whole molecules, and how many such steps one unit of its extent is."""
        sides = [self._side(reaction.getListOfReactants()), self._side(reaction.getListOfProducts())]
        factors = {identifier: self._conversion(identifier) for side in sides for identifier in side}
        steps = next(iter(factors.values()), ONE)
        if len(set(factors.values())) > 1:
            if not all(factor is ONE or factor.name in self.parameters for factor in factors.values()):
                raise InputError("its species' conversion factors differ, and are not plain numbers")
            self.fixed |= {factor.name for factor in factors.values() if factor.name}
            steps, sides = (
                ONE,
                [{x: n * self.parameters.get(factors[x].name, 1.0) for x, n in side.items()} for side in sides],
            )
        parts = math.lcm(*(Fraction(n).limit_denominator(10_000).denominator for side in sides for n in side.values()))
        if parts > 10_000 or any(
            not math.isclose(n * parts, round(n * parts), rel_tol=1e-9) for side in sides for n in side.values()
        ):
            raise InputError("no multiple of its stoichiometry up to 10,000 is in whole numbers")
        if parts > 1:
            self.notes.append(
                f"{reaction.getId()} changes fractions of molecules, so it fires {parts} times less often in "
                f"steps {parts} times as large; this keeps the mean and adds noise"
            )
        left, right = (Counter({self._name(x): round(n * parts) for x, n in side.items()}) for side in sides)
        return left, right, steps * number((self.molecules or 1) / parts)

    def _reaction(self, reaction: Element, splitter: Splitter) -> list[Document]:
        with place_of(reaction):
            if reaction.isSetFast() and reaction.getFast():
                raise InputError("a fast reaction is an algebraic constraint, and cannot be simulated")
            (left, right, steps), law = self._whole_sides(reaction), self._law(reaction)
            parts = splitter.split(law, left - right, right - left, reaction.getReversible())
            if self.split_by_sign and (parts is None or splitter.can_be_negative(parts[0])):
                parts = by_sign(law)
                self.by_sign.append(reaction.getId())
            if parts is None and reaction.getReversible():
                raise InputError(
                    "it is reversible, and its rate does not plainly split into two directions; write each as an "
                    "irreversible reaction, or give --split-by-sign, which keeps the mean and lowers the noise"
                )
            if not self.split_by_sign and splitter.can_be_negative((parts or (law,))[0]):
                self.signed.append(reaction.getId())
        forward, backward = parts or (law, ZERO)
        directions = [(reaction.getId(), left, right, forward)]
        directions += [(f"{reaction.getId()} (reverse)", right, left, backward)] * (backward is not ZERO)
        return [
            {
                "name": label,
                "equation": f"{_written(before)} -> {_written(after)}".strip(),
                "propensity": unparse(self._guarded(label, steps * rate, before - after)),
            }
            for label, before, after, rate in directions
        ]

    def _guarded(self, reaction: str, rate: Expr, used: Counter[str]) -> Expr:
        """A law for concentrations may ask for molecules that are not there. The guard has no jump, for mean fields."""
        for label, count in used.items() if self.molecules is not None else ():
            if count > 1 or substitute(rate, {label: ZERO}) is not ZERO:
                rate *= apply("min", apply("max", name(label) - number(count - 1), ZERO), ONE)
                self.guarded[reaction] = None
        return rate

    def _sign_notes(self) -> list[str]:
        def listed(labels: list[str]) -> str:
            return ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")

        split = "are split into their positive and negative parts, which keeps the mean and lowers the noise"
        signed = "are negative in some states; should a path reach one, give --split-by-sign"
        guarded = "are 0 while too few of their reactants are left"
        return [
            f"the rates of {listed(labels)} {words}"
            for labels, words in ((self.by_sign, split), (self.signed, signed), ([*self.guarded], guarded))
            if labels
        ]

    def _events(self, species: list[str]) -> list[Document]:
        ranked: list[tuple[float, Document]] = []
        for event in self.model.getListOfEvents():
            with place_of(event):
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
                # A new concentration goes with its compartment's size before the event.
                values = {self._name(x): self._formula(assignment) * self._size(x) for x, assignment in targets.items()}
                if self.molecules is not None and values.keys() & set(species):
                    values |= {
                        label: apply("floor", values[label] + number(0.5)) for label in species if label in values
                    }
                    self.notes.append("the counts that events set are rounded to whole numbers")
                entry = {
                    "name": event.getId() or f"event at line {event.getLine()}",
                    "when": unparse(self._formula(trigger)),
                    "set": {label: unparse(value) for label, value in values.items()},
                    "at_start": not trigger.getInitialValue(),
                    "persistent": trigger.getPersistent(),
                    "values_from_trigger": event.getUseValuesFromTriggerTime(),
                }
            ranked.append((priority.value, entry))
        return [entry for _, entry in sorted(ranked, key=lambda pair: -pair[0])]

    def _amount_notes(self, starts: Mapping[str, Expr], species: list[str]) -> list[str]:
        known = {
            label: start
            for label, start in starts.items()
            if label in species and start.names <= self.parameters.keys()
        }
        amounts = dict(zip(known, tabulate(known.values(), self.parameters), strict=True))
        errors = {
            label: abs(round(x) - x) / x
            for label, x in amounts.items()
            if 0 < x < 1e300 and not math.isclose(x, round(x), rel_tol=1e-13)
        }
        sizes = (molecules_in_unit(e) for e in self.model.getListOfSpecies() if self._name(e.getId()) in species)
        implied = next(filter(None, sizes), None)
        if self.molecules is None and errors:
            return [scaling_advice(implied, list(amounts.values()))]
        if self.molecules is None:
            return [
                "the file measures amounts in moles; its numbers are read as counts of molecules, unconverted"
            ] * bool(implied)
        notes = [f"one unit of amount is {self.molecules:g} molecules, and a species' name stands for its count"]
        if errors:
            worst = max(errors, key=errors.__getitem__)
            notes.append(
                f"{len(errors)} initial counts are rounded to whole numbers; the largest change is that of {worst}, "
                f"from {amounts[worst]:.6g} to {round(amounts[worst])}"
            )
        return notes

    def _counted(self, label: str, start: Expr) -> Expr:
        """A scaled amount, as a whole number."""
        if self.molecules is None:
            return start
        if start.name == f"initial_{label}":
            self.parameters[start.name] = float(round(self.parameters[start.name]))
            return start
        return apply("floor", start + number(0.5))


def _written(side: Counter[str]) -> str:
    return " + ".join(quoted(label) if count == 1 else f"{count} {quoted(label)}" for label, count in side.items())
