"""An initialised cell as the sections of a model."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError, unknown
from ...model.algebra import affine, factors
from ...model.calculus import derivative_along
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, apply, name, number, product, substitute, total
from ...model.schema import Document, as_number
from ..draft import Draft
from .apart import CAN_COPY, apart
from .carrier import Carrier
from .electrodes import CLAMPS, ELECTRODES, Electrode, OldPulse, is_in_use, old_pulses, segment_of
from .fields import Fields, each_formula
from .ions import Ions
from .live import Variable, instant, kind_of_point, point_processes, variable
from .mechanism import LANDING, Equations, Mechanism
from .nmodl import Text
from .populations import NoPopulation, Population, Setting, populations
from .tree import Tree

_DEFAULT_CONDUCTANCE = 20.0  # pS
_SLOPE_VOLTAGE = -50.0  # mV: where a current that is not ohmic shows its conductance
_V = name("V")


class Twin(NamedTuple):
    """A variable of the model, and the state in NEURON of which it is a multiple."""

    carrier: Carrier
    symbol: str
    source: Variable
    scale: Floats
    channel: str  # if the variable counts channels, then it is also multiplied by their number


class Cell:
    def __init__(self, section: Any, conductance: Any, leave_out: Sequence[str]) -> None:
        self._draft = draft = Draft()
        for label in ("V", "area", "diameter", "distance", "I_axial"):
            draft.fresh(label)
        self.section, self._conductance = section, conductance
        self.notes: list[str] = draft.sections["notes"]
        self.refusals: dict[str, list[str]] = {}  # what is refused, by the reason
        self.refused: list[Any] = []  # of those that only pass currents: the names, or the point processes
        self._texts: dict[str, Text | None] = {}
        sections = list(section.wholetree())
        points = [point for point in point_processes(sections) if kind_of_point(point) not in leave_out]
        self._electrodes = [point for point in points if kind_of_point(point) in ELECTRODES]
        with self._refusing("the cell"):
            self._electrodes += old_pulses(sections)
        points = [point for point in points if kind_of_point(point) not in ELECTRODES and self._acts(point)]
        self.tree = tree = self._tree(points)
        tree.site("soma", section(0.5))
        self.fields = Fields(tree)
        kinds = dict.fromkeys(own.name() for s in tree.sections for own in s(0.5) if not own.is_ion())
        sources = [*(kind for kind in kinds if kind not in (*leave_out, "extracellular") and self._acts(kind)), *points]
        self.carriers = [self._carrier(source) for source in sources]
        self.electrodes: list[Electrode] = []
        self.twins: dict[str, Twin] = {}
        self.currents: dict[str, tuple[Carrier, str]] = {}  # by the model's name for each
        self.idle: list[Carrier] = []
        self.remembers_dt = False
        self._singles: dict[str, list[str]] = {}  # channels, by the words for their single-channel conductance
        self._formulas: dict[str, Expr] = {}  # these three are still in terms of placeholders
        self._variables: dict[str, tuple[Expr, Expr]] = {}
        self._channels: dict[str, Document] = {}
        self._factors: list[str] = []
        self._area = number(tree.areas[0]) if tree.is_single else name("area")
        self._translate()

    def _tree(self, points: list[Any]) -> Tree:
        """In one compartment, a clamp at an end needs only a larger resistance."""
        is_branched = sum(own.nseg for own in self.section.wholetree()) > 1
        clamps = [e for e in self._electrodes if not isinstance(e, OldPulse) and kind_of_point(e) in CLAMPS]
        sensing = [*points, *(clamp for clamp in clamps if is_branched and is_in_use(clamp))]
        return Tree(self.section, self._draft, [*map(segment_of, sensing)], [*map(segment_of, self._electrodes)])

    @contextlib.contextmanager
    def _refusing(self, title: str, source: Any = None) -> Iterator[None]:
        """Note the refusal and go on, so that the user learns of all at once."""
        try:
            yield
        except InputError as error:
            self.refusals.setdefault(str(error), []).append(title)
            self.refused += [source] * (source is not None)

    def _acts(self, source: Any) -> bool:
        """Whether it can be read, and does more than record."""
        is_point = not isinstance(source, str)
        kind = kind_of_point(source) if is_point else source
        if kind not in self._texts:
            self._texts[kind] = None
            with self._refusing(f"the {'point process' if is_point else 'mechanism'} {kind}", source):
                self._texts[kind] = Text(kind, is_point)
        text = self._texts[kind]
        return text is not None and bool(text.all_currents or text.ion_values)

    def _carrier(self, source: Any) -> Carrier:
        is_point = not isinstance(source, str)
        text = self._texts[kind_of_point(source) if is_point else source]
        label = self._draft.fresh(re.sub(r"\W+", "_", source.hname()).strip("_")) if is_point else source
        assert text is not None
        return Carrier(source, text, label, self.tree, self.fields)

    def _trying(self, carrier: Carrier) -> Any:
        return self._refusing(carrier.title, None if carrier.text.ion_values else carrier.point or carrier.kind)

    def _everywhere(self, label: str, owners: Sequence[Any]) -> Variable:
        found = variable(label, owners, np.ones(len(owners), bool))
        assert found is not None
        return found

    def _start(self) -> dict[Carrier, Mechanism]:
        """In NEURON's order: the ions, the mechanisms that set concentrations, and the rest."""
        tree, fields, mechanisms = self.tree, self.fields, dict[Carrier, Mechanism]()
        self.voltage = self._everywhere("v", tree.nodes)
        voltages = fields.at_start["V"] = self.voltage.read()
        usual = voltages[tree.masks["soma"]][0]
        offsets = fields.numbers("V", voltages - usual) if np.ptp(voltages) else ZERO
        celsius = fields.read("celsius", self._everywhere("celsius", [h] * len(voltages)), "degC")
        self._starts = {"V": fields.add("v_init", usual, "mV") + offsets, "celsius": celsius}
        self.ions = ions = Ions((ion.name for own in self.carriers for ion in own.text.ions), tree, fields, celsius)
        fields.at_start |= {label: source.read() for label, source in ions.live.items()}
        for carrier in self.carriers:
            carrier.starts, carrier.ions = self._starts, ions
            with self._trying(carrier):
                for label in carrier.text.ion_values:
                    ions.claim(label, carrier.kind, carrier.inside)
                mechanisms[carrier] = Mechanism(carrier.text, carrier)
        ions.start_concentrations()
        for sets_ions in (True, False):
            ions.start_potentials()
            if not sets_ions:
                ions.confirm()
            for carrier in [own for own in mechanisms if bool(own.text.ion_values) == sets_ions]:
                mechanism = mechanisms.pop(carrier)
                with self._trying(carrier):
                    for label, value in mechanism.start().items():
                        ions.starts[label] = carrier.only_here(value, ions.starts[label])
                    mechanisms[carrier] = mechanism
        return {carrier: mechanisms[carrier] for carrier in self.carriers if carrier in mechanisms}

    def _translate(self) -> None:
        mechanisms, found = self._start(), dict[Carrier, Equations]()
        states: dict[str, Variable] = {}
        for carrier, mechanism in mechanisms.items():
            with self._trying(carrier):
                equations = mechanism.equations(self._factor(carrier))
                for symbol, state in equations.states.items():
                    if (source := carrier.live(state)) is None:
                        raise InputError(f"its variable {state} is a state, which hoc cannot see; declare it RANGE")
                    states[symbol] = source
                found[carrier], self.remembers_dt = equations, self.remembers_dt or mechanism.remembers_dt
        self.fields.at_start |= _once_under_way(states | self.ions.live)
        self._formulas = self.ions.formulas
        currents = [name(f"i{ion}") for ion in self.ions.names]
        for carrier, equations in found.items():
            with self._trying(carrier):
                currents += self._add(carrier, mechanisms[carrier], equations, states)
        axial = ZERO if self.tree.is_single else name("I_axial")
        capacity = self.fields.add("cm", [segment.cm for segment in self.tree.segments], "uF/cm^2")
        inward = self._stimuli() + axial - number(1e3) * total(currents)
        self._variables = {"V": (self._starts["V"], inward / capacity)} | self._variables

    def _factor(self, carrier: Carrier) -> Expr:
        if carrier.point is not None or carrier.text.ion_values:
            return ONE
        self._factors.append(f"conductance_factor_{carrier.kind}")
        return self.fields.add(self._factors[-1], 1.0)

    def _is_idle(self, carrier: Carrier, equations: Equations) -> bool:
        """Whether a point process passes no current, and stays so until an event reaches it."""
        start = {symbol: number(self.fields.at_start[symbol][carrier.inside][0]) for symbol in equations.states}
        formulas = [*equations.written.values(), *equations.slopes.values()]
        return all(self.fields.with_values(carrier.inside, substitute(own, start)) is ZERO for own in formulas)

    def _add(
        self, carrier: Carrier, mechanism: Mechanism, equations: Equations, live: dict[str, Variable]
    ) -> list[Expr]:
        """Returns its currents that belong to no ion."""
        if carrier.point is not None and self._is_idle(carrier, equations):
            self.idle.append(carrier)
            return []
        self.notes += [f"{state} settles on its floor in about {LANDING:g} ms" for state in equations.floored]
        written, text = self._add_states(carrier, mechanism, equations, live), carrier.text
        for label in text.ion_values:
            self._formulas[label] = carrier.only_here(written[label], self._formulas[label])
        loose = []
        for label in text.all_currents:
            own = f"{label}_{carrier.label}"
            self._formulas[own], self.currents[own] = carrier.only_here(written[label]), (carrier, label)
            self._draft.sections["units"][own] = "mA/cm^2" if carrier.point is None else "nA"
            density = name(own) if carrier.point is None else number(100) * name(own) / self._area
            if label in text.currents:
                loose.append(density if text.currents[label] > 0 else -density)
            else:
                self._formulas[label] += density
        return loose

    def _add_states(
        self, carrier: Carrier, mechanism: Mechanism, equations: Equations, live: dict[str, Variable]
    ) -> dict[str, Expr]:
        """As channels if they can be. Returns what the mechanism writes, in terms of the model's variables."""
        fields, inside, label = self.fields, carrier.inside, carrier.label

        def start(symbol: str) -> Expr:
            formula = mechanism.initial(equations.states[symbol])
            return fields.confirmed(symbol, formula, fields.at_start[symbol], carrier.kind)

        def numbers(what: str, values: Floats) -> Expr:
            spread = np.full(len(inside), np.nan)
            spread[inside] = values
            return fields.numbers(f"{what}_{label}", spread, carrier.kind)

        if equations.states and carrier.point is None:
            try:
                if carrier.text.ion_values:
                    raise NoPopulation("it sets a concentration")
                found = populations(equations, Setting(label, functools.partial(fields.probe, inside), start, numbers))
            except NoPopulation as reason:
                self.notes.append(f"the states of {label} stay deterministic, as {reason}")
            else:
                self.notes += found.notes
                for channel in found.channels:
                    self._add_channel(carrier, channel, live)
                return found.written
        for symbol, slope in equations.slopes.items():
            self._variables[symbol] = carrier.only_here(start(symbol)), carrier.only_here(slope)
            self.twins[symbol] = Twin(carrier, symbol, live[symbol], np.ones(len(inside)), "")
        return equations.written

    def _add_channel(self, carrier: Carrier, channel: Population, live: dict[str, Variable]) -> None:
        self._channels[channel.label] = {"count": self._count(carrier, channel)} | channel.entry
        for label, share in channel.shares.items():
            [symbol], scale = share.names & live.keys(), np.ones(len(carrier.inside))
            scale[carrier.inside] = self.fields.probe(carrier.inside, [substitute(share, {symbol: ONE})])[:, 0]
            self.twins[label] = Twin(carrier, symbol, live[symbol], scale, channel.label * ("states" in channel.entry))

    def _density(self, current: Expr, inside: Any) -> tuple[Expr, bool]:
        """The conductance behind a current, and whether that is ohmic."""
        above, below = factors(current)
        fixed = [[f for f in side if self.fields.is_fixed(f)] for side in (above, below)]
        density, rest = product(fixed[0]) / product(fixed[1]), [f for f in above if f not in fixed[0]]
        if any((line := affine(factor, [_V])) and line.slopes.get(_V) is ONE for factor in rest):
            return apply("abs", density), True
        slope = derivative_along(product(rest) / product(f for f in below if f not in fixed[1]), {"V": ONE})
        at_voltage = self.fields.probe(inside, [substitute(slope, {"V": number(_SLOPE_VOLTAGE)})])[0, 0]
        return apply("abs", density) * number(abs(at_voltage)), False

    def _count(self, carrier: Carrier, channel: Population) -> Expr:
        given, fields = self._conductance, self.fields
        given = given.get(channel.label, given.get(carrier.kind)) if isinstance(given, Mapping) else given
        single = _DEFAULT_CONDUCTANCE if given is None else as_number(given)
        densities, are_ohmic = zip(*(self._density(own, carrier.inside) for own in channel.full_currents), strict=True)
        words = f"{single:g} pS" + ", the default" * (given is None)
        words += f", as a slope at {_SLOPE_VOLTAGE:g} mV" * (not all(are_ohmic))
        self._singles.setdefault(words, []).append(channel.label)
        whole = number(1e4) * total(densities) * self._area  # in pS
        if self.tree.is_single:
            return fields.add(f"N_{channel.label}", max(1, round(fields.probe(carrier.inside, [whole])[0, 0] / single)))
        return carrier.only_here(whole / fields.add(f"gamma_{channel.label}", single, "pS"))

    def _stimuli(self) -> Expr:
        """In uA/cm^2."""
        currents = []
        for source in self._electrodes:
            is_pulse = isinstance(source, OldPulse) or kind_of_point(source) == "IClamp"
            label = self._draft.fresh("stimulus" if is_pulse else "clamp")
            self.electrodes.append(electrode := Electrode(source, label, self.fields, len(self.tree.segments)))
            self._formulas[f"i_{label}"] = electrode.pulse() if is_pulse else electrode.clamp(self.tree.is_single)
            self._draft.sections["units"][f"i_{label}"] = "nA"
            currents.append(self.tree.site(label, segment_of(source)) * name(f"i_{label}"))
        return number(1e5) * total(currents) / self._area

    def document(self) -> Document:
        known = [*(carrier.kind for carrier in self.carriers), *self._channels]
        for label in self._conductance.keys() - {*known} if isinstance(self._conductance, Mapping) else ():
            raise unknown("mechanism or channel", label, known)
        self.notes += [f"the single-channel conductance of {', '.join(own)} is {k}" for k, own in self._singles.items()]
        sections, fields, tree = self._draft.sections, self.fields, self.tree
        flowing = {label: {"initial": a, "derivative": b} for label, (a, b) in self._variables.items()}
        parts = {"expressions": self._used(self._formulas), "continuous": flowing, "channels": self._channels}
        for key, entries in fields.settled(parts).items():
            sections[key].update(entries)
        if not tree.is_single:
            resistivity = fields.add("Ra", [segment.sec.Ra for segment in tree.segments], "ohm cm")
            sections["morphology"] = tree.morphology(fields.settled(resistivity))
        sections["units"]["V"] = "mV"
        defaults: Document = {"t_end": h.tstop} if getattr(h, "tstop", 5) > 5 else {}  # 5 is NEURON's own
        if ranked := [label for label in self._factors if label in sections["parameters"]]:
            defaults |= {"parameters": ranked, "rank": True}
        heading = {"name": self.section.name(), "description": "A cell read from NEURON", "time_unit": "ms"}
        return heading | sections | {"defaults": defaults}

    def _used(self, formulas: dict[str, Expr]) -> dict[str, Expr]:
        """Without the ions' constants that nothing reads."""
        read = set[str]()

        def note(formula: Expr) -> None:
            for label in formula.names - read:
                read.add(label)
                note(formulas.get(label, ZERO))

        each_formula([self._variables, self._channels], note)
        return {label: formula for label, formula in formulas.items() if label in read}


def _once_under_way(variables: dict[str, Variable]) -> dict[str, Floats]:
    """Their values at time 0, after any leap that the first step makes, as to meet a CONSERVE or a floor."""
    before = {label: source.read() for label, source in variables.items()}

    def after_leaps() -> dict[str, Floats]:
        instant(2)
        second = {label: source.read() for label, source in variables.items()}
        instant()
        drifts = {label: source.read() - second[label] for label, source in variables.items()}
        return {
            label: np.where(
                abs(second[label] - x) > 10 * abs(drifts[label]) + 1e-8 * abs(x), second[label] - 2 * drifts[label], x
            )
            for label, x in before.items()
        }

    return apart(after_leaps, "in the first step of the cell") if CAN_COPY else before
