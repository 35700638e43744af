"""What NEURON does to a cell besides its equations: in `init()`, by played vectors, and by events.

None of that can be listed, so it is provoked. Each parameter is nudged, and NEURON runs. Whatever then differs from its
nudged value, something else has set. Each of these experiments ruins the cell.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...model.evaluate import Floats
from .live import Variable, hold_voltages, instant, joined
from .tree import Tree

_NUDGE = 1e-4
_STOPS, _WORK = (50, 2000), 1e5  # in a sweep over time: the fewest, the most, and their number times the compartments
_SPIKES = 50  # that are faked, for whatever counts them


def stepper() -> Callable[[], object]:
    """A model's own advance() may set things too, but one that draws must not do so from a copy of the process."""
    return h.advance if hasattr(h, "advance") and not os.environ.get("DISPLAY") else h.fadvance


def _nudged(variables: Sequence[Variable]) -> None:
    """Each by its own amount, so that no ratio stays as it was."""
    before = [source.read() for source in variables]
    for index, (source, values) in enumerate(zip(variables, before, strict=True)):
        source.write(values * (1 + _NUDGE * (1 + index / len(variables))) + 1e-12 * (values == 0))


def _differ(first: Floats, second: Floats) -> Any:
    return abs(first - second) > 1e-12 * abs(second)


def derived_by(initialise: Callable[[], None], parameters: Mapping[str, Variable], voltage: Variable) -> list[str]:
    """The parameters that it works out from others; and V, if it works out the starting voltage."""
    initialise()
    before, start = {label: source.read() for label, source in parameters.items()}, voltage.read()
    _nudged([*parameters.values()])
    nudged = {label: source.read() for label, source in parameters.items()}
    initialise()
    after = {label: source.read() for label, source in parameters.items()}
    found = [label for label, own in after.items() if (_differ(own, before[label]) & _differ(own, nudged[label])).any()]
    return found + ["V"] * bool(_differ(voltage.read(), start).any())


class Change(NamedTuple):
    """Of some of a variable's places, which change alike."""

    where: Any
    is_random: bool
    goes_on: bool  # after the protocol's end


def changes(
    tree: Tree, watched: Sequence[Variable], states: Sequence[Variable], end: float, horizon: float
) -> tuple[dict[str, list[Change]], list[str]]:
    """What is set, of the watched variables; and which states or parts of the shape are.

    The clock is moved on in leaps. In a short step after each NEURON catches up, and a second shows what is no leap.
    """
    hold_voltages(tree.sections)
    _nudged(watched)
    everything, moving, step, shape = joined(watched), joined(states), stepper(), _shape(tree)
    last, history, leapt = everything.read(), np.zeros(len(everything.inside)), np.zeros(len(moving.inside), bool)
    is_changed, is_random, is_late = np.zeros((3, len(last)), bool)
    short, stops = instant(3), int(np.clip(_WORK / len(tree.segments), *_STOPS))
    for time in (*np.linspace(0, end, stops), *np.linspace(end, horizon, _STOPS[0])[1:]):
        found = [moving.read()]
        for _ in range(2):
            h.t, h.dt = time, 10 * short
            step()
            found += [moving.read(), everything.read()]
        before, after, values, again, repeated = found
        leapt |= abs(after - before) > 100 * abs(again - after) + 1e-3 * np.maximum(abs(before), abs(after)) + 1e-10
        is_random |= _differ(repeated, values)
        if (differs := _differ(values, last)).any():
            is_late |= differs & (time > end)
            is_changed |= differs
            history, last = history + math.sin(1 + time) * np.where(differs, values, 0), values  # tells them apart
    reshaped = [label for label, own in _shape(tree).items() if own != shape[label]]
    marks = np.column_stack([is_random, is_late, is_changed, history])
    return _by_variable(watched, marks), [*(own.label for own, part in _split(states, leapt) if part.any()), *reshaped]


def _split(variables: Sequence[Variable], joint: Any) -> list[tuple[Variable, Any]]:
    stops = np.cumsum([own.inside.sum() for own in variables])
    return list(zip(variables, np.split(joint, stops[:-1]), strict=False))


def _by_variable(watched: Sequence[Variable], marks: Floats) -> dict[str, list[Change]]:
    found: dict[str, list[Change]] = {}
    for source, own in _split(watched, marks):
        for kind in np.unique(own[own[:, 2] > 0], axis=0):
            where = source.inside.copy()
            where[source.inside] = (own == kind).all(axis=1)
            found.setdefault(source.label, []).append(Change(where, bool(kind[0]), bool(kind[1])))
    return found


def _shape(tree: Tree) -> dict[str, list[float]]:
    by_section = {label: [getattr(section, label) for section in tree.sections] for label in ("Ra", "L")}
    return by_section | {label: [getattr(segment, label) for segment in tree.segments] for label in ("diam", "cm")}


def set_by_spikes(tree: Tree, voltage: Variable, watched: Sequence[Variable]) -> list[str]:
    """What a callback or a mechanism sets when the cell fires, while the clock stands still."""
    hold_voltages(tree.sections)
    instant(3)
    _nudged(watched)
    before = [source.read() for source in watched]
    for level in (50.0, -90.0) * _SPIKES:
        voltage.write(np.full(len(voltage.inside), level))
        h.t = 0.0
        instant(2)
    return [source.label for source, old in zip(watched, before, strict=True) if _differ(source.read(), old).any()]
