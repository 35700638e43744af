"""Components of standard or custom types, as expressions and state variables of the model."""

from __future__ import annotations

import copy
import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from ...errors import InputError, at
from ...model.evaluate import tabulate
from ...model.expression import TIME, ZERO, Expr, apply, name, number, product, substitute, total
from ...model.parser import parse
from ...model.printer import unparse
from ...model.schema import Document
from ...model.timing import Timing
from ..xmltree import Element
from .core import FORMULAS, Definition
from .library import Library, kind_of
from .units import SHOWN, pretty, quantity, unit

Context = Mapping[str, Expr | Callable[[], Expr]]  # what a component may require of its surroundings

_SIGNS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": "and", "or": "or"}
_MACROS = {"H": lambda x: number(0.5) * (apply("gt", x, ZERO) + apply("ge", x, ZERO))}
_DECLARATIONS = ("Requirement", "Exposure", "Text", "Child", "Children", "EventPort", "ComponentReference", "notes")
_DEEPEST = 100


class Builder:
    """The model's sections as they grow."""

    def __init__(self, library: Library) -> None:
        self.library = library
        self.sections: Document = {key: {} for key in ("parameters", "units", "expressions", "continuous", "channels")}
        self.sections |= {"events": [], "notes": []}
        self._taken = {"t"}

    def fresh(self, wanted: str) -> str:
        label = re.sub(r"\W", "_", wanted)
        while label in self._taken:
            label += "_"
        self._taken.add(label)
        return label

    def parameter(self, wanted: str, element: Element, attribute: str, dimension: str) -> Expr:
        """A model parameter in a familiar unit; the expression is in the coherent system."""
        label, shown, text = self.fresh(wanted), SHOWN.get(dimension, ""), element[attribute]
        with at(f"{element}: {attribute}"):
            self.sections["parameters"][label] = quantity(text, dimension, shown)
        self.sections["units"] |= {label: pretty(shown)} if shown else {}
        return name(label) * number(float(unit(shown).size))

    def expression(self, label: str, formula: Expr) -> Expr:
        self.sections["expressions"][label] = unparse(formula)
        return name(label)

    def variable(self, label: str, initial: Expr, derivative: Expr) -> None:
        self.sections["continuous"][label] = {"initial": unparse(initial), "derivative": unparse(derivative)}


def attribute(element: Element, key: str, dimension: str) -> float:
    text = element[key]
    with at(f"{element}: {key}"):
        return quantity(text, dimension)


def definition_of(library: Library, kind: str, depth: int = 0) -> Definition:
    custom = library.custom_type(kind)
    if custom is None:
        found = copy.deepcopy(FORMULAS.get(kind, Definition()))
        found.standard = kind
        return found
    if depth > _DEEPEST:
        raise InputError(f"{custom} extends itself")
    found = definition_of(library, custom.get("extends"), depth + 1)
    for child in custom.children:
        if child.tag == "Parameter":
            found.parameters[child["name"]] = child.get("dimension", "none")
        elif child.tag in ("Constant", "Property"):
            key = "value" if child.tag == "Constant" else "defaultValue"
            found.constants[child["name"]] = attribute(child, key, child.get("dimension", "none"))
        elif child.tag == "Fixed":
            found.constants[child["parameter"]] = attribute(
                child, "value", found.parameters.pop(child["parameter"], "none")
            )
        elif child.tag == "DerivedParameter":
            found.derived[child["name"]] = child["value"]
        elif child.tag not in (*_DECLARATIONS, "Dynamics"):
            raise InputError(f"{child} in {custom} cannot be simulated")
    for dynamics in custom.all("Dynamics"):  # they replace those of the parent type
        found.standard, found.starts, found.derivatives, found.conditions = "", {}, {}, []
        _read_dynamics(dynamics, found)
    return found


def _assignments(handler: Element) -> dict[str, str]:
    for child in handler.children:
        if child.tag != "StateAssignment":
            raise InputError(f"{child} cannot be simulated")
    return {child["variable"]: child["value"] for child in handler.children}


def _read_dynamics(dynamics: Element, found: Definition) -> None:
    for child in dynamics.children:
        if child.get("exposure"):
            found.exposed[child["exposure"]] = child["name"]
        if child.tag == "StateVariable":
            found.starts.setdefault(child["name"], "0")
        elif child.tag == "DerivedVariable" and child.get("select"):
            found.selected[child["name"]] = child["select"], child.get("reduce")
        elif child.tag == "DerivedVariable":
            found.derived[child["name"]] = child["value"]
        elif child.tag == "ConditionalDerivedVariable":
            text = next((case["value"] for case in child.all("Case") if not case.get("condition")), "0 / 0")
            for case in reversed([case for case in child.all("Case") if case.get("condition")]):
                text = f"where({case['condition']}, {case['value']}, {text})"
            found.derived[child["name"]] = text
        elif child.tag == "TimeDerivative":
            found.derivatives[child["variable"]] = child["value"]
        elif child.tag == "OnStart":
            found.starts |= _assignments(child)
        elif child.tag == "OnCondition":
            found.conditions.append((child["test"], _assignments(child)))
        else:
            raise InputError(f"{child} cannot be simulated")


