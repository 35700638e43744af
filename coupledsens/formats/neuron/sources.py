"""Where a cell's events come from. A NetStim becomes a train with a rate; any other source is recorded in NEURON."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.description import WARNING
from ...model.evaluate import Floats
from ...model.expression import ONE, Expr, number, total
from ...model.schema import Document
from .apart import apart
from .fields import Fields
from .live import hold_voltages, instant, kind_of_point
from .points import in_parameters
from .tree import Tree

_SETTINGS = ("interval", "start", "number", "noise")
_MOST_TRIALS, _MOST_RECORDED = 64, 4e5  # of a random source; and of all their events
_RECORDED = "recorded_events"
_STRONG = 2.0  # a weight at which an IntFire1 passes on each event


class Link(NamedTuple):
    target: str
    weights: list[float]
    delay: float
    input: str
    train: int
    first: float  # when its first event arrives


class Sources(NamedTuple):
    links: list[Link]
    inputs: Document
    replays: Document  # in place of the random ones: the events that NEURON is about to make
    notes: list[str]


def connections_to(targets: Sequence[Any]) -> list[Any]:
    names = {point.hname() for point in targets}
    return [link for link in h.List("NetCon") if link.active() and link.syn() and link.syn().hname() in names]


@contextlib.contextmanager
def unconnected(targets: Sequence[Any]) -> Iterator[None]:
    """So that initialising shows the synapses before any event, even one at time 0."""
    links = connections_to(targets)
    for link in links:
        link.active(0)
    try:
        yield
    finally:
        for link in links:
            link.active(1)


def driven_by_cells(targets: Sequence[Any]) -> list[Any]:
    """Those whose events hang on a voltage or a threshold, directly or through other sources."""
    links = [link for link in h.List("NetCon") if link.syn() is not None and link.active()]
    reached = {
        own.syn().hname()
        for own in links
        if (own.preseg() is not None if own.pre() is None else not _receives(own.pre()))
    }
    while more := {own.syn().hname() for own in links if own.pre() and own.pre().hname() in reached} - reached:
        reached |= more
    return [point for point in targets if point.hname() in reached]


def _kinds(source: Any) -> Any:
    kinds = h.MechanismType(1)
    kinds.select(kind_of_point(source))
    return kinds


def _receives(source: Any) -> bool:
    kinds = _kinds(source)
    return bool(kinds.is_netcon_target(kinds.selected()))


def _settings(source: Any) -> tuple[float, ...]:
    return tuple(getattr(source, key) for key in _SETTINGS)


def _recorded(
    tree: Tree, links: Sequence[Any], end: float, restart: Callable[[], object], trials: int
) -> tuple[list[list[Floats]], list[Any]]:
    """Each connection is led to a counter instead. Returns its times in each trial, and any NetStim's settings."""
    counters, records, found = [h.IntFire1() for _ in links], [h.Vector() for _ in links], []
    outputs = [h.NetCon(counter, None) for counter in counters]
    for link, counter, output, record in zip(links, counters, outputs, records, strict=True):
        counter.refrac = 0
        link.setpost(counter)
        output.record(record)
    for _ in range(trials):
        for prepare in (restart, lambda: hold_voltages(tree.sections)):  # an event at time 0 arrives within the first
            for link in links:
                link.weight[0] = _STRONG
            prepare()
        for h.t in np.linspace(0, end, 20):
            instant()
        if changed := [link.hname() for link in links if link.weight[0] != _STRONG]:
            raise InputError(f"{', '.join(changed[:3])}: an event sets its weight during the run")
        found.append([np.array(record).round(9) for record in records])
    return found, [link.pre() and kind_of_point(link.pre()) == "NetStim" and _settings(link.pre()) for link in links]


