"""A model that was read from NEURON, set against NEURON's own answers. Only the finished model is asked."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ..errors import CoupledsensError, DiagnosticWarning
from ..formats.neuron.evidence import FREQUENCIES, LEAK, Evidence, Measured, Run
from ..model.cable import AXIAL
from ..model.calculus import derivative_along
from ..model.description import Model, system_of
from ..model.evaluate import Floats, tabulate
from ..model.expression import ONE, Expr
from ..model.initial import initial_law
from .simulate import simulate

# Relative. NEURON keeps 3-d points in single precision, and old files round the constants of nature.
_SHAPE, _EQUATIONS = 1e-3, 1e-4
_START = 1e-3  # absolute for a share, which may have been raised to 0
_STARTS_TRIED = 40  # compartments, besides one of each kind
_TIME_STEPS = 0.005, 0.001  # ms; the second is tried if the first fails, as a fast Markov scheme may need it
_SLACK = 0.1  # ms by which two traces may be out of step
_SWING, _RESOLUTION = 0.01, 0.01  # of the trace's range, and in mV
_MOST_SHOWN = 12
_TIMED = {"expressions", "continuous", "channels", "synapses"}  # the sections whose formulas may read the time
_NAMES = ("states", "conducting", "from", "to", "sites", "connections")


class _Gap(NamedTuple):
    size: float  # relative, or in mV for the run
    mismatch: str  # empty if it is within bounds


def verify(model: Model, evidence: Evidence) -> tuple[list[str], str]:
    """The mismatches, and a sentence on how close the rest is."""
    cell = _Comparison(model, evidence)
    parts = {
        "areas": [*cell.areas()],
        "input and transfer impedances": [*cell.impedances()],
        "starting states": [*cell.starts()],
        f"currents and rates of change at {len(evidence.times)} voltages": [*cell.equations()],
    }
    run = evidence.run
    runs: list[_Gap] = []
    for step in _TIME_STEPS:
        if not isinstance(run, str) and (not runs or any(gap.mismatch for gap in runs)):
            runs = _run(model, evidence, run, step)
    mismatches = [gap.mismatch for own in (*parts.values(), runs) for gap in own if gap.mismatch]
    if len(mismatches) > _MOST_SHOWN:
        mismatches[_MOST_SHOWN:] = [f"and {len(mismatches) - _MOST_SHOWN} more"]
    sizes = [f"{what} to {max(1e-9, *(gap.size for gap in own)):.0e}" for what, own in parts.items() if own]
    summary = f"checked against NEURON: {', '.join(sizes).replace('e-0', 'e-')}"
    if isinstance(run, str):
        return mismatches, f"{summary}; but not in a run, as {run}"
    closeness = f"{float(f'{max(gap.size for gap in runs):.1g}'):g} mV and {_SLACK:g} ms"
    return (
        mismatches,
        f"{summary}; and the voltage from {run.shift:.4g} to {run.shift + run.times[-1]:.0f} ms to {closeness}",
    )


class _Comparison:
    """Arrays are in the order of the evidence."""

    def __init__(self, model: Model, evidence: Evidence) -> None:
        if evidence.silenced:
            document = model.to_dict()
            model = Model(**document | {"expressions": document["expressions"] | dict.fromkeys(evidence.silenced, 0)})
        system = system_of(model, mean_field=True)
        self._model, self._evidence, self._cable = model, evidence, system.cable
        self._system = system.cable.anywhere if system.cable else system
        self._local: dict[str, Any] = {}
        if cable := system.cable:
            self._order = np.array(
                [cable.morphology.compartment_at(p["section"], p["position"]) for p in evidence.places]
            )
            measures, self._conductances = cable.measures(model.parameters)
            self._local = {label: 1.0 * own[self._order] for label, own in (measures | cable.indicators).items()}
        self._values = {**model.parameters, **self._local, AXIAL: 0.0}
        self._counts = {c.name: self._at_rest(c.count) for c in self._system.channels} | {"": 1.0}

    def _at_rest(self, formula: Expr) -> Floats:
        return tabulate([formula], self._values, self._evidence.areas.shape)[:, 0]

    def _gap(self, what: str, ours: Floats, theirs: Floats, scale: Any, limit: float, doubts: Any = 0.0) -> _Gap:
        """Beyond NEURON's own doubt. The last axis is of compartments, and any other of the voltages' settings."""
        with np.errstate(all="ignore"):
            excess = np.nan_to_num((abs(ours - theirs) - doubts).clip(0), nan=np.inf)
            sizes = np.where(np.isfinite(theirs + doubts) & (excess > 0), excess / scale, 0)
        worst = np.unravel_index(sizes.argmax(), sizes.shape)
        place = f" in {self._evidence.segments[worst[-1]]}"
        place += f" at {self._evidence.voltages[worst]:.1f} mV" if len(worst) > 1 else ""
        words = f"{what}{place} is {ours[worst]:.5g} here, and {theirs[worst]:.5g} in NEURON"
        return _Gap(float(sizes[worst]), words * bool(sizes[worst] > limit))

    def areas(self) -> Iterator[_Gap]:
        """One compartment has NEURON's as a number."""
        if self._cable:
            yield self._gap("the area", self._local["area"], self._evidence.areas, self._evidence.areas, _SHAPE)

    def impedances(self) -> Iterator[_Gap]:
        if not self._cable:
            return
        parents, links = self._cable.morphology.parents, self._conductances[1:]
        size, nodes = len(parents), np.arange(1, len(parents))
        joined = sparse.coo_array((links, (nodes, parents[1:])), shape=(size, size))
        joined = joined + joined.T
        capacities = 1 / self._at_rest(derivative_along(self._system.derivatives["V"], {AXIAL: ONE}))
        for frequency, theirs in zip(FREQUENCIES, self._evidence.impedances, strict=True):
            own, source = joined.sum(axis=0).astype(complex), np.zeros(size)
            own[self._order] += self._local["area"] * (LEAK + 2e-3j * np.pi * frequency * capacities)
            source[self._cable.sites["soma"]] = 1e5  # 1 nA
            ours = abs(spsolve((sparse.diags_array(own) - joined).tocsc(), source))[self._order]
            what = f"with a plain leak, the impedance at {frequency:g} Hz from the site, in Mohm,"
            yield self._gap(what, ours, theirs, theirs + 1e-3 * theirs.max(), _SHAPE)

    def starts(self) -> Iterator[_Gap]:
        evidence, cable, size = self._evidence, self._cable, len(self._evidence.areas)
        kinds = cable.kind_of[self._order] if cable else np.zeros(1, int)
        tried = {*np.unique(kinds, return_index=True)[1], *np.linspace(0, size - 1, _STARTS_TRIED).astype(int)}
        ours = {label: np.full(size, np.nan) for label in ("V", *evidence.states)}
        for i in tried:
            system = cable.kinds[kinds[i]] if cable else self._system
            law = initial_law(system, {**self._values, **{label: own[i] for label, own in self._local.items()}})
            for label, value in zip(system.variables, law.mean, strict=True):
                ours.setdefault(label, np.zeros(size))[i] = value
        asked = np.where(np.isin(np.arange(size), [*tried]), 1, np.nan)
        yield self._gap("the starting voltage", ours["V"], evidence.start * asked, 100, _EQUATIONS)
        shares = {variable for channel in self._system.channels for variable in channel.variables}
        for label, state in evidence.states.items():
            what, found = (
                f"{state.slopes.owner}: the start of {state.slopes.label}",
                ours[label] / self._counts[state.channel],
            )
            scale, limit = (1, _START) if label in shares else (abs(state.start), _EQUATIONS)
            yield self._gap(what, found, state.start * asked, scale, limit)

    def equations(self) -> Iterator[_Gap]:
        evidence, system = self._evidence, self._system
        values = self._values | {"t": evidence.times[:, None], "V": evidence.voltages}
        values |= {label: own[:, None] for label, own in evidence.played.items()}
        values |= {
            label: np.nan_to_num(own.values) * self._counts[own.channel] for label, own in evidence.states.items()
        }
        formulas = [*map(system.resolve, evidence.currents), *(system.derivatives[label] for label in evidence.states)]
        ours = iter(np.moveaxis(tabulate(formulas, values, evidence.voltages.shape), -1, 0))
        for current in evidence.currents.values():
            yield self._measured("the current", next(ours), current)
        for state in evidence.states.values():
            yield self._measured("the rate of change of", next(ours) / self._counts[state.channel], state.slopes)

    def _measured(self, what: str, ours: Floats, theirs: Measured) -> _Gap:
        """A value that passes through 0 is judged by its size at the other voltages."""
        scale = abs(theirs.values) + 0.01 * np.median(abs(theirs.values), axis=0)
        return self._gap(
            f"{theirs.owner}: {what} {theirs.label}", ours, theirs.values, scale, _EQUATIONS, theirs.doubts
        )


