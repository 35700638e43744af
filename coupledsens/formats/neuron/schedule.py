"""What NEURON does to a cell besides its equations: in `init()`, by played vectors, and by events.

None of that can be listed, so it is provoked. Each parameter is nudged, and NEURON runs. Whatever then differs from its
nudged value, something else has set.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from neuron import h

from ...model.evaluate import Floats
from .live import Variable, hold_voltages
from .tree import Tree

_NUDGE = 1e-4
_STOPS = 50  # in a sweep over time
_SWEEP_STEP = 1e-3  # ms


def _nudged(variables: Mapping[str, Variable]) -> dict[str, Floats]:
    """Each by its own amount, so that no ratio stays as it was."""
    before = {label: source.read() for label, source in variables.items()}
    for index, (label, source) in enumerate(variables.items()):
        source.write(before[label] * (1 + _NUDGE * (1 + index / len(variables))) + 1e-12 * (before[label] == 0))
    return {label: source.read() for label, source in variables.items()}


def _differ(first: Floats, second: Floats) -> Any:
    return ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def derived_by(initialise: Callable[[], None], parameters: Mapping[str, Variable]) -> list[str]:
    """The parameters that it works out from others."""
    before = {label: source.read() for label, source in parameters.items()}
    nudged = _nudged(parameters)
    initialise()
    return [
        label
        for label, source in parameters.items()
        if (_differ(source.read(), before[label]) & _differ(source.read(), nudged[label])).any()
    ]


def first_changes(
    tree: Tree, voltage: Variable, watched: Sequence[Variable], targets: Sequence[Any], ends: Sequence[float]
) -> dict[str, float]:
    """By when each watched variable is first set, and an event first reaches each target, up to the last of `ends`.

    The clock is moved on in leaps, with one short step after each, in which NEURON catches up.
    """
    variables, names = {source.label: source for source in watched}, {point.hname() for point in targets}
    sent = {
        link: h.Vector() for link in h.List("NetCon") if link.syn() and link.syn().hname() in names and link.active()
    }
    records: dict[str, Any] = {}  # connections from one source share its record
    for link in (own for own in sent if own.pre() is not None):
        sent[link] = records.setdefault(link.pre().hname(), sent[link])
        link.record(sent[link])
    hold_voltages(tree.sections)
    expected, voltages, found = _nudged(variables), voltage.read(), dict[str, float]()
    # A model's own advance() may set things too, but one that draws must not do so from a copy of the process.
    step = h.advance if hasattr(h, "advance") and not os.environ.get("DISPLAY") else h.fadvance
    for time in np.concatenate([np.linspace(a, b, _STOPS) for a, b in zip([0, *ends], ends, strict=False)]):
        times, links = h.Vector(), h.List()
        h.CVode().event_queue_info(2, times, links)
        due = [(link.syn().hname(), at) for link, at in zip(links, times, strict=True) if link.syn() is not None]
        h.t, h.dt = time, _SWEEP_STEP
        step()
        due += [(link.syn().hname(), times[0] + link.delay) for link, times in sent.items() if len(times)]
        due += [(label, time) for label, own in variables.items() if _differ(own.read(), expected[label]).any()]
        due += [("v", time)] * bool((abs(voltage.read() - voltages)[tree.is_membrane] > 1e-3).any())
        for label, at in (own for own in due if own[0] in names or own[0] in variables or own[0] == "v"):
            found[label] = min(at, found.get(label, np.inf))
    return {label: time for label, time in found.items() if time <= ends[-1]}


def driven_by_cells(targets: Sequence[Any]) -> list[Any]:
    """Those whose events hang on a voltage, directly or through other sources."""
    links = [link for link in h.List("NetCon") if link.syn() is not None and link.active()]
    reached = {link.syn().hname() for link in links if link.pre() is None and link.preseg() is not None}
    while more := {own.syn().hname() for own in links if own.pre() and own.pre().hname() in reached} - reached:
        reached |= more
    return [point for point in targets if point.hname() in reached]
