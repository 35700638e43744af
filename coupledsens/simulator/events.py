"""Events: when a condition turns true, variables take new values."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler.intrinsics import at, call
from ..compiler.kernel import compiled
from ..compiler.memory import aligned, scratch
from ..model.evaluate import Floats, Ints
from .batch import Batch, Fault, Records, fail
from .observer import follow_jump, spike_level
from .problem import Problem

MOST_AT_ONCE = 1000

_EVENT = np.dtype(
    [(field, "i8") for field in ("first", "last", "at_start", "persistent", "values_from_trigger", "waiting")]
)


class Events(NamedTuple):
    function: int
    constants: Floats
    table: Records  # first and last delimit the event's assignments
    targets: Ints
    continuous: int
    was_true: Floats  # by slot and event
    triggers: Floats
    values: Floats
    captured: Floats


def events_of(problem: Problem, slots: int) -> Events:
    """`slots` is how many paths run at once."""
    system = problem.system
    targets: list[int] = []
    rows: list[Any] = []
    for event in system.events:
        first = len(targets)
        targets += [system.variables.index(label) for label in event.assignments]
        rows.append((first, len(targets), event.at_start, event.persistent, event.values_from_trigger, 0))
    return Events(
        function=problem.code.program.address_if_needed("events"),
        constants=problem.constants,
        table=aligned(np.array(rows, _EVENT)),
        targets=np.array(targets, np.int64),
        continuous=len(system.derivatives),
        was_true=scratch((slots, len(rows))),
        triggers=scratch(len(rows)),
        values=scratch(len(targets)),
        captured=scratch(len(targets)),
    )


@compiled
def reset_events(events: Events) -> None:
    for slot in range(len(events.was_true)):
        for index in range(len(events.table)):
            events.was_true[slot, index] = not events.table[index].at_start


@compiled
def fire_events(events: Events, batch: Batch, row: int, slot: int, epoch: int, t: float) -> int:
    """Fire due events in the order listed, and those that they set off. Returns how many; -1 after a fault."""
    due = -1
    for fired in range(MOST_AT_ONCE):
        constants = at(events.constants, epoch, row % batch.paths)
        call(events.function, t, at(batch.state, row), constants, at(events.triggers, 0), at(events.values, 0))
        due = -1
        for index in range(len(events.table) - 1, -1, -1):
            event, is_true = events.table[index], events.triggers[index] != 0.0
            rising = is_true and not events.was_true[slot, index]
            events.was_true[slot, index] = is_true
            event.waiting = rising or (event.waiting != 0 and (is_true or event.persistent != 0))
            if rising or not event.values_from_trigger:
                for i in range(event.first, event.last):
                    events.captured[i] = events.values[i]
            due = index if event.waiting else due
        if due < 0:
            return fired
        event, before = events.table[due], spike_level(batch, row)
        event.waiting = False
        for i in range(event.first, event.last):
            new, is_count = events.captured[i], events.targets[i] >= events.continuous
            whole = np.floor(new + 0.5)
            if not math.isfinite(new) or (is_count and (whole < 0.0 or abs(new - whole) > 1e-9 + 1e-13 * whole)):
                fail(batch, Fault.ASSIGNMENT, row, i, t, new)
                return -1
            batch.state[row, events.targets[i]] = whole if is_count else new
        follow_jump(batch, row, t, before)
    fail(batch, Fault.EVENT_LOOP, row, due, t, 0.0)
    return -1