def _later(entry: Any, shift: float) -> Any:
    """With the clock set forward in each formula."""
    if isinstance(entry, dict):
        return {key: own if key in _NAMES else _later(own, shift) for key, own in entry.items()}
    if isinstance(entry, list):
        return [_later(own, shift) for own in entry]
    return re.sub(r"\bt\b", f"(t + {shift!r})", entry) if isinstance(entry, str) else entry


def _as_in_the_run(model: Model, evidence: Evidence, run: Run) -> Model:
    """Without noise, with NEURON's random events, and with time 0 where the run begins."""
    document, shift = model.to_dict(), run.shift
    document |= {key: _later(document[key], shift) for key in _TIMED & document.keys() if shift}
    document["channels"] = {label: own | {"stochastic": False} for label, own in document["channels"].items()}
    if "clock" in document["continuous"]:
        document["continuous"]["clock"]["initial"] = shift
    for label, given in document.get("inputs", {}).items():
        entry = document["inputs"][label] = {k: own for k, own in run.replays.get(label, given).items() if k != "until"}
        entry |= {"times": np.array(entry["times"]) - shift} if "times" in entry else {}
        entry |= {"trains": [np.array(own) - shift for own in entry["trains"]]} if "trains" in entry else {}
        entry |= {"start": f"{entry['start']} - {shift!r}"} if "start" in entry else {}
    for event in (own for entry in document.get("synapses", {}).values() for own in entry.get("first_events", [])):
        event["delay"] = f"{event['delay']} - {shift!r}"
    if "morphology" in document:
        document["morphology"]["sites"] |= {f"checked{index}": evidence.places[index] for index in run.places}
    return Model(**document)


