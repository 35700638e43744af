"""One estimator: its design, and what its replicates say about each output."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..couplers.aligned import Aligned
from ..couplers.crp import CRP
from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.job import Job
from ..replicates.runner import Runner
from ..replicates.samples import Samples
from ..simulator.batch import NO_CONTROLS, ControlWeights
from .experiment import Experiment, Goal, Purpose
from .statistics import Interval, controlled, interval, per_replicate
from .stencils import Stencil

FEWEST_FOR_PRECISION = 100
MOST_REPLICATES = 2_000_000
FEW_DIFFERENCES = 10
_MOST_WITHOUT_VARIANCE = 10_000


@dataclass(frozen=True, eq=False)
class Design:
    """A stencil without differences stands for a plain mean."""

    experiment: Experiment
    stencil: Stencil
    coupler: Coupler
    controls: ControlWeights = NO_CONTROLS
    checks_bias: bool = False  # by a smaller run at twice the step
    extrapolates: bool = False
    pilot: bool = False
    attempt: int = 0
    recorded: int = 0
    times: Floats | None = None

    @property
    def job(self) -> Job:
        recording = {"recorded": self.recorded, "times": self.times} if self.recorded else {}
        purpose = Purpose.PILOT if self.pilot else Purpose.MAIN
        return self.experiment.job(
            self.stencil.points, self.coupler, purpose, self.attempt, controls=self.controls, **recording
        )

    def jobs(self, count: int) -> dict[str, tuple[Job, int]]:
        """The jobs, each with its replicates. The checks have less weight or less variance, and need fewer."""
        experiment, jobs = self.experiment, {}
        if self.checks_bias:
            purpose = Purpose.WIDE_PILOT if self.pilot else Purpose.WIDE_STEP
            job = experiment.job(
                self.stencil.scaled(2).points, self.coupler, purpose, self.attempt, controls=self.controls
            )
            wide = max(min(count, 48), count // 6) if self.extrapolates else max(min(count // 2, 48), count // 10, 1)
            jobs["wide step"] = job, wide
        if experiment.method.fewest_steps and not self.pilot:
            spiking = experiment.method.in_lanes and any(output.uses_spikes for output in experiment.outputs)
            coupler, few = Aligned() if spiking else CRP(), max(min(count, 16), count // 24)
            for label, changes in (("time step", {"merges_noise": True}), ("half the time step", {"refinements": 1})):
                jobs[label] = (
                    experiment.with_numerics(**changes).job(self.stencil.points, coupler, Purpose.TIME_STEP),
                    few,
                )
            if experiment.deterministic:
                jobs["time step"] = self.job, count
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


class Measurement:
    def __init__(self, design: Design, goal: Goal, samples: Samples, checks: Mapping[str, Samples]) -> None:
        self.experiment, self.design, self.goal, self.samples, self._checks = (
            design.experiment,
            design,
            goal,
            samples,
            checks,
        )
        self.wide, outputs = checks.get("wide step"), design.experiment.outputs
        self.readings = read(outputs, design.stencil, samples)
        self.wide_readings = None if self.wide is None else read(outputs, design.stencil.scaled(2), self.wide)
        self._leverage = 1 / (2**design.stencil.accuracy - 1)
        self.out_of_budget = self.out_of_time = False

    @property
    def work_per_replicate(self) -> float:
        return sum(samples["work"].sum() for samples in (self.samples, *self._checks.values())) / len(self.samples)

    @functools.cached_property
    def time_step_errors(self) -> list[Interval]:
        """For each output. They come from the same paths at the time step and at half of it, as for second order."""
        runs = [self._checks.get(label) for label in ("time step", "half the time step")]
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
        return self._interval([weight * reading.quotient for weight, reading in self.weighted(output)])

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


def measure(runner: Runner, design: Design, goal: Goal, count: int, label: str) -> Measurement:
    rounds = [count]
    while runner.deadline < math.inf and rounds[-1] >= 16:  # so that the jobs are in proportion whenever time runs out
        rounds.append(rounds[-1] // 4)
    for size in reversed(rounds):
        found = {
            name: runner.collect(job, replicates, ", ".join(filter(None, [label, name])))
            for name, (job, replicates) in design.jobs(size).items()
        }
    return Measurement(design, goal, found.pop(""), found)


def measured_so_far(runner: Runner, design: Design, goal: Goal) -> Measurement | None:
    found = {name: samples for name, (job, _) in design.jobs(1).items() if (samples := runner.finished(job))}
    return Measurement(design, goal, found.pop(""), found) if "" in found else None


def shortfall(measurement: Measurement) -> float:
    """How many times the present replicates the precision needs."""
    factors = [0.0]
    for output in range(len(measurement.readings)):
        found = measurement.estimate(output)
        target = measurement.goal.target(output, found.estimate)
        if found.half_width > 0:
            factors.append((found.half_width / target) ** 2 if target > 0 else math.inf)
    return max(factors)


def may_be_unseen(measurement: Measurement, output: int) -> bool:
    """A narrow interval means nothing while hardly any replicate differs, unless a few could not matter."""
    floors, reading = measurement.goal.floors, measurement.readings[output]
    if measurement.differing(output) >= FEW_DIFFERENCES or np.isnan(reading.plain).any():
        return False
    largest = np.nanmax(abs(reading.paths)) * abs(measurement.design.stencil.weights).max()
    return not floors or 3 * largest / len(reading.plain) > floors[output]


def time_step_matters(measurement: Measurement, output: int, half_width: float) -> bool:
    error = measurement.time_step_errors[output]
    rounding = 1e-7 * abs(measurement.level(output)) * abs(measurement.design.stencil.weights).max()
    return abs(error.estimate) - 1.2 * error.half_width > max(half_width / 3, rounding)


def needs_shorter_time_step(measurement: Measurement) -> bool:
    targets = [measurement.goal.target(i, measurement.estimate(i).estimate) for i in range(len(measurement.readings))]
    return any(time_step_matters(measurement, output, target) for output, target in enumerate(targets))


def is_precise(measurement: Measurement) -> bool:
    unseen = any(may_be_unseen(measurement, output) for output in range(len(measurement.readings)))
    return shortfall(measurement) <= 1 and not (unseen and len(measurement.samples) < _MOST_WITHOUT_VARIANCE)


def measure_as_asked(runner: Runner, design: Design, goal: Goal, label: str, refinable: bool = False) -> Measurement:
    """The given number of replicates; or rounds of more, until every interval is narrow enough.

    If the time step is `refinable`, the rounds end as soon as it proves too long.
    """
    if goal.replicates is not None:
        return measure(runner, design, goal, goal.replicates, label)
    first = runner.collect(design.job, 2, label)
    count = max(2, int(min(FEWEST_FOR_PRECISION, goal.budget / first["work"].mean())))
    while True:
        measurement = measure(runner, design, goal, count, label)
        needed = shortfall(measurement)
        if is_precise(measurement) or (refinable and needs_shorter_time_step(measurement)):
            return measurement
        affordable = int(min(MOST_REPLICATES, goal.budget / measurement.work_per_replicate))
        if affordable < 1.02 * count:
            measurement.out_of_budget = needed > 1
            return measurement
        runner.outlook.replicates = min(needed * count, affordable)
        growth = 4.0 if needed <= 1 else min(max(1.03 * needed, 1.08), 4.0)
        count = min(math.ceil(count * growth), affordable)
