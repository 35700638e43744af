"""A model's quantities at any parameters: their means, their variances by place and source, and their gradients."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import RunError
from ..model.evaluate import Floats, tabulate
from ..replicates.experiment import Experiment
from ..simulator.problem import Problem
from .equations import roundings
from .layout import Layout, Rounding
from .path import Adjoint, MeanPath
from .quantities import Observer, Quantities, Undefined, Weights, statistic_of
from .rodas import on_curve
from .sources import Sources
from .watch import Moments, Reader, Reading, Term

_NEGLIGIBLE = 0.01  # of a variance: what rates below 0 may hold of it


class Finding(NamedTuple):
    """Of one quantity."""

    mean: float = math.nan
    made: Floats = np.full((1, 1), math.nan)  # the variance, by compartment and source
    history: Floats = np.zeros((0, 1))  # rows of a time, and what each source has made by then
    gradient: Floats = np.zeros(0)  # in the layout's numbers
    terms: tuple[Term, ...] = ()
    problem: str = ""  # why it has no value

    @property
    def variance(self) -> float:
        return float(self.made.sum())


@dataclass(frozen=True)
class Pass:
    """One mean path, and the passes back along it."""

    parameters: Mapping[str, float]
    numbers: Floats
    rounding: Rounding
    site_rounding: Mapping[str, Any]
    scales: Floats
    length: int  # of the tape
    weights: Mapping[str, Weights]
    last_time: float  # that any quantity reads
    findings: Mapping[str, Finding]
    settled: float = 0.0  # from when it fires regularly, if that was asked
    seconds: float = 0.0
    trajectory: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    spike_times: Floats = field(default_factory=lambda: np.zeros(0))

    def summary(self) -> Pass:
        """Small enough to keep thousands."""
        findings = {
            k: Finding(own.mean, np.full((1, 1), own.variance), problem=own.problem) for k, own in self.findings.items()
        }
        return replace(self, numbers=np.zeros(0), scales=np.zeros(0), rounding=(), findings=findings)


class Analysis:
    def __init__(self, experiment: Experiment, heed: Callable[[], None] = lambda: None) -> None:
        """`heed` is called now and then, and may raise."""
        self.experiment, self._heed = experiment, heed
        self.statistics = [statistic_of(output, experiment.model.time_unit) for output in experiment.outputs]
        self.sources = Sources(experiment.model)
        distinct = list({own.quantity.name: own.quantity for own in self.statistics}.values())
        self.quantities = Quantities(distinct, experiment.method.system(self.sources.mean), experiment.numerics)
        self.layout = Layout(self.sources, self.quantities.integrands)

    def values(self, found: Pass) -> Floats:
        """Of the outputs."""
        findings = [found.findings[own.quantity.name] for own in self.statistics]
        return np.array([own.of(one.mean, one.variance) for own, one in zip(self.statistics, findings, strict=True)])

    def at(
        self,
        point: Mapping[str, float],
        with_gradient: bool = False,
        times: Floats | None = None,
        with_variances: bool = True,
    ) -> Pass:
        """With `times`, the path runs to the end, and is recorded there. A spread gets its variance in any case."""
        parameters, layout = {**self.experiment.model.parameters, **point}, self.layout
        problem, rounding = self._problem(parameters), layout.rounding(parameters)
        numbers = layout.numbers(parameters, rounding)
        times_seen = np.union1d(problem.middles, problem.numerics.t_end * np.linspace(0.01, 0.99, 7))
        scales = layout.scales(parameters, numbers, times_seen)
        site_rounding = roundings(layout.system, problem.parameter_sets[0])
        blank = Pass(parameters, numbers, rounding, site_rounding, scales, 0, {}, 0.0, {})
        varied = [own.quantity.name for own in self.statistics if with_variances or own.variance_power]
        return self._run(blank, problem, None, varied, with_gradient, times)

    def near(self, base: Pass, point: Mapping[str, float], numbers: Floats | None = None) -> Pass:
        """For a difference: it reads the same spikes, counts change smoothly, and only spreads get their variances."""
        parameters = {**base.parameters, **point}
        numbers = self.layout.numbers(parameters, base.rounding) if numbers is None else numbers
        blank = Pass(parameters, numbers, base.rounding, base.site_rounding, base.scales, base.length, {}, 0.0, {})
        spreads = [own.quantity.name for own in self.statistics if own.variance_power]
        return self._run(blank, self._problem(parameters), base.weights, spreads, False, None)

    def _problem(self, parameters: Mapping[str, float]) -> Problem:
        return Problem(self.layout.system, (parameters,), self.experiment.method.algorithm, self.experiment.numerics)

    def _run(
        self,
        blank: Pass,
        problem: Problem,
        pinned: Mapping[str, Weights] | None,
        varied: list[str],
        with_gradient: bool,
        times: Floats | None,
    ) -> Pass:
        layout, quantities, values = self.layout, self.quantities, {**problem.parameter_sets[0], **blank.site_rounding}
        began, read = time.thread_time(), sorted(quantities.names & {*layout.visible})
        cell = layout.cell(blank.numbers, with_gradient)
        path = MeanPath(
            layout,
            problem,
            cell,
            layout.start(blank.numbers),
            blank.scales,
            np.array([layout.visible[label] for label in read], int),
        )
        shown = layout.system.variables if times is not None else ()
        reader = Reader({k: layout.visible[k] for k in (*shown, *read)}, values)
        observer, moments = (
            Observer(quantities, reader, values, pinned),
            Moments(np.zeros(0) if times is None else times),
        )
        for stretch in path.stretches(reader.places, blank.length):
            observer.see(stretch)
            moments.see(reader, stretch)
            self._heed()
            if times is None and all(map(observer.knows, quantities.all)):
                break
        readings, findings = dict[str, Reading](), dict[str, Finding]()
        for quantity in quantities.all:
            try:
                readings[quantity.name] = reading = observer.read(quantity)
                findings[quantity.name] = Finding(reading.value, terms=reading.terms)
            except Undefined as reason:
                findings[quantity.name] = Finding(problem=str(reason))
        shared = [self.sources.names.index(label) for label in self.sources.noises]
        releases = self._releases(blank.parameters)
        adjoints = {label: path.adjoint(releases, shared, pinned is None) for label in varied if label in readings}
        path.run_back(list(adjoints.values()), [readings[label].seeds for label in adjoints], self._heed)
        findings |= {label: self._completed(findings[label], own, blank) for label, own in adjoints.items()}
        seeds = [seed for own in readings.values() for seed in own.seeds]
        last = max(((seed.entry, seed.time) for seed in seeds), default=(path.length, problem.numerics.t_end))
        changes: dict[str, Any] = {"length": last[0] + 4, "last_time": last[1], "weights": observer.weights}
        changes["settled"] = observer.settled
        if times is not None:
            states = [on_curve(step.curve, moments.share(i))[: len(shown)] for i, step in enumerate(moments.steps)]
            changes["trajectory"] = np.reshape(states, (len(times), len(shown)))
            changes["spike_times"] = np.array([observer.spike(number).value for number in observer.counted])
        return replace(blank, findings=findings, seconds=time.thread_time() - began, **changes)

    def _releases(self, parameters: Mapping[str, float]) -> tuple[Floats, Any]:
        layout, tables, owners = self.layout, [], np.zeros(self.layout.rows, np.uint32)
        for kind, values in zip(layout.kinds, layout.by_kind(parameters), strict=True):
            tables.append(table := np.zeros((len(kind.members), len(kind.equations.variables))))
            for label, target, formula in self.sources.releases(kind.equations.system):
                column = kind.equations.column[target]
                table[:, column] = tabulate([formula], values, kind.members.shape)[:, 0]
                owners[kind.groups["row"] + column] = self.sources.names.index(label)
        return layout.in_lanes(layout.rows, "row", tables), owners

    def _completed(self, finding: Finding, adjoint: Adjoint, run: Pass) -> Finding:
        layout, sums = self.layout, adjoint.sums
        made = np.asarray(sums.made)[layout.seats["group"], :, layout.seats["lane"]]
        made, negative = made[:, :-1] + self._made_at_the_start(adjoint.stepper.state, run), made[:, -1].sum()
        if not negative <= _NEGLIGIBLE * made.sum() + 1e-12 * finding.mean**2:
            raise RunError("a rate is below 0, or is not finite, on the mean path; --method stepped will name it")
        history = sums.history[sums.history[:, 1:].any(axis=1)]
        history = history[np.lexsort((-history[:, 1:].sum(axis=1), history[:, 0]))]
        history = np.vstack([history, [max((own.state["t"] for own in finding.terms), default=0.0), *0 * made[0]]])
        history[:, 1:] = made.sum(axis=0) - history[:, 1:]
        if len(sums.by_link):
            finding = finding._replace(gradient=layout.gradient(sums.by_constant, adjoint.stepper.state, sums.by_link))
        return finding._replace(made=made, history=history)

    def _made_at_the_start(self, adjoint: Floats, run: Pass) -> Floats:
        """Each channel draws its own state, and a noise one value for the whole cell."""
        layout, names = self.layout, self.sources.names
        made = np.zeros((layout.size, len(names)))
        for kind in layout.kinds:
            own, start = kind.equations, kind.split(run.numbers)[1]
            effects = layout.from_lanes(adjoint, "row", kind, len(own.variables))
            for channel in (
                channel for channel in own.system.channels if channel.stochastic and channel.initial is None
            ):
                counts, each = (table[:, [own.column[label] for label in channel.states]] for table in (start, effects))
                mean = np.average(each, axis=1, weights=counts, keepdims=True)
                made[kind.members, names.index(channel.name)] = (counts.clip(0) * (each - mean) ** 2).sum(axis=1)
        for label, entry in self.sources.noises.items():
            if "initial" not in entry:
                effects = np.ravel(adjoint)[layout.places_of(label, np.arange(layout.size))]
                sd = tabulate([layout.system.resolve(entry["sd"])], run.parameters)[0]
                made[:, names.index(label)] = sd**2 * effects * effects.sum()
        return made

    @functools.cached_property
    def beyond_the_gradient(self) -> set[str]:
        """The parameters that act through inputs, which the layout's numbers do not hold."""
        cable, parameters = self.layout.cable, set(self.experiment.model.parameters)
        read = {label for causes, _ in self.layout.system.inputs.links() for label in causes}
        reads_the_shape = cable and read & cable.measures(self.experiment.model.parameters)[0].keys()
        return read & parameters | set(cable.shaping if reads_the_shape else ())

    @functools.cached_property
    def whole_numbers(self) -> set[str]:
        """Parameters that are still counts here: of synapses, or where the model itself rounds them."""
        counts = {label for own in self.layout.system.inputs.synapses for label in own.count.names}
        return counts | self.experiment.roles.rounded_counts

    def site_of(self, finding: Finding) -> int:
        """The compartment in which a quantity is read."""
        labels = [label for term in finding.terms for label in sorted(term.formula.names)]
        places = self.layout.system.places or {0: ""}
        return next(
            (i for i, suffix in places.items() if suffix and any(k.endswith(suffix) for k in labels)),
            next(iter(places)),
        )
