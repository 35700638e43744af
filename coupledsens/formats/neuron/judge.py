"""Experiments on the live cell. Each ruins it, so each is done in a copy of the process."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from neuron import h

from ...model.evaluate import Floats
from .apart import apart
from .cell import Cell
from .evidence import FREQUENCIES, LEAK, Evidence, Measured, Run, State
from .live import USUAL_STEP, Variable, advance, hold_voltages, instant, point_processes, take_out, use_tables

# Off any table's grid and any rate's singular point, and far enough apart to leave the gates out of balance.
_VOLTAGES = np.array([-21.37, -93.13, 11.71, -57.29, 38.93, -72.89, -39.67, -5.11])
_HOLD = 1.0  # ms at each, before the next
_RUN_STEPS, _RUN_SAMPLES = (0.01, 0.005), 0.02  # ms
_LONG_RUN, _SHORT_RUN, _LARGE_CELL = 50.0, 20.0, 100  # ms, ms, compartments
_LEAD = 2.0  # ms of the run before its stimulus
_TABLE_ERROR = 0.05  # of a current or a slope


class _Sample(NamedTuple):
    time: float
    voltages: Floats
    states: dict[str, Floats]
    slopes: dict[str, tuple[Floats, Floats]]  # each with its doubt
    currents: dict[str, tuple[Floats, Floats]]


def evidence_of(cell: Cell, tabled: Sequence[str]) -> tuple[Evidence, list[str]]:
    """With the mechanisms whose tables differ from their formulas."""
    tree, twins = cell.tree, cell.twins
    samples, with_tables = zip(*apart(lambda: _samples(cell, tabled), "with the voltages held"), strict=True)
    states = {}
    for label, twin in twins.items():
        values = np.array([sample.states[label] for sample in samples]) * twin.scale
        slopes, doubts = np.array([sample.slopes[label] for sample in samples]).swapaxes(0, 1) * twin.scale
        measured = Measured(twin.carrier.title, twin.source.label, slopes, doubts)
        states[label] = State(twin.channel, cell.fields.at_start[twin.symbol] * twin.scale, values, measured)
    currents = {
        own: Measured(carrier.title, label, *np.array([sample.currents[own] for sample in samples]).swapaxes(0, 1))
        for own, (carrier, label) in cell.currents.items()
    }
    strength, onset = max((electrode.onset for electrode in cell.electrodes), default=(0, 0))
    shift = max(onset - _LEAD, 0.0) if strength and onset < getattr(h, "tstop", 0) + 1e4 else 0.0
    times = np.arange(0, _LONG_RUN if len(tree.segments) < _LARGE_CELL else _SHORT_RUN, _RUN_SAMPLES)
    traces = [apart(lambda step=step: _trace(cell, shift, times, step), "in a short run") for step in _RUN_STEPS]  # type: ignore[misc]
    evidence = Evidence(
        [str(node) for node in tree.nodes],
        tree.places,
        tree.areas,
        apart(lambda: _impedances(cell), "to give the impedances"),
        cell.fields.at_start["V"],
        np.array([sample.time for sample in samples]),
        np.array([sample.voltages for sample in samples]),
        states,
        currents,
        Run(shift, times, *traces),
    )
    return evidence, _unlike_their_tables(cell, samples, with_tables) if tabled else []


def _stepping(cell: Cell, step: float) -> None:
    """Some INITIAL blocks work out a factor from the time step, so they must hear of a new one."""
    h.dt = step
    if cell.remembers_dt:
        kept = [cell.voltage, *cell.ions.live.values(), *(twin.source for twin in cell.twins.values())]
        time, values = h.t, [source.read() for source in kept]
        h.finitialize()
        h.t = time
        for source, own in zip(kept, values, strict=True):
            source.write(own)


def _samples(cell: Cell, tabled: Sequence[str]) -> list[tuple[_Sample, _Sample]]:
    """Neighbouring segments get different voltages, so that a GLOBAL that carries one's value to the next shows."""
    hold_voltages(cell.tree.sections)
    turns, found = np.array([node.node_index() for node in cell.tree.nodes]), []

    def measured(tables: Sequence[str]) -> _Sample:
        use_tables(tables, True)
        return _sample(cell)

    for setting in range(len(_VOLTAGES)):
        cell.voltage.write(_VOLTAGES[(turns + setting) % len(_VOLTAGES)])
        plain = apart(lambda: measured([]), "with the voltages held")
        found.append((plain, apart(lambda: measured(tabled), "with the voltages held") if tabled else plain))
        _stepping(cell, USUAL_STEP)
        advance(_HOLD, USUAL_STEP)
    return found


