"""All that acts on a cell as time goes on, gathered from NEURON. What cannot be brought is refused by name."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from neuron import h

from ...model.schema import Document
from .apart import CAN_COPY, apart
from .cell import Cell
from .live import Variable, variable
from .played import Play, read_played
from .schedule import changes, set_by_spikes
from .sources import Link, Sources, connections_to, driven_by_cells, read_sources

_HORIZON = 1e4  # ms: how far ahead inputs are looked for, at least
_GROUNDED = 1e8  # S/cm^2: an extracellular conductance that leaves no field


class Protocol(NamedTuple):
    links: list[Link]
    inputs: Document
    plays: dict[str, Play]
    replays: Document
    restart: Callable[[], object]  # which must come before a run with connections


def read_protocol(cell: Cell, leave_out: Sequence[str], restart: Callable[[], object]) -> Protocol:
    tree, fields, targets = cell.tree, cell.fields, [point for own in cell.points for point in own.members]
    fixed = {source.label: source for source in (*fields.fixed, *_refuse_other_equations(cell, leave_out))}
    own = [*fields.sources.values(), *(source for points in cell.points for source in points.sources.values())]
    watched = list(({source.label: source for source in own} | fixed).values())
    for point in driven_by_cells(targets):
        cell.refuse(point.hname(), "its events come from a cell's spikes, and networks are not supported")
    if not CAN_COPY:
        for link in connections_to(targets):
            cell.refuse(link.syn().hname(), "its events can be read only in a copy of the process")
        return Protocol([], {}, {}, {}, restart)
    end = float(h.tstop) if getattr(h, "tstop", 5) > 5 else _HORIZON
    horizon, states = max(10 * end, _HORIZON), [cell.membrane_voltage, *cell.states]
    played, leapt = apart(lambda: changes(tree, watched, states, end, horizon), "as its clock was moved on")
    for label in (*leapt, *sorted(played.keys() & fixed.keys())):
        cell.refuse(label, "a played vector or an event sets it during the run, which the model cannot follow")
    steady = [source for source in watched if source.label not in played]
    for label in apart(lambda: set_by_spikes(tree, cell.voltage, steady), "as it was made to fire"):
        cell.refuse(label, "something sets it when the cell fires")
    for label in {f"{own.title}.amp" for own in cell.electrodes if own.is_off_until(horizon)} & played.keys():
        del played[label]
        cell.dormant.add(label)
    inputs, plays, sources = Document(), dict[str, Play](), Sources([], {}, {}, [])
    if not cell.refusals:
        with cell.refusing("the protocol"):
            inputs, plays, notes = read_played(tree, fields, played, watched, end, cell.fresh)
            sources = read_sources(tree, fields, connections_to(targets), (end, horizon), restart, cell.fresh)
            cell.notes += notes + sources.notes
    return Protocol(sources.links, inputs | sources.inputs, plays, sources.replays, restart)


def _refuse_other_equations(cell: Cell, leave_out: Sequence[str]) -> list[Variable]:
    """Returns what must stay as it is, for them to be harmless."""
    if len(h.List("LinearMechanism")):
        cell.refuse("a LinearMechanism", "its equations cannot be read")
    if getattr(sys.modules.get("neuron.rxd.species"), "_all_species", None):
        cell.refuse("the species of neuron.rxd", "reaction-diffusion is not read")
    inside = cell.tree.has("extracellular") & ("extracellular" not in leave_out)
    segments = [segment for segment, has in zip(cell.tree.segments, inside, strict=True) if has]
    if any(min(segment.xg) < _GROUNDED or segment.e_extracellular for segment in segments):
        cell.refuse("the mechanism extracellular", "a field outside the membrane is not supported")
    return [*filter(None, [variable("e_extracellular", segments, inside)])]
