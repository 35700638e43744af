"""The ions of a live cell: their concentrations, reversal potentials and total currents."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.expression import ZERO, Expr, apply, name, number
from ..constants import FARADAY, GAS_CONSTANT, ZERO_CELSIUS
from .fields import Fields
from .live import Variable, variable
from .tree import Tree

_STARTS_CONCENTRATIONS, _STARTS_POTENTIAL, _FOLLOWS_POTENTIAL = 4, 32, 64  # bits of ion_style
_MILLIVOLTS_PER_KELVIN = 1e3 * GAS_CONSTANT / FARADAY


class Ions:
    def __init__(self, names: Iterable[str], tree: Tree, fields: Fields, celsius: Expr) -> None:
        self.names, self._tree, self._fields, self._celsius = list(dict.fromkeys(names)), tree, fields, celsius
        self.starts: dict[str, Expr] = {}  # as INITIAL blocks see them
        self.formulas: dict[str, Expr] = {}
        self.live: dict[str, Variable] = {}
        self._writers: dict[str, list[tuple[str, Any]]] = {}
        for ion in self.names:
            inside = tree.has(f"{ion}_ion")
            segments = [segment for segment, has in zip(tree.segments, inside, strict=True) if has]
            for label in (f"{ion}i", f"{ion}o", f"e{ion}", f"i{ion}"):
                self.live[label] = variable(label, segments, inside) or Variable(label, [h._ref_t], inside)
            self.starts[f"i{ion}"] = self.formulas[f"i{ion}"] = ZERO

    def claim(self, label: str, writer: str, inside: Any) -> None:
        for other, own in self._writers.setdefault(label, []):
            if (own & inside).any():
                raise InputError(f"it sets {label} in the same place as {other} does")
        self._writers[label].append((writer, inside))

    def _styled(self, ion: str, bit: int) -> Any:
        label, inside = f"{ion}_ion", self._tree.has(f"{ion}_ion")
        styles = {s: s.has_membrane(label) and int(h.ion_style(label, sec=s)) & bit for s in self._tree.sections}
        return np.array([styles[segment.sec] for segment in self._tree.segments], bool) & inside

    def _by_style(self, ion: str, bit: int, inner: Expr, outer: Expr, otherwise: Expr) -> Expr:
        """Nernst's potential, where NEURON works it out."""
        inside, charge = self._styled(ion, bit), h.ion_charge(f"{ion}_ion")
        if not inside.any():
            return otherwise
        celsius = self._fields.later(self._celsius) if bit == _FOLLOWS_POTENTIAL else self._celsius
        scale = number(_MILLIVOLTS_PER_KELVIN / charge if charge else 0) * (celsius + number(ZERO_CELSIUS))
        potential = scale * apply("log", outer / inner)
        is_everywhere = (inside == self._tree.has(f"{ion}_ion")).all()
        return potential if is_everywhere else apply("where", self._tree.region(inside), potential, otherwise)

    def _constant(self, label: str, unit: str) -> Expr:
        """Where something else sets it, it is no parameter that a played vector could change."""
        source, ion = self.live[label], label.removeprefix("e")
        is_set = label in self._writers or (ion in self.names and self._styled(ion, _FOLLOWS_POTENTIAL).any())
        return (
            self._fields.add(f"{label}0", source.read(), unit)
            if is_set
            else self._fields.read(f"{label}0", source, unit)
        )

    def start_concentrations(self) -> None:
        for ion, label in ((ion, f"{ion}{side}") for ion in self.names for side in "io"):
            self.starts[label] = self._constant(label, "mM")
            if label in self._writers:
                is_reset = self._styled(ion, _STARTS_CONCENTRATIONS) & np.any(
                    [own for _, own in self._writers[label]], 0
                )
                values = np.where(is_reset, getattr(h, f"{label}0_{ion}_ion"), self.live[label].read())
                self.starts[label] = self._fields.add(f"{label}0", values, "mM")
            self.formulas[label] = self._fields.later(self.starts[label])

    def start_potentials(self) -> None:
        for ion in self.names:
            inner, outer, label = self.starts[f"{ion}i"], self.starts[f"{ion}o"], f"e{ion}"
            given = (
                self.starts[label] if label in self._writers and label in self.starts else self._constant(label, "mV")
            )
            self.starts[label] = self._by_style(ion, _STARTS_POTENTIAL, inner, outer, given)

    def confirm(self) -> None:
        """The concentrations and potentials that the other mechanisms start from, and keep unless they are set."""
        for ion in self.names:
            for label in (f"{ion}i", f"{ion}o", f"e{ion}"):
                self.starts[label] = self._fields.confirmed(label, self.starts[label], self.live[label].read(), label)
            follows = name(f"{ion}i"), name(f"{ion}o"), self._fields.later(self.starts[f"e{ion}"])
            self.formulas[f"e{ion}"] = self._by_style(ion, _FOLLOWS_POTENTIAL, *follows)