def _sample(cell: Cell) -> _Sample:
    """The first steps let values that lag by a step catch up. The next two give each slope twice."""
    step = instant(3)
    _stepping(cell, step)
    totals = {own: cell.ions.live.get(label) or carrier.live(label) for own, (carrier, label) in cell.currents.items()}

    def now() -> tuple[dict[str, Floats], dict[str, Floats]]:
        h.fcurrent()
        return {label: twin.source.read() for label, twin in cell.twins.items()}, _read(totals)

    advance(2 * step, step)
    time, voltages, (states, flows) = h.t, cell.voltage.read(), now()
    parts = apart(lambda: _shares_of_currents(cell, totals), "as its mechanisms were taken out")
    h.fadvance()
    middle, later = now()
    h.fadvance()
    end, slopes = now()[0], {}
    for label, x in states.items():
        first, second = (middle[label] - x) / step, (end[label] - middle[label]) / step
        slopes[label] = first, 3 * abs(first - second) + 1e-14 * abs(x) / step
    doubts = {own: 3 * abs(later[own] - flows[own]) + 1e-12 * abs(flows[own]) for own in flows}
    return _Sample(time, voltages, states, slopes, {own: (parts[own], doubts[own]) for own in parts})


def _read(variables: dict[str, Variable | None]) -> dict[str, Floats]:
    return {label: source.read() for label, source in variables.items() if source is not None}


def _shares_of_currents(cell: Cell, totals: dict[str, Variable | None]) -> dict[str, Floats]:
    """NEURON keeps only an ion's total. A mechanism's share is what goes from that when it is taken out."""
    shares = _read(totals)
    for carrier in cell.carriers:
        own = {
            key: totals[key] for key, (c, label) in cell.currents.items() if c is carrier and label in cell.ions.live
        }
        if own:
            before, is_point = _read(own), carrier.point is not None
            take_out(cell.tree.sections, [carrier.kind] * (not is_point), [carrier.point] * is_point)
            h.fcurrent()
            scale = np.where(carrier.inside, cell.tree.areas / 100 if is_point else 1.0, np.nan)
            shares |= {key: (before[key] - after) * scale for key, after in _read(own).items()}
    return shares


def _unlike_their_tables(cell: Cell, plain: Sequence[_Sample], tabled: Sequence[_Sample]) -> list[str]:
    def differs(part: Callable[[_Sample], tuple[Floats, Floats]]) -> bool:
        (exact, doubts), (rough, _) = (np.array([*map(part, own)]).swapaxes(0, 1) for own in (plain, tabled))
        return bool((abs(exact - rough) > _TABLE_ERROR * (abs(exact) + np.median(abs(exact), axis=0)) + doubts).any())

    found = [twin.carrier.kind for key, twin in cell.twins.items() if differs(lambda s, k=key: s.slopes[k])]  # type: ignore[misc]
    found += [own.kind for key, (own, _) in cell.currents.items() if differs(lambda s, k=key: s.currents[k])]  # type: ignore[misc]
    return [kind for kind in dict.fromkeys(found) if hasattr(h, f"usetable_{kind}")]


def _trace(cell: Cell, shift: float, times: Floats, step: float) -> Floats:
    _stepping(cell, step)
    site, h.t, trace = cell.section(0.5), shift, []
    for _ in times:
        trace.append(site.v)
        advance(_RUN_SAMPLES, step)
    return np.array(trace)


def _impedances(cell: Cell) -> Floats:
    sections = cell.tree.sections
    kinds = {own.name() for section in sections for own in section(0.5) if not own.is_ion()}
    take_out(sections, sorted(kinds), point_processes(sections))
    for section in sections:
        section.insert("pas")
        section.g_pas = LEAK / 1e3
    h.fcurrent()
    meter, found = h.Impedance(), []
    meter.loc(0.5, sec=cell.section)
    for frequency in FREQUENCIES:
        meter.compute(frequency)
        found.append([meter.transfer(node.x, sec=node.sec) for node in cell.tree.nodes])
    return np.array(found)


def passes_no_current(sections: Sequence[object], voltage: Variable, kind: str, points: Sequence[object]) -> bool:
    """Whether taking out a mechanism, or the point processes of a kind, changes no voltage, from a range of starts."""

    def outcome(without: bool) -> Floats:
        if without:
            take_out(sections, [kind] * (not points), points)
        found = []
        for level in _VOLTAGES:
            voltage.write(np.full(len(voltage.inside), level))
            advance(_HOLD, USUAL_STEP)
            found.append(voltage.read())
        return np.array(found)

    purpose = "with the voltages set"
    return np.array_equal(apart(lambda: outcome(False), purpose), apart(lambda: outcome(True), purpose))
