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
from ...model.timing import Timing
from ..xmltree import Element
from .builder import Builder
from .core import FORMULAS, Definition
from .dimensions import converted, from_si
from .library import Library, kind_of

Context = Mapping[str, Expr | Callable[[], Expr]]  # what a component may require of its surroundings

_SIGNS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": "and", "or": "or"}
_MACROS = {"H": lambda x: number(0.5) * (apply("gt", x, ZERO) + apply("ge", x, ZERO))}
_DECLARATIONS = ("Requirement", "Exposure", "Text", "Child", "Children", "EventPort", "ComponentReference", "notes")
_DEEPEST = 100
_STANDARD = {  # the dimensions of the names that standard types expose and require
    **dict.fromkeys(("r", "rf", "rr", "alpha", "beta"), "per_time"),
    **dict.fromkeys(("x", "q", "fcond", "factor", "q10"), "none"),
    **dict.fromkeys(("v", "vShift"), "voltage"),
    **dict.fromkeys(("i", "iCa", "iCa2"), "current"),
    **dict.fromkeys(
        ("caConc", "caConcExt", "caConc2", "caConcExt2", "concentration", "extConcentration"), "concentration"
    ),
    **dict.fromkeys(("initialConcentration", "initialExtConcentration"), "concentration"),
    **{"t": "time", "tau": "time", "temperature": "temperature", "surfaceArea": "area"},
}


def parse_lems(text: str) -> Expr:
    plain = re.sub(rf"\.({'|'.join(_SIGNS)})\.", lambda sign: f" {_SIGNS[sign[1]]} ", text)
    return parse(plain, _MACROS, left_to_right=True)


def definition_of(library: Library, kind: str, depth: int = 0) -> Definition:
    custom = library.custom_type(kind)
    if custom is None:
        found = copy.deepcopy(FORMULAS.get(kind, Definition()))
        found.standard = kind
        return found
    if depth > _DEEPEST:
        raise InputError(f"{custom} extends itself")
    found = definition_of(library, custom.get("extends"), depth + 1)
    standard = {*found.derived.values(), *found.starts.values(), *found.derivatives.values()} - found.in_si
    for child in (*custom.children, *(part for dynamics in custom.all("Dynamics") for part in dynamics.children)):
        if child.get("dimension") not in ("", "*"):
            found.dimensions[child["name"]] = child["dimension"]
    for child in custom.children:
        if child.tag == "Parameter":
            found.parameters[child["name"]] = child.get("dimension", "none")
        elif child.tag in ("Constant", "Property"):
            key = "value" if child.tag == "Constant" else "defaultValue"
            found.constants[child["name"]] = library.quantity(child, key, child.get("dimension", "none"))
        elif child.tag == "Fixed":
            found.constants[child["parameter"]] = library.quantity(
                child, "value", found.parameters.pop(child["parameter"], "none")
            )
        elif child.tag == "DerivedParameter":
            found.derived[child["name"]] = child["value"]
        elif child.tag not in (*_DECLARATIONS, "Dynamics"):
            raise InputError(f"{child} in {custom} cannot be simulated")
    for dynamics in custom.all("Dynamics"):  # they replace those of the parent type
        found.standard, found.starts, found.derivatives, found.conditions = "", {}, {}, []
        _read_dynamics(dynamics, found)
    texts = {*found.derived.values(), *found.starts.values(), *found.derivatives.values()}
    found.in_si = texts - standard | {text for test, changes in found.conditions for text in (test, *changes.values())}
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
            text = "0 / 0"
            for case in reversed(child.all("Case")):  # the first that holds wins, and one with no condition holds
                text = (
                    f"where({case['condition']}, {case['value']}, {text})" if case.get("condition") else case["value"]
                )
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
        self._inferred: dict[str, float] = {}  # the sizes of derived variables that declare no dimension
        self._open: list[str] = []
        for label, dimension in self.definition.parameters.items():
            if prefix:
                self._values[label] = builder.parameter(f"{prefix}_{label}", element, label, dimension)
            else:
                self._values[label] = number(builder.library.quantity(element, label, dimension))
        self.states = {label: name(f"#{label}") for label in self.definition.starts}

    def exposure(self, label: str) -> Expr:
        own, definition = self.definition.exposed.get(label, label), self.definition
        if own not in (*definition.derived, *definition.selected, *definition.starts):
            raise InputError(
                f"{self.element}: the type {kind_of(self.element)!r} is unknown, cannot be simulated, or "
                f"gives no {label!r}"
            )
        return converted(
            (self.value(own), self._size(own)), self._size_of(_STANDARD.get(label) or self._dimension(own))
        )

    def _dimension(self, label: str) -> str:
        definition = self.definition
        exposed = next((exposure for exposure, own in definition.exposed.items() if own == label), label)
        exposed = definition.selected[label][0].rpartition("/")[2] if label in definition.selected else exposed
        return definition.dimensions.get(label) or definition.parameters.get(label) or _STANDARD.get(exposed, "")

    def _size_of(self, dimension: str) -> float:
        with at(str(self.element)):
            return self.builder.library.dimensions.size(dimension or "none")

    def _size(self, label: str) -> float:
        return self._inferred.get(label) or self._size_of(self._dimension(label))

    def formula(self, text: str, label: str = "", rate: bool = False) -> Expr:
        """As the value of that variable, or as its rate of change."""
        with at(f"{self.element}, type {kind_of(self.element)!r}"):
            parsed = parse_lems(text)
        values = {own: self.value(own) for own in sorted(parsed.names)}
        if text not in self.definition.in_si:
            return substitute(parsed, values)
        found = from_si(parsed, {own: (value, self._size(own)) for own, value in values.items()})
        if label in self.definition.derived and not self._dimension(label):
            self._inferred[label] = found[1]
        return converted(found, self._size(label) / (self._size_of("time") if rate else 1))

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
            return self.formula(self.definition.derived[label], label)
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
            start = self.formula(definition.starts[label], label)
            changes = [(test, self.formula(values[label], label)) for test, values in conditions if label in values]
            if label in definition.derivatives:
                builder.variable(
                    state.name,
                    start,
                    self._floored(state, self.formula(definition.derivatives[label], label, True), changes),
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
