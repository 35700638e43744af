"""A mechanism as it sits in the cell: the `Host` of a `Mechanism`."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.evaluate import Floats
from ...model.expression import TIME, ZERO, Expr, apply, name, number
from ...model.operations import COMPARISONS
from .fields import Fields
from .ions import Ions
from .live import Variable, variable
from .mechanism import UNKNOWN, base_of
from .nmodl import Text
from .tree import Tree


class Surroundings(NamedTuple):
    tree: Tree
    fields: Fields
    ions: Ions
    voltage: Expr  # at the start, like the next
    celsius: Expr


class Carrier(ABC):
    title: str

    def __init__(self, kind: str, label: str, text: Text, cell: Surroundings) -> None:
        self.kind, self.label, self.text, self.cell = kind, label, text, cell
        self.live, self._global = functools.cache(self._live), functools.cache(self._find_global)

    @abstractmethod
    def _live(self, label: str) -> Variable | None:
        """One of its own variables; None if it is global, or if hoc cannot see it."""

    @abstractmethod
    def probe(self, formulas: Sequence[Expr], over_voltages: bool = False) -> Floats: ...

    @abstractmethod
    def _own(self, label: str, source: Variable, at_start: bool) -> Expr: ...

    @abstractmethod
    def _confirmed(self, label: str, formula: Expr, source: Variable) -> Expr: ...

    def _is_fixed(self, formula: Expr, apart_from: Sequence[str] = ()) -> bool:
        return self.cell.fields.is_fixed(formula, apart_from)

    def _hold(self, formula: Expr) -> None:
        self.cell.fields.hold(formula.names)

    def _when_uneven(self, values: Floats) -> None:  # noqa: B027
        """Called if what decides the form of its equations differs from place to place."""

    def _find_global(self, label: str) -> Variable | None:
        size = len(self.cell.tree.segments)
        return variable(f"{label}_{self.kind}", [h] * size, np.ones(size, bool))

    def shared(self, label: str, at_start: bool) -> Expr | None:
        tree, fields, ions, voltage, celsius = self.cell
        if label in self.text.ion_values or any(label in ion.reads for ion in self.text.ions):
            return ions.starts[label] if at_start else name(label)
        known = {
            "v": voltage if at_start else name("V"),
            "t": ZERO if at_start else TIME,
            "celsius": celsius if at_start else fields.later(celsius),
            "area": number(tree.areas[0]) if tree.is_single else name("area"),
            "diam": number(tree.segments[0].diam) if tree.is_single else name("diameter"),
        }
        return known.get(label)

    def unit_of(self, label: str) -> str:
        return self.text.parameters.get(base_of(label), "")

    def parameter(self, label: str, at_start: bool) -> Expr:
        """One that hoc cannot see, and that nothing has set, is 0."""
        if (source := self.live(label)) is not None:
            return self._own(label, source, at_start)
        if (source := self._global(label)) is None:
            return ZERO
        start = self.cell.fields.read(f"{label}_{self.kind}", source, self.unit_of(label))
        return start if at_start else self.cell.fields.later(start)

    def confirmed(self, label: str, formula: Expr) -> Expr:
        if (source := self.live(label) or self._global(label)) is not None:
            self.cell.fields.fixed.append(source)
            return self._confirmed(label, formula, source)
        if UNKNOWN.name in formula.names:
            raise InputError(f"its variable {label} has no formula, and hoc cannot see it; declare it RANGE")
        return formula

    def held(self, formula: Expr, only_whole: bool = False) -> Expr:
        """A comparison that is well away from flipping leaves its parameters free."""
        if not formula.names or not self._is_fixed(formula):
            return formula
        values = self.probe([formula])[:, 0]
        if np.ptp(values) and not only_whole:
            self._when_uneven(values)
        if np.ptp(values) or (only_whole and values[0] % 1):
            return formula
        if formula.op not in COMPARISONS or not np.ptp(self.probe(formula.args), axis=1).all():
            self._hold(formula)
        return number(values[0])

    def is_steady(self, formula: Expr) -> bool:
        if not self._is_fixed(formula, ["V"]):
            return False
        return not np.ptp(self.probe([formula], True).reshape(-1, len(self.probe([ZERO]))), axis=0).any()


class Density(Carrier):
    """A mechanism that is inserted in sections."""

    def __init__(self, kind: str, text: Text, cell: Surroundings) -> None:
        super().__init__(kind, kind, text, cell)
        self.title, self.inside = f"the mechanism {kind}", cell.tree.has(kind)
        if "NetReceiveBlock" in text.blocks:
            raise InputError("only a point process can receive events")

    def only_here(self, value: Expr, otherwise: Expr = ZERO) -> Expr:
        return apply("where", self.cell.tree.region(self.inside), value, otherwise)

    def _live(self, label: str) -> Variable | None:
        places: list[Any] = [segment for segment, has in zip(self.cell.tree.segments, self.inside, strict=True) if has]
        return variable(label if label in self.text.ion_values else f"{label}_{self.kind}", places, self.inside)

    def probe(self, formulas: Sequence[Expr], over_voltages: bool = False) -> Floats:
        return self.cell.fields.probe(self.inside, formulas, over_voltages)

    def _own(self, label: str, source: Variable, at_start: bool) -> Expr:
        start = self.cell.fields.read(f"{label}_{self.kind}", source, self.unit_of(label))
        return start if at_start else self.cell.fields.later(start)

    def _confirmed(self, label: str, formula: Expr, source: Variable) -> Expr:
        truth = np.where(self.inside, source.read(), np.nan)
        return self.cell.fields.confirmed(f"{label}_{self.kind}", formula, truth, self.kind)
