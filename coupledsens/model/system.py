"""A model reduced to what simulation needs: variables, a flow, reactions and events."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..errors import InputError, at, unknown
from .channels import Channel, build_channel
from .expression import ZERO, Expr, apply, name, number, product, substitute
from .inputs import SLOPE, Inputs, build_inputs, is_averaged, signal_variables
from .parser import parse, plain, quoted
from .schema import Document
from .scope import Scope, in_dependency_order
from .synapses import build_synapses, synapse_equations

_TERM = re.compile(r"\s*(?:([0-9]+)\s*\*?\s*)?([^\W\d]\w*|`[^`]+`)\s*(\+(?=\s*\S)|$)")
_HIGHEST_ORDER = 100


class Reaction(NamedTuple):
    name: str
    change: dict[str, int]
    propensity: Expr


class Event(NamedTuple):
    name: str
    trigger: Expr
    assignments: dict[str, Expr]
    at_start: bool
    persistent: bool
    values_from_trigger: bool


@dataclass(frozen=True, eq=False)
class System:
    """Every expression here refers only to parameters, variables and `t`."""

    parameters: tuple[str, ...]
    derivatives: dict[str, Expr]  # by continuous variable
    species: tuple[str, ...]
    initial: dict[str, Expr]  # in dependency order; channels set their own variables
    reactions: tuple[Reaction, ...]
    channels: tuple[Channel, ...]
    events: tuple[Event, ...]
    scope: Scope = field(repr=False)
    complete: Callable[[Mapping[str, float]], dict[str, float]] = dict  # adds what a morphology makes of parameters
    cable: Any = None  # a `Cable`, if these are only the equations at its sites
    tree: Any = None  # the `Cable` in any case
    places: Mapping[int, str] = field(default_factory=dict)  # the suffix of the names in each compartment held
    ramps: frozenset[str] = frozenset()  # linear waveforms, which only an exact method integrates
    inputs: Inputs = field(default_factory=Inputs)  # of the whole cell; a kind of compartment has none

    @property
    def variables(self) -> tuple[str, ...]:
        """The layout of a state vector: continuous variables, then counts."""
        return (*self.derivatives, *self.species)

    def resolve(self, text: str | float) -> Expr:
        return self.scope.resolve(parse(text))

    @property
    def is_noisy(self) -> bool:
        return bool(self.reactions or self.inputs.fresh) or bool(self.cable and self.cable.is_noisy)

    def rates(self) -> list[Expr]:
        return [*self.derivatives.values(), *(reaction.propensity for reaction in self.reactions)]

    def formulas(self) -> list[Expr]:
        """All that the dynamics and the start depend on, and all named expressions."""
        of_events = [formula for event in self.events for formula in (event.trigger, *event.assignments.values())]
        of_channels = [formula for c in self.channels for formula in (c.count, *c.shares, *(c.initial or {}).values())]
        named = [formula for label, formula in self.scope.formulas().items() if formula.name != label]
        return [*self.rates(), *self.initial.values(), *of_events, *of_channels, *named]

    def renamed(self, suffix: str, local: Sequence[str], others: Mapping[str, Expr]) -> System:
        """With the suffix on its variables and on the `local` names, and with the `others` replaced."""
        names = {label: name(label + suffix) for label in (*self.variables, *local)} | dict(others)
        change = functools.partial(substitute, replacements=names)
        return replace(
            self,
            derivatives={label + suffix: change(slope) for label, slope in self.derivatives.items()},
            species=tuple(label + suffix for label in self.species),
            initial={label + suffix: change(value) for label, value in self.initial.items()},
            reactions=tuple(
                Reaction(r.name + suffix, {label + suffix: n for label, n in r.change.items()}, change(r.propensity))
                for r in self.reactions
            ),
            channels=tuple(channel.mapped(change, suffix) for channel in self.channels),
            events=tuple(
                event._replace(
                    name=event.name + suffix,
                    trigger=change(event.trigger),
                    assignments={label + suffix: change(value) for label, value in event.assignments.items()},
                )
                for event in self.events
            ),
            scope=self.scope.mapped(change),
        )


def merged(systems: Sequence[System], scope: Scope) -> System:
    """Systems with different names, side by side. As in each, the channels' transitions come last."""
    channels = tuple(channel for system in systems for channel in system.channels)
    transitions = [reaction for channel in channels if channel.stochastic for reaction in _transitions(channel)]
    return replace(
        systems[0],
        derivatives={label: slope for system in systems for label, slope in system.derivatives.items()},
        species=tuple(label for system in systems for label in system.species),
        initial={label: value for system in systems for label, value in system.initial.items()},
        reactions=(*(reaction for system in systems for reaction in own_reactions(system)), *transitions),
        channels=channels,
        events=tuple(event for system in systems for event in system.events),
        scope=scope,
    )


