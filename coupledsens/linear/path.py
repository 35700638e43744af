"""A mean path in Python's hands: forward in stretches, and backward from checkpoints.

A full tape starts again from a checkpoint, and is never shorter than the checkpoints are many. So memory grows as the
root of the number of steps.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler.memory import lane_array, scratch
from ..compiler.values import Fixed
from ..errors import RunError
from ..model.evaluate import Floats, Ints
from ..model.inputs import SLOPE
from ..simulator.inputs.drive import Driver
from ..simulator.problem import Problem
from .algebra import Cell, Space
from .backward import Sums, retreat
from .forward import CHATTERING, NOW, RUNNING, STUCK, Course, advance
from .layout import Layout
from .rodas import CURVE, ENTRY, STAGES, STEP, Stepper, Tape

TAPE_BYTES, _MOST_ENTRIES = 2.5e8, 2**14
_FIRST_LOOK = 64  # entries
_PARTS = 16  # of the run: no step is longer than one
_LOOSER = 10.0  # than the tolerance is a step of the whole state; that of what outputs read meets it
_HISTORY = 1024  # points

_kept = threading.local()  # a thread's last tape, as fresh memory is slow to touch


class Stretch(NamedTuple):
    """Consecutive steps, of some variables."""

    entries: Ints  # counted from the path's start
    starts: Floats
    ends: Floats
    lengths: Floats
    curves: Floats  # by step, row of the curve and variable


class Seed(NamedTuple):
    """How an output depends on the path, at one time."""

    entry: int
    share: float  # of that step
    time: float
    places: Ints
    weights: Floats
    delay: float = 0.0  # and on the time of the crossing in that entry, if it is one


class Adjoint(NamedTuple):
    stepper: Stepper
    sums: Sums


class MeanPath:
    def __init__(
        self, layout: Layout, problem: Problem, cell: Cell, start: Floats, scales: Floats, watched: Ints
    ) -> None:
        self._watched = watched
        self._layout, self._problem, self._cell, t_end = layout, problem, cell, problem.numerics.t_end
        everywhere = np.arange(layout.size)
        self.drive = drive = Driver(problem, layout.places_of, lambda _: everywhere).drive_of(0, range(1))
        slopes = [own.name + SLOPE * (own.name in problem.system.ramps) for own in problem.system.inputs.signals]
        slope_targets = np.concatenate([[], *(layout.places_of(own, everywhere) for own in slopes)]).astype(np.uint32)
        stops = np.concatenate(
            [problem.ends, problem.middles, problem.numerics.at or (), np.linspace(0, t_end, _PARTS + 1)]
        )
        self._course = Course(np.unique(stops), drive, slope_targets)
        self._forward = forward = self._stepper(False, self._tape(0), scales.copy().view(type(scales)))
        forward.state[:], forward.now["h"] = start, 1e-4 * t_end
        self._moving = forward.now, forward.state, forward.scales, drive.cursors, drive.queues
        self._checkpoints = [(0, [own.copy() for own in self._moving])]
        self._on_tape = self.length = 0

    def _tape(self, checkpoints: int) -> Tape:
        layout = self._layout
        size = int(max(min(TAPE_BYTES / (8 * CURVE * layout.rows * layout.lanes), _MOST_ENTRIES), checkpoints, 2))
        last = getattr(_kept, "tape", None)
        if last is None or last.curves.shape[2:] != (layout.rows, layout.lanes) or len(last.curves) < size:
            size += size * (size == checkpoints)
            _kept.tape = Tape(scratch(size, ENTRY), lane_array((size, CURVE, layout.rows), layout.lanes))
        return _kept.tape

    def _rows(self, *shape: int) -> Floats:
        return lane_array(shape, self._layout.lanes)

    def _stepper(self, is_backward: bool, tape: Tape, scales: Floats) -> Stepper:
        layout, groups, rows = self._layout, self._layout.groups, self._rows
        most = (
            int(max((groups["size"] + groups["flags"]).max(), groups["constants"].max(), len(layout.sources.names))) + 1
        )
        nodes = (scratch(len(layout.order)) for _ in range(4))
        space = Space(
            Fixed(is_backward), rows(1), rows(most), rows(most), rows(layout.values), rows(layout.slots), *nodes
        )
        is_timed = is_backward or any(kind.equations.is_timed for kind in layout.kinds)
        watched = self._watched[: 0 if is_backward else None].astype(np.uint32)
        state, *others = (rows(layout.rows) for _ in range(5))
        head = self._cell, space, tape, scratch(1, NOW), self._problem.numerics.tolerance * _LOOSER, is_timed, watched
        return Stepper(*head, state, scales, *others, rows(STAGES, layout.rows))  # type: ignore[call-arg]

    def stretches(self, places: Ints, expected: int = _FIRST_LOOK) -> Iterator[Stretch]:
        """Of the variables in those places, for as long as they are asked for. The first has the `expected` entries."""
        now, lanes = self._forward.now[0], self._layout.lanes
        while now["status"] == RUNNING:
            if now["entry"] == len(self._forward.tape.entries):
                now["entry"], self._on_tape = 0, len(self._checkpoints)
                self._checkpoints.append((self.length, [own.copy() for own in self._moving]))
                self._forward = self._forward._replace(tape=self._tape(len(self._checkpoints)))
            tape, first = self._forward.tape, int(now["entry"])
            more = expected - self.length if self.length < expected else max(self.length // 4, _FIRST_LOOK // 2)
            advance(self._forward, self._course, min(first + more, len(tape.entries)))
            self._raise_if_failed(self._forward, "the mean path")
            steps = first + np.flatnonzero(tape.entries["kind"][first : now["entry"]] == STEP)
            curves = np.asarray(tape.curves)[steps[:, None], :, places // lanes, places % lanes].swapaxes(1, 2)
            offset, self.length = self.length - first, self.length + int(now["entry"]) - first
            if len(steps):
                yield Stretch(offset + steps, *(tape.entries[key][steps] for key in ("start", "end", "length")), curves)  # type: ignore[call-arg]

    def adjoint(self, releases: tuple[Floats, Any], shared: Sequence[int], is_whole: bool) -> Adjoint:
        """Not yet seeded. A whole one also gathers the variance's history, and the gradient if the cell has one."""
        layout, rows, groups = self._layout, self._rows, self._layout.groups
        scales = self._forward.scales.copy().view(type(self._forward.scales))
        scales[scales == 0] = 1.0
        sources, has_gradient = len(layout.sources.names) + 1, bool(self._cell.groups["gradient"].any())
        sums = Sums(
            made=rows(len(groups), sources),
            rates=rows(len(groups), sources),
            shared=np.array(shared, np.uint32),
            by_constant=rows(layout.sums),
            by_link=scratch(len(layout.order) * has_gradient),
            history=scratch((_HISTORY * is_whole, sources)),
            kicks=self.drive.kicks,
            releases=releases[0],
            release_sources=releases[1],
            curve=rows(CURVE, layout.rows),
            point=rows(int((2 * groups["size"] + 2 * groups["flags"]).max()) + 1),
            gaps=rows(len(groups)),
            t_end=self._problem.numerics.t_end,
        )
        return Adjoint(self._stepper(True, self._forward.tape, scales), sums)

    def run_back(self, adjoints: Sequence[Adjoint], seeds: Sequence[Sequence[Seed]], heed: Callable[[], None]) -> None:
        """Each from its last seed to the start."""
        waiting = [sorted((s for s in own if 0 <= s.entry < self.length), key=lambda s: s[:2]) for own in seeds]
        tape, stop = self._forward.tape, max((own[-1].entry + 1 for own in waiting if own), default=0)
        for index, (first, saved) in reversed([*enumerate(self._checkpoints)]):
            if first < stop:
                if index != self._on_tape:
                    for own, copy in zip(self._moving, saved, strict=True):
                        own[...] = copy
                    advance(self._forward, self._course, stop - first)
                for (stepper, sums), own in zip(adjoints, waiting, strict=True):
                    heed()
                    _through_tape(stepper._replace(tape=tape), sums, own, first, stop)
                    self._raise_if_failed(stepper, "the pass back along the mean path")
                stop = first

    def _raise_if_failed(self, stepper: Stepper, what: str) -> None:
        now = stepper.now[0]
        if now["status"] == STUCK:
            with np.errstate(all="ignore"):
                errors = abs(np.asarray(stepper.stages[-1])) / (abs(np.asarray(stepper.state)) + 1e-300)
            label = self._layout.variable_in(int(np.nan_to_num(errors, nan=np.inf).max(axis=1).argmax()))
            problem = (
                f"cannot go on at t = {now['t']:g}: the rate of {label} is not finite there, or grows without bound"
            )
        elif now["status"] == CHATTERING:
            problem = f"slides along a switch, or its events fire without end, at t = {now['t']:g}"
        else:
            return
        raise RunError(f"{what} {problem}; the linear-noise method cannot serve that, and --method stepped may")


def _through_tape(stepper: Stepper, sums: Sums, seeds: list[Seed], first: int, stop: int) -> None:
    """The tape holds the entries from `first` to `stop`. It uses up the seeds among them."""
    now, state = stepper.now[0], np.asarray(stepper.state).reshape(-1)
    now["entry"] = stop - 1 - first
    while seeds and seeds[-1].entry >= first and now["status"] == RUNNING:
        seed = seeds.pop()
        if now["h"]:
            retreat(stepper, sums, seed.entry - first, seed.share)
        else:
            now["entry"], now["h"] = seed.entry - first, sums.t_end
            now["offset"] = seed.share * stepper.tape.entries["length"][now["entry"]]
        state[seed.places] += seed.weights
        now["weight"] += seed.delay
    if now["h"] and now["status"] == RUNNING:
        retreat(stepper, sums, -1, 0.0)