class Component:
    """One element with its type. With a `prefix`, its parameters become parameters of the model."""

    def __init__(self, builder: Builder, element: Element, context: Context, prefix: str = "") -> None:
        self.builder, self.element, self.context = builder, element, context
        self.definition = definition_of(builder.library, kind_of(element))
        self._values = {label: number(value) for label, value in self.definition.constants.items()}
        self._open: list[str] = []
        for label, dimension in self.definition.parameters.items():
            if prefix:
                self._values[label] = builder.parameter(f"{prefix}_{label}", element, label, dimension)
            else:
                self._values[label] = number(attribute(element, label, dimension))
        self.states = {label: name(f"#{label}") for label in self.definition.starts}

    def exposure(self, label: str) -> Expr:
        own, definition = self.definition.exposed.get(label, label), self.definition
        if own not in (*definition.derived, *definition.selected, *definition.starts):
            raise InputError(
                f"{self.element}: the type {kind_of(self.element)!r} is unknown, cannot be simulated, or "
                f"gives no {label!r}"
            )
        return self.value(own)

    def formula(self, text: str) -> Expr:
        with at(f"{self.element}, type {kind_of(self.element)!r}"):
            parsed = parse(re.sub(rf"\.({'|'.join(_SIGNS)})\.", lambda sign: f" {_SIGNS[sign[1]]} ", text), _MACROS)
        return substitute(parsed, {label: self.value(label) for label in sorted(parsed.names)})

    def value(self, label: str) -> Expr:
        if label in self.states:
            return self.states[label]
        if label not in self._values:
            if label in self._open or len(self._open) > _DEEPEST:
                raise InputError(
                    f"{self.element}: {label!r} depends on itself, or lies more than {_DEEPEST} definitions deep"
                )
            self._open.append(label)
            self._values[label] = self._look_up(label)
            self._open.pop()
        return self._values[label]

    def _look_up(self, label: str) -> Expr:
        if label in self.definition.selected:
            path, reduction = self.definition.selected[label]
            tag, _, exposure = path.replace("[*]", "").partition("/")
            context = {**self.context, **{key: functools.partial(self.value, key) for key in self.definition.selected}}
            children = self.element.all(tag) if reduction else [self.element.one(tag)]
            values = [stateless(self.builder, child, context, exposure) for child in children]
            return product(values) if reduction == "multiply" else total(values)
        if label in self.definition.derived:
            return self.formula(self.definition.derived[label])
        if label in self.context:
            given = self.context[label]
            return given if isinstance(given, Expr) else given()
        if label == "t":
            return TIME
        raise InputError(f"{self.element}: its type needs {label!r}, which the cell does not provide")

    def add_states(self, labels: Mapping[str, str], prefix: str) -> None:
        """Put the state variables into the model, under the given names or under the prefix."""
        builder, definition = self.builder, self.definition
        self.states = {label: name(labels.get(label) or builder.fresh(f"{prefix}_{label}")) for label in self.states}
        conditions = [(self.formula(test), changes) for test, changes in definition.conditions]
        for label, state in self.states.items():
            start = self.formula(definition.starts[label])
            changes = [(test, self.formula(values[label])) for test, values in conditions if label in values]
            if label in definition.derivatives:
                builder.variable(
                    state.name, start, self._floored(state, self.formula(definition.derivatives[label]), changes)
                )
            elif self._always_set(start, changes):
                for test, value in changes:
                    start = apply("where", test, value, start)
                builder.expression(state.name, start)
            else:
                raise InputError(f"{self.element}: {label!r} is held between conditions, which cannot be simulated")

    def _floored(self, state: Expr, derivative: Expr, changes: list[tuple[Expr, Expr]]) -> Expr:
        """`if x < c: x = c` is a floor, at which x can only rise."""
        for test, value in changes:
            if test.op not in ("lt", "le") or test.args != (state, value):
                raise InputError(
                    f"{self.element}: of the conditions on a changing variable, only a floor can be simulated"
                )
            derivative = apply("where", apply("le", state, value), apply("max", derivative, ZERO), derivative)
        return derivative

    def _always_set(self, start: Expr, changes: list[tuple[Expr, Expr]]) -> bool:
        """Whether the variable is a function of time alone: once a timed condition has held, one always does."""
        parameters, tests = self.builder.sections["parameters"], [test for test, _ in changes]
        own = {state.name for state in self.states.values()}
        if "V" in start.names or any(
            not test.names <= {"t", *parameters} or value.names & own for test, value in changes
        ):
            return False
        timing = Timing(tests, [])
        edges = np.unique([0.0, *tabulate(timing.edges, parameters).clip(0)])
        times = edges + np.append(np.diff(edges), 2) / 2
        held = tabulate(tests, {**parameters, "t": times}, times.shape).any(axis=1)
        return not timing.timed & set(tests) and bool((np.diff(held.astype(int)) >= 0).all())


def stateless(builder: Builder, element: Element, context: Context, exposure: str) -> Expr:
    component = Component(builder, element, context)
    if component.states:
        raise InputError(f"{element}: a {kind_of(element)!r} with state variables of its own cannot be simulated")
    return component.exposure(exposure)
