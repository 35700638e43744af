"""The events of spike trains.

A Poisson train is the points of a fixed random pattern in the plane of time and height that lie under its rate. So two
rates share all the events that they can, as under coupled finite differences, and each keeps its law. The pattern is
made in blocks of time that double in length, and from the bottom up, so it is the same however much of it is needed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...compiler.kernel import Kernel
from ...errors import InputError
from ...model.evaluate import Floats, Ints, tabulate
from ...model.inputs import Spikes
from ...model.intervals import enclose
from ..streams import Words
from .draws import Trials, branch, uniform_at
from .signals import Track

MOST_EVENTS = 5e7  # in one path
_FIRST_BLOCK = -6  # it ends at 2 to this power
_PIECES = 64  # of a block, on each of which the rate is bounded


class Events(NamedTuple):
    """In no order."""

    owner: Ints  # the replicate, from 0; always 0 if all have the same
    train: Ints
    time: Floats
    word: Words  # the address of each, which other paths give it too
    is_shared: bool


def events_of(
    source: Spikes, trains: int, values: Mapping[str, float], tracks: Mapping[str, Track], t_end: float, trials: Trials
) -> Events:
    """`tracks` are the signals that the rate may read."""
    words = trials.words(source.name, source.frozen if source.is_drawn else 0)
    if source.rate is None:
        return _given(source, trains, values, words)
    tracks = {label: own for label, own in tracks.items() if label in source.rate.names}
    words = np.resize(words, max([len(words), *(len(own.values) for own in tracks.values())]))
    if source.number is not None or source.regularity.names or source.regularity.value:
        return _renewed(source, trains, values, t_end, words)
    edges, ceilings = rate_bounds(source, values, tracks, t_end)
    size = int(1.1 * expected_events(edges, ceilings, trains) * len(words)) + 100
    while True:
        found, owner, train, word = (np.zeros(n, np.int64) for n in (1, size, size, size))
        time, height = np.empty(size), np.empty(size)
        _points(words, trains, edges, ceilings, found, owner, train, word, time, height)
        if found[0] <= size:
            break
        size = int(found[0])
    kept = np.flatnonzero((time[: found[0]] < t_end) & (time[: found[0]] >= source.at(values)[0]))
    kept = kept[height[kept] < _rate(source, values, tracks, owner[kept], time[kept])]
    return Events(owner[kept], train[kept], time[kept], word[kept], len(words) == 1)


def expected_events(edges: Floats, ceilings: Floats, trains: int) -> float:
    return trains * float(np.diff(edges) @ ceilings)


def _rate(
    source: Spikes, values: Mapping[str, float], tracks: Mapping[str, Track], owners: Ints, times: Floats
) -> Floats:
    assert source.rate is not None
    now = {"t": times} | {label: track.at(owners, times) for label, track in tracks.items()}
    rates = tabulate([source.rate], {**values, **now}, times.shape)[:, 0]
    for i in np.flatnonzero(~(rates >= 0))[:1]:
        raise InputError(f"the rate is {rates[i]:g} at t = {times[i]:g}, and must be 0 or more")
    return rates


def rate_bounds(
    source: Spikes, values: Mapping[str, float], tracks: Mapping[str, Track], t_end: float
) -> tuple[Floats, Floats]:
    """The blocks' edges, and a bound on the rate in each."""
    assert source.rate is not None
    edges = np.append(0.0, 2.0 ** np.arange(_FIRST_BLOCK, max(math.ceil(math.log2(t_end)), _FIRST_BLOCK) + 1))
    grid = np.linspace(edges[:-1], np.minimum(edges[1:], t_end), _PIECES + 1, axis=1)
    ranges: dict[str, tuple[object, object]] = {
        label: (values[label],) * 2 for label in source.rate.names & values.keys()
    }
    ranges |= {label: (own.values.min(), own.values.max()) for label, own in tracks.items()}
    [(_, highest)] = enclose([source.rate], ranges | {"t": (grid[:, :-1], grid[:, 1:])})
    looked_at = np.concatenate([grid.ravel(), *(own.times[own.times < t_end] for own in tracks.values())])
    _rate(source, values, tracks, np.zeros(len(looked_at), int), looked_at)
    ceilings = np.broadcast_to(highest, grid[:, 1:].shape).max(axis=1).clip(0)
    if not expected_events(edges, ceilings, 1) < MOST_EVENTS:
        raise InputError(f"the rate has no bound, or one that allows over {MOST_EVENTS:.0e} events in a train")
    return edges, ceilings


@Kernel
def _points(
    words: Words,
    trains: int,
    edges: Floats,
    ceilings: Floats,
    found: Ints,
    owner: Ints,
    train: Ints,
    word: Words,
    time: Floats,
    height: Floats,
) -> None:
    """It counts those that there is no room for."""
    for row in range(len(words)):
        for k in range(trains):
            for block in range(len(ceilings)):
                own, length, level = branch(branch(words[row], k), block), edges[block + 1] - edges[block], 0.0
                while True:
                    own = branch(own, 0)
                    level -= math.log(uniform_at(own)) / length
                    if level >= ceilings[block]:
                        break
                    i = found[0]
                    found[0] = i + 1
                    if i < len(time):
                        owner[i], train[i], word[i], height[i] = row, k, own, level
                        time[i] = edges[block] + length * uniform_at(branch(own, 1))


def _renewed(source: Spikes, trains: int, values: Mapping[str, float], t_end: float, words: Words) -> Events:
    """Each interval is a fixed part and an exponential one. The first has only the latter, as in NEURON's NetStim."""
    assert source.rate is not None
    if not source.rate.names <= values.keys():
        raise InputError("a train with a number or a regularity needs a steady rate")
    (start, regularity, number), rate = source.at(values), float(tabulate([source.rate], values)[0])
    expected = max(rate * (t_end - start), 0.0)
    if trains * min(number, expected) > MOST_EVENTS:
        raise InputError(f"a path would have over {MOST_EVENTS:.0e} events")
    size, roots = int(expected + 6 * expected**0.5 + 6), branch(words[:, None, None], np.arange(trains)[:, None])
    while True:
        order = np.arange(math.ceil(min(size, number)) if rate else 0)
        own = branch(roots, order)
        times = start + (regularity * order - (1 - regularity) * np.log(uniform_at(own)).cumsum(axis=2)) / (rate or 1)
        if len(order) < size or (times[..., -1] >= t_end).all():
            owner, train, _ = kept = np.nonzero(times < t_end)
            return Events(owner, train, times[kept], own[kept], len(words) == 1)
        size *= 2


def _given(source: Spikes, trains: int, values: Mapping[str, float], words: Words) -> Events:
    if trains > len(source.trials[0]) and not source.is_one_for_all:
        raise InputError(f"its synapses need {trains} trains, and it has {len(source.trials[0])}")
    parts = []
    for owner, trial in enumerate((uniform_at(words) * len(source.trials)).astype(int)):
        given = (source.given(values, trial) * (trains if source.is_one_for_all else 1))[:trains]
        train = np.repeat(np.arange(len(given)), [*map(len, given)]).astype(np.int64)
        order = np.arange(len(train)) - np.searchsorted(train, train)
        parts.append((np.full(len(train), owner), train, np.concatenate([[], *given]), branch(train << 32, order)))
    owners, train, time, word = map(np.concatenate, zip(*parts, strict=True))
    return Events(owners, train, time, word, len(words) == 1)
