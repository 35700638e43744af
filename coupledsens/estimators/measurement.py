"""One estimator: its design, and what its replicates say about each output."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..functionals.base import Functional
from ..functionals.spikes import FirstSpikeTime
from ..functionals.stationary import Stationary
from ..model.evaluate import Floats
from ..replicates.job import Job, Part, parts_of
from ..replicates.samples import Samples
from ..simulator.batch import NO_CONTROLS, ControlWeights
from .experiment import Goal, Purpose
from .rounds import COARSE, FINE, Jobs, Outcome, Question, smaller_run, time_step_jobs
from .statistics import Interval, controlled, interval, per_replicate, proportion, widened
from .stencils import Stencil, is_smooth

WIDE, WIDEST = "wide step", "widest step"
FEW_DIFFERENCES = 10
_MOST_WITHOUT_VARIANCE = 10_000


@dataclass(frozen=True, eq=False)
class Design(Question["Measurement"]):
    """A stencil without differences stands for a plain mean."""

    stencil: Stencil
    coupler: Coupler
    controls: ControlWeights = NO_CONTROLS
    checks_bias: bool = False  # by a smaller run at twice the step
    extrapolates: bool = False
    checks_residual: bool = False  # the bias that extrapolation leaves, by a small run at four times the step
    pilot: bool = False
    attempt: int = 0
    recorded: int = 0
    times: Floats | None = None

    @property
    def label(self) -> str:
        return f"{', '.join(self.stencil.parameters)} by {self.coupler.name}" if self.stencil.differences else "paths"

    def outcome(self, goal: Goal, found: Mapping[str, Samples]) -> Measurement:
        return Measurement(self, goal, found)

    @functools.cached_property
    def job(self) -> Job:
        recording = {"recorded": self.recorded, "times": self.times} if self.recorded else {}
        purpose = Purpose.PILOT if self.pilot else Purpose.MAIN
        return self.experiment.job(
            self.stencil.points, self.coupler, purpose, self.attempt, controls=self.controls, **recording
        )

    @functools.cached_property
    def _wider_jobs(self) -> list[Job]:
        purpose, streams = Purpose.WIDE_PILOT if self.pilot else Purpose.WIDE_STEP, {2: 0, 4: 100}
        return [
            self.experiment.job(
                self.stencil.scaled(f).points, self.coupler, purpose, self.attempt + part, controls=self.controls
            )
            for f, part in streams.items()
        ]

    def extrapolating(self, stencil: Stencil) -> Design:
        """At that step, with every check that the model has room for."""
        checks = stencil.accuracy == 2 and is_smooth(self.experiment.roles, stencil.scaled(4))
        return replace(self, stencil=stencil, checks_bias=True, extrapolates=True, checks_residual=checks)

    def wide_replicates(self, main: Job, count: int) -> int:
        """The run at twice the step has less weight or less variance, and needs fewer."""
        if self.extrapolates:
            return smaller_run(main, count, 6, most=32)
        return max(min(count // 2, 48), count // 10, 1)

    def jobs(self, count: int) -> Jobs:
        jobs = {WIDE: (self._wider_jobs[0], self.wide_replicates(self.job, count))} if self.checks_bias else {}
        jobs |= {WIDEST: (self._wider_jobs[1], smaller_run(self.job, count, 40))} if self.checks_residual else {}
        jobs |= {} if self.pilot else time_step_jobs(self.experiment, self.job, count)
        return jobs | {"": (self.job, count)}


class Reading(NamedTuple):
    """One output on the replicates of one job."""

    paths: Floats  # by replicate and path
    plain: Floats  # the difference quotient
    quotient: Floats  # with control variates, if there are any
    level: Floats  # the output at the model's own parameters, to the order of the stencil
    undefined: int


def read(outputs: Sequence[Functional], stencil: Stencil, samples: Samples) -> list[Reading]:
    # The paths' martingales, recombined so that the first set is differenced just as the output is.
    contrasts = np.linalg.svd(stencil.weights[None, :])[2].astype(np.float32)
    controls = (contrasts @ samples["controls"]).reshape(len(samples), -1)
    centre = [all(stencil.base[label] == value for label, value in point.items()) for point in stencil.points]
    readings = []
    for index, functional in enumerate(outputs):
        columns = samples[f"output{index}"]
        values = np.column_stack([per_replicate(functional, columns[:, path]) for path in range(columns.shape[1])])
        # Differences first, so that equal paths give exactly 0.
        plain = (values - values[:, :1]) @ stencil.weights if stencil.differences else values[:, 0]
        level = values[:, centre.index(True)] if any(centre) else values.mean(axis=1)
        undefined = int((~np.isfinite(columns).all(axis=2)).sum())
        own = columns[..., 0] if columns.shape[2] == 1 else values
        readings.append(Reading(own, plain, controlled(plain, controls), level, undefined))
    return readings


class Measurement(Outcome):
    def __init__(self, design: Design, goal: Goal, found: Mapping[str, Samples], part: Part | None = None) -> None:
        """`part` is what ran, if that was not the design's own job."""
        super().__init__(goal, found)
        self.experiment, self.design, self._part = design.experiment, design, part
        self.wide, outputs = found.get(WIDE), design.experiment.outputs
        self.readings = read(outputs, design.stencil, self.samples)
        self.wide_readings = None if self.wide is None else read(outputs, design.stencil.scaled(2), self.wide)
        self._leverage = 1 / (2**design.stencil.accuracy - 1)

    @property
    def part(self) -> Part:
        return self._part or parts_of(self.design.job)[0]

    def shortfall(self) -> float:
        factors = [0.0]
        for output in range(len(self.readings)):
            found = self.estimate(output)
            target = self.goal.target(output, found.estimate)
            if found.std_error > 0 or (found.half_width > 0 and target > 0):
                factors.append((found.half_width / target) ** 2 if target > 0 else math.inf)
        return max(factors)

    def unseen_shortfall(self) -> float:
        factor = max(_unseen_shortfall(self, output) for output in range(len(self.readings)))
        return min(factor, _MOST_WITHOUT_VARIANCE / len(self.samples))

    def is_precise(self) -> bool:
        return max(self.shortfall(), self.unseen_shortfall()) <= 1

    def needs_shorter_time_step(self) -> bool:
        targets = [self.goal.target(i, self.estimate(i).estimate) for i in range(len(self.readings))]
        return any(time_step_matters(self, output, target) for output, target in enumerate(targets))

    @functools.cached_property
    def time_step_errors(self) -> list[Interval]:
        """For each output. They come from the same paths at the time step and at half of it, as for second order."""
        runs = [self.found.get(label) for label in (COARSE, FINE)]
        if runs[0] is None or runs[1] is None:
            return [Interval(*[math.nan] * 4)] * len(self.readings)
        count = min(len(runs[0]), len(runs[1]))
        coarse, fine = (read(self.experiment.outputs, self.design.stencil, run.first(count)) for run in runs if run)
        return [self._interval([4 / 3 * (a.plain - b.plain)]) for a, b in zip(coarse, fine, strict=True)]

    def weighted(self, output: int) -> list[tuple[float, Reading]]:
        """Richardson's weights, where the design extrapolates."""
        if self.wide_readings is None or not self.design.extrapolates:
            return [(1.0, self.readings[output])]
        return [(1 + self._leverage, self.readings[output]), (-self._leverage, self.wide_readings[output])]

    def _interval(self, terms: list[Floats]) -> Interval:
        found = interval(terms, self.goal.confidence)
        return Interval(found.estimate, 0.0, found.estimate, found.estimate) if self.experiment.deterministic else found

    def estimate(self, output: int) -> Interval:
        values, is_mean = self.readings[output].quotient, not self.design.stencil.differences
        is_share = is_mean and self.experiment.outputs[output]._is_yes_or_no and np.isin(values, (0.0, 1.0)).all()
        if is_share and not self.experiment.deterministic:
            return proportion(values, self.goal.confidence)
        found = self._interval([weight * reading.quotient for weight, reading in self.weighted(output)])
        if not self.design.extrapolates or self.experiment.deterministic or math.isnan(found.std_error):
            return found
        bias = _beyond_noise(self.bias(output), 2)
        left = max(_beyond_noise(self.residual(output), 1), left_by_extrapolation(bias, found.estimate))
        integration = self.experiment.numerics.tolerance * found.estimate
        return widened(found, math.hypot(left, integration), self.goal.confidence)

    @functools.cached_property
    def _widest_readings(self) -> list[Reading]:
        outputs, widest = self.experiment.outputs, self.found.get(WIDEST)
        return read(outputs, self.design.stencil.scaled(4), widest) if widest and self.wide else []

    def residual(self, output: int) -> Interval:
        """The bias that extrapolation leaves: a fifteenth of its change when every step is doubled."""
        if not self._widest_readings or not self.wide_readings or self._widest_readings[output].undefined:
            return Interval(*[math.nan] * 4)
        runs = zip((-4, 5, -1), (self.readings, self.wide_readings, self._widest_readings), strict=True)
        return self._interval([weight / 45 * readings[output].quotient for weight, readings in runs])

    def level(self, output: int) -> float:
        return float(sum(weight * reading.level.mean() for weight, reading in self.weighted(output)))

    def bias(self, output: int) -> Interval:
        """Of the plain quotient at the design's step."""
        if self.wide_readings is None:
            return Interval(*[math.nan] * 4)
        narrow, wide = self.readings[output], self.wide_readings[output]
        return self._interval([self._leverage * wide.quotient, -self._leverage * narrow.quotient])

    def elasticity(self, output: int) -> Interval:
        """d log output / d log parameter, with the error of the output's level included."""
        level, slope = self.level(output), self.estimate(output).estimate
        if level == 0 or len(self.design.stencil.differences) != 1:
            return Interval(*[math.nan] * 4)
        scale = self.design.stencil.base[self.design.stencil.parameters[0]] / level
        terms = [
            w * scale * (r.quotient - slope / level * (r.level - r.level.mean())) for w, r in self.weighted(output)
        ]
        return self._interval(terms)

    def differing(self, output: int) -> int:
        """How many replicates differ from the most usual value."""
        plain = self.readings[output].plain
        return int((abs(plain - np.median(plain)) > 1e-9 * abs(plain).max()).sum())