def read_sources(
    tree: Tree,
    fields: Fields,
    links: Sequence[Any],
    ends: tuple[float, float],
    restart: Callable[[], object],
    fresh: Callable[[str], str],
) -> Sources:
    """`ends` are those of the protocol, and of the look beyond it."""
    if not links:
        return Sources([], {}, {}, [])
    purpose, (end, horizon) = "as its events were recorded", ends
    [times], last_settings = apart(lambda: _recorded(tree, links, horizon, restart, 1), purpose)
    steered = {link.syn().hname() for link in h.List("NetCon") if link.syn()}
    sources, stimulators, others = (
        Sources([], {}, {}, []),
        dict[tuple[float, ...], dict[str, int]](),
        dict[object, list[int]](),
    )
    for index, (link, settings) in enumerate(zip(links, last_settings, strict=True)):
        if settings and settings == _settings(link.pre()) and link.pre().hname() not in steered:
            if settings[2] > 0 and 0 <= settings[1] < horizon:
                stimulators.setdefault(settings, {}).setdefault(link.pre().hname(), index)
        else:
            others.setdefault((link.pre().hname(), link.delay) if link.pre() else index, []).append(index)

    def add(index: int, delay: float, label: str, train: int) -> None:
        link, first = links[index], times[index][0] if len(times[index]) else math.inf
        weights = [link.weight[i] for i in range(int(link.wcnt()))]
        sources.links.append(Link(link.syn().hname(), weights, delay, label, train, first - delay))

    by_source: dict[str, list[int]] = {}
    for index, link in enumerate(links):
        by_source.setdefault(link.pre().hname() if link.pre() else "", []).append(index)
    for entry, group in zip(_stimulators(fields, [*stimulators], horizon), stimulators.values(), strict=True):
        sources.inputs[label := fresh("NetStim_events")] = entry
        if entry.get("regularity") is not ONE:
            sources.replays[label] = {
                "kind": "spikes",
                "trains": [(times[i] - links[i].delay).clip(0) for i in group.values()],
            }
        for train, source in enumerate(group):
            for index in by_source[source]:
                add(index, links[index].delay, label, train)
    trials = [[times[members[0]] for members in others.values()]]
    drawing = sorted(
        {kind_of_point(own) for m in others.values() if (own := links[m[0]].pre()) and "rand" in _kinds(own).code()}
    )
    if drawing and any(map(len, trials[0])):
        count = int(np.clip(_MOST_RECORDED / (1 + sum((own < end).sum() for own in trials[0])), 2, _MOST_TRIALS))
        firsts = [links[members[0]] for members in others.values()]
        trials += apart(lambda: _recorded(tree, firsts, end, restart, count), purpose)[0][1:]
    kept = [train for train in range(len(others)) if any(len(trial[train]) for trial in trials)]
    if kept:
        goes_on = any((own >= end).any() for own in trials[0])
        given = [[trial[train][trial[train] < end].tolist() for train in kept] for trial in trials]
        is_random, label = any(trial != given[0] for trial in given), fresh(_RECORDED)
        sources.inputs[label] = {"kind": "spikes"} | ({"trials": given} if is_random else {"trains": given[0]})
        sources.inputs[label] |= {"until": end} if goes_on or is_random else {}
        sources.replays[label] = {"kind": "spikes", "trains": given[0]}
        for train, members in enumerate([*others.values()][own] for own in kept):
            for index in members:
                add(index, 0.0, label, train)
        sources.notes.extend(
            [
                f"{WARNING}the events of {', '.join(drawing)} are {len(given)} trials that NEURON made, of which each "
                "replicate takes one; intervals do not allow for how few those are"
            ]
            * is_random
        )
    return sources


def _stimulators(fields: Fields, groups: Sequence[tuple[float, ...]], horizon: float) -> list[Document]:
    def of_each(key: str, unit: str) -> list[Expr]:
        values = np.array([settings[_SETTINGS.index(key)] for settings in groups])
        terms = in_parameters(lambda label, x: fields.add(label, x, unit), f"{key}_NetStim", values)
        return [total(x * number(shares[i]) for x, shares in terms) for i in range(len(groups))]

    entries = []
    for (interval, _, most, noise), *formulas in zip(
        groups, of_each("interval", "ms"), of_each("start", "ms"), of_each("noise", ""), strict=True
    ):
        entry: Document = {"kind": "spikes", "rate": ONE / formulas[0], "start": formulas[1]}
        entry |= {} if noise >= 1 else {"regularity": ONE - formulas[2] if noise > 0 else ONE}
        expected = horizon / interval
        if noise < 1 or most < expected + 8 * expected**0.5 + 8:
            entry["number"] = math.ceil(most)
        elif most < 1e3 * expected:  # without a number, paths that differ in the rate share their events
            entry["until"] = horizon
        entries.append(entry)
    return entries
