"""A live cell as the sections of a model.

Until the end, a value of the cell is a placeholder such as `#gnabar_hh`; only those that are used become parameters.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from neuron import h, nrn

from ...errors import InputError, at, unknown
from ...model.algebra import affine, factors
from ...model.calculus import derivative_along
from ...model.evaluate import Floats, tabulate
from ...model.expression import ONE, TIME, ZERO, Expr, apply, name, number, product, substitute, total
from ...model.parser import parse
from ...model.printer import unparse
from ...model.schema import Document, as_number
from ...model.singularities import remove_singularities
from ..constants import FARADAY, GAS_CONSTANT, ZERO_CELSIUS
from ..draft import Draft
from .interpreter import simplified
from .mechanism import LANDING, Mechanism
from .populations import NoPopulation, Population, linear_start, populations
from .tree import Tree

_DEFAULT_CONDUCTANCE = 20.0  # pS
_SLOPE_VOLTAGE = -50.0  # mV: where a current that is not ohmic shows its conductance
_VOLTAGES = np.linspace(-110.01, 60, 69)
_STARTS_CONCENTRATIONS, _STARTS_POTENTIAL, _FOLLOWS_POTENTIAL = 4, 32, 64  # bits of ion_style
_MILLIVOLTS_PER_KELVIN = 1e3 * GAS_CONSTANT / FARADAY
_V = name("V")


def translate(section: Any, conductance: Any, v_init: float | None, leave_out: Sequence[str]) -> Document:
    if not isinstance(section, nrn.Section):
        raise InputError(f"expected a NEURON section, such as h.soma, not {section!r}")
    return _Cell(section, conductance, getattr(h, "v_init", -65.0) if v_init is None else v_init, leave_out).document()


def _text_of(suffix: str) -> str:
    kinds = h.MechanismType(0)
    kinds.select(suffix)
    if not kinds.code():
        raise InputError("it has no NMODL text")
    return str(kinds.code())


class _Cell:
    def __init__(self, section: Any, conductance: Any, v_init: float, leave_out: Sequence[str]) -> None:
        self._draft = draft = Draft()
        for label in ("V", "area", "diameter", "distance", "I_axial"):
            draft.fresh(label)
        self._tree = tree = Tree(section, draft)
        tree.site("soma", section, 0.5)
        self._name, self._conductance, self._leave_out = section.name(), conductance, leave_out
        self._notes, self._left_out = draft.sections["notes"], set[str]()
        self._fields: dict[str, tuple[Floats, str]] = {}
        self._parameters: dict[str, Expr] = {}
        self._singles: dict[str, list[str]] = {}  # channels, by the words for their single-channel conductance
        self._formulas: dict[str, Expr] = {}  # these three are still in terms of placeholders
        self._variables: dict[str, tuple[Expr, Expr]] = {}
        self._channels: dict[str, Document] = {}
        self._starts = {"V": self._field("v_init", as_number(v_init), "mV")}
        self._area = number(tree.segments[0].area()) if tree.is_single else name("area")
        present = dict.fromkeys(own.name() for segment in tree.segments for own in segment if not own.is_ion())
        self._mechanisms = [self._mechanism(suffix) for suffix in present if not self._is_left_out(suffix)]
        self._ions = list(dict.fromkeys(ion.name for mechanism in self._mechanisms for ion in mechanism.ions))

    def _is_left_out(self, label: str) -> bool:
        self._left_out |= {label} & {*self._leave_out}
        return label in self._leave_out

    def _within(self, label: str) -> Any:
        return at(f"mechanism {label} (leave_out=[{label!r}] does without it)")

    def _mechanism(self, suffix: str) -> Mechanism:
        with self._within(suffix):
            return Mechanism(suffix, _text_of(suffix))

    def _has(self, suffix: str) -> Any:
        return np.array([segment.sec.has_membrane(suffix) for segment in self._tree.segments])

    def _field(self, label: str, values: Any, unit: str = "") -> Expr:
        self._fields[label] = np.broadcast_to(np.array(values, float), len(self._tree.segments)), unit
        return name(f"#{label}")

    def _read(self, variable: str, suffix: str, unit: str = "") -> Expr:
        """A range or global variable, in the segments that have the mechanism. One that hoc cannot see is 0."""
        label, inside = re.sub(r"\W+", "_", variable), self._has(suffix)
        found = re.fullmatch(r"(\w+)(?:\[(\d+)\])?(\w*)", variable)
        assert found is not None
        attribute, first = found[1] + found[3], self._tree.segments[inside.argmax()]
        if label not in self._fields and not (hasattr(first, attribute) or hasattr(h, attribute)):
            return ZERO
        if label not in self._fields:
            owners = [segment if hasattr(first, attribute) else h for segment in self._tree.segments]
            values = [getattr(owner, attribute) if has else None for owner, has in zip(owners, inside, strict=True)]
            self._field(label, [np.nan if x is None else x[int(found[2])] if found[2] else x for x in values], unit)
        return name(f"#{label}")

    def _outside(self, mechanism: Mechanism, at_start: bool, label: str) -> Expr:
        ions = {
            own for ion in mechanism.ions for own in (f"e{ion.name}", f"i{ion.name}", f"{ion.name}i", f"{ion.name}o")
        }
        if label in ions or label == "v":
            label = "V" if label == "v" else label
            return self._starts.get(label, ZERO) if at_start else name(label)
        if label == "celsius":
            return self._field("celsius", h.celsius, "degC")
        if label == "diam":
            return number(self._tree.segments[0].diam) if self._tree.is_single else name("diameter")
        known = {"t": ZERO if at_start else TIME, "area": self._area}
        unit = mechanism.units.get(label.partition("[")[0], "")
        return known.get(label) or self._read(f"{label}_{mechanism.suffix}", mechanism.suffix, unit)

    def _probe(self, inside: Any, formulas: Sequence[Expr], over_voltages: bool) -> Floats:
        values: dict[str, Any] = {f"#{label}": own[inside] for label, (own, _) in self._fields.items()}
        segments = [segment for segment, has in zip(self._tree.segments, inside, strict=True) if has]
        values |= {"t": 0.0, "area": [s.area() for s in segments], "diameter": [s.diam for s in segments]}
        values |= {"V": _VOLTAGES[:, None]} | {label: mask[inside] for label, mask in self._tree.masks.items()}
        starts = {label: start for label, start in self._starts.items() if label != "V" or not over_voltages}
        shape = (len(_VOLTAGES),) * over_voltages + (len(segments),)
        known = [remove_singularities(substitute(formula, starts)) for formula in formulas]
        return tabulate(known, values, shape).reshape(-1, len(formulas))

    def _choose(self, inside: Any, value: Expr, otherwise: Expr) -> Expr:
        return apply("where", self._tree.region(inside), value, otherwise) if inside.any() else otherwise

    def _styles(self, ion: str, bit: int) -> Any:
        label = f"{ion}_ion"
        styles = [s.sec.has_membrane(label) and int(h.ion_style(label, sec=s.sec)) & bit for s in self._tree.segments]
        return np.array(styles, bool)

    def _by_style(self, ion: str, bit: int, value: Expr, otherwise: Expr) -> Expr:
        inside = self._styles(ion, bit)
        return value if (inside == self._has(f"{ion}_ion")).all() else self._choose(inside, value, otherwise)

    def _nernst(self, ion: str, inner: Expr, outer: Expr) -> Expr:
        kelvin = self._field("celsius", h.celsius, "degC") + number(ZERO_CELSIUS)
        return number(_MILLIVOLTS_PER_KELVIN / h.ion_charge(f"{ion}_ion")) * kelvin * apply("log", outer / inner)

    def _start(self) -> None:
        """In NEURON's order: the ions, the mechanisms that set concentrations, and the rest."""
        for ion in self._ions:
            for label in (f"{ion}i", f"{ion}o"):
                now = [getattr(segment, label, np.nan) for segment in self._tree.segments]
                values = np.where(self._styles(ion, _STARTS_CONCENTRATIONS), getattr(h, f"{label}0_{ion}_ion"), now)
                self._starts[label] = self._formulas[label] = self._field(f"{label}0", values, "mM")
            self._starts[f"i{ion}"] = self._formulas[f"i{ion}"] = ZERO
        pools = [m for m in self._mechanisms if any(w != f"i{ion.name}" for ion in m.ions for w in ion.writes)]
        for mechanisms in (pools, [mechanism for mechanism in self._mechanisms if mechanism not in pools]):
            for ion in self._ions:
                given = self._field(f"e{ion}0", [getattr(s, f"e{ion}", np.nan) for s in self._tree.segments], "mV")
                potential = self._nernst(ion, self._starts[f"{ion}i"], self._starts[f"{ion}o"])
                self._starts[f"e{ion}"] = self._by_style(ion, _STARTS_POTENTIAL, potential, given)
            for mechanism in mechanisms:
                with self._within(mechanism.suffix):
                    for label, value in mechanism.start(functools.partial(self._outside, mechanism, True)).items():
                        self._starts[label] = self._choose(self._has(mechanism.suffix), value, self._starts[label])
        for ion in self._ions:
            potential = self._nernst(ion, name(f"{ion}i"), name(f"{ion}o"))
            self._formulas[f"e{ion}"] = self._by_style(ion, _FOLLOWS_POTENTIAL, potential, self._starts[f"e{ion}"])

    def _add(self, mechanism: Mechanism) -> list[Expr]:
        """Returns its currents that belong to no ion."""
        equations, inside = (
            mechanism.equations(functools.partial(self._outside, mechanism, False)),
            self._has(mechanism.suffix),
        )
        probe, written = functools.partial(self._probe, inside), equations.written
        self._notes += [f"{state} settles on its floor in about {LANDING:g} ms" for state in mechanism.floored]
        try:
            channels, written, notes = (
                populations(mechanism, equations, probe) if mechanism.states else ([], written, [])
            )
            self._notes += notes
            self._channels |= {c.label: {"count": self._count(mechanism.suffix, c, inside)} | c.entry for c in channels}
        except NoPopulation as reason:
            self._notes.append(f"the states of {mechanism.suffix} stay deterministic, as {reason}")
            if mechanism.is_steady_at_start:
                raise InputError("its STEADYSTATE start is found only for a population of channels") from None
            starts = (
                map(number, linear_start(mechanism, probe)) if mechanism.start_equations else mechanism.initial.values()
            )
            for (label, slope), start in zip(equations.slopes.items(), starts, strict=True):
                self._variables[label] = self._choose(inside, start, ZERO), self._choose(inside, slope, ZERO)
        for ion in mechanism.ions:
            for label in ion.writes:
                is_current, old = label == f"i{ion.name}", self._formulas[label]
                new = self._choose(inside, written[label], ZERO if is_current else old)
                self._formulas[label] = old + self._named(f"{label}_{mechanism.suffix}", new) if is_current else new
        return [
            self._named(f"{label}_{mechanism.suffix}", self._choose(inside, written[label], ZERO))
            for label in mechanism.currents
        ]

    def _named(self, label: str, formula: Expr) -> Expr:
        self._formulas[label] = formula
        self._draft.sections["units"][label] = "mA/cm^2"
        return name(label)

    def _count(self, suffix: str, channel: Population, inside: Any) -> Expr:
        given = self._conductance
        given = given.get(channel.label, given.get(suffix)) if isinstance(given, Mapping) else given
        single = _DEFAULT_CONDUCTANCE if given is None else as_number(given)
        if single <= 0:
            raise InputError(f"a single-channel conductance must be above 0, not {single:g}")
        above, below = factors(channel.full_current)
        fixed = [[f for f in side if not f.names & self._starts.keys()] for side in (above, below)]
        density, rest = product(fixed[0]) / product(fixed[1]), [f for f in above if f not in fixed[0]]
        words = f"{single:g} pS" + ", the default" * (given is None)
        if not any((line := affine(factor, [_V])) and line.slopes.get(_V) is ONE for factor in rest):
            slope = derivative_along(product(rest) / product(f for f in below if f not in fixed[1]), {"V": ONE})
            density *= number(abs(self._probe(inside, [substitute(slope, {"V": number(_SLOPE_VOLTAGE)})], False)[0, 0]))
            words += f", as a slope at {_SLOPE_VOLTAGE:g} mV"
        self._singles.setdefault(words, []).append(channel.label)
        whole = number(1e4) * apply("abs", density) * self._area  # in pS
        if self._tree.is_single:
            return self._field(f"N_{channel.label}", max(1, round(self._probe(inside, [whole], False)[0, 0] / single)))
        return self._choose(inside, whole / self._field(f"gamma_{channel.label}", single, "pS"), ZERO)

    def _electrodes(self) -> Expr:
        """In uA/cm^2."""
        currents, sections = [], dict.fromkeys(segment.sec for segment in self._tree.segments)
        # A section's end is a node of its parent too, so a point process can be listed twice.
        points = {point.hname(): point for own in sections for node in own.allseg() for point in node.point_processes()}
        for point in points.values():
            kind, segment = point.hname().partition("[")[0], point.get_segment()
            if self._is_left_out(kind):
                continue
            if kind not in ("IClamp", "SEClamp"):
                raise InputError(
                    f"{segment} has the point process {kind}, and only IClamp and SEClamp are read; "
                    f"leave_out=[{kind!r}] does without it"
                )
            label = self._draft.fresh("stimulus" if kind == "IClamp" else "clamp")
            self._formulas[f"i_{label}"] = (self._pulse if kind == "IClamp" else self._clamp)(label, point)
            self._draft.sections["units"][f"i_{label}"] = "nA"
            currents.append(self._tree.site(label, segment.sec, segment.x) * name(f"i_{label}"))
            if segment.x in (0, 1) and not self._tree.is_single:
                self._notes.append(f"the {kind} at the end {segment} feeds the compartment next to it")
        return number(1e5) * total(currents) / self._area

    def _pulse(self, label: str, point: Any) -> Expr:
        delay, duration = self._field(f"{label}_delay", point.delay, "ms"), self._field(f"{label}_dur", point.dur, "ms")
        pulse = substitute(parse("pulse(t, a, a + b)"), {"a": delay, "b": duration})
        return self._field(f"{label}_amp", point.amp, "nA") * pulse

    def _clamp(self, label: str, point: Any) -> Expr:
        current, start = ZERO, ZERO
        for i in (i for i in (1, 2, 3) if getattr(point, f"dur{i}") > 0):
            end = start + self._field(f"{label}_dur{i}", getattr(point, f"dur{i}"), "ms")
            level = self._field(f"{label}_amp{i}", getattr(point, f"amp{i}"), "mV")
            current, start = current + (level - _V) * substitute(parse("pulse(t, a, b)"), {"a": start, "b": end}), end
        return current / self._field(f"{label}_rs", point.rs, "Mohm")

    def document(self) -> Document:
        self._start()
        currents = [name(f"i{ion}") for ion in self._ions]
        for mechanism in self._mechanisms:
            with self._within(mechanism.suffix):
                currents += self._add(mechanism)
        inward = (
            self._electrodes() + (ZERO if self._tree.is_single else name("I_axial")) - number(1e3) * total(currents)
        )
        capacity = self._field("cm", [segment.cm for segment in self._tree.segments], "uF/cm^2")
        self._variables = {"V": (self._starts["V"], inward / capacity)} | self._variables
        self._check_names()
        self._notes += [
            f"the single-channel conductance of {', '.join(own)} is {k}" for k, own in self._singles.items()
        ]
        self._notes += [f"{', '.join(sorted(self._left_out))}: left out, as asked"] * bool(self._left_out)
        sections = self._draft.sections
        flowing = {label: {"initial": a, "derivative": b} for label, (a, b) in self._variables.items()}
        parts = {"expressions": self._used(self._formulas), "continuous": flowing, "channels": self._channels}
        for key, entries in self._settled(parts).items():
            sections[key].update(entries)
        if not self._tree.is_single:
            resistivity = self._field("Ra", [segment.sec.Ra for segment in self._tree.segments], "ohm cm")
            sections["morphology"] = self._tree.morphology(self._settled(resistivity))
        sections["units"]["V"] = "mV"
        defaults = {"defaults": {"t_end": h.tstop}} if getattr(h, "tstop", 5) > 5 else {}  # 5 is NEURON's own
        return {"name": self._name, "description": "A cell read from NEURON", "time_unit": "ms"} | sections | defaults

    def _used(self, formulas: dict[str, Expr]) -> dict[str, Expr]:
        """Without the ions' constants that nothing reads."""
        read = set[str]()

        def note(formula: Expr) -> None:
            for label in formula.names - read:
                read.add(label)
                note(formulas.get(label, ZERO))

        _each_formula([self._variables, self._channels], note)
        return {label: formula for label, formula in formulas.items() if label in read}

    def _check_names(self) -> None:
        for label in {*self._leave_out} - self._left_out:
            raise InputError(f"leave_out names {label!r}, which the cell does not have")
        known = [*(mechanism.suffix for mechanism in self._mechanisms), *self._channels]
        for label in self._conductance.keys() - {*known} if isinstance(self._conductance, Mapping) else ():
            raise unknown("mechanism or channel", label, known)

    def _parameter(self, placeholder: str) -> Expr:
        if placeholder not in self._parameters:
            self._parameters[placeholder] = self._tree.field(placeholder[1:], *self._fields[placeholder[1:]])
        return self._parameters[placeholder]

    def _settled(self, entry: Any) -> Any:
        def settle(formula: Expr) -> str | float:
            placeholders = sorted(label for label in formula.names if label.startswith("#"))
            return unparse(simplified(substitute(formula, {label: self._parameter(label) for label in placeholders})))

        return _each_formula(entry, settle)


def _each_formula(entry: Any, change: Any) -> Any:
    if isinstance(entry, dict):
        return {key: _each_formula(item, change) for key, item in entry.items()}
    if isinstance(entry, list | tuple):
        return [_each_formula(item, change) for item in entry]
    return change(entry) if isinstance(entry, Expr) else entry