def _beyond_noise(found: Interval, errors: float) -> float:
    return math.sqrt(max(np.nan_to_num(found.estimate**2 - (errors * found.std_error) ** 2), 0.0))


def left_by_extrapolation(bias: float, derivative: float) -> float:
    """A guess from the bias that it removed, for an output that bends on one scale."""
    return 4 * bias**2 / max(abs(derivative), 4 * abs(bias), 1e-300)


def may_be_unseen(measurement: Measurement, output: int) -> bool:
    """A narrow interval means nothing while hardly any replicate differs, unless a few could not matter."""
    return _unseen_shortfall(measurement, output) > 1


def _unseen_shortfall(measurement: Measurement, output: int) -> float:
    """How many times the present replicates would settle that."""
    floors, reading = measurement.goal.floors, measurement.readings[output]
    if np.isnan(reading.plain).any():
        return 0.0
    differing = measurement.differing(output)
    if floors and reads_spike_count(measurement, output) and np.ptp(counts := measurement.samples["spikes"]) > 0:
        differing = min(differing, int(np.count_nonzero(np.ptp(counts, axis=1))))
    enough = FEW_DIFFERENCES / max(differing, 0.5)
    if not floors or not floors[output]:
        return enough
    jump = (np.nanmax(reading.paths) - np.nanmin(reading.paths)) * abs(measurement.design.stencil.weights).max()
    return min(enough, 3 * jump / len(reading.plain) / floors[output])


def reads_first_spikes(functional: Functional) -> bool:
    return all(isinstance(part, FirstSpikeTime) or part._first_spikes for part in functional._parts)


def fades(measurement: Measurement, output: int) -> bool:
    """Whether the output weighs a spike in smoothly as it enters the window."""
    return measurement.design.coupler.realigns and isinstance(measurement.experiment.outputs[output], Stationary)


def reads_spike_count(measurement: Measurement, output: int) -> bool:
    """Whether the output jumps when a spike enters the window."""
    functional = measurement.experiment.outputs[output]
    return functional.uses_spikes and not reads_first_spikes(functional) and not fades(measurement, output)


def time_step_matters(measurement: Measurement, output: int, half_width: float) -> bool:
    error = measurement.time_step_errors[output]
    rounding = 1e-7 * abs(measurement.level(output)) * abs(measurement.design.stencil.weights).max()
    return abs(error.estimate) - 1.2 * error.half_width > max(half_width / 3, rounding)
