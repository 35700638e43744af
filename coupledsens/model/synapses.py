"""Synapses: what the events of spike trains do to a model's variables.

Each synapse is a small machine. An event updates its memory, may send it a later event, and *kicks* some continuous
variables x to `scale * x + amount`. None of that reads the cell, so it can all be worked out before a path runs. A
synapse with a `decay` is shorthand for such a machine and its variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, at, unknown
from .algebra import affine
from .evaluate import Floats, Ints, tabulate
from .expression import ONE, ZERO, Expr, name, substitute
from .parser import parse, quoted
from .schema import Document
from .singularities import remove_singularities

NOW, FLAG, CHANCE = "#t", "#flag", "#chance"  # of an event; the last is a uniform number
COUNT = "_count"  # after the synapses' name: how many there are, in a compartment


def bounded(
    formula: Expr, values: Mapping[str, Any], what: str, may_be_zero: bool = False, most: float = math.inf
) -> float:
    value = float(tabulate([formula], values)[0])
    if not ((value > 0 or (may_be_zero and value == 0)) and value <= most and math.isfinite(value)):
        limits = f"from 0 to {most:g}" if most < math.inf else "0 or more" if may_be_zero else "above 0"
        raise InputError(f"{what} must be {limits}, not {value:g}")
    return value


class Send(NamedTuple):
    when: Expr
    delay: Expr
    flag: Expr


class Connections(NamedTuple):
    """Which train of which input reaches which synapse."""

    synapse: Ints
    input: Ints  # among the synapses' `inputs`
    train: Ints


@dataclass(frozen=True, eq=False)
class Synapses:
    """Names that start with # are a machine's own. Others are parameters, or what differs between compartments."""

    name: str
    inputs: tuple[str, ...]
    count: Expr
    connections: Connections | None  # None: synapse k hears train k
    delay: Expr
    values: dict[str, Floats]  # by synapse
    connection_values: dict[str, Floats]
    memory: dict[str, Expr]  # at the start
    connection_memory: dict[str, Expr]
    updates: dict[str, Expr]
    kicks: dict[str, tuple[Expr, Expr]]  # the scale and the amount, by variable
    sends: tuple[Send, ...]
    first_events: tuple[Send, ...]
    limits: tuple[tuple[str, Expr, bool, float], ...]  # the arguments of `bounded`
    frozen: int | None
    has_no_mean: bool  # a mean field is asked of it, and it has none

    @property
    def on_event(self) -> list[Expr]:
        return [*self.updates.values(), *(part for own in (*self.kicks.values(), *self.sends) for part in own)]

    @property
    def draws_release(self) -> bool:
        return any(CHANCE in formula.names for formula in self.on_event)

    def formulas(self) -> list[Expr]:
        starts = [
            *self.memory.values(),
            *self.connection_memory.values(),
            *(x for own in self.first_events for x in own),
        ]
        return [self.count, self.delay, *starts, *self.on_event]

    def check(self, values: Mapping[str, float]) -> None:
        count_of(self.count, values)
        for what, formula, may_be_zero, most in self.limits:
            if formula.names <= values.keys():
                bounded(formula, values, what, may_be_zero, most)


def count_of(formula: Expr, values: Mapping[str, float]) -> int:
    count = bounded(formula, values, "count", may_be_zero=True)
    if not math.isclose(count, round(count), rel_tol=1e-12):
        raise InputError(f"count must be a whole number, not {count:g}")
    return round(count)


def _given_trains(source: Document) -> int | None:
    return len(source["trains"]) if "trains" in source else len(source["trials"][0]) if "trials" in source else None


def count_in(entry: Document, inputs: Document) -> str | float:
    """By default there is one for each given train."""
    given = _given_trains(inputs[entry["input"]]) if "input" in entry else None
    return len(entry["sites"]) if "sites" in entry else entry.get("count", 1 if given is None else given)


def _refuse_surplus(inputs: Document, synapses: Collection[Document]) -> None:
    """Connections choose their trains, and a count that is a formula needs some to spare."""
    for label, source in inputs.items():
        hearers = [entry for entry in synapses if label in _heard(entry)]
        counts = [parse(count_in(entry, inputs)) for entry in hearers if "input" in entry]
        if hearers and len(counts) == len(hearers) and all(count.op == "number" for count in counts):
            given, heard = _given_trains(source) or 0, max(count.value for count in counts)
            if 0 <= heard < given:
                raise InputError(
                    f"inputs.{label}: it has {given} trains, and its synapses hear only {heard:g}; "
                    "give a synapse for each train, or fewer trains"
                )


def _heard(entry: Document) -> list[str]:
    return (
        [entry["input"]]
        if "input" in entry
        else list(dict.fromkeys(own["input"] for own in entry.get("connections", [])))
    )


