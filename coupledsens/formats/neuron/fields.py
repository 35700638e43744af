"""The cell's values. Each is a placeholder such as `#gnabar_hh`, and only those that are used become parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from neuron import h

from ...model.evaluate import Floats, tabulate
from ...model.expression import Expr, apply, name, number, substitute
from ...model.printer import unparse
from ...model.singularities import remove_singularities
from .interpreter import simplified
from .live import Variable
from .mechanism import DT, UNKNOWN
from .tree import Tree

_VOLTAGES = -110.01, 60.0
_MOST_PROBES = 12_000  # voltages times compartments, unless that leaves one with fewer than 69
LATER = "!"  # after a placeholder
_AGREEMENT = 1e-7  # of a start with its formula


class Fields:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._size = tree, len(tree.segments)
        self._values: dict[str, Floats] = {}
        self._units: dict[str, str] = {}
        self._plain: set[str] = set()  # those that become numbers
        self._meanings: dict[str, Expr] = {}
        self.sources: dict[str, Variable] = {}
        self.fixed: list[Variable] = []  # those of which the model has no way to follow a change
        self.played: dict[str, list[tuple[Any, Expr]]] = {}  # where, and which input; by the variable's label
        self.at_start: dict[str, Floats] = {}  # NEURON's numbers for V, the ions' variables and the states
        self.switches: list[str] = []  # held, as they decide the form of an equation
        self._copied: dict[str, str] = {}

    def add(self, label: str, values: Any, unit: str = "") -> Expr:
        self._values[key := _placeholder(label)], self._units[key] = np.broadcast_to(values, self._size) * 1.0, unit
        return name(key)

    def read(self, label: str, source: Variable, unit: str = "") -> Expr:
        """At the start."""
        self.sources[_placeholder(label)] = source
        return self.add(label, source.read(), unit)

    def later(self, start: Expr) -> Expr:
        """What `read` gave, as it stands during the run. That is the same unless something is played into it."""
        if start.name not in self.sources:
            return start
        self._values[start.name + LATER] = self._values[start.name]
        return name(start.name + LATER)

    def is_played(self, key: str) -> bool:
        return key.endswith(LATER) and key[:-1] in self.sources and self.sources[key[:-1]].label in self.played

    def at_the_start(self, formula: Expr) -> Expr:
        return substitute(formula, {key: name(key.removesuffix(LATER)) for key in formula.names if key[0] == "#"})

    def numbers(self, label: str, values: Floats, owner: str = "", wanted: str = "_at_start") -> Expr:
        """With no parameter. If it is used, `copied` lists its owner."""
        if not owner and len(levels := np.unique(values[~np.isnan(values)])) == 1:
            return number(levels[0])
        self._plain.add(key := _placeholder(label + wanted))
        self._copied |= {key: owner} if owner else {}
        return self.add(key[1:], values)

    def confirmed(self, label: str, formula: Expr, truth: Floats, owner: str) -> Expr:
        """A formula follows the parameters. Where it does not give NEURON's values, those take its place."""
        inside = ~np.isnan(truth)
        if UNKNOWN.name not in formula.names:
            ours = self.probe(inside, [formula])[:, 0]
            if np.allclose(ours, truth[inside], rtol=_AGREEMENT, atol=0):
                return formula
        return self.numbers(label, truth, owner)

    def probe(
        self,
        inside: Any,
        formulas: Sequence[Expr],
        over_voltages: bool = False,
        own: Mapping[str, Floats] | None = None,
    ) -> Floats:
        """A row for each compartment, at the start; or for each of many voltages there.

        `inside` is a mask or a list of compartments, and `own` has more values for just those.
        """
        tree, known = self._tree, [remove_singularities(formula) for formula in formulas]
        everywhere: Mapping[str, Any] = {**self._values, **tree.masks, **self.at_start, "area": tree.areas}
        needed = frozenset[str]().union(*(formula.names for formula in known))
        values: dict[str, Any] = {"t": 0.0, DT.name: h.dt, **(own or {})}
        values |= {label: everywhere[label][inside] for label in needed & everywhere.keys()}
        values |= {"diameter": np.array([s.diam for s in tree.segments])[inside]} if "diameter" in needed else {}
        count, shape = len(tree.areas[inside]), (len(tree.areas[inside]),)
        if over_voltages:  # each compartment gets its own, so that together they leave no gap
            rows = max(69, _MOST_PROBES // count)
            values["V"], shape = np.linspace(*_VOLTAGES, rows * count).reshape(rows, count), (rows, count)  # type: ignore[assignment]
        return tabulate(known, values, shape).reshape(-1, len(formulas))

    def is_fixed(self, formula: Expr, apart_from: Sequence[str] = ()) -> bool:
        return formula.names <= {*self._values, *self._tree.masks, "area", "diameter", *apart_from}

    def hold(self, keys: Iterable[str]) -> None:
        for key in sorted({key.removesuffix(LATER) for key in keys} & self._values.keys() - self._plain):
            self._plain.add(key)
            self.switches.append(key[1:])
            self.fixed += [self.sources[key]] if key in self.sources else []

    @property
    def copied(self) -> list[str]:
        return list(dict.fromkeys(owner for key, owner in self._copied.items() if key in self._meanings))

    @property
    def parameters(self) -> dict[str, Variable]:
        """The variables behind the model's parameters."""
        return {key[1:]: own for key, own in self.sources.items() if key in self._meanings and key not in self._plain}

    def _meaning(self, key: str) -> Expr:
        if key.endswith(LATER):
            plays = self.played.get(self.sources[key[:-1]].label, [])
            is_whole = len(plays) == 1 and (plays[0][0] == self.sources[key[:-1]].inside).all()
            meaning = plays[0][1] if is_whole else self._meaning(key[:-1])
            for where, signal in plays * (not is_whole):
                meaning = apply("where", self._tree.place(signal.name, where), signal, meaning)
            return meaning
        if key not in self._meanings:
            label, values = key[1:], self._values[key]
            is_plain = key in self._plain
            self._meanings[key] = (
                self._tree.numbers(label, values) if is_plain else self._tree.field(label, values, self._units[key])
            )
        return self._meanings[key]

    def settled(self, entry: Any) -> Any:
        """With each formula in it as text, in terms of parameters."""

        def settle(formula: Expr) -> str | float:
            formula = substitute(formula, {DT.name: number(h.dt)})
            meanings = {key: self._meaning(key) for key in sorted(formula.names) if key.startswith("#")}
            return unparse(simplified(substitute(formula, meanings)))

        return each_formula(entry, settle)


def _placeholder(label: str) -> str:
    return "#" + re.sub(r"\W+", "_", label)


def each_formula(entry: Any, change: Callable[[Expr], Any]) -> Any:
    if isinstance(entry, dict):
        return {key: each_formula(item, change) for key, item in entry.items()}
    if isinstance(entry, list | tuple):
        return [each_formula(item, change) for item in entry]
    return change(entry) if isinstance(entry, Expr) else entry