def own_reactions(system: System) -> tuple[Reaction, ...]:
    """Those that are not transitions of channels."""
    return system.reactions[: len(system.reactions) - sum(len(c.transitions) for c in system.channels if c.stochastic)]


class Place(NamedTuple):
    """A kind of compartment in a cell with a morphology."""

    names: Mapping[str, Expr]  # each stands for a number, or for itself
    absent: frozenset[str] = frozenset()  # channels
    noisy: bool = True
    is_anywhere: bool = False  # it stands for all kinds


def build_system(document: Document, mean_field: bool = False, place: Place | None = None) -> System:
    entries = document.get("inputs", {})
    averaged = [k for k, own in (entries | document.get("synapses", {})).items() if is_averaged(own, mean_field)]
    document, origins = _with_inputs(document, averaged)
    mean_field = mean_field or bool(place and not place.noisy)
    scope, channels = _declare(document, origins, mean_field, place)

    def formula(source: str | float, key: str) -> Expr:
        with at(key):
            return scope.resolve(parse(source))

    derivatives, initial = {}, {}
    for label, entry in document.get("continuous", {}).items():
        derivatives[label] = formula(entry["derivative"], origins.get(label, f"continuous.{label}.derivative"))
        initial[label] = formula(entry["initial"], origins.get(label, f"continuous.{label}.initial"))
    species = list(document.get("species", {}))
    initial |= {label: formula(document["species"][label], f"species.{label}") for label in species}
    reactions = []
    for position, entry in enumerate(document.get("reactions", []), start=1):
        with at(f"reactions[{position}]"):
            reactions.append(_reaction(entry, species, scope, mean_field))
    events = []
    for position, entry in enumerate(document.get("events", []), start=1):
        with at(f"events[{position}]"):
            event = _event(entry, list(initial), scope)
        events += [event] * (place is None or not _is_never(event.trigger.args[0]))
    inputs = Inputs()
    if place is None or place.is_anywhere:
        parameters, resolve = document.get("parameters", {}), lambda source: scope.resolve(parse(source))
        fixed, free = {*parameters, *(place.names if place else ())}, derivatives.keys() - entries.keys()
        synapses = build_synapses(document, resolve, fixed, free, averaged)
        inputs = replace(build_inputs(entries, resolve, parameters, averaged), synapses=synapses)
    if mean_field:
        derivatives |= dict.fromkeys(species, ZERO)
        for reaction in reactions:
            for label, change in reaction.change.items():
                derivatives[label] += number(change) * reaction.propensity
        species, reactions = [], []
    for channel in channels:
        if channel.stochastic:
            species += channel.states
            reactions += _transitions(channel)
        else:
            derivatives |= channel.derivatives()
    if not derivatives and not species:
        raise InputError("the model has no species, continuous variables or channels")
    return System(
        parameters=tuple(document.get("parameters", {})),
        derivatives=derivatives,
        species=tuple(species),
        initial={label: initial[label] for label in in_dependency_order(initial, "initial values")},
        reactions=tuple(reactions),
        channels=tuple(channels),
        events=tuple(events),
        scope=scope,
        ramps=frozenset(label for label in entries if label + SLOPE in origins),
        inputs=inputs,
    )


def _with_inputs(document: Document, averaged: Sequence[str]) -> tuple[Document, dict[str, str]]:
    """With their variables and expressions, and the key from which each of those comes."""
    inputs, synapses = document.get("inputs", {}), document.get("synapses", {})
    for label in sorted(inputs.keys() & synapses.keys()):
        raise InputError(f"synapses.{label}: the name {label!r} is already taken by inputs.{label}")
    for label, entry in synapses.items() if "morphology" not in document else ():
        for key in entry.keys() & {"site", "region", "sites"}:
            raise InputError(f"synapses.{label}.{key}: the model has no morphology, and so no regions or sites")
    signals, (variables, named) = signal_variables(inputs, averaged), synapse_equations(document, averaged)
    origins = {
        label: f"{section}.{max((own for own in document[section] if label.startswith(own)), key=len)}"
        for section, labels in (("inputs", signals), ("synapses", variables | named))
        for label in labels
    }
    for section in ("continuous", "expressions"):
        for label in sorted(origins.keys() & document.get(section, {}).keys()):
            raise InputError(f"{origins[label]}: the name {label!r} is already taken by {section}.{label}")
    added = {"continuous": signals | variables, "expressions": named}
    return document | {key: document.get(key, {}) | own for key, own in added.items()}, origins


def _is_never(condition: Expr) -> bool:
    """As `soma and V > 0` is in a dendrite."""
    parts = map(_is_never, condition.args)
    return any(parts) if condition.op == "and" else all(parts) if condition.op == "or" else condition is ZERO


