"""A mechanism as it sits in the cell: a density in some sections, or one point process."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.expression import TIME, ZERO, Expr, apply, name, number
from .fields import Fields
from .ions import Ions
from .live import Variable, kind_of_point, variable
from .mechanism import UNKNOWN
from .nmodl import Text
from .tree import Tree


class Carrier:
    """The `Host` of a `Mechanism`."""

    def __init__(self, source: Any, text: Text, label: str, tree: Tree, fields: Fields) -> None:
        """`source` is a density mechanism's name, or a point process."""
        self.point, self.text, self.label = None if isinstance(source, str) else source, text, label
        self.kind = source if self.point is None else kind_of_point(source)
        self.inside = tree.has(source) if self.point is None else tree.at(source.get_segment())
        self.title = f"the mechanism {source}" if self.point is None else f"{source.hname()} at {source.get_segment()}"
        self._tree, self._fields = tree, fields
        self._indicator: Expr | None = None
        self.starts: dict[str, Expr] = {}  # of the voltage and the temperature
        self.ions: Ions
        self.live = functools.cache(self._live)

    def only_here(self, value: Expr, otherwise: Expr = ZERO) -> Expr:
        if self._indicator is None:
            tree, point = self._tree, self.point
            self._indicator = tree.region(self.inside) if point is None else tree.site(self.label, point.get_segment())
        return apply("where", self._indicator, value, otherwise)

    def _live(self, label: str) -> Variable | None:
        """None if hoc cannot see it."""
        places = [segment for segment, has in zip(self._tree.segments, self.inside, strict=True) if has]
        if label in self.text.ion_values:
            return variable(label, places, self.inside)
        full = f"{label}_{self.kind}"
        if self.point is None:
            own = variable(full, places, self.inside)
        else:
            own = variable(label, [self.point] * len(places), self.inside, f"{self.point.hname()}.{label}")
        return own or variable(full, [h] * len(places), self.inside)

    def shared(self, label: str, at_start: bool) -> Expr | None:
        tree, is_single = self._tree, self._tree.is_single
        if label in self.text.ion_values or any(label in ion.reads for ion in self.text.ions):
            return self.ions.starts[label] if at_start else name(label)
        known = {
            "v": self.starts["V"] if at_start else name("V"),
            "t": ZERO if at_start else TIME,
            "celsius": self.starts["celsius"],
            "area": number(tree.areas[0]) if is_single else name("area"),
            "diam": number(tree.segments[0].diam) if is_single else name("diameter"),
        }
        return known.get(label)

    def parameter(self, label: str) -> Expr:
        """One that hoc cannot see, and that nothing has set, is 0."""
        source = self.live(label)
        if source is None:
            return ZERO
        is_global = self.point is not None and self.point.hname() not in source.label
        if is_global:  # all point processes of the kind share it
            source = variable(source.label, [h] * len(self.inside), np.ones(len(self.inside), bool)) or source
        unit = self.text.parameters.get(label.partition("[")[0], "")
        return self._fields.read(f"{label}_{self.kind if is_global else self.label}", source, unit)

    def confirmed(self, label: str, formula: Expr) -> Expr:
        if (source := self.live(label)) is not None:
            return self._fields.confirmed(f"{label}_{self.label}", formula, source.read(), self.kind)
        if UNKNOWN.name in formula.names:
            raise InputError(f"its variable {label} has no formula, and hoc cannot see it; declare it RANGE")
        return formula

    def held(self, formula: Expr, only_whole: bool = False) -> Expr:
        return self._fields.held(self.inside, formula, only_whole)

    def is_steady(self, formula: Expr) -> bool:
        if not self._fields.is_fixed(formula, ["V"]):
            return False
        return not np.ptp(self._fields.probe(self.inside, [formula], True).reshape(-1, self.inside.sum()), axis=0).any()
