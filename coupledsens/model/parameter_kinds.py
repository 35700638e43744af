"""Which parameters are potentials or temperatures, and which belong to the protocol, read from units and equations."""

from __future__ import annotations

import functools
import unicodedata

from .algebra import factors
from .cable import AXIAL
from .calculus import derivative_along
from .description import Model, section, system_of
from .evaluate import tabulate
from .expression import ONE, Expr, name, walk
from .operations import COMPARISONS
from .system import System

USUAL_SPREAD = 0.1  # of a parameter's value

# Their zeros are conventions, so a share of their values means nothing: 2 mV, and 1 degree.
_POTENTIALS = {"mv": 2.0, "millivolt": 2.0, "millivolts": 2.0, "v": 2e-3, "volt": 2e-3, "volts": 2e-3}
_TEMPERATURES = dict.fromkeys(("degc", "°c", "celsius", "k", "degk", "kelvin"), 1.0)
_TEMPERATURE_NAMES = ("celsius", "temperature")


class ParameterKinds:
    def __init__(self, model: Model) -> None:
        system = system_of(model)
        self._model, self._systems = model, list[System](system.cable.kinds if system.cable else [system])
        named = (section(model, "spikes").get("variable"), system.cable and system.cable.voltage, "V", "v")
        self._voltage = next((label for label in named if label in system.derivatives), "")

    def _unit(self, label: str) -> str:
        return unicodedata.normalize("NFKC", section(self._model, "units").get(label, "")).strip().lower()

    def fixed_spread(self, label: str) -> float:
        """The usual doubt in a potential or a temperature, in its own unit; 0 for any other parameter."""
        unit = self._unit(label)
        if unit in _TEMPERATURES or (not unit and label.lower() in _TEMPERATURE_NAMES):
            return 1.0
        if unit in _POTENTIALS:  # the width of a gate's curve is in mV too, but its zero is no convention
            return 0.0 if label in self._widths - self._beside_voltage else _POTENTIALS[unit]
        return self._voltage_spread if not unit and label in self._beside_voltage else 0.0

    def spread(self, label: str) -> float:
        """How far it is in doubt, unless the user says."""
        return self.fixed_spread(label) or USUAL_SPREAD * abs(self._model.parameters[label])

    @functools.cached_property
    def _voltage_spread(self) -> float:
        """A voltage with no unit is in mV if it starts as a membrane's would."""
        system = self._systems[0]
        if not self._voltage or self._unit(self._voltage):
            return _POTENTIALS.get(self._unit(self._voltage), 0.0)
        start = system.initial.get(self._voltage, ONE)
        known = start.names <= self._model.parameters.keys()
        return _POTENTIALS["mv"] * bool(known and -130 <= tabulate([start], self._model.parameters)[0] <= -20)

    @functools.cached_property
    def _nodes(self) -> list[Expr]:
        triggers = [event.trigger for system in self._systems for event in system.events]
        return list(walk([*(rate for system in self._systems for rate in system.rates()), *triggers]))

    @functools.cached_property
    def _widths(self) -> set[str]:
        return {factor.name for node in self._nodes if node.op == "div" for factor in factors(node.args[1])[0]}

    @functools.cached_property
    def _beside_voltage(self) -> set[str]:
        """The names that are added to the voltage, compared with it, or assigned to it."""
        if not self._voltage:
            return set()
        voltage, found = name(self._voltage), set[str]()
        for node in self._nodes:
            if node.op in ("add", "sub", *COMPARISONS) and self._voltage in node.names:
                terms = set(walk(node.args, lambda term: term.op not in ("add", "sub", "neg")))
                found |= {term.name for term in terms} if voltage in terms else set()
        for system in self._systems:
            values = [system.initial.get(self._voltage), *(e.assignments.get(self._voltage) for e in system.events)]
            found |= {value.name for value in values if value is not None}
        return found

    @functools.cached_property
    def protocol(self) -> set[str]:
        """Those that only shape a stimulus or set the start."""
        outside, inside = set[str](), set[str]()
        for system in self._systems:
            own, other = self._stimuli_and_rest(system)
            starts = [*system.initial.values(), *(n for c in system.channels for n in (c.initial or {}).values())]
            starts += [share for channel in system.channels for share in channel.shares]
            inside |= own.union(*(start.names for start in starts))
            outside |= other.union(*(channel.nominal_count.names for channel in system.channels))
        inputs = system_of(self._model).inputs
        inside = inside.union(*(f.names for own in (*inputs.signals, *inputs.spikes) for f in own.formulas()))
        outside = outside.union(*(formula.names for own in inputs.synapses for formula in own.formulas()))
        return (inside - outside) & self._model.parameters.keys()

    def _stimuli_and_rest(self, system: System) -> tuple[set[str], set[str]]:
        """The names inside stimuli, and those that the equations read elsewhere."""
        state = {*system.variables, AXIAL}

        @functools.cache
        def is_switched(node: Expr) -> bool:
            """Whether the clock turns it on and off."""
            if "t" not in node.names:
                return False
            if node.op in COMPARISONS:
                return not node.names & state
            if node.op in ("add", "sub"):
                return all(map(is_switched, node.args))
            parts = node.args[:1] if node.op in ("where", "div") else node.args
            return node.op in ("where", "mul", "div", "neg", "and", "or", "not") and any(map(is_switched, parts))

        slope, stimuli = system.derivatives.get(self._voltage, ONE), set[str]()
        formulas = [rate for rate in system.rates() if rate is not slope]
        for event in system.events:
            if event.trigger.names & state:
                formulas += [event.trigger, *event.assignments.values()]
            else:
                stimuli = stimuli.union(event.trigger.names, *(value.names for value in event.assignments.values()))
        rest = {node.name for node in walk(formulas, lambda node: is_switched(node) and not node.names & state)}
        # A current is added to the voltage's derivative whatever the state, and an electrode may read the voltage.
        read = {
            node.name
            for node in walk([slope], lambda node: is_switched(node) and node.names & state <= {self._voltage})
        }
        for label in read & self._model.parameters.keys():
            is_current = not derivative_along(slope, {label: ONE}).names & state and not self.fixed_spread(label)
            rest |= set() if is_current else {label}
        return stimuli.union(slope.names, *(formula.names for formula in formulas)), rest
