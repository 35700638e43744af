"""What the equations do with each parameter, and so how it may be varied."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..errors import InputError
from .algebra import affine, factors
from .cable import AXIAL
from .calculus import derivative_along
from .description import Model, system_of
from .evaluate import Floats, tabulate
from .expression import ONE, TIME, ZERO, Expr, name, walk
from .initial import initial_law
from .operations import COMPARISONS
from .parameter_kinds import USUAL_SPREAD, ParameterKinds
from .system import System
from .timing import Timing, switch_times, time_switches

Point = Mapping[str, float]  # the parameters that differ from the model's


class Roles:
    def __init__(
        self, model: Model, mean_field: bool, burn_in: float, t_end: float, course: Sequence[float] = ()
    ) -> None:
        self._course = np.array(course)
        self.base, self._mean_field, self._marks = model.parameters, mean_field, np.array([0.0, burn_in, t_end])
        self._system, jumping = system_of(model, mean_field), system_of(model)
        # With jumps even for a mean field, since only propensities show which signs are wrong.
        self._parts: list[tuple[System, Point]] = [(jumping, {})]
        if cable := jumping.cable:
            measures, firsts = cable.measures(self.base)[0], np.unique(cable.kind_of, return_index=True)[1]
            self._parts = [
                (kind, {AXIAL: 0.0} | {k: v[i] for k, v in measures.items()})
                for kind, i in zip(cable.kinds, firsts, strict=True)
            ]
        self._formulas = [formula for system, _ in self._parts for formula in system.formulas()]
        variables = {label for system, local in self._parts for label in (*system.variables, *local)}
        self._edges, self._switches = Timing(self._formulas, variables).edges, time_switches(self._formulas, variables)
        self._edges += self._system.inputs.edges
        self._start = dict(zip(self._system.variables, initial_law(self._system, self.base).mean, strict=True))
        self.kinds = ParameterKinds(model)
        self._problems: dict[tuple[tuple[str, float], ...], str | None] = {}

    def _rates(self) -> Iterator[Expr]:
        return walk(rate for system, _ in self._parts for rate in system.rates())

    @functools.cached_property
    def shifts(self) -> set[str]:
        """Those added to what changes, like a reversal potential. Their size says nothing of their scale."""
        sums = [node for node in self._rates() if node.op in ("add", "sub") and node.names - self.base.keys()]
        return {term.name for term in walk(sums, lambda node: node.op not in ("add", "sub", "neg"))}

    @functools.cached_property
    def _decays(self) -> list[tuple[Expr, dict[str, float]]]:
        """How fast each continuous variable relaxes, with the values of all names at the start."""
        found = []
        for system, local in self._parts:
            values = {**self.base, **local}
            values |= dict(zip(system.variables, initial_law(system, values).mean, strict=True)) | {"t": 0.0}
            gating = {label for channel in system.channels for label in channel.variables}
            slopes = {label: slope for label, slope in system.derivatives.items() if label not in gating}
            found += [(-derivative_along(slope, {label: ONE}), values) for label, slope in slopes.items()]
        return found

    def is_conductance(self, label: str) -> bool:
        """Whether a variable relaxes the faster for it, in proportion. Below 0, the variable may run away."""
        slopes = [(derivative_along(decay, {label: ONE}), values) for decay, values in self._decays]
        linear = [(slope, values) for slope, values in slopes if slope is not ZERO and label not in slope.names]
        return bool(linear) and all(tabulate([slope], values)[0] >= 0 for slope, values in linear)

    def scale(self, label: str) -> float:
        """How far the parameter must move to matter. Default steps are shares of this."""
        if spread := self.kinds.fixed_spread(label):
            return spread / USUAL_SPREAD
        if self.base[label] or not self.is_conductance(label):
            return abs(self.base[label]) or 1.0
        pairs = [abs(tabulate([decay, derivative_along(decay, {label: ONE})], at)) for decay, at in self._decays]
        return min([1.0, *(decay / slope for decay, slope in pairs if decay > 0 and slope > 0)])  # it doubles a decay

    def is_open_ended(self, label: str) -> bool:
        """Whether its scale is a guess, so that only the outputs can show how far to step."""
        return not self.base[label] or label in self.shifts

    @property
    def widest_shift(self) -> float:
        """A step in a shift stays well below the size of the variables, as they start."""
        return 0.4 * max((abs(self._start[label]) for label in self._system.derivatives), default=0.0) or math.inf

    @functools.cached_property
    def _divisors(self) -> set[str]:
        return {factor.name for node in self._rates() if node.op == "div" for factor in factors(node.args[1])[0]}

    @functools.cached_property
    def _wholes(self) -> list[Expr]:
        """The formulas that must come out as whole numbers."""
        system = self._system
        formulas = [own.count for own in system.inputs.synapses]
        if self._mean_field or system.cable:
            return formulas
        formulas += [system.initial[label] for label in system.species if label in system.initial]
        formulas += [
            value for event in system.events for label, value in event.assignments.items() if label in system.species
        ]
        return formulas + [n for c in system.channels if c.stochastic for n in (c.count, *(c.initial or {}).values())]

    @functools.cached_property
    def _count_thresholds(self) -> list[Expr]:
        """Differences between a count and a level: they matter only to the nearest whole number."""
        gaps = [node.args[0] - node.args[1] for node in walk(self._formulas) if node.op in COMPARISONS]
        counts = {name(label) for label in self._system.species}
        forms = [(affine(gap, counts), gap) for gap in gaps if gap.names <= {*self.base, *self._system.species}]
        return [
            gap / next(iter(form.slopes.values()))
            for form, gap in forms
            if form and len(set(form.slopes.values())) == 1
        ]

    def _slopes(self, formulas: Iterable[Expr], label: str) -> list[float]:
        """Of those formulas that the parameter moves at a fixed rate."""
        slopes = [derivative_along(formula, {label: ONE}) for formula in formulas if label in formula.names]
        fixed = [slope for slope in slopes if slope.names <= self.base.keys() - {label}]
        return [abs(slope) for slope in tabulate(fixed, self.base) if 0 < abs(slope) < math.inf]

    def grain(self, label: str) -> float:
        """The least change that keeps every count whole: 1 for a number of channels; 0 if any change will do."""
        slopes = self._slopes(self._wholes, label) or self._slopes(self._count_thresholds, label)
        if not slopes:
            return 0.0
        ratios = [Fraction(slope / slopes[0]).limit_denominator(1000) for slope in slopes]
        return math.lcm(*(ratio.denominator for ratio in ratios)) / slopes[0]

    @functools.cached_property
    def rounded_counts(self) -> set[str]:
        """Such as N, where half of N channels start open."""
        rounded = [node.names for node in walk(self._formulas) if node.op in ("floor", "ceil")]
        return {label for names in rounded if names <= self.base.keys() for label in names if self.grain(label)}

    def rounding(self, label: str, step: float) -> tuple[Expr, float] | None:
        """A formula of parameters that rounds this one, and through how many whole numbers the step takes it."""
        for node in walk(self._formulas) if not self.grain(label) else ():
            if node.op in ("floor", "ceil") and label in node.names and node.names <= self.base.keys():
                ends = {**self.base, label: self.base[label] + step * np.array([-0.5, 0.5])}
                return node, float(np.ptp(tabulate(node.args, ends, (2,))))
        return None

    def _edge_times(self, point: Point) -> list[Floats]:
        values = {**self.base, **point}
        moved = [switch for switch in self._switches if switch.names & point.keys()]
        return [tabulate(self._edges, values), *(switch_times(switch, values, self._marks[-1]) for switch in moved)]

    def moves_an_edge(self, label: str) -> bool:
        return any(label in formula.names for formula in (*self._edges, *self._switches))

    def times_on_an_edge(self, label: str) -> Floats:
        """Those of the course that lie on an edge which the parameter moves. No step gets clear of their corners."""
        moved = [edge for edge in self._edges if label in edge.names]
        edges = np.concatenate([tabulate(moved, self.base), *self._edge_times({label: self.base[label]})[1:]])
        return self._course[(abs(self._course[:, None] - edges) < 1e-9 * self._marks[-1]).any(axis=1)]

    def has_kink(self, points: Sequence[Point]) -> bool:
        """Whether the edge of a stimulus passes another, or a time that is read, between these points."""
        if not any(map(self.moves_an_edge, points[0])):
            return False
        corners = np.concatenate([self.times_on_an_edge(label) for label in points[0]])
        t_end, marks = self._marks[-1], np.setdiff1d(np.union1d(self._marks, self._course), corners)
        times = [np.concatenate([marks, *self._edge_times(point)]) for point in points]
        if len({len(own) for own in times}) > 1:
            return True
        table = np.nan_to_num(times).clip(-0.001 * t_end, 1.001 * t_end)
        gaps = np.diff(table[:, np.argsort(table.mean(axis=0))])
        return bool(((gaps.min(axis=0) < -1e-12 * t_end) & (gaps.max(axis=0) > 1e-12 * t_end)).any())

    @functools.cached_property
    def smooth_inputs(self) -> list[Expr]:
        """The largest parts of the model's rates that vary smoothly with time alone."""
        formulas = [*self._formulas, *(own.rate for own in self._system.inputs.spikes if own.rate)]
        others = {label for formula in formulas for label in formula.names} - {"t", *self.base}
        steady, switches = Timing(formulas, others).steady, set(time_switches(formulas, others))
        parts = [node for node in walk(formulas, lambda node: not node.names & others) if not node.names & others]
        smooth = [part for part in parts if TIME in walk([part], lambda node: node in switches or node in steady)]
        return [part for part in smooth if not any(node.op in COMPARISONS or node in switches for node in walk([part]))]

    def spans_a_wave(self, points: Sequence[Point]) -> bool:
        """Whether an edge moves over both a crest and a trough of a smooth input, which a quotient averages away."""
        moved = [edge for edge in self._edges if edge.names & points[0].keys()]
        if not moved or not self.smooth_inputs:
            return False
        ends = np.array([tabulate(moved, {**self.base, **point}) for point in points])
        times = np.linspace(ends.min(axis=0), ends.max(axis=0), 256)
        rises = np.diff(tabulate(self.smooth_inputs, {**self.base, "t": times}, times.shape), axis=0) > 0
        return bool((np.diff(rises, axis=0).sum(axis=0) > 1).any())

    def problem_at(self, point: Point) -> str | None:
        """Why paths should not run at these values; None if nothing speaks against it."""
        key = tuple(point.items())
        if key not in self._problems:
            self._problems[key] = next(self._objections(point), None)
        return self._problems[key]

    def _objections(self, point: Point) -> Iterator[str]:
        values, system = {**self.base, **point}, self._system
        starts = [*system.initial.values(), *(step.rate for channel in system.channels for step in channel.transitions)]
        try:
            system.inputs.check(values)
            if system.cable or any(
                formula.names & point.keys()
                for formula in (*starts, *self._wholes, *(n for c in system.channels for n in (c.count, *c.shares)))
            ):
                initial_law(system, values)
        except InputError as error:
            yield str(error)
        for label in point:
            for slope in self._slopes(self._wholes, label):
                if not math.isclose(moved := (values[label] - self.base[label]) * slope, round(moved), abs_tol=1e-6):
                    yield "a count would not be a whole number"
            if label in self._divisors and self.base[label] != 0 and values[label] / self.base[label] <= 0:
                yield f"{label} divides, so it cannot reach or cross 0"
        before, after = (tabulate(self._edges, given) for given in (self.base, values))
        if ((before >= 0) & (after < 0)).any():
            yield "an input would switch before time 0"
        ends = np.unique(np.clip([*self._marks, *np.nan_to_num(after)], 0, self._marks[-1]))
        times = np.concatenate([(ends[1:] + ends[:-1]) / 2, np.linspace(0, ends[-1], 100)])
        for part, local in self._parts:
            yield from self._wrong_signs(part, {**local, "t": times[:, None]}, point)

    def _wrong_signs(self, system: System, probe: dict[str, Any], point: Point) -> Iterator[str]:
        """Counts that start at 0 would hide a negative rate constant, so a fuller state is tried too."""
        positive = {f"the propensity of {reaction.name!r}": reaction.propensity for reaction in system.reactions}
        positive |= {f"the rate of {own.name}": own.rate for own in self._system.inputs.spikes if own.rate}
        positive |= {f"the number of {channel.name} channels": channel.nominal_count for channel in system.channels}
        for event in system.events:
            positive |= {
                f"{k} after event {event.name!r}": v for k, v in event.assignments.items() if k in system.species
            }
        positive = {words: formula for words, formula in positive.items() if formula.names & point.keys()}
        for label in system.variables:
            probe[label] = self._start.get(label, 1.0) + np.array([0.0, 3.0 * (label in system.species)])
        before, after = (
            tabulate(positive.values(), {**self.base, **p, **probe}, (len(probe["t"]), 2)) for p in ({}, point)
        )
        for i in np.flatnonzero(((before >= 0) & ~(after >= 0)).any(axis=(0, 1))):
            yield f"{list(positive)[i]} would be negative"
