"""The order of an import: initialise the cell, translate it, look for what else acts on it, and ask NEURON."""

from __future__ import annotations

import sys
from collections import Counter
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
from .judge import evidence_of, passes_no_current
from .schedule import derived_by, driven_by_cells, first_changes

_USUAL_V_INIT = -65.0
_HORIZON = 1e4  # ms: how far ahead inputs are looked for, at least
_GROUNDED = 1e8  # S/cm^2: an extracellular conductance that leaves no field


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
    kinds = {own.name() for s in sections for own in s(0.5)} | {
        *map(live.kind_of_point, live.point_processes(sections))
    }
    tabled = live.tables_in_use(sorted(kinds))
    v_init = getattr(h, "v_init", _USUAL_V_INIT) if request.v_init is None else request.v_init
    for label in sorted({*leave_out} - kinds):
        raise InputError(f"leave_out names {label!r}, which the cell does not have")
    with live.plainly(tabled):
        live.initialise(v_init, request.init)
        began_at = section(0.5).v
        if CAN_COPY:
            h.ParallelContext().nthread(1)
            unwanted = [point for point in live.point_processes(sections) if live.kind_of_point(point) in leave_out]
            live.take_out(
                sections, [kind for kind in leave_out if kind not in map(live.kind_of_point, unwanted)], unwanted
            )
        live.settle(request.settle)
        cell = Cell(section, request.conductance, leave_out)
        cell.notes += [f"{', '.join(sorted(leave_out))}: left out, as asked"] * bool(leave_out)
        if request.v_init is not None and abs(began_at - v_init) > 1e-9:
            cell.notes.append(f"{WARNING}init() starts the cell at {began_at:g} mV, not at v_init; init=False skips it")
        _refuse_what_acts_unseen(cell, leave_out)
        if cell.refusals:
            raise InputError(_all_refusals(cell))
        document = cell.document()
        _note_what_is_held(cell, lambda: live.initialise(v_init, request.init))
        if not CAN_COPY:
            cell.notes.append(
                f"{WARNING}this system cannot copy a process, so the cell was initialised in place, and the model is "
                "not checked against NEURON; played vectors and events would go unseen"
            )
            return document, None
        live.take_out(sections, ["extracellular"])
        evidence, unlike = evidence_of(cell, [kind for kind in tabled if kind not in leave_out])
    if unlike:
        cell.notes.append(
            f"{WARNING}the model has the formulas of {', '.join(unlike)}, from which NEURON's TABLE differs by over 5% "
            f"at some voltage between -93 and 39 mV; usetable_{unlike[0]} = 0 makes NEURON do the same"
        )
    return document, evidence


def _refuse_what_acts_unseen(cell: Cell, leave_out: Sequence[str]) -> None:
    tree, watched = cell.tree, list(cell.fields.sources.values())

    def refuse(title: str, reason: str) -> None:
        cell.refusals.setdefault(reason, []).append(title)

    if len(h.List("LinearMechanism")):
        refuse("a LinearMechanism", "its equations cannot be read")
    if getattr(sys.modules.get("neuron.rxd.species"), "_all_species", None):
        refuse("the species of neuron.rxd", "reaction-diffusion is not read")
    if "extracellular" not in leave_out and (inside := tree.has("extracellular")).any():
        segments = [segment for segment, has in zip(tree.segments, inside, strict=True) if has]
        if any(min(segment.xg) < _GROUNDED or segment.e_extracellular for segment in segments):
            refuse("the mechanism extracellular", "a field outside the membrane is not supported")
        watched += filter(None, [live.variable("e_extracellular", segments, inside)])
    targets = [carrier.point for carrier in cell.carriers if carrier.point is not None]
    for point in driven_by_cells(targets):
        refuse(point.hname(), "its events come from a cell's spikes, and networks are not supported")
    end = h.tstop if getattr(h, "tstop", 5) > 5 else _HORIZON
    ends = [end, max(10 * end, _HORIZON)]
    changes = (
        apart(lambda: first_changes(tree, cell.voltage, watched, targets, ends), "as its clock was moved on")
        if CAN_COPY
        else {}
    )
    late = [label for label, time in changes.items() if time > end]
    dormant = {f"{own.title}.amp" for own in cell.electrodes if own.is_off_until(ends[-1], changes)}
    for key in [key for key, source in cell.fields.sources.items() if source.label in dormant & changes.keys()]:
        del cell.fields.sources[key]
    for label in changes.keys() - {*late} - dormant:
        is_target = any(point.hname() == label for point in targets)
        reason = "events reach it during the run" if is_target else "a played vector or an event sets it during the run"
        refuse(label, reason)
    if late:
        cell.notes.append(f"{WARNING}the model lacks what acts on {_some(late)} after tstop = {end:g} ms")
    if cell.idle:
        counts = Counter(carrier.kind for carrier in cell.idle)
        listed = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        cell.notes.append(f"left out, as they pass no current and receive no event: {listed}")


def _some(labels: Sequence[str]) -> str:
    return ", ".join(labels[:4]) + f" and {len(labels) - 4} more" * (len(labels) > 4)


def _all_refusals(cell: Cell) -> str:
    lines = [f"{_some(sorted(titles))}: {reason}" for reason, titles in cell.refusals.items()]
    sources: dict[str, list[Any]] = {}
    for source in cell.refused:
        sources.setdefault(source if isinstance(source, str) else live.kind_of_point(source), []).append(source)
    sections, points = cell.tree.sections, live.point_processes(cell.tree.sections)
    harmless = [
        kind
        for kind in sources
        if CAN_COPY
        and passes_no_current(sections, cell.voltage, kind, [p for p in points if live.kind_of_point(p) == kind])
    ]
    if harmless:
        lines.append(f"leave_out={harmless} does without what changed no voltage in a short trial")
    return lines[0] if len(lines) == 1 else "\n  ".join(["the cell cannot be read:", *lines])


def _note_what_is_held(cell: Cell, initialise: Callable[[], None]) -> None:
    fields = cell.fields
    if CAN_COPY and (
        derived := apart(lambda: derived_by(initialise, fields.parameters), "to initialise the cell again")
    ):
        cell.notes.append(
            f"init() works out {', '.join(derived)} from other values; here that is held fixed as they vary"
        )
    copied = ["the voltage"] * bool(np.ptp(fields.at_start["V"])) + fields.copied
    if copied:
        cell.notes.append(
            f"the start of {', '.join(copied)} is NEURON's numbers, and does not follow the parameters; a later "
            "stimulus lets the cell settle for each"
        )
    if fields.switches:
        cell.notes.append(f"the form of the equations depends on {', '.join(fields.switches)}, which cannot vary")