def _declare(
    document: Document, origins: Mapping[str, str], mean_field: bool, place: Place | None
) -> tuple[Scope, list[Channel]]:
    scope, channels, local = Scope(), [], place.names if place else {}
    for label in local:
        scope.declare(label, "the morphology")
    for section in ("parameters", "expressions", "species", "continuous"):
        for label in document.get(section, {}):
            scope.declare(label, origins.get(label, f"{section}.{label}"))
    definitions = {label: parse(source) for label, source in document.get("expressions", {}).items()}
    definitions |= {label: value for label, value in local.items() if not value.name}
    for label, entry in document.get("channels", {}).items():
        with at(f"channels.{label}"):
            channel = build_channel(label, entry, noisy=not mean_field, rounded=place is not None)
        derived = channel.definitions()
        for variable in (*channel.variables, *derived):
            scope.declare(variable, f"channels.{label}")
        if place and label in place.absent:
            definitions |= dict.fromkeys((*channel.variables, *derived), ZERO)
        else:
            definitions |= derived
            channels.append(channel)
    scope.define(definitions)
    return scope, [_resolved(channel, scope, {*document.get("parameters", {}), *local}) for channel in channels]


def _resolved(channel: Channel, scope: Scope, parameters: set[str]) -> Channel:
    with at(f"channels.{channel.name}"):
        channel = channel.mapped(functools.cache(scope.resolve))
        if not channel.count.names <= parameters:
            raise InputError(f"count may depend only on parameters, not on {min(channel.count.names - parameters)!r}")
        return channel


def _transitions(channel: Channel) -> list[Reaction]:
    reactions = []
    for step in channel.transitions:
        source, target = channel.states[step.source], channel.states[step.target]
        reactions.append(Reaction(f"{source} -> {target}", {source: -1, target: 1}, step.rate * name(source)))
    return reactions


def _side(text: str, species: list[str]) -> Counter[str]:
    terms: Counter[str] = Counter()
    rest = "" if text.strip() in ("0", "∅") else text.strip()
    while rest:
        term = _TERM.match(rest)
        if term is None:
            raise InputError(f"cannot read {text.strip()!r}; write terms like '2 X + Y'")
        label = term[2].strip("`")
        if label not in species:
            raise unknown("species", label, species)
        terms[label] += int(term[1] or 1)
        rest = rest[term.end() :]
    return terms


def _reaction(entry: Document, species: list[str], scope: Scope, mean_field: bool) -> Reaction:
    equation = plain(entry["equation"]).strip()
    with at("equation"):
        if equation.count("->") != 1 or "<->" in equation:
            raise InputError(f"{equation!r} needs exactly one '->'; write each direction as its own reaction")
        reactants, products = (_side(side, species) for side in equation.split("->"))
    if ("propensity" in entry) == ("rate_constant" in entry):
        raise InputError("give either propensity or rate_constant")
    key = "propensity" if "propensity" in entry else "rate_constant"
    with at(key):
        propensity = scope.resolve(parse(entry[key]))
    if key == "rate_constant":
        if reactants.total() > _HIGHEST_ORDER:
            raise InputError(f"mass action takes at most {_HIGHEST_ORDER} reactant molecules; give a propensity")
        # X (X - 1) becomes X^2 in the limit of large counts.
        taken = [(label, 0 if mean_field else n) for label, order in reactants.items() for n in range(order)]
        propensity = product([propensity, *(name(label) - number(n) for label, n in taken)])
    products.subtract(reactants)
    return Reaction(entry.get("name", equation), {label: n for label, n in products.items() if n}, propensity)


def macroscopic(entry: Document, species: list[str]) -> Document:
    """A reaction's entry, with the rate law that it has in a mean field."""
    reactants = _side(plain(entry["equation"]).split("->")[0], species)
    if "propensity" in entry or max(reactants.values(), default=0) < 2:
        return entry
    law = " * ".join([f"({entry['rate_constant']})", *map(quoted, reactants.elements())])
    return {key: own for key, own in entry.items() if key != "rate_constant"} | {"propensity": law}


def _event(entry: Document, variables: list[str], scope: Scope) -> Event:
    with at("when"):
        trigger = apply("ne", scope.resolve(parse(entry["when"])), ZERO)
    assignments = {}
    for label, source in entry["set"].items():
        with at(f"set.{label}"):
            if label not in variables:
                raise unknown("species or continuous variable", label, variables)
            assignments[label] = scope.resolve(parse(source))
    flags = (entry.get(flag, True) for flag in ("at_start", "persistent", "values_from_trigger"))
    return Event(entry.get("name", str(entry["when"])), trigger, assignments, *flags)
