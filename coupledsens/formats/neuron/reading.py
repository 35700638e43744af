"""The order of an import: initialise the cell, translate it, gather what else acts on it, and ask NEURON."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h, nrn

from ...errors import InputError
from ...model.description import WARNING
from ...model.schema import Document
from . import live
from .apart import CAN_COPY, apart
from .cell import Cell
from .evidence import Evidence
from .judge import evidence_of
from .protocol import read_protocol
from .schedule import derived_by
from .sources import unconnected

_USUAL_V_INIT = -65.0
_MOST_NAMED = 8


class Request(NamedTuple):
    conductance: Any
    v_init: float | None
    leave_out: Sequence[str]
    init: Callable[[], object] | bool
    settle: float


def read(section: Any, request: Request) -> tuple[Document, Evidence | None]:
    if not isinstance(section, nrn.Section):
        raise InputError(f"expected a NEURON section, such as h.soma, not {section!r}")
    return apart(lambda: _read(section, request), "to initialise the cell") if CAN_COPY else _read(section, request)


def _read(section: Any, request: Request) -> tuple[Document, Evidence | None]:
    sections, leave_out = list(section.wholetree()), request.leave_out
    inserted, points = {own.name() for s in sections for own in s(0.5)}, live.point_processes(sections)
    kinds = inserted | {*map(live.kind_of_point, points)}
    tabled = live.tables_in_use(sorted(kinds))
    v_init = getattr(h, "v_init", _USUAL_V_INIT) if request.v_init is None else request.v_init
    initialise = functools.partial(live.initialise, v_init, request.init)
    for label in sorted({*leave_out} - kinds):
        raise InputError(f"leave_out names {label!r}, which the cell does not have")
    with live.plainly(tabled):
        with unconnected(points):
            initialise()
        began_at, has_settled = section(0.5).v, bool(request.settle) or h.t < 0
        if CAN_COPY:
            h.ParallelContext().nthread(1)
            unwanted = [point for point in live.point_processes(sections) if live.kind_of_point(point) in leave_out]
            live.take_out(sections, inserted & {*leave_out}, unwanted)
        live.settle(request.settle)
        cell = Cell(section, request.conductance, leave_out)
        cell.notes += [f"{', '.join(sorted(leave_out))}: left out, as asked"] * bool(leave_out)
        if request.v_init is not None and abs(began_at - v_init) > 1e-9:
            cell.notes.append(f"{WARNING}init() starts the cell at {began_at:g} mV, not at v_init; init=False skips it")
        protocol = read_protocol(cell, leave_out, functools.partial(_restart, initialise, request.settle))
        if cell.refusals:
            lines = [f"{_some(sorted(titles))}: {reason}" for reason, titles in cell.refusals.items()]
            raise InputError(lines[0] if len(lines) == 1 else "\n  ".join(["the cell cannot be read:", *lines]))
        document = cell.document(protocol.links, protocol.inputs)
        _note_what_is_held(cell, initialise, has_settled)
        if not CAN_COPY:
            cell.notes.append(
                f"{WARNING}this system cannot copy a process, so the cell was initialised in place, and the model is "
                "not checked against NEURON; played vectors and events would go unseen"
            )
            return document, None
        live.take_out(sections, ["extracellular"])
        evidence, unlike = evidence_of(cell, protocol, [kind for kind in tabled if kind not in leave_out])
    if unlike:
        cell.notes.append(
            f"{WARNING}the model has the formulas of {', '.join(unlike)}, from which NEURON's TABLE differs by over 5% "
            f"at some voltage; usetable_{unlike[0]} = 0 makes NEURON do the same"
        )
    return document, evidence


def _restart(initialise: Callable[[], None], settling: float) -> None:
    initialise()
    live.settle(settling)


def _some(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_MOST_NAMED]) + f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)


def _note_what_is_held(cell: Cell, initialise: Callable[[], None], has_settled: bool) -> None:
    fields, unplayed = cell.fields, {*cell.dormant, *cell.fields.played}
    parameters = {label: source for label, source in fields.parameters.items() if source.label not in unplayed}
    derived = (
        apart(lambda: derived_by(initialise, parameters, cell.voltage), "to initialise it again") if CAN_COPY else []
    )
    if named := [label for label in derived if label != "V"]:
        cell.notes.append(
            f"init() works out {', '.join(named)} from other values; here that is held fixed as they vary"
        )
    if has_settled or "V" in derived:
        cell.notes.append(
            f"{WARNING}the cell starts where it settled in NEURON, whatever the parameters; for a derivative in which "
            "it comes to its new rest, delay the stimulus"
        )
    elif copied := ["the voltage"] * bool(np.ptp(fields.at_start["V"])) + fields.copied:
        cell.notes.append(f"the start of {', '.join(copied)} is NEURON's numbers, and does not follow the parameters")
    if fields.switches:
        cell.notes.append(f"the form of the equations depends on {', '.join(fields.switches)}, which cannot vary")
