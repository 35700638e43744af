"""Values that are played into a cell, or that events set, as the inputs of a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.evaluate import Floats
from ...model.expression import name
from ...model.schema import Document
from .apart import apart
from .fields import Fields
from .live import Variable, hold_voltages
from .schedule import Change, stepper
from .tree import Tree

_MOST_WAVEFORMS = 16  # of one variable
_DRAWS, _DRAWING_WORK = 200_000, 2e6  # from which a random value's law is found; and those times the compartments


class Play(NamedTuple):
    pointer: Any
    is_random: bool
    first_change: float


def read_played(
    tree: Tree,
    fields: Fields,
    changes: Mapping[str, list[Change]],
    watched: Sequence[Variable],
    end: float,
    fresh: Callable[[str], str],
) -> tuple[Document, dict[str, Play], list[str]]:
    """The inputs, what NEURON has of each, and notes. Each is also put in its place among the `fields`."""
    sources, found = (
        {own.label: own for own in watched},
        [(label, own) for label, alike in changes.items() for own in alike],
    )
    for label in (label for label, alike in changes.items() if len(alike) > _MOST_WAVEFORMS):
        raise InputError(f"{label} is set in over {_MOST_WAVEFORMS} different ways during the run")
    if not found:
        return {}, {}, []
    step, pointers = float(h.dt), [sources[label].pointer(change.where) for label, change in found]
    steps = int(np.ceil(end / step - 1e-6)) + 1
    draws = int(np.clip(_DRAWING_WORK / len(tree.segments), _DRAWS / 10, _DRAWS)) * any(
        own.is_random for _, own in found
    )
    traces = apart(lambda: _traces(tree, pointers, max(steps, draws)), "as its played values were recorded")
    inputs, plays, notes = {}, {}, []
    for (label, change), pointer, trace in zip(found, pointers, traces, strict=True):
        own = fresh(f"played_{label.replace('].', '_').replace('[', '_').replace(']', '')}")
        if change.is_random:
            inputs[own] = _noise(fields, own, label, trace[1:], step)
            notes.append(
                f"the mean and sd of {own} are those of {len(trace) - 1:,} of NEURON's draws, one in each {step:g} ms"
            )
        else:
            inputs[own] = _waveform(trace[: steps + 1], step) | ({"until": end} if change.goes_on else {})
        plays[own] = Play(pointer, change.is_random, step * max(int((trace[1:] != trace[1]).argmax()) - 1, 0))
        fields.played.setdefault(label, []).append((change.where, name(own)))
    return inputs, plays, notes


def _traces(tree: Tree, pointers: Sequence[Any], steps: int) -> Floats:
    """At time 0, and then at the middle of each step, which is where NEURON reads what is played."""
    hold_voltages(tree.sections)
    source, advance, step = Variable("", pointers, np.ones(len(pointers), bool)), stepper(), h.dt
    found = [source.read()]
    for index in range(steps):
        h.dt = step if index else step / 2
        advance()
        found.append(source.read())
    return np.transpose(found)


def _waveform(trace: Floats, step: float) -> Document:
    """It is linear if it ever moves by equal amounts in two steps."""
    times = np.append(0.0, step * (np.arange(len(trace) - 1) + 0.5))
    slopes, rounding = np.diff(trace) / np.diff(times), 1e-9 * abs(trace).max() / step
    bends = abs(np.diff(slopes))
    if ((bends < 1e-6 * abs(slopes[1:])) & (abs(slopes[1:]) > rounding)).any():
        kept = np.flatnonzero(np.concatenate([[True], bends > 1e-2 * rounding, [True]]))
        return {"kind": "waveform", "times": times[kept].round(9), "values": trace[kept]}
    kept = np.flatnonzero(np.append(True, slopes[1:] != 0))
    return {"kind": "waveform", "times": (step * kept).round(9), "values": trace[1:][kept], "interpolation": "step"}


def _noise(fields: Fields, label: str, shown: str, draws: Floats, step: float) -> Document:
    scores = (draws - draws.mean()) / draws.std()
    tests = (scores**3).mean() / 6**0.5, ((scores**4).mean() - 3) / 24**0.5, (scores[1:] * scores[:-1]).mean()
    if max(map(abs, tests)) * len(draws) ** 0.5 > 5:
        raise InputError(f"{shown} gets a new value in each step, and those are not independent Gaussian draws")
    shape = {
        key: fields.add(f"{label}_{key}", float(value)) for key, value in (("mean", draws.mean()), ("sd", draws.std()))
    }
    return {"kind": "ornstein-uhlenbeck", **shape, "time_constant": 0, "resolution": step}
