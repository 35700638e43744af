"""Running replicates in rounds, until a goal is met."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from ..couplers.aligned import Aligned
from ..couplers.crp import CRP
from ..replicates.job import Job
from ..replicates.runner import Runner
from ..replicates.samples import Samples
from .experiment import Experiment, Goal, Purpose

Jobs = dict[str, tuple[Job, int]]  # by name, each with its replicates; the main one has no name

FEWEST_FOR_PRECISION = 100
FEWEST_IN_RANKING = 64
_LONG = 1500  # replicates
MOST_REPLICATES = 2_000_000
COARSE, FINE = "time step", "half the time step"


class Outcome(ABC):
    """What the replicates of some jobs say."""

    def __init__(self, goal: Goal, found: Mapping[str, Samples]) -> None:
        self.goal, self.found, self.samples = goal, found, found[""]
        self.out_of_budget = self.out_of_time = False

    @property
    def work_per_replicate(self) -> float:
        return sum(samples["work"].sum() for samples in self.found.values()) / len(self.samples)

    @abstractmethod
    def shortfall(self) -> float:
        """How many times the present replicates the precision needs."""

    def is_precise(self) -> bool:
        return self.shortfall() <= 1

    @abstractmethod
    def needs_shorter_time_step(self) -> bool: ...


T = TypeVar("T", bound=Outcome)


@dataclass(frozen=True, eq=False)
class Question(ABC, Generic[T]):
    """Jobs whose replicates answer something together."""

    experiment: Experiment
    doubles: ClassVar[bool] = False  # whether it is best answered by a power of two of replicates

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def jobs(self, count: int) -> Jobs: ...

    @abstractmethod
    def outcome(self, goal: Goal, found: Mapping[str, Samples]) -> T: ...


def smaller_run(main: Job, count: int, ratio: int, most: int = 16) -> int:
    """The replicates of a check on a run of `count`: one for each `ratio`, and `most` from 128 on."""
    wanted = max(min(most, max(8, count * most // 128)), count // ratio)
    return min(count, -(-wanted // main.full_batch) * main.full_batch)


def time_step_jobs(experiment: Experiment, main: Job, count: int, most: int = 16) -> Jobs:
    """A few paths at the time step, and the same ones at half of it; nothing if the method has no time step."""
    if not experiment.method.fewest_steps:
        return {}
    spiking = experiment.method.in_lanes and any(output.uses_spikes for output in experiment.outputs)
    coupler, few = Aligned() if spiking else CRP(), smaller_run(main, count, 50, most)
    changes: dict[str, dict[str, Any]] = {COARSE: {"merges_noise": True}, FINE: {"refinements": 1}}
    jobs = {
        label: (experiment.with_numerics(**change).job(main.points, coupler, Purpose.TIME_STEP, draws=main.draws), few)
        for label, change in changes.items()
    }
    return jobs | {COARSE: (main, count)} if experiment.deterministic else jobs


def measure(runner: Runner, question: Question[T], goal: Goal, count: int, label: str) -> T:
    rounds, least = [count], max(4, question.jobs(count)[""][0].full_batch)
    while runner.deadline < math.inf and rounds[-1] >= 4 * least:  # to keep the jobs in proportion if time runs out
        rounds.append(rounds[-1] // 4)
    for size in reversed(rounds):
        found = {
            name: runner.collect(job, replicates, ", ".join(filter(None, [label, name])))
            for name, (job, replicates) in question.jobs(size).items()
        }
    return question.outcome(goal, found)


def measured_so_far(runner: Runner, question: Question[T], goal: Goal) -> T | None:
    found = {name: samples for name, (job, _) in question.jobs(1).items() if (samples := runner.finished(job))}
    return question.outcome(goal, found) if "" in found else None


def work_of_one(runner: Runner, job: Job, label: str) -> float:
    """From the first replicates, as many as run side by side."""
    return float(runner.collect(job, max(2, job.full_batch), label)["work"].mean())


def affordable(outcome: Outcome) -> int:
    return int(min(MOST_REPLICATES, outcome.goal.budget / outcome.work_per_replicate))


def measure_as_asked(runner: Runner, question: Question[T], goal: Goal, is_spoilt: Callable[[T], bool]) -> T:
    """The given number of replicates; or rounds of more, until every interval is narrow enough or the run is spoilt."""
    if goal.replicates is not None:
        return measure(runner, question, goal, goal.replicates, question.label)
    fewest = 128 if question.doubles else FEWEST_IN_RANKING if goal.floors else FEWEST_FOR_PRECISION
    count = max(2, int(min(fewest, goal.budget / work_of_one(runner, question.jobs(2)[""][0], question.label))))
    while True:
        outcome = measure(runner, question, goal, count, question.label)
        needed, most = outcome.shortfall(), affordable(outcome)
        if outcome.is_precise() or is_spoilt(outcome):
            return outcome
        if most < 1.02 * count:
            outcome.out_of_budget = needed > 1
            return outcome
        runner.outlook.replicates = min(needed * count, most)
        count = min(math.ceil(count * (2.0 if question.doubles else _growth(needed, count))), most)


def _growth(needed: float, count: int) -> float:
    """A long run nears its goal from below, since a forecast that is too high is paid for in full."""
    if needed <= 1:
        return 2.0
    if count < _LONG:
        return min(max(1.03 * needed, 1.08), 4.0)
    return min(max(needed**0.7, 1.02), 4.0)
