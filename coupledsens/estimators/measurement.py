"""One estimator: its design, and what its replicates say about each output."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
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

    @property
    def wide_job(self) -> Job:
        purpose = Purpose.WIDE_PILOT if self.pilot else Purpose.WIDE_STEP
        return self.experiment.job(
            self.stencil.scaled(2).points, self.coupler, purpose, self.attempt, controls=self.controls
        )

    def wide_replicates(self, count: int) -> int:
        """The wide run has less variance and less weight, so it needs few replicates."""
        return max(min(count, 48), count // 4) if self.extrapolates else max(min(count // 2, 48), count // 10, 1)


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
    def __init__(self, design: Design, goal: Goal, samples: Samples, wide: Samples | None) -> None:
        self.experiment, self.design, self.goal, self.samples, self.wide = (
            design.experiment,
            design,
            goal,
            samples,
            wide,
        )
        self.readings = read(design.experiment.outputs, design.stencil, samples)
        self._wide_readings = None if wide is None else read(design.experiment.outputs, design.stencil.scaled(2), wide)
        self._leverage = 1 / (2**design.stencil.accuracy - 1)
        self.out_of_budget = False

    @property
    def work_per_replicate(self) -> float:
        return (self.samples["work"].sum() + (0 if self.wide is None else self.wide["work"].sum())) / len(self.samples)

    def _weighted(self, output: int) -> list[tuple[float, Reading]]:
        """Richardson's weights, where the design extrapolates."""
        if self._wide_readings is None or not self.design.extrapolates:
            return [(1.0, self.readings[output])]
        return [(1 + self._leverage, self.readings[output]), (-self._leverage, self._wide_readings[output])]

    def _interval(self, terms: list[Floats]) -> Interval:
        found = interval(terms, self.goal.confidence)
        return Interval(found.estimate, 0.0, found.estimate, found.estimate) if self.experiment.deterministic else found

    def estimate(self, output: int) -> Interval:
        return self._interval([weight * reading.quotient for weight, reading in self._weighted(output)])

    def level(self, output: int) -> float:
        return float(sum(weight * reading.level.mean() for weight, reading in self._weighted(output)))

    def bias(self, output: int) -> Interval:
        """Of the plain quotient at the design's step."""
        if self._wide_readings is None:
            return Interval(*[math.nan] * 4)
        narrow, wide = self.readings[output], self._wide_readings[output]
        return self._interval([self._leverage * wide.quotient, -self._leverage * narrow.quotient])

    def elasticity(self, output: int) -> Interval:
        """d log output / d log parameter, with the error of the output's level included."""
        level, slope = self.level(output), self.estimate(output).estimate
        if level == 0 or len(self.design.stencil.differences) != 1:
            return Interval(*[math.nan] * 4)
        scale = self.design.stencil.base[self.design.stencil.parameters[0]] / level
        terms = [
            w * scale * (r.quotient - slope / level * (r.level - r.level.mean())) for w, r in self._weighted(output)
        ]
        return self._interval(terms)

    def differing(self, output: int) -> int:
        """How many replicates differ from the most usual value."""
        plain = self.readings[output].plain
        return int((abs(plain - np.median(plain)) > 1e-9 * abs(plain).max()).sum())


def measure(runner: Runner, design: Design, goal: Goal, count: int, label: str) -> Measurement:
    wide = None
    if design.checks_bias:
        wide = runner.collect(design.wide_job, design.wide_replicates(count), f"{label}, wide step")
    return Measurement(design, goal, runner.collect(design.job, count, label), wide)


def measured_so_far(runner: Runner, design: Design, goal: Goal) -> Measurement | None:
    samples = runner.finished(design.job)
    wide = runner.finished(design.wide_job) if design.checks_bias else None
    return None if samples is None else Measurement(design, goal, samples, wide)


def shortfall(measurement: Measurement) -> float:
    """How many times the present replicates the precision needs."""
    goal, factors = measurement.goal, [0.0]
    assert goal.precision is not None
    for output in range(len(measurement.readings)):
        found = measurement.estimate(output)
        target = goal.precision.of(found.estimate)
        if found.half_width > 0:
            factors.append((found.half_width / target) ** 2 if target > 0 else math.inf)
    return max(factors)


def measure_as_asked(runner: Runner, design: Design, goal: Goal, label: str) -> Measurement:
    """The given number of replicates; or rounds of more, until every interval is narrow enough."""
    if goal.replicates is not None:
        return measure(runner, design, goal, goal.replicates, label)
    first = runner.collect(design.job, 2, label)
    count = max(2, min(FEWEST_FOR_PRECISION, int(goal.budget / first["work"].mean())))
    while True:
        measurement = measure(runner, design, goal, count, label)
        needed = shortfall(measurement)
        # A narrow interval means nothing while hardly any replicate differs from the rest.
        unseen = min(map(measurement.differing, range(len(measurement.readings)))) < FEW_DIFFERENCES
        if needed <= 1 and not (unseen and count < _MOST_WITHOUT_VARIANCE):
            return measurement
        affordable = min(MOST_REPLICATES, int(goal.budget / measurement.work_per_replicate))
        if affordable < 1.02 * count:
            measurement.out_of_budget = needed > 1
            return measurement
        growth = 4.0 if needed <= 1 else min(max(1.03 * needed, 1.08), 4.0)
        count = min(math.ceil(count * growth), affordable)
