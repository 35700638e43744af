"""A batch's signals and kicks, as flat arrays that an engine walks through in order of time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...compiler.kernel import inlined
from ...compiler.memory import aligned, scratch
from ...errors import InputError, at
from ...model.evaluate import Floats, Ints
from ...model.inputs import Fluctuation, Waveform
from ...model.synapses import Synapses, count_of
from ..batch import Batch, Indices, Records
from ..problem import Problem
from .draws import Trials
from .machines import KICK, kicks_of, wiring
from .signals import Track, points_of, track_of
from .trains import events_of

_SIGNAL = np.dtype([("is_linear", "i8"), ("first_target", "u4"), ("stop_target", "u4")])
_CURSOR = np.dtype([("time", "u4"), ("value", "u4")])  # the last point that a path has passed
_QUEUE = np.dtype([("next", "u4"), ("stop", "u4")])

Locate = Callable[[str, Ints], Ints]  # the places of a variable, in these compartments, in an engine's state


class Drive(NamedTuple):
    signals: Records
    targets: Indices
    cursors: Records  # by row and signal
    times: Floats
    values: Floats
    kicks: Records
    queues: Records  # by row


@inlined
def next_point(drive: Drive, row: int, signal: int) -> float:
    return drive.times[drive.cursors[row, signal].time + 1]


@inlined
def pass_point(drive: Drive, row: int, signal: int) -> None:
    drive.cursors[row, signal].time += 1
    drive.cursors[row, signal].value += 1


@inlined
def slope_of(drive: Drive, row: int, signal: int) -> float:
    cursor = drive.cursors[row, signal]
    length = drive.times[cursor.time + 1] - drive.times[cursor.time]
    if not drive.signals[signal].is_linear or length == 0.0:
        return 0.0
    return (drive.values[cursor.value + 1] - drive.values[cursor.value]) / length


@inlined
def level_at(drive: Drive, row: int, signal: int, t: float) -> float:
    cursor = drive.cursors[row, signal]
    return drive.values[cursor.value] + slope_of(drive, row, signal) * (t - drive.times[cursor.time])


@inlined
def next_kick(drive: Drive, row: int) -> float:
    return drive.kicks[drive.queues[row].next].time if drive.queues[row].next < drive.queues[row].stop else math.inf


class Driver:
    """Makes the `Drive` of each batch. Paths whose inputs have the same parameters and streams share their arrays."""

    def __init__(self, problem: Problem, locate: Locate, readers: Callable[[str], Ints]) -> None:
        """`readers` gives the compartments that need a signal."""
        self._problem, self._inputs, self._t_end = problem, problem.system.inputs, problem.numerics.t_end
        for own in (own for own in self._inputs.synapses if own.has_no_mean):
            raise InputError(
                f"synapses.{own.name}: there is no formula for the mean effect of its random events; give what is "
                "random a seed with `frozen`, or use a method with noise"
            )
        places = [locate(signal.name, readers(signal.name)) for signal in self._inputs.signals]
        stops = np.cumsum([0, *map(len, places)])
        kinds = [isinstance(own, Waveform) and own.is_linear for own in self._inputs.signals]
        self._signals = np.array(list(zip(kinds, stops, stops[1:], strict=False)), _SIGNAL)
        self._targets = np.concatenate([[], *places]).astype(np.uint32)
        read = sorted({label for causes, _ in self._inputs.links() for label in causes})
        self._placed = [
            [self._place(own, values, locate) for own in self._inputs.synapses] for values in problem.parameter_sets
        ]
        self._keys = [
            (
                *(values.get(label) for label in read),
                *(a.tobytes() for local, targets in placed for a in (targets, *local.values())),
            )
            for values, placed in zip(problem.parameter_sets, self._placed, strict=True)
        ]
        for values in problem.parameter_sets:
            self._inputs.check(values)

    def _place(self, synapses: Synapses, values: Mapping[str, float], locate: Locate) -> tuple[dict[str, Floats], Ints]:
        """What each one reads of its compartment, and the variables that it kicks."""
        hosts, local = np.zeros(count_of(synapses.count, values), int), {}
        if cable := self._problem.system.tree:
            measures = cable.measures(values)[0] | cable.indicators
            hosts, read = (
                cable.hosts(synapses, values, measures["area"]),
                {n for f in synapses.formulas() for n in f.names},
            )
            local = {label: 1.0 * measures[label][hosts] for label in sorted(read & measures.keys())}
        targets = [locate(label, hosts) for label in synapses.kicks]
        return local, np.array(targets, np.int64).reshape(len(targets), len(hosts)).T

    @property
    def size(self) -> float:
        """About how many points and kicks a replicate has of its own."""
        problem, fresh = self._problem, self._inputs.fresh
        noises = [own for own in self._inputs.signals if isinstance(own, Fluctuation) and own.name in fresh]
        points = sum(points_of(own, problem.parameter_sets[0], self._t_end)[1] for own in noises)
        kicks = len(self._made(0, Trials(0, range(1)))[1]) if fresh and self._inputs.synapses else 0
        return problem.paths * (points + 20 * kicks)

    def _made(self, path: int, trials: Trials) -> tuple[list[Track], Records, Ints]:
        """The signals; the kicks; and where each replicate's begin and end."""
        values, inputs, parts = self._problem.parameter_sets[path], self._inputs, []
        tracks = {own.name: track_of(own, values, self._t_end, trials) for own in inputs.signals}
        readable = tracks | self._means(values, tracks)
        needed = dict.fromkeys((label for own in inputs.synapses for label in own.inputs), 0)
        for own, (_, targets) in zip(inputs.synapses, self._placed[path], strict=True):
            links = wiring(own, len(targets))
            for index, label in enumerate(own.inputs):
                needed[label] = max(needed[label], int(links.train[links.input == index].max(initial=-1)) + 1)
        events = {}
        for source in (own for own in inputs.spikes if own.name in needed):
            with at(f"inputs.{source.name}"):
                events[source.name] = events_of(source, needed[source.name], values, readable, self._t_end, trials)
        for own, (local, targets) in zip(inputs.synapses, self._placed[path], strict=True):
            with at(f"synapses.{own.name}"):
                heard = [events[label] for label in own.inputs]
                parts += [kicks_of(own, heard, values, local, targets, self._t_end, trials)] if len(targets) else []
        return list(tracks.values()), *_in_order(parts, len(trials.replicates))

    def _means(self, values: Mapping[str, float], tracks: Mapping[str, Track]) -> dict[str, Track]:
        """Of the noises that a rate reads, and that are not drawn."""
        system, read = self._problem.system, {n for own in self._inputs.spikes if own.rate for n in own.rate.names}
        start = (
            dict(
                zip(
                    system.variables, self._problem.starts[self._problem.parameter_sets.index(values)].mean, strict=True
                )
            )
            if read & {*system.derivatives} - tracks.keys()
            else {}
        )
        span = np.array([0.0, 2 * self._t_end])
        return {
            label: Track(span, np.full((1, 2), start[label]), False) for label in read & start.keys() - tracks.keys()
        }

    def drive(self, batch: Batch) -> tuple[Drive, float]:
        """With the CPU seconds that it took."""
        began, replicates = time.thread_time(), range(batch.first_replicate, batch.first_replicate + batch.replicates)
        return self.drive_of(int(batch.key[0]), replicates), time.thread_time() - began

    def drive_of(self, key: int, replicates: range) -> Drive:
        problem, count = self._problem, len(replicates)
        cursors, queues = (
            scratch((count, problem.paths, len(self._signals)), _CURSOR),
            scratch((count, problem.paths), _QUEUE),
        )
        times, values, kicks = _Pile(np.float64), _Pile(np.float64), _Pile(KICK)
        first_alike: dict[object, int] = {}
        for path in range(problem.paths * bool(self._inputs)):
            stream = 0 if problem.common else path
            if (other := first_alike.setdefault((stream, self._keys[path]), path)) != path:
                cursors[:, path], queues[:, path] = cursors[:, other], queues[:, other]
                continue
            tracks, own, spans = self._made(path, Trials(key ^ stream, replicates))
            for signal, track in enumerate(tracks):
                cursors[:, path, signal]["time"] = times.add(track.times)
                offsets = np.arange(count) % len(track.values) * len(track.times)
                cursors[:, path, signal]["value"] = values.add(track.values.ravel()) + offsets
            queues[:, path]["next"], queues[:, path]["stop"] = kicks.add(own) + spans
        rows = count * problem.paths
        flat = (
            cursors.reshape(rows, len(self._signals)),
            times.whole(),
            values.whole(),
            kicks.whole(),
            queues.reshape(rows),
        )
        return Drive(self._signals, self._targets, *flat)


class _Pile:
    """Arrays, end to end."""

    def __init__(self, dtype: Any) -> None:
        self._parts, self._size = [np.zeros(0, dtype)], 0

    def add(self, part: Any) -> int:
        """Returns where it begins."""
        self._parts.append(part)
        self._size += len(part)
        return self._size - len(part)

    def whole(self) -> Any:
        return np.concatenate(self._parts) if self._size else aligned(self._parts[0])


def _in_order(parts: Sequence[tuple[Records, bool]], replicates: int) -> tuple[Records, Ints]:
    is_shared, copies = all(shared for _, shared in parts), [np.zeros(0, KICK)]
    for kicks, shared in parts:
        copies.append(np.tile(kicks, replicates) if shared and not is_shared else kicks)
        if shared and not is_shared:
            copies[-1]["owner"] = np.repeat(np.arange(replicates), len(kicks))
    kicks = np.concatenate(copies)
    kicks = kicks.take(np.lexsort((kicks["time"], kicks["owner"])))
    owners = np.zeros(replicates, int) if is_shared else np.arange(replicates)
    return kicks, np.array([np.searchsorted(kicks["owner"], owners, side) for side in ("left", "right")])