def _apart(trace: Floats, other: Floats, reach: int) -> Floats:
    """How far each sample lies outside all that the other trace passes through nearby."""
    low, high = (extreme(other, 2 * reach + 1) for extreme in (ndimage.minimum_filter1d, ndimage.maximum_filter1d))
    return np.maximum(low - trace, trace - high).clip(0)


def _run(model: Model, evidence: Evidence, run: Run, step: float) -> list[_Gap]:
    """NEURON's error goes as its step, so the gap between its two traces shows how far to trust the finer."""
    try:
        with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
            paths = simulate(
                own := _as_in_the_run(model, evidence, run),
                "final(V)",
                times=run.times,
                t_end=run.times[-1],
                method="stepped",  # which takes a known time, even where a current jumps with the voltage
                time_step=step,
                jobs=1,
                progress=False,
            ).trajectories
    except CoupledsensError as error:
        return [_Gap(np.inf, f"a short run fails here: {error}")]
    system, reach, gaps = system_of(own), round(_SLACK / run.times[1]), []
    for (index, place), coarse, fine in zip(run.places.items(), run.coarse, run.fine, strict=True):
        ours = paths[system.resolve(f"V@checked{index}").name if system.cable else "V"].to_numpy()
        errors = np.maximum(_apart(ours, fine, reach), _apart(fine, ours, reach))
        drift = ndimage.maximum_filter1d(_apart(coarse, fine, reach // 3), 20 * reach + 1)
        allowed = _RESOLUTION + _SWING * np.ptp(fine) + 3 * np.maximum.accumulate(drift)
        worst = int(np.nan_to_num(errors - allowed, nan=np.inf).argmax())
        values = f"{ours[worst]:.4g} mV here, and {fine[worst]:.4g} in NEURON"
        words = f"the voltage{place} at {run.shift + run.times[worst]:.4g} ms is {values}"
        gaps.append(_Gap(float(max(errors.max(), 1e-3)), words * (not (errors <= allowed).all())))
    return gaps