def _is_plastic(entry: Document) -> bool:
    return "recovery" in entry or "facilitation" in entry


def target_of(label: str, entry: Document) -> str:
    return f"{label}_rising" if "rise" in entry else f"{label}_unblocked" if "block" in entry else label


def mean_rate(entry: Document, inputs: Document, averaged: Collection[str]) -> str | None:
    """Of the events, if only their mean effect is wanted, and it is a formula."""
    source = inputs[entry["input"]] if "decay" in entry and entry.get("input") in averaged else {}
    if "rate" not in source or source.keys() & {"number", "regularity"} or _is_plastic(entry) or "values" in entry:
        return None
    if "delay" in entry and parse(source["rate"]).names & {"t", *inputs}:
        return None
    start = f"({source.get('start', 0)}) + ({entry.get('delay', 0)})"
    return f"({source['rate']})" + f" * (t >= {start})" * ("start" in source or "delay" in entry)


def synapse_equations(document: Document, averaged: Collection[str]) -> tuple[Document, Document]:
    """The variables and the expressions of the synapses that have a `decay`."""
    variables, named = Document(), Document()
    for label, entry in document.get("synapses", {}).items():
        for source in _heard(entry):
            if document.get("inputs", {}).get(source, {}).get("kind") != "spikes":
                known = [key for key, own in document.get("inputs", {}).items() if own["kind"] == "spikes"]
                raise InputError(f"synapses.{label}: {unknown('input of spikes', source, known)}")
        named |= {} if "morphology" in document else {label + COUNT: count_in(entry, document.get("inputs", {}))}
        if "decay" not in entry:
            continue
        total, target, decay = (
            f"{label}_unblocked" if "block" in entry else label,
            target_of(label, entry),
            entry["decay"],
        )
        slopes = {total: f"-{quoted(total)} / ({decay})"}
        if rise := entry.get("rise", 0):  # a kick of 1 to the first of two stages peaks at 1 in the second
            gain = f"exp(1 / exprel(log(({rise}) / ({decay}))))"
            slopes[total] = f"({gain} * {quoted(target)} - {quoted(total)}) / ({decay})"
            slopes[target] = f"-{quoted(target)} / ({rise})"
        if rate := mean_rate(entry, document["inputs"], averaged):
            each = f"({entry.get('weight', 1)}) * ({entry.get('release_probability', 1)})"
            slopes[target] += f" + {quoted(label + COUNT)} * {each} * {rate}"
        variables |= {key: {"initial": 0, "derivative": slope} for key, slope in slopes.items()}
        named |= {label: f"({entry['block']}) * {quoted(total)}"} if "block" in entry else {}
    return variables, named


def _as_machine(label: str, entry: Document, is_averaged: bool) -> Document:
    """Plasticity is that of Tsodyks and Markram (1997): an event uses the share u of the resources R that are left."""
    chance, target = entry.get("release_probability", 1), quoted(target_of(label, entry))
    released = 1 if chance == 1 else chance if is_averaged else f"`{CHANCE}` < ({chance})"
    amount = f"({entry.get('weight', 1)}) * ({released})"
    if not _is_plastic(entry):
        return {"on_event": {target_of(label, entry): f"{target} + {amount}"}}
    first = f"({entry['utilisation']})"
    kept, missing = (
        f"where(({entry.get(key, 0)}) > 0, exp((`#last` - t) / ({entry.get(key, 1)})), 0)"
        for key in ("facilitation", "recovery")
    )
    share, left = f"({first} + `#u` * (1 - {first}) * {kept})", f"(1 - (1 - `#R`) * {missing})"
    changes = {"#u": share, "#R": f"{left} * (1 - {share})", "#last": "t"}
    return {
        "memory": {"#u": 0, "#R": 1, "#last": 0},
        "on_event": {key: f"where({released}, {new}, `{key}`)" for key, new in changes.items()}
        | {target_of(label, entry): f"{target} + {amount} * {left} * {share} / {first}"},
    }


def build_synapses(
    document: Document,
    resolve: Callable[[str], Expr],
    fixed: Collection[str],
    variables: Collection[str],
    averaged: Collection[str],
) -> tuple[Synapses, ...]:
    """`fixed` names do not change in a run. The `averaged` inputs and synapses follow their means."""
    found, inputs = [], document.get("inputs", {})
    _refuse_surplus(inputs, document.get("synapses", {}).values())
    for label, entry in document.get("synapses", {}).items():
        with at(f"synapses.{label}"):
            is_mean = mean_rate(entry, inputs, averaged) is not None
            has_no_mean = label in averaged and _is_plastic(entry) and entry.get("release_probability", 1) != 1
            has_no_mean |= not is_mean and any(own in averaged and _is_drawn(inputs[own]) for own in _heard(entry))
            machine = _as_machine(label, entry, label in averaged or is_mean) if "decay" in entry else entry
            heard = () if is_mean else tuple(_heard(entry))
            whole = entry | machine | {"count": count_in(entry, inputs)}
            found.append(_synapses(label, whole, heard, has_no_mean, _Names(resolve, fixed, variables)))
    return tuple(found)


