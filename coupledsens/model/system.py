"""A model reduced to what simulation needs: variables, a flow, reactions and events."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..errors import InputError, at, unknown
from .channels import Channel, build_channel
from .expression import ZERO, Expr, apply, name, number, product
from .parser import parse, plain
from .schema import Document
from .scope import Scope, in_dependency_order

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

    @property
    def variables(self) -> tuple[str, ...]:
        """The layout of a state vector: continuous variables, then counts."""
        return (*self.derivatives, *self.species)

    def resolve(self, text: str) -> Expr:
        return self.scope.resolve(parse(text))


def build_system(document: Document, mean_field: bool = False) -> System:
    scope, channels = _declare(document, mean_field)

    def formula(source: str | float, place: str) -> Expr:
        with at(place):
            return scope.resolve(parse(source))

    derivatives, initial = {}, {}
    for label, entry in document.get("continuous", {}).items():
        derivatives[label] = formula(entry["derivative"], f"continuous.{label}.derivative")
        initial[label] = formula(entry["initial"], f"continuous.{label}.initial")
    species = list(document.get("species", {}))
    initial |= {label: formula(document["species"][label], f"species.{label}") for label in species}
    reactions = []
    for position, entry in enumerate(document.get("reactions", []), start=1):
        with at(f"reactions[{position}]"):
            reactions.append(_reaction(entry, species, scope, mean_field))
    events = []
    for position, entry in enumerate(document.get("events", []), start=1):
        with at(f"events[{position}]"):
            events.append(_event(entry, list(initial), scope))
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
    )


def _declare(document: Document, mean_field: bool) -> tuple[Scope, list[Channel]]:
    scope, channels = Scope(), []
    for section in ("parameters", "expressions", "species", "continuous"):
        for label in document.get(section, {}):
            scope.declare(label, f"{section}.{label}")
    definitions = {label: parse(source) for label, source in document.get("expressions", {}).items()}
    for label, entry in document.get("channels", {}).items():
        with at(f"channels.{label}"):
            channels.append(build_channel(label, entry, mean_field))
        derived = channels[-1].definitions()
        for variable in (*channels[-1].variables, *derived):
            scope.declare(variable, f"channels.{label}")
        definitions |= derived
    scope.define(definitions)
    return scope, [_resolved(channel, scope, set(document.get("parameters", {}))) for channel in channels]


def _resolved(channel: Channel, scope: Scope, parameters: set[str]) -> Channel:
    resolve = scope.resolve
    with at(f"channels.{channel.name}"):
        count = resolve(channel.count)
        if not count.names <= parameters:
            raise InputError(f"count may depend only on parameters, not on {min(count.names - parameters)!r}")
        return replace(
            channel,
            count=count,
            transitions=tuple(step._replace(rate=resolve(step.rate)) for step in channel.transitions),
            gates={
                label: gate._replace(opening=resolve(gate.opening), closing=resolve(gate.closing))
                for label, gate in channel.gates.items()
            },
            initial=channel.initial and {state: resolve(n) for state, n in channel.initial.items()},
        )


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
