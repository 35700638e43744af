"""Experiments on the live cell. Each ruins it, so each is done in a copy of the process."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from neuron import h

from ...model.evaluate import Floats
from .apart import apart
from .cell import Cell
from .evidence import FREQUENCIES, LEAK, Evidence, Measured, Run, State
from .live import USUAL_STEP, Variable, advance, hold_voltages, instant, point_processes, take_out, use_tables
from .protocol import Protocol

# Off any table's grid and any rate's singular point, and far enough apart to leave the gates out of balance.
_VOLTAGES = np.array([-21.37, -93.13, 11.71, -57.29, 38.93, -72.89, -39.67, -5.11])
_HOLD = 1.0  # ms at each, before the next
_RUN_STEPS, _RUN_SAMPLES = (0.01, 0.005), 0.02  # ms
_LONG_RUN, _SHORT_RUN, _LARGE_CELL = 50.0, 20.0, 100  # ms, ms, compartments
_LEAD = 2.0  # ms of the run before its stimulus
_PLACES = 2  # at which the run is also read, for each kind of point process
_TABLE_ERROR = 0.05  # of a current or a slope


class _Sample(NamedTuple):
    time: float
    voltages: Floats
    states: dict[str, Floats]
    slopes: dict[str, tuple[Floats, Floats]]  # each with its doubt
    currents: dict[str, tuple[Floats, Floats]]
    played: dict[str, float]


def evidence_of(cell: Cell, protocol: Protocol, tabled: Sequence[str]) -> tuple[Evidence, list[str]]:
    """With the mechanisms whose tables differ from their formulas."""
    tree, twins = cell.tree, cell.twins
    samples, with_tables = zip(*apart(lambda: _samples(cell, protocol, tabled), "with the voltages held"), strict=True)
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
    run, is_changed_by_tables = _run(cell, protocol, tabled)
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
        {label: np.array([sample.played[label] for sample in samples]) for label in protocol.plays},
        [label for part in cell.parts for label in part.currents],
        run,
    )
    unlike = _unlike_their_tables(cell, samples, with_tables) if tabled else []
    return evidence, unlike or [*tabled] * is_changed_by_tables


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


def _samples(cell: Cell, protocol: Protocol, tabled: Sequence[str]) -> list[tuple[_Sample, _Sample]]:
    """Neighbouring segments get different voltages, so that a GLOBAL that carries one's value to the next shows."""
    take_out(cell.tree.sections, points=[point for own in cell.points for point in own.members])
    hold_voltages(cell.tree.sections)
    turns, found = np.array([node.node_index() for node in cell.tree.nodes]), []

    def measured(tables: Sequence[str]) -> _Sample:
        use_tables(tables, True)
        return _sample(cell, protocol)

    for setting in range(len(_VOLTAGES)):
        cell.voltage.write(_VOLTAGES[(turns + setting) % len(_VOLTAGES)])
        plain = apart(lambda: measured([]), "with the voltages held")
        found.append((plain, apart(lambda: measured(tabled), "with the voltages held") if tabled else plain))
        _stepping(cell, USUAL_STEP)
        advance(_HOLD, USUAL_STEP)
    return found


def _sample(cell: Cell, protocol: Protocol) -> _Sample:
    """The first steps let values that lag by a step catch up. The next two give each slope twice."""
    step = instant(3)
    _stepping(cell, step)
    totals = {own: cell.ions.live.get(label) or carrier.live(label) for own, (carrier, label) in cell.currents.items()}

    def now() -> tuple[dict[str, Floats], dict[str, Floats]]:
        h.fcurrent()
        return {label: twin.source.read() for label, twin in cell.twins.items()}, _read(totals)

    advance(2 * step, step)
    time, voltages, (states, flows) = h.t, cell.voltage.read(), now()
    played = {label: play.pointer[0] for label, play in protocol.plays.items()}
    parts = apart(lambda: _shares_of_currents(cell, totals), "as its mechanisms were taken out")
    h.fadvance()
    middle, later = now()
    h.fadvance()
    end, slopes = now()[0], {}
    for label, x in states.items():
        first, second = (middle[label] - x) / step, (end[label] - middle[label]) / step
        slopes[label] = first, 3 * abs(first - second) + 1e-14 * abs(x) / step
    doubts = {own: 3 * abs(later[own] - flows[own]) + 1e-12 * abs(flows[own]) for own in flows}
    return _Sample(time, voltages, states, slopes, {own: (parts[own], doubts[own]) for own in parts}, played)


def _read(variables: dict[str, Variable | None]) -> dict[str, Floats]:
    return {label: source.read() for label, source in variables.items() if source is not None}


