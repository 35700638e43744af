"""An initialised cell as the sections of a model."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError, unknown
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, name, number, substitute, total
from ...model.schema import Document
from ..draft import Draft
from .apart import CAN_COPY, apart
from .carrier import Carrier, Density, Surroundings
from .channels import count_of
from .electrodes import CLAMPS, ELECTRODES, Electrode, OldPulse, is_in_use, old_pulses, segment_of
from .fields import Fields, each_formula
from .interpreter import SENT
from .ions import Ions
from .layers import CLOCK, Layers, Part
from .live import Variable, instant, kind_of_point, point_processes
from .mechanism import Equations, Mechanism
from .nmodl import Text
from .points import Points, read_points
from .populations import NoPopulation, Population, Setting, populations
from .sources import Link
from .tree import Tree


class Twin(NamedTuple):
    """A variable of the model, and the state in NEURON of which it is a multiple."""

    carrier: Density
    symbol: str
    source: Variable
    scale: Floats
    channel: str  # if the variable counts channels, then it is also multiplied by their number


class Cell:
    def __init__(self, section: Any, conductance: Any, leave_out: Sequence[str]) -> None:
        self._draft, self.section, self._conductance = Draft(), section, conductance
        self.fresh, self.notes = self._draft.fresh, self._draft.sections["notes"]
        for label in ("V", "area", "diameter", "distance", "I_axial", CLOCK):
            self.fresh(label)
        self.refusals: dict[str, list[str]] = {}  # what is refused, by the reason
        self.twins: dict[str, Twin] = {}
        self.currents: dict[str, tuple[Density, str]] = {}  # by the model's name for each
        self.layers: list[Layers] = []
        self.parts: list[Part] = []
        self.dormant: set[str] = set()  # the variables that are played into to no effect
        self.remembers_dt = False
        self._singles: dict[str, list[str]] = {}  # channels, by the words for their single-channel conductance
        self._variables: dict[str, tuple[Expr, Expr]] = {}  # these are still in terms of placeholders
        self._channels: dict[str, Document] = {}
        self._factors: dict[str, Expr] = {}
        self._loose: list[Expr] = []  # the currents that belong to no ion
        sections = list(section.wholetree())
        points = [point for point in point_processes(sections) if kind_of_point(point) not in leave_out]
        electrodes = [point for point in points if kind_of_point(point) in ELECTRODES]
        with self.refusing("the cell"):
            electrodes += old_pulses(sections)
        inserted = [own.name() for s in sections for own in s(0.5) if not own.is_ion()]
        texts = self._texts([kind for kind in inserted if kind not in (*leave_out, "extracellular")], False)
        point_texts = self._texts([kind for kind in map(kind_of_point, points) if kind not in ELECTRODES], True)
        self._surround(
            [point for point in points if kind_of_point(point) in point_texts], electrodes, texts | point_texts
        )
        self._translate(self._start(texts))
        self.points: list[Points] = []
        for kind, text in point_texts.items():
            with self.refusing(f"the point process {kind}"):
                self.points += read_points(
                    [p for p in points if kind_of_point(p) == kind], text, self._around, self.fresh
                )
        self.remembers_dt |= any(own.mechanism.remembers_dt for own in self.points)
        self.electrodes: list[Electrode] = []
        self._stimuli = total(map(self._stimulus, electrodes))

    def refuse(self, title: str, reason: str) -> None:
        self.refusals.setdefault(reason, []).append(title)

    @contextlib.contextmanager
    def refusing(self, title: str) -> Iterator[None]:
        """Note the refusal and go on, so that the user learns of all at once."""
        try:
            yield
        except InputError as error:
            self.refuse(title, str(error))

    def _texts(self, kinds: Sequence[str], are_points: bool) -> dict[str, Text]:
        """Of those that can be read, and that do more than record."""
        texts = {}
        for kind in dict.fromkeys(kinds):
            with self.refusing(f"the {'point process' if are_points else 'mechanism'} {kind}"):
                texts[kind] = Text(kind, are_points)
        return {kind: text for kind, text in texts.items() if text.acts}

    def _surround(self, points: list[Any], electrodes: list[Any], texts: dict[str, Text]) -> None:
        """In one compartment, a clamp at an end needs only a larger resistance."""
        is_branched = sum(own.nseg for own in self.section.wholetree()) > 1
        clamps = [e for e in electrodes if not isinstance(e, OldPulse) and kind_of_point(e) in CLAMPS]
        sensing = [*points, *(clamp for clamp in clamps if is_branched and is_in_use(clamp))]
        self.tree = tree = Tree(self.section, self._draft, [*map(segment_of, sensing)], [*map(segment_of, electrodes)])
        tree.site("soma", self.section(0.5))
        self.fields, everywhere = Fields(tree), np.ones(len(tree.segments), bool)
        self.voltage = Variable("v", [node._ref_v for node in tree.nodes], everywhere)
        self.membrane_voltage = Variable("v", [segment._ref_v for segment in tree.segments], everywhere)
        voltages = self.fields.at_start["V"] = self.voltage.read()
        usual = voltages[tree.masks["soma"]][0]
        start = self.fields.add("v_init", usual, "mV") + self.fields.numbers("V", voltages - usual)
        celsius = self.fields.read("celsius", Variable("celsius", [h._ref_celsius] * len(voltages), everywhere), "degC")
        self.ions = Ions((ion.name for text in texts.values() for ion in text.ions), tree, self.fields, celsius)
        self.fields.at_start |= {label: source.read() for label, source in self.ions.live.items()}
        self._around, self._formulas = Surroundings(tree, self.fields, self.ions, start, celsius), self.ions.formulas
        self._area = number(tree.areas[0]) if tree.is_single else name("area")

    def _start(self, texts: dict[str, Text]) -> dict[Density, Mechanism]:
        """In NEURON's order: the ions, the mechanisms that set concentrations, and the rest."""
        ions, mechanisms, started = self.ions, dict[Density, Mechanism](), set[Density]()
        for kind, text in texts.items():
            with self.refusing(f"the mechanism {kind}"):
                carrier = Density(kind, text, self._around)
                for label in text.ion_values:
                    ions.claim(label, kind, carrier.inside)
                mechanisms[carrier] = Mechanism(text, carrier)
        ions.start_concentrations()
        for sets_ions in (True, False):
            ions.start_potentials()
            if not sets_ions:
                ions.confirm()
            for carrier in (own for own in mechanisms if bool(own.text.ion_values) == sets_ions):
                with self.refusing(carrier.title):
                    for label, value in mechanisms[carrier].start().items():
                        ions.starts[label] = carrier.only_here(value, ions.starts[label])
                    started.add(carrier)
        return {carrier: mechanism for carrier, mechanism in mechanisms.items() if carrier in started}

    def _translate(self, mechanisms: dict[Density, Mechanism]) -> None:
        found, states = dict[Density, Equations](), dict[str, Variable]()
        for carrier, mechanism in mechanisms.items():
            with self.refusing(carrier.title):
                if not carrier.text.ion_values:
                    self._factors[carrier.kind] = self.fields.add(f"conductance_factor_{carrier.kind}", 1.0)
                equations = mechanism.equations(self._factors.get(carrier.kind, ONE))
                if equations.timed or any(label.startswith(SENT) for label in mechanism.kept):
                    raise InputError("only a point process can have timed events")
                for symbol, state in equations.states.items():
                    if (source := carrier.live(state)) is None:
                        raise InputError(f"its variable {state} is a state, which hoc cannot see; declare it RANGE")
                    states[symbol] = source
                found[carrier], self.remembers_dt = equations, self.remembers_dt or mechanism.remembers_dt
        self.states = list(states.values())
        self.fields.at_start |= _once_under_way(states | self.ions.live)
        for carrier, equations in found.items():
            with self.refusing(carrier.title):
                self.notes += equations.notes
                written = self._add_states(carrier, mechanisms[carrier], equations, states)
                for label in carrier.text.ion_values:
                    self._formulas[label] = carrier.only_here(written[label], self._formulas[label])
                for label in carrier.text.all_currents:
                    self.currents[own := f"{label}_{carrier.label}"] = carrier, label
                    self._add_current(carrier, label, self._named(own, carrier.only_here(written[label]), "mA/cm^2"))

    def _named(self, label: str, formula: Expr, unit: str) -> Expr:
        self._formulas[label], self._draft.sections["units"][label] = formula, unit
        return name(label)

    def _add_current(self, carrier: Carrier, label: str, density: Expr) -> None:
        if label in carrier.text.currents:
            self._loose.append(density if carrier.text.currents[label] > 0 else -density)
        else:
            self._formulas[label] += density

    def _add_states(
        self, carrier: Density, mechanism: Mechanism, equations: Equations, live: dict[str, Variable]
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

        if equations.states:
            try:
                if carrier.text.ion_values:
                    raise NoPopulation("it sets a concentration")
                found = populations(equations, Setting(label, carrier.probe, start, numbers))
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

    def _add_channel(self, carrier: Density, channel: Population, live: dict[str, Variable]) -> None:
        count, words = count_of(carrier, channel, self._conductance, self._factors[carrier.kind], self._area)
        self._channels[channel.label] = {"count": count} | channel.entry
        self._singles.setdefault(words, []).append(channel.label)
        for label, share in channel.shares.items():
            [symbol], scale = share.names & live.keys(), np.ones(len(carrier.inside))
            scale[carrier.inside] = carrier.probe([substitute(share, {symbol: ONE})])[:, 0]
            self.twins[label] = Twin(carrier, symbol, live[symbol], scale, channel.label * ("states" in channel.entry))

    def _stimulus(self, source: Any) -> Expr:
        """In nA."""
        is_pulse = isinstance(source, OldPulse) or kind_of_point(source) == "IClamp"
        label = self.fresh("stimulus" if is_pulse else "clamp")
        self.electrodes.append(electrode := Electrode(source, label, self.fields, len(self.tree.segments)))
        current = self._named(
            f"i_{label}", electrode.pulse() if is_pulse else electrode.clamp(self.tree.is_single), "nA"
        )
        return self.tree.site(label, segment_of(source)) * current

    def _add_points(self, links: Sequence[Link]) -> None:
        idle = Counter[str]()
        for points in self.points:
            self.layers.append(layers := Layers(points, links))
            idle[points.kind] += int((~layers.kept).sum())
            self.notes += points.equations.notes * bool(layers.kept.any())
            for part in layers.parts():
                for taken in sorted({*part.variables, *part.currents} & {*self._variables, *self._formulas} - {CLOCK}):
                    raise InputError(f"{points.kind} and another mechanism both need the name {taken}; rename one")
                self.parts.append(part)
                self._variables |= part.variables
                for own, (label, formula) in part.currents.items():
                    self._add_current(points, label, number(100) * self._named(own, formula, "nA") / self._area)
        if listed := ", ".join(f"{count} {kind}" for kind, count in (+idle).items()):
            self.notes.append(f"left out, as they pass no current and receive no event: {listed}")

    def document(self, links: Sequence[Link], inputs: Document) -> Document:
        known = [*(carrier.kind for carrier, _ in self.currents.values()), *self._channels]
        for label in self._conductance.keys() - {*known} if isinstance(self._conductance, Mapping) else ():
            raise unknown("mechanism or channel", label, known)
        self.notes += [f"the single-channel conductance of {', '.join(own)} is {k}" for k, own in self._singles.items()]
        self._add_points(links)
        sections, fields, tree = self._draft.sections, self.fields, self.tree
        outward = number(1e3) * total([*(name(f"i{ion}") for ion in self.ions.names), *self._loose])
        inward = number(1e5) * self._stimuli / self._area + (ZERO if tree.is_single else name("I_axial")) - outward
        capacity = fields.add("cm", [segment.cm for segment in tree.segments], "uF/cm^2")
        self._variables = {"V": (self._around.voltage, inward / capacity)} | self._variables
        parts = {
            "expressions": self._used(self._formulas),
            "continuous": {label: {"initial": a, "derivative": b} for label, (a, b) in self._variables.items()},
            "channels": self._channels,
            "inputs": inputs | {label: entry for part in self.parts for label, entry in part.inputs.items()},
            "synapses": {label: entry for part in self.parts for label, entry in part.synapses.items()},
        }
        for key, entries in fields.settled({key: entries for key, entries in parts.items() if entries}).items():
            sections.setdefault(key, {}).update(entries)
        if not tree.is_single:
            resistivity = fields.add("Ra", [segment.sec.Ra for segment in tree.segments], "ohm cm")
            sections["morphology"] = tree.morphology(fields.settled(resistivity))
        sections["units"]["V"] = "mV"
        defaults: Document = {"t_end": h.tstop} if getattr(h, "tstop", 5) > 5 else {}  # 5 is NEURON's own
        if ranked := [own.name[1:] for own in self._factors.values() if own.name[1:] in sections["parameters"]]:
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
