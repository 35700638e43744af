"""The point processes of one kind. Their text is read once, with `@x` for a value that each has for itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.evaluate import Floats, Ints
from ...model.expression import ONE, Expr, name, substitute, total
from .carrier import Carrier, Surroundings
from .fields import LATER
from .live import Variable, kind_of_point, variable
from .mechanism import UNKNOWN, Mechanism
from .nmodl import Text
from .reception import reception

_MOST_LEVELS = 3  # of a value that gets a parameter for each
_MOST_FORMS = 8

Terms = list[tuple[Expr, Floats]]  # a sum of parameters, each times a number for each point process


class _Uneven(Exception):
    """They need different equations. Those with equal values here can share."""


def read_points(points: Sequence[Any], text: Text, cell: Surroundings, fresh: Callable[[str], str]) -> list[Points]:
    kind, found, waiting = kind_of_point(points[0]), list[Points](), [list(points)]
    for group in waiting:
        if len(waiting) > 2 * _MOST_FORMS:
            raise InputError(f"its parameters give its equations over {_MOST_FORMS} different forms")
        try:
            found.append(Points(group, kind + f"_form{len(found) + 1}" * bool(found), text, cell))
            fresh(found[-1].label)
        except _Uneven as uneven:
            members, values = uneven.args
            levels = [
                {p.hname() for p, x in zip(members, values, strict=True) if x == level} for level in np.unique(values)
            ]
            waiting += [[point for point in group if point.hname() in level] for level in levels]
    return found


def in_parameters(add: Callable[[str, float], Expr], label: str, values: Floats) -> Terms:
    """One parameter for each of a few values, or else one that scales them all."""
    levels = list(dict.fromkeys(values[~np.isnan(values)]))
    if len(levels) <= _MOST_LEVELS:
        return [(add(label + f"_{i + 1}" * bool(i), level), 1.0 * (values == level)) for i, level in enumerate(levels)]
    largest = max(levels, key=abs)
    return [(add(label, largest), np.nan_to_num(values / largest))]


class Points(Carrier):
    def __init__(self, points: Sequence[Any], label: str, text: Text, cell: Surroundings) -> None:
        super().__init__(kind_of_point(points[0]), label, text, cell)
        self.title = f"the point process {self.kind}"
        if text.ion_values:
            raise InputError(f"it sets {text.ion_values[0]}, as only a mechanism that is inserted may")
        placed = [(point, index) for point in points for index in np.flatnonzero(cell.tree.at(point.get_segment()))]
        self.members, self.compartments = [point for point, _ in placed], np.array([index for _, index in placed])
        self.values: dict[str, Floats] = {}
        self.sources: dict[str, Variable] = {}
        self._plain: set[str] = set()
        self.mechanism = mechanism = Mechanism(text, self)
        mechanism.start()
        self.equations = equations = mechanism.equations(may_draw=True)
        self.reception = reception(mechanism, self, equations)
        named = equations.states | {symbol: noise.variable for symbol, noise in equations.noises.items()}
        self.starts = {symbol: self.confirmed_start(own, mechanism.initial(own)) for symbol, own in named.items()}

    def _live(self, label: str) -> Variable | None:
        return variable(label, self.members, np.ones(len(self.members), bool), f"{self.label}.{label}")

    def probe(self, formulas: Sequence[Expr], over_voltages: bool = False) -> Floats:
        return self.cell.fields.probe(self.compartments, formulas, over_voltages, self.values)

    def _own(self, label: str, source: Variable, at_start: bool) -> Expr:
        self.sources[f"@{label}"] = source
        self.values[f"@{label}"] = self.values[f"@{label}{LATER}"] = source.read()
        return name(f"@{label}" + LATER * (not at_start))

    def _confirmed(self, label: str, formula: Expr, source: Variable) -> Expr:
        truth = source.read() if source is self.live(label) else np.full(len(self.members), source.read()[0])
        if UNKNOWN.name not in formula.names and np.allclose(self.probe([formula])[:, 0], truth, rtol=1e-7, atol=0):
            return formula
        self._plain.add(key := f"@{label}_at_start")
        self.values[key] = truth
        return name(key)

    def confirmed_start(self, label: str, formula: Expr) -> Expr:
        """Of a variable that then changes."""
        source = self.live(label)
        return (
            self._confirmed(label, formula, source)
            if source
            else formula
            if UNKNOWN.name not in formula.names
            else self.confirmed(label, formula)
        )

    def _is_fixed(self, formula: Expr, apart_from: Sequence[str] = ()) -> bool:
        return super()._is_fixed(formula, [*apart_from, *self.values])

    def _hold(self, formula: Expr) -> None:
        super()._hold(formula)
        for key in sorted({key.removesuffix(LATER) for key in formula.names} & self.sources.keys() - self._plain):
            self._plain.add(key)
            self.cell.fields.switches.append(f"{key[1:]}_{self.label}")
            self.cell.fields.fixed.append(self.sources[key])

    def _when_uneven(self, values: Floats) -> None:
        raise _Uneven(self.members, values)

    def plays(self, key: str) -> list[tuple[Any, Expr]]:
        return self.cell.fields.played.get(self.sources[key[:-1]].label, []) if key.endswith(LATER) else []

    def _terms(self, key: str, kept: Any) -> Terms:
        label, values, plays = key[1:].removesuffix(LATER), self.values[key], self.plays(key)
        if f"@{label}" in self._plain:
            return [(ONE, values)]

        def add(wanted: str, value: float) -> Expr:
            return self.cell.fields.add(wanted, value, self.unit_of(label))

        is_free = ~np.any([np.zeros(len(values), bool), *(where for where, _ in plays)], axis=0)
        terms = in_parameters(add, f"{label}_{self.label}", np.where(kept, values, np.nan))
        return [(parameter, shares * is_free) for parameter, shares in terms] + [(x, 1.0 * where) for where, x in plays]

    def spread(self, formula: Expr, kept: Any, chosen: Ints, numbers: Callable[[str, Floats], Expr]) -> Expr:
        """In terms of parameters, for the chosen of those that are `kept`. `numbers` names a number for each."""
        meanings = {
            key: total(
                parameter * numbers(f"{key[1:].removesuffix(LATER)}_{index}", shares[chosen])
                for index, (parameter, shares) in enumerate(self._terms(key, kept))
            )
            for key in sorted(formula.names & self.values.keys())
        }
        return substitute(formula, meanings)