def _shares_of_currents(cell: Cell, totals: dict[str, Variable | None]) -> dict[str, Floats]:
    """NEURON keeps only an ion's total. A mechanism's share is what goes from that when it is taken out."""
    shares = _read(totals)
    for carrier in dict.fromkeys(carrier for carrier, _ in cell.currents.values()):
        own = {
            key: totals[key] for key, (c, label) in cell.currents.items() if c is carrier and label in cell.ions.live
        }
        if own:
            before = _read(own)
            take_out(cell.tree.sections, [carrier.kind])
            h.fcurrent()
            scale = np.where(carrier.inside, 1.0, np.nan)
            shares |= {key: (before[key] - after) * scale for key, after in _read(own).items()}
    return shares


def _unlike_their_tables(cell: Cell, plain: Sequence[_Sample], tabled: Sequence[_Sample]) -> list[str]:
    def differs(part: Callable[[_Sample], tuple[Floats, Floats]]) -> bool:
        (exact, doubts), (rough, _) = (np.array([*map(part, own)]).swapaxes(0, 1) for own in (plain, tabled))
        return bool((abs(exact - rough) > _TABLE_ERROR * (abs(exact) + np.median(abs(exact), axis=0)) + doubts).any())

    found = [twin.carrier.kind for key, twin in cell.twins.items() if differs(lambda s, k=key: s.slopes[k])]  # type: ignore[misc]
    found += [own.kind for key, (own, _) in cell.currents.items() if differs(lambda s, k=key: s.currents[k])]  # type: ignore[misc]
    return [kind for kind in dict.fromkeys(found) if hasattr(h, f"usetable_{kind}")]


def _shift(cell: Cell, protocol: Protocol) -> float:
    """Just before the strongest electrode, or whatever else comes first."""
    strength, onset = max((electrode.onset for electrode in cell.electrodes), default=(0, 0))
    times = [onset] * bool(strength) + [layers.first_action for layers in cell.layers]
    first = min([*times, *(play.first_change for play in protocol.plays.values()), np.inf])
    return max(float(first) - _LEAD, 0.0) if first < getattr(h, "tstop", 0) + 1e4 and not cell.remembers_dt else 0.0


def _run(cell: Cell, protocol: Protocol, tabled: Sequence[str]) -> tuple[Run | str, bool]:
    """And whether NEURON's tables change it. A noise that a mechanism draws is replaced by a sine wave in both."""
    tree, forced = cell.tree, {label: own for part in cell.parts for label, own in part.forced.items()}
    for label in (label for label, (source, _, _) in forced.items() if source is None):
        return f"hoc cannot see the noise {label}", False
    shift, places = _shift(cell, protocol), {int(tree.masks["soma"].argmax()): ""}
    for layers in cell.layers:
        for index in layers.soonest[:_PLACES]:
            places[int(index)] = f" in {tree.nodes[index]}, which has {layers.points.kind},"
    known = min([np.inf, *(entry["until"] for entry in protocol.inputs.values() if "until" in entry)])
    shift = shift if shift < known - _LEAD else 0.0
    times = np.arange(
        0, min(_LONG_RUN if len(tree.segments) < _LARGE_CELL else _SHORT_RUN, known - shift), _RUN_SAMPLES
    )
    waves = {label: mean + sd * np.sin(times / 2) for label, (_, _, (mean, sd)) in forced.items()}
    pointers = [(source.pointers[index], waves[label]) for label, (source, index, _) in forced.items() if source]
    drawn = {label: play.pointer for label, play in protocol.plays.items() if play.is_random}

    def trace(step: float, tables: Sequence[str] = ()) -> tuple[Floats, Floats]:
        use_tables(tables, True)
        if protocol.links:
            h.dt = step
            protocol.restart()
        _stepping(cell, step)
        h.t, found, draws = shift, [], []
        for sample in range(len(times)):
            found.append([tree.nodes[index].v for index in places])
            for _ in range(round(_RUN_SAMPLES / step)):
                for pointer, wave in pointers:
                    pointer[0] = wave[sample]
                h.fadvance()
                draws.append([pointer[0] for pointer in drawn.values()])
        return np.transpose(found), np.transpose(draws)

    (coarse, _), (fine, draws) = (apart(functools.partial(trace, step), "in a short run") for step in _RUN_STEPS)
    held = {label: (_RUN_SAMPLES, wave) for label, wave in waves.items()}
    held |= {label: (_RUN_STEPS[1], own) for label, own in zip(drawn, draws, strict=True)}
    replays = {
        label: {"kind": "waveform", "times": shift + step * np.arange(len(own)), "values": own, "interpolation": "step"}
        for label, (step, own) in held.items()
    }
    is_outside = bool(tabled) and not -100 < fine.min() < fine.max() < 50  # where tables often end
    rough = apart(functools.partial(trace, _RUN_STEPS[0], tabled), "in a short run")[0] if is_outside else coarse
    is_changed = max(abs(rough.min() - coarse.min()), abs(rough.max() - coarse.max())) > _TABLE_ERROR * np.ptp(coarse)
    return Run(shift, times, places, coarse, fine, protocol.replays | replays), bool(is_changed)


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