def _is_drawn(source: Document) -> bool:
    return ("rate" in source and source.get("regularity") != 1) or len(source.get("trials", [])) > 1


class _Names(NamedTuple):
    resolve: Callable[[str], Expr]
    fixed: Collection[str]
    variables: Collection[str]


def _synapses(label: str, entry: Document, heard: tuple[str, ...], has_no_mean: bool, names: _Names) -> Synapses:
    links = entry.get("connections", [])
    link_values = {
        key: np.array([own.get("values", {}).get(key, 0.0) for own in links])
        for own in links[:1]
        for key in own.get("values", {})
    }
    values = {key: series.numbers for key, series in entry.get("values", {}).items()}
    memories = {*entry.get("memory", {}), *entry.get("connection_memory", {})}
    local = {key: name(f"#{key}") for key in (*memories, *values, *link_values)}
    local |= {"t": name(NOW), "flag": name(FLAG), CHANCE: name(CHANCE)}

    def formula(source: str | float, key: str, target: str = "") -> Expr:
        with at(key):
            tree = parse(source)
            outer = {own: substitute(names.resolve(quoted(own)), {"t": name(NOW)}) for own in tree.names - local.keys()}
            for other in sorted({n for own in outer.values() for n in own.names} - {*names.fixed, NOW, target}):
                raise InputError(f"it cannot depend on {other!r}, which changes in a run")
            return remove_singularities(substitute(tree, outer | local))

    def sends(key: str) -> tuple[Send, ...]:
        parts = (("when", 1), ("delay", 0), ("flag", 1))
        return tuple(Send(*(formula(own.get(part, usual), key) for part, usual in parts)) for own in entry.get(key, []))

    kicks, changes = {}, entry.get("on_event", {})
    for target in (own for own in changes if own not in memories):
        if target not in names.variables:
            raise unknown("memory or continuous variable", target, [*memories, *names.variables])
        line = affine(
            formula(changes[target], "weight" if "decay" in entry else f"on_event.{target}", target), [name(target)]
        )
        if line is None:
            raise InputError(f"on_event.{target} must be linear in {target}")
        kicks[target] = line.slopes.get(name(target), ZERO), line.constant
    count = formula(entry["count"], "count")
    if count.op != "number" and (links or values):
        raise InputError("with connections or values, count must be a number")
    for key in (key for key, own in values.items() if len(own) != count.value or np.isnan(own).any()):
        raise InputError(f"values.{key} needs a number for each of the {count.value:g} synapses")
    if any(own.get("synapse", 0) >= count.value or own.get("values", {}).keys() != link_values.keys() for own in links):
        raise InputError(f"each connection needs one of the synapses 0 to {count.value - 1:g}, and the same values")
    rows = [(own.get("synapse", 0), heard.index(own["input"]), own.get("train", 0)) for own in links]
    limits = [
        ("decay", False, math.inf),
        ("rise", False, math.inf),
        ("release_probability", True, 1),
        ("utilisation", False, 1),
    ]
    limits += [(key, True, math.inf) for key in ("delay", "recovery", "facilitation")]
    return Synapses(
        name=label,
        inputs=heard,
        count=count,
        connections=Connections(*np.array(rows, np.int64).reshape(-1, 3).T) if "input" not in entry else None,
        delay=formula(entry.get("delay", 0), "delay"),
        values={f"#{key}": own for key, own in values.items()},
        connection_values={f"#{key}": own for key, own in link_values.items()},
        memory={f"#{key}": formula(own, "memory") for key, own in entry.get("memory", {}).items()},
        connection_memory={
            f"#{k}": formula(own, "connection_memory") for k, own in entry.get("connection_memory", {}).items()
        },
        updates={f"#{key}": formula(own, f"on_event.{key}") for key, own in changes.items() if key in memories},
        kicks={target: own for target, own in kicks.items() if own != (ONE, ZERO)},
        sends=sends("send"),
        first_events=sends("first_events"),
        limits=tuple((key, formula(entry[key], key), *rest) for key, *rest in limits if key in entry),  # type: ignore[misc]
        frozen=entry.get("frozen"),
        has_no_mean=has_no_mean,
    )
