"""Running synapses' machines on their events, which gives the kicks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...compiler.intrinsics import call
from ...compiler.kernel import Kernel, inlined
from ...compiler.program import Program
from ...errors import InputError
from ...model.evaluate import Floats, Ints, tabulate
from ...model.expression import Expr, name
from ...model.synapses import CHANCE, FLAG, NOW, Connections, Synapses
from ..batch import Records
from .draws import Trials, branch, uniform_at
from .trains import MOST_EVENTS, Events

KICK = np.dtype([("time", "f8"), ("scale", "f8"), ("amount", "f8"), ("target", "i4"), ("owner", "i4")])
_SENT = np.dtype([("time", "f8"), ("flag", "f8"), ("connection", "i8")])
_EVENT = (NOW, FLAG, CHANCE)


class _Machine:
    """Its function reads an event, then what belongs to the synapse, and then what belongs to the connection."""

    def __init__(self, synapses: Synapses, local: frozenset[str]) -> None:
        read = frozenset[str]().union(*(formula.names for formula in synapses.on_event))
        self.own = [*synapses.memory, *synapses.values, *sorted(read & local)]
        self.linked = [*synapses.connection_memory, *synapses.connection_values]
        after = [synapses.updates.get(label, name(label)) for label in (*self.own, *self.linked)]
        effects = [part for own in (*synapses.kicks.values(), *synapses.sends) for part in own]
        self.program = Program([*_EVENT, *self.own, *self.linked], 0, {"event": (after, effects)})


_machine = functools.lru_cache(maxsize=256)(_Machine)


class _Run(NamedTuple):
    function: int
    constants: Floats
    t_end: float
    starts: Ints  # of each replicate's and synapse's events, which are in order of time
    times: Floats
    chances: Floats
    connections: Ints
    own: Floats  # at the start, by synapse
    linked: Floats  # by connection, with a last row for events that have none
    first_events: Floats  # by synapse: whether, when, and with which flag
    targets: Ints  # by synapse and kick
    memory: Floats  # `linked`, as it changes
    state: Floats
    after: Floats
    effects: Floats
    waiting: Records
    kicks: Records
    counts: Ints  # of the kicks, of the waiting events, and of all events that synapses sent themselves


def wiring(synapses: Synapses, count: int) -> Connections:
    if synapses.connections is not None:
        return synapses.connections
    own = np.arange(count if synapses.inputs else 0)
    return Connections(own, np.zeros_like(own), own)


def kicks_of(
    synapses: Synapses,
    heard: Sequence[Events],
    values: Mapping[str, float],
    local: Mapping[str, Floats],
    targets: Ints,
    t_end: float,
    trials: Trials,
) -> tuple[Records, bool]:
    """And whether all replicates share them. `local` has an item for each synapse, and `targets` a row."""
    machine, count, links = _machine(synapses, frozenset(local)), len(targets), wiring(synapses, len(targets))
    by_synapse: dict[str, Any] = {**values, **local, **synapses.values, NOW: 0.0, FLAG: 0.0}
    by_synapse |= {label: tabulate([start], by_synapse, (count,))[:, 0] for label, start in synapses.memory.items()}
    by_link = {label: own[links.synapse] if np.ndim(own) else own for label, own in by_synapse.items()}
    by_link |= synapses.connection_values

    def table(formulas: Sequence[Expr], given: Mapping[str, Any], rows: int) -> Floats:
        return tabulate(formulas, given, (rows,))

    delays = table([synapses.delay], by_link, len(links.synapse))[:, 0]
    if not (delays >= 0).all():
        raise InputError(f"delay must be 0 or more, not {delays.min():g}")
    releases = trials.words(synapses.name, synapses.frozen if synapses.draws_release else 0)
    owners = 1 if len(releases) == 1 and all(own.is_shared for own in heard) else len(trials.replicates)
    owner, link, time, word = _deliveries(heard, links, owners)
    time, group = time + delays[link], owner * count + links.synapse[link]
    order = np.lexsort((time, group))
    chances = uniform_at(branch(branch(releases[owner % len(releases)], link), word))
    starts = [synapses.connection_memory.get(label, name(label)) for label in machine.linked]
    linked = np.vstack([table(starts, by_link, len(links.synapse)), np.zeros((1, len(starts)))])
    first_events = table([part for own in synapses.first_events for part in own], by_synapse, count)
    prepared = functools.partial(
        _Run,
        machine.program.address("event"),
        machine.program.constants([values], np.zeros(1)).ravel(),
        float(t_end),
        np.searchsorted(group[order], np.arange(owners * count + 1)),
        time[order],
        chances[order],
        link[order],
        table([name(label) for label in machine.own], by_synapse, count),
        linked,
        first_events,
        np.ascontiguousarray(targets),
        linked.copy(),
        np.zeros(3 + len(machine.own) + len(starts)),
        np.zeros(len(machine.own) + len(starts)),
        np.zeros(2 * len(synapses.kicks) + 3 * len(synapses.sends)),
    )
    return _with_room(prepared, (len(time) + 16) * max(len(synapses.kicks), 1)), owners == 1


def _deliveries(heard: Sequence[Events], links: Connections, owners: int) -> tuple[Ints, Ints, Floats, Ints]:
    """Each event once for each connection from its train."""
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))]
    for index, events in enumerate(heard):
        own = np.flatnonzero(links.input == index)
        own = own[np.argsort(links.train[own], kind="stable")]
        first, stop = (np.searchsorted(links.train[own], events.train, side) for side in ("left", "right"))
        which = np.repeat(np.arange(len(first)), stop - first)
        link = own[first[which] + np.arange(len(which)) - np.searchsorted(which, which)]
        for copy in range(owners if events.is_shared else 1):
            parts.append((events.owner[which] + copy, link, events.time[which], events.word[which]))
    owner, link, time, word = map(np.concatenate, zip(*parts, strict=True))
    return owner, link, time, word


def _with_room(prepared: Callable[..., _Run], size: int) -> Records:
    for waiting in (16, 64, 256, 1024, 4096):
        while True:
            run = prepared(np.zeros(waiting, _SENT), np.zeros(size, KICK), np.zeros(3, np.int64))
            _run(run)
            if run.counts[2] > MOST_EVENTS:
                raise InputError("its synapses send themselves events without end")
            if run.counts[1] > waiting:
                break
            if run.counts[0] <= size:
                kicks = run.kicks[: run.counts[0]]
                for kick in kicks[~np.isfinite(kicks["scale"] + kicks["amount"])][:1]:
                    raise InputError(f"the effect of an event at t = {kick['time']:g} is not a finite number")
                return kicks
            size = int(run.counts[0])
    raise InputError(f"a synapse has over {waiting} events of its own waiting, or sends one into the past")


@inlined
def _send(run: _Run, time: float, flag: float, connection: int) -> None:
    if time < run.t_end:
        place = run.counts[1]
        run.counts[1], run.counts[2] = place + 1, run.counts[2] + 1
        if place < len(run.waiting):
            run.waiting[place].time, run.waiting[place].flag, run.waiting[place].connection = time, flag, connection


@inlined
def _take_earliest(run: _Run, before: float) -> int:
    """Move the first waiting event into the state, and return its connection; -1 if none is due by then."""
    earliest = -1
    for i in range(run.counts[1]):
        if run.waiting[i].time <= before and (earliest < 0 or run.waiting[i].time < run.waiting[earliest].time):
            earliest = i
    if earliest < 0:
        return -1
    run.state[0], run.state[1], connection = (
        run.waiting[earliest].time,
        run.waiting[earliest].flag,
        run.waiting[earliest].connection,
    )
    run.counts[1] -= 1
    for i in range(earliest, run.counts[1]):  # events at one time keep their order
        here, later = run.waiting[i], run.waiting[i + 1]
        here.time, here.flag, here.connection = later.time, later.flag, later.connection
    return connection


@inlined
def _receive(run: _Run, owner: int, synapse: int, connection: int) -> None:
    own, kicked, now = run.own.shape[1], run.targets.shape[1], run.state[0]
    for i in range(run.memory.shape[1]):
        run.state[3 + own + i] = run.memory[connection, i]
    call(run.function, 0.0, run.state, run.constants, run.after, run.effects)
    for i in range(own):
        run.state[3 + i] = run.after[i]
    for i in range(run.memory.shape[1]):
        run.memory[connection, i] = run.after[own + i]
    for i in range(kicked):
        if run.effects[2 * i] != 1.0 or run.effects[2 * i + 1] != 0.0:
            if run.counts[0] < len(run.kicks):
                kick = run.kicks[run.counts[0]]
                kick.time, kick.scale, kick.amount = now, run.effects[2 * i], run.effects[2 * i + 1]
                kick.target, kick.owner = run.targets[synapse, i], owner
            run.counts[0] += 1
    for i in range(2 * kicked, len(run.effects), 3):
        if run.effects[i] != 0.0:
            _send(run, now + run.effects[i + 1], run.effects[i + 2], connection)
            run.counts[1] += 1_000_000 * (run.effects[i + 1] < 0.0)


@Kernel
def _run(run: _Run) -> None:
    count = len(run.own)
    for group in range(len(run.starts) - 1):
        synapse, position = group % count, run.starts[group]
        for connection in range(len(run.memory) * (synapse == 0)):
            for i in range(run.memory.shape[1]):
                run.memory[connection, i] = run.linked[connection, i]
        for i in range(run.own.shape[1]):
            run.state[3 + i] = run.own[synapse, i]
        for i in range(0, run.first_events.shape[1], 3):
            if run.first_events[synapse, i] != 0.0:
                _send(run, run.first_events[synapse, i + 1], run.first_events[synapse, i + 2], len(run.memory) - 1)
        while True:
            if run.counts[1] > len(run.waiting) or run.counts[2] > MOST_EVENTS:
                return
            arrival = run.times[position] if position < run.starts[group + 1] else math.inf
            link = _take_earliest(run, arrival)
            if link < 0:
                if arrival >= run.t_end:
                    break
                run.state[0], run.state[1], run.state[2] = arrival, 0.0, run.chances[position]
                link = run.connections[position]
                position += 1
            _receive(run, group // count, synapse, link)
