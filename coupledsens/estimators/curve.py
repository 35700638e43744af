"""Several designs that differ only in their parameters, run as the paths of one replicate so that they share noise."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..replicates.job import Job, parts_of
from ..replicates.samples import Samples
from .experiment import Goal, Purpose
from .measurement import WIDE, Design, Measurement
from .rounds import Jobs, Outcome, Question, time_step_jobs
from .stencils import Stencil

Point = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Curve(Question["Measurements"]):
    pattern: Design  # all but its stencil holds at every point
    points: Sequence[Point]
    stencils: Sequence[Stencil]

    @property
    def label(self) -> str:
        return self.pattern.label

    def _job(self, scale: float, purpose: Purpose) -> Job:
        paths = [
            {**point, **shifted}
            for point, stencil in zip(self.points, self.stencils, strict=True)
            for shifted in stencil.scaled(scale).points
        ]
        group = len(paths) // len(self.points)
        return self.experiment.job(paths, self.pattern.coupler, purpose, self.pattern.attempt, group=group)

    @functools.cached_property
    def job(self) -> Job:
        return self._job(1, Purpose.MAIN)

    @functools.cached_property
    def wide_job(self) -> Job:
        return self._job(2, Purpose.WIDE_STEP)

    def jobs(self, count: int) -> Jobs:
        jobs = (
            {WIDE: (self.wide_job, self.pattern.wide_replicates(self.job, count))} if self.pattern.checks_bias else {}
        )
        return jobs | time_step_jobs(self.experiment, self.job, count, most=6) | {"": (self.job, count)}

    def outcome(self, goal: Goal, found: Mapping[str, Samples]) -> Measurements:
        size, parts, measurements = self.job.group, parts_of(self.job), []
        for i, (point, stencil) in enumerate(zip(self.points, self.stencils, strict=True)):
            design = replace(self.pattern, experiment=self.experiment.at(point), stencil=stencil)
            own = {name: samples.paths(i * size, (i + 1) * size) for name, samples in found.items()}
            measurements.append(Measurement(design, goal, own, parts[i * len(parts) // len(self.points)]))
        if goal.precision:  # a relative one refers to the largest value, so a curve may pass through 0
            outputs = range(len(self.experiment.outputs))
            values = np.nan_to_num([[m.estimate(output).estimate for output in outputs] for m in measurements])
            floors = tuple(goal.precision.of(largest) for largest in abs(values).max(axis=0))
            for measurement in measurements:
                measurement.goal = replace(goal, floors=floors)
        return Measurements(goal, found, measurements)


class Measurements(Outcome):
    def __init__(self, goal: Goal, found: Mapping[str, Samples], members: Sequence[Measurement]) -> None:
        super().__init__(goal, found)
        self._members = members

    @property
    def members(self) -> Sequence[Measurement]:
        for member in self._members:
            member.out_of_budget, member.out_of_time = self.out_of_budget, self.out_of_time
        return self._members

    def shortfall(self) -> float:
        return max(member.shortfall() for member in self._members)

    def is_precise(self) -> bool:
        return all(member.is_precise() for member in self._members)

    def needs_shorter_time_step(self) -> bool:
        """Among many members, one would say so by chance."""
        return sum(member.needs_shorter_time_step() for member in self._members) > len(self._members) // 8
