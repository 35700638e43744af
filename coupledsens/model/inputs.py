"""What drives a model from outside: waveforms, noise and spike trains. None of it depends on the model's state.

A waveform or a noise is a continuous variable that the simulator sets. Spike trains act through `synapses.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, at
from .evaluate import Floats, tabulate
from .expression import ONE, ZERO, Expr
from .parser import quoted
from .schema import Document
from .series import Numbers, Series
from .synapses import Synapses, bounded

SLOPE = "_slope"  # a linear waveform's slope is the variable after it

Resolve = Callable[[str | float], Expr]


def _ordered(times: Floats, what: str) -> Floats:
    for i in np.flatnonzero(~(np.diff(times) >= 0))[:1]:
        raise InputError(f"{what}[{i + 2}] is {times[i + 1]:g}, which is before the {times[i]:g} that it follows")
    return times


@dataclass(frozen=True, eq=False)
class Waveform:
    name: str
    times: Numbers  # in units of the interval
    interval: Expr
    values: Numbers
    is_linear: bool

    def formulas(self) -> list[Expr]:
        return [*self.times.formulas, self.interval, *self.values.formulas]

    def at(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        return _ordered(self.times.at(values), "times") * bounded(self.interval, values, "interval"), self.values.at(
            values
        )


@dataclass(frozen=True, eq=False)
class Fluctuation:
    """An Ornstein-Uhlenbeck process."""

    name: str
    mean: Expr
    sd: Expr
    time_constant: Expr
    initial: Expr | None  # None: from its stationary law
    resolution: Expr | None
    frozen: int | None

    def formulas(self) -> list[Expr]:
        return [own for own in (self.mean, self.sd, self.time_constant, self.initial, self.resolution) if own]

    def at(self, values: Mapping[str, float]) -> tuple[float, float, float, float]:
        """The mean, the sd, the time constant and the resolution, or 0 for none."""
        resolution = bounded(self.resolution, values, "resolution") if self.resolution else 0.0
        if not resolution and tabulate([self.time_constant], values)[0] == 0:
            raise InputError("time_constant must be above 0; for independent draws, give their spacing as `resolution`")
        return (
            float(tabulate([self.mean], values)[0]),
            bounded(self.sd, values, "sd", may_be_zero=True),
            bounded(self.time_constant, values, "time_constant", may_be_zero=bool(resolution)),
            resolution,
        )


@dataclass(frozen=True, eq=False)
class Spikes:
    """Trains of events: any number of random ones, or those given."""

    name: str
    rate: Expr | None  # of parameters, the time, waveforms and noises
    start: Expr
    regularity: Expr
    number: Expr | None
    trials: tuple[tuple[Numbers, ...], ...]  # a replicate takes one of them at random
    is_one_for_all: bool  # each synapse gets the one train
    frozen: int | None
    is_averaged: bool  # only its mean effect is wanted

    @property
    def is_drawn(self) -> bool:
        return (self.rate is not None and self.regularity is not ONE) or len(self.trials) > 1

    def formulas(self) -> list[Expr]:
        given = [formula for trial in self.trials for train in trial for formula in train.formulas]
        return [*given, *(own for own in (self.rate, self.start, self.regularity, self.number) if own)]

    def given(self, values: Mapping[str, float], trial: int) -> list[Floats]:
        trains = [_ordered(train.at(values), "times") for train in self.trials[trial]]
        for train in (train for train in trains if len(train) and train[0] < 0):
            raise InputError(f"an event at {train[0]:g} is before time 0")
        return trains

    def at(self, values: Mapping[str, float]) -> tuple[float, float, float]:
        """The start, the regularity, and the most events in a train."""
        if self.rate is not None and self.rate.names <= values.keys():
            bounded(self.rate, values, "rate", may_be_zero=True)
        for trial in range(len(self.trials)):
            self.given(values, trial)
        return (
            bounded(self.start, values, "start", may_be_zero=True),
            bounded(self.regularity, values, "regularity", may_be_zero=True, most=1),
            np.inf if self.number is None else bounded(self.number, values, "number", may_be_zero=True),
        )


@dataclass(frozen=True, eq=False)
class Inputs:
    signals: tuple[Waveform | Fluctuation, ...] = ()
    spikes: tuple[Spikes, ...] = ()
    synapses: tuple[Synapses, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.signals or self.synapses)

    def sources_of(self, synapses: Synapses) -> list[Spikes]:
        return [own for own in self.spikes if own.name in synapses.inputs]

    @property
    def fresh(self) -> list[str]:
        """The inputs, and the synapses with random release, that differ from trial to trial."""
        heard = {label for own in self.synapses for label in own.inputs}
        drawn: list[Any] = [own for own in self.signals if isinstance(own, Fluctuation)]
        drawn += [own for own in self.spikes if own.name in heard and own.is_drawn and not own.is_averaged]
        drawn += [own for own in self.synapses if own.draws_release]
        return [own.name for own in drawn if own.frozen is None]

    @property
    def edges(self) -> list[Expr]:
        """The times that are formulas. A step ends at each, so that a derivative in it is as good as any."""
        waveforms = [own for own in self.signals if isinstance(own, Waveform)]
        given = [train for own in self.spikes for trial in own.trials for train in trial]
        starts = [own.start for own in self.spikes if own.start.names]
        return starts + [time for numbers in (*(own.times for own in waveforms), *given) for time in numbers.formulas]

    def links(self) -> Iterator[tuple[frozenset[str], set[str]]]:
        """Causes, and the variables that they move."""
        for signal in self.signals:
            yield frozenset[str]().union(*(formula.names for formula in signal.formulas())), {signal.name}
        for own in self.synapses:
            formulas = [*own.formulas(), *(formula for source in self.sources_of(own) for formula in source.formulas())]
            yield frozenset[str]().union(*(formula.names for formula in formulas)), set(own.kicks)

    def check(self, values: Mapping[str, float]) -> None:
        for own in (*self.signals, *self.spikes):
            with at(f"inputs.{own.name}"):
                own.at(values)
        for synapses in self.synapses:
            with at(f"synapses.{synapses.name}"):
                synapses.check(values)


def is_averaged(entry: Document, mean_field: bool) -> bool:
    return not entry.get("stochastic", True) or (mean_field and "frozen" not in entry)


def signal_variables(entries: Document, averaged: Collection[str]) -> Document:
    """As entries of a model's `continuous`."""
    variables = {}
    for label, entry in entries.items():
        if entry["kind"] == "waveform":
            is_linear = entry.get("interpolation", "linear") == "linear"
            variables[label] = {"initial": _first_value(entry), "derivative": quoted(label + SLOPE) if is_linear else 0}
            variables |= {label + SLOPE: {"initial": 0, "derivative": 0}} if is_linear else {}
        elif entry["kind"] == "ornstein-uhlenbeck":
            mean, relaxes = entry.get("mean", 0), label in averaged and "initial" in entry
            slope = f"(({mean}) - {quoted(label)}) / ({entry['time_constant']})" if relaxes else 0
            variables[label] = {"initial": entry.get("initial", mean), "derivative": slope}
    return variables


def _first_value(entry: Document) -> str | float:
    """At time 0. A time that is a formula is taken to be later."""
    values: Series = entry["values"]
    times = entry["times"].numbers if "times" in entry else np.arange(len(values))
    last = max(int((times <= 0).sum()) - 1, 0)
    before, after = (values.formulas.get(i, float(values.numbers[i])) for i in (last, min(last + 1, len(values) - 1)))
    if entry.get("interpolation", "linear") != "linear" or not times[last] < 0 < np.append(times, 0)[last + 1]:
        return before
    share = float(times[last] / (times[last] - times[last + 1]))
    return f"{1 - share!r} * ({before}) + {share!r} * ({after})"


def build_inputs(entries: Document, resolve: Resolve, parameters: Collection[str], averaged: Collection[str]) -> Inputs:
    """Without the synapses."""
    signals, spikes = list[Waveform | Fluctuation](), list[Spikes]()
    timed = {"t", *(label for label, entry in entries.items() if entry["kind"] != "spikes")}
    for label, entry in entries.items():
        with at(f"inputs.{label}"):
            own = _input(label, entry, resolve, label in averaged)
            for formula in own.formulas():
                is_rate = isinstance(own, Spikes) and formula is own.rate
                for other in sorted(formula.names - {*parameters} - (timed if is_rate else set())):
                    raise InputError(f"it cannot depend on {other!r}")
        if isinstance(own, Spikes):
            spikes.append(own)
        elif isinstance(own, Waveform) or label not in averaged:
            signals.append(own)
    return Inputs(tuple(signals), tuple(spikes))


def _input(label: str, entry: Document, resolve: Resolve, averaged: bool) -> Waveform | Fluctuation | Spikes:
    def formula(key: str) -> Expr | None:
        with at(key):
            return resolve(entry[key]) if key in entry else None

    if entry["kind"] == "waveform":
        times = entry.get("times", Series(np.arange(len(entry["values"]) * ("times" not in entry), dtype=float), {}))
        is_linear = entry.get("interpolation", "linear") == "linear"
        return Waveform(
            label, times.resolved(resolve), formula("interval") or ONE, entry["values"].resolved(resolve), is_linear
        )
    if entry["kind"] == "ornstein-uhlenbeck":
        shape = resolve(entry["sd"]), resolve(entry["time_constant"]), formula("initial"), formula("resolution")
        return Fluctuation(label, formula("mean") or ZERO, *shape, entry.get("frozen"))
    trials = (
        [[entry["times"]]] if "times" in entry else [entry["trains"]] if "trains" in entry else entry.get("trials", [])
    )
    return Spikes(
        label,
        formula("rate"),
        formula("start") or ZERO,
        formula("regularity") or ZERO,
        formula("number"),
        tuple(tuple(train.resolved(resolve) for train in trial) for trial in trials),
        "times" in entry,
        entry.get("frozen"),
        averaged,
    )
