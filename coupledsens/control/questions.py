"""What is asked: the runs that answer it at any rung, and how their samples become budgets."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..couplers import Coupler
from ..estimators.assessment import budget_of
from ..estimators.budget import Budget
from ..estimators.goal import Ending, Goal
from ..estimators.measurement import Design, Measurement, TimeCheck, measured
from ..estimators.readings import MAIN, MIDDLE, OTHER_TIME_STEP, SCALES, WIDE, WIDEST, Found
from ..estimators.shares import Channels, Shares, subsets_of
from ..estimators.sobol import Indices, SobolDraws
from ..estimators.stencils import Stencil, is_smooth, narrower, problem_with
from ..model.evaluate import Floats
from ..model.roles import Point
from ..replicates.experiment import Experiment, Purpose
from ..replicates.job import Job, parts_of
from ..simulator.batch import NO_CONTROLS, ControlWeights
from ..simulator.stepping.grid import typical_step
from .decision import Rung
from .time_step import TimeSteps

FEWEST = 100  # replicates, before a scatter is believed
FEWEST_IN_RANKING = 64  # most of its rows end far inside their targets
FEWEST_FOR_INDICES = 128  # two points of each scramble
FEWEST_IN_CHECK = 8
FEWEST_WITH_CONTROLS = 32  # in a check; with fewer, they cannot be fitted
CHECK_WEIGHT = 1.5  # a check's noise enters twice, with the main run's
IN_MIDDLE = 32  # replicates at the model's own parameters
WIDEST_SHARE = 0.35  # of a parameter's scale
MOST_WIDENINGS = 20  # of a step whose scale is a guess


class Run(NamedTuple):
    job: Job
    share: float = 1.0  # of the main run's replicates
    fewest: int = FEWEST_IN_CHECK
    may_fail: bool = False  # it is a check, whose failure is itself a measurement

    def count(self, main: int) -> int:
        """Idle lanes would cost as much as full ones."""
        lanes = self.job.full_batch
        return min(main, math.ceil(max(self.share * main, self.fewest) / lanes) * lanes)


def check_share(leverage: float, cost: float = 1.0) -> float:
    """Replicates go as a run's weight over the root of its cost, which gives the least variance for the work."""
    return min(CHECK_WEIGHT / abs(leverage) / math.sqrt(cost), 1.0)


@dataclass(frozen=True, eq=False)
class Question(ABC):
    experiment: Experiment
    time_steps: TimeSteps | None = field(default=None, kw_only=True)
    start: Rung = field(default=Rung(), kw_only=True)
    fewest: int = field(default=FEWEST, kw_only=True)
    stored: int = field(default=0, kw_only=True)  # replicates that an earlier release left at the start
    _runs: dict[Rung, dict[str, Run]] = field(default_factory=dict, init=False)  # workers keep a job's set-up

    label = "paths"
    accuracy = 2
    doubles = False

    @property
    def places(self) -> Sequence[Point]:
        """The parameter values that its time step must suit."""
        return [{}]

    @property
    def may_halve(self) -> bool:
        return self.time_steps is not None and self.time_steps.is_ours

    @property
    def has_rivals(self) -> bool:
        return False

    def allows(self, rung: Rung) -> bool:
        """Only a time step that we chose may change."""
        steps, halvings = self.time_steps, rung.halvings
        is_in_range = steps is not None and steps.is_ours and steps.first / 2**halvings <= steps.longest
        return rung[:2] == self.start[:2] and (is_in_range or halvings == self.start.halvings)

    def runs(self, rung: Rung) -> dict[str, Run]:
        """By name. The main one comes last."""
        if rung not in self._runs:
            self._runs[rung] = self._make_runs(rung)
        return self._runs[rung]

    @property
    def breadth(self) -> float:
        """The work of all its first runs, over that of the main one."""
        runs = self.runs(self.start)
        return sum(run.share * run.job.length for run in runs.values()) / runs[MAIN].job.length

    @abstractmethod
    def main_job(self, rung: Rung) -> Job: ...

    @abstractmethod
    def _make_runs(self, rung: Rung) -> dict[str, Run]: ...

    @abstractmethod
    def read(self, rung: Rung, goal: Goal, found: Found) -> tuple[Any, list[Budget]]:
        """The answer, and the budget of each number in it."""

    def ended(self, answer: Any, ending: Ending) -> Any:
        """The answer, as its diagnostics need it."""
        return answer

    def _stepping(self, rung: Rung, experiment: Experiment | None = None) -> Experiment:
        experiment = experiment or self.experiment
        if self.time_steps is None:
            return experiment
        steps = self.time_steps
        return experiment.with_numerics(
            time_step=steps.first / 2**rung.halvings, resting_step=steps.resting_step * bool(steps.rest)
        )

    def _with_time_check(self, rung: Rung, main: Job, name: str = MAIN) -> dict[str, Run]:
        if self.time_steps is None:
            return {name: Run(main)}
        refinements, (seed, _, part, coupling) = 1 if rung.checks_closely else -2, main.labels
        labels = seed, int(Purpose.TIME_STEP), part, coupling
        job = replace(main, numerics=replace(main.numerics, refinements=refinements), labels=labels, recorded=0)
        growth = min(self.time_steps.growths(main.numerics.time_step or 0.0, 2.0**-refinements))
        share = check_share(growth - 1, 2.0**refinements)
        return {name + OTHER_TIME_STEP: Run(job, share, may_fail=True), name: Run(main)}

    def _time_check(self, rung: Rung, name: str = MAIN) -> TimeCheck | None:
        if self.time_steps is None:
            return None
        here, there = (parts_of(self.runs(rung)[name + run].job)[0].engine.problem for run in (MAIN, OTHER_TIME_STEP))
        return self.time_steps.check(here.numerics.time_step or 0.0, typical_step(there) / typical_step(here))


@dataclass(frozen=True, eq=False)
class Estimates(Question):
    """Means or one derivative of each output: at the model's own parameters, or at each point of a curve.

    The points run as the paths of one replicate, so that they share noise.
    """

    stencils: Sequence[Stencil]  # one for each point
    coupler: Coupler
    controls: ControlWeights = NO_CONTROLS
    points: Sequence[Point] = ({},)
    chooses_step: bool = False
    checks_bias: bool = False  # of a step that is not ours to choose
    rivals: Sequence[Coupler] = ()  # to race, if that can pay
    tries_controls: bool = False
    needs_controls: bool = False  # which are yet to be fitted
    recorded: int = 0
    times: Floats | None = None

    @property
    def label(self) -> str:  # type: ignore[override]
        parameters = self.stencils[0].parameters
        return f"{', '.join(parameters)} by {self.coupler.name}" if parameters else "paths"

    @property
    def accuracy(self) -> int:  # type: ignore[override]
        return min(stencil.accuracy for stencil in self.stencils)

    @property
    def places(self) -> Sequence[Point]:
        return self.points

    @property
    def has_rivals(self) -> bool:
        return len(self.rivals) > 1 or self.tries_controls

    @functools.cached_property
    def _experiments(self) -> list[Experiment]:
        return [self.experiment.at(point) if point else self.experiment for point in self.points]

    def stencils_at(self, width: int) -> list[Stencil]:
        if width >= 0:
            return [stencil.scaled(2**width) for stencil in self.stencils]
        wider = zip(self._experiments, self.stencils_at(width + 1), strict=True)
        return [narrower(there.roles, stencil) or stencil for there, stencil in wider]

    def has_room(self, width: int, scale: int) -> bool:
        """Whether that multiple of the step is as valid and as smooth as the step itself."""
        pairs = zip(self._experiments, self.stencils_at(width), strict=True)
        return all(is_smooth(there.roles, stencil.scaled(scale)) for there, stencil in pairs)

    def has_double(self, width: int = 0) -> bool:
        pairs = zip(self._experiments, self.stencils_at(width), strict=True)
        return not any(problem_with(there.roles, stencil.scaled(2)) for there, stencil in pairs)

    def allows(self, rung: Rung) -> bool:
        if not self.chooses_step:
            return super().allows(rung)
        if not super().allows(self.start._replace(halvings=rung.halvings)):
            return False
        if rung.width < 0 and self.stencils_at(rung.width) == self.stencils_at(rung.width + 1):
            return False  # a count moves in whole steps
        if rung.width > 0:
            return self._may_widen_to(rung.width) and self.has_room(rung.width, 4) and self._may_be(rung)
        return self._may_be(rung)

    def _may_be(self, rung: Rung) -> bool:
        return rung.with_double or self.has_room(rung.width, 4)

    def _may_widen_to(self, width: int) -> bool:
        for there, stencil in zip(self._experiments, self.stencils_at(width), strict=True):
            for label, step in ((difference.parameter, difference.step) for difference in stencil.differences):
                roles, widest = there.roles, WIDEST_SHARE * there.roles.scale(label)
                if roles.kinds.fixed_spread(label):  # it has no 0 to keep clear of
                    widest = roles.scale(label)
                elif roles.is_open_ended(label) and width <= MOST_WIDENINGS:
                    widest = max(widest, roles.widest_shift / 2 if label in roles.shifts else math.inf)
                if step > widest:
                    return False
        return True

    def job(self, rung: Rung, purpose: Purpose, scale: int = 1, **more: Any) -> Job:
        stencils = zip(self.points, self.stencils_at(rung.width), strict=True)
        paths = [{**point, **shifted} for point, stencil in stencils for shifted in stencil.scaled(scale).points]
        part, group = rung.attempt + 100 * (scale == 4), len(paths) // len(self.points)
        return self._stepping(rung).job(paths, self.coupler, purpose, part, controls=self.controls, group=group, **more)

    def main_job(self, rung: Rung) -> Job:
        recording: dict[str, Any] = {"recorded": self.recorded, "times": self.times} if self.recorded else {}
        return self.job(rung, Purpose.MAIN, **recording)

    def _make_runs(self, rung: Rung) -> dict[str, Run]:
        runs, plain, fewest = {}, 4**self.accuracy - 1, FEWEST_WITH_CONTROLS if self.controls.size else FEWEST_IN_CHECK

        def wider(run: str, share: float, fewest: int) -> Run:
            return Run(self.job(rung, Purpose.WIDE_STEP, SCALES[run]), share, fewest, may_fail=self.chooses_step)

        if rung.with_double:  # its weight is 2^-p of the main run's, and its scatter a little less
            runs[WIDE] = wider(WIDE, 0.8 / 2**self.accuracy, max(fewest, 2 * FEWEST_IN_CHECK))
        elif self.checks_bias and not self.chooses_step:
            runs[WIDE] = wider(WIDE, 0.1, FEWEST_WITH_CONTROLS)
        if self.chooses_step and self.has_room(rung.width, 4):
            runs[WIDEST] = wider(WIDEST, check_share(plain * 2 ** (self.accuracy * rung.with_double)), fewest)
        if self.chooses_step:  # every parameter of a ranking shares this one
            middle = self._stepping(rung).job(self.points, self.experiment.single_path, Purpose.PILOT, group=1)
            runs[MIDDLE] = Run(middle, 0.0, IN_MIDDLE)
        return runs | self._with_time_check(rung, self.main_job(rung))

    def read(self, rung: Rung, goal: Goal, found: Found) -> tuple[list[Measurement], list[Budget]]:
        parts, check, count, members = parts_of(self.runs(rung)[MAIN].job), self._time_check(rung), len(self.points), []
        for i, (there, stencil) in enumerate(zip(self._experiments, self.stencils_at(rung.width), strict=True)):
            own = {
                run: samples and (samples.part(i, count) if count > 1 else samples) for run, samples in found.items()
            }
            design = Design(
                self._stepping(rung, there),
                stencil,
                self.coupler,
                self.controls,
                rung.with_double,
                self.chooses_step,
                check,
            )
            members.append(measured(design, goal, own, parts[i * len(parts) // count]))
        return members, [budget_of(member, output) for member in members for output in range(len(member.readings))]

    def ended(self, answer: list[Measurement], ending: Ending) -> list[Measurement]:
        size = len(self.experiment.outputs)
        return [
            replace(member, ending=ending._replace(targets=ending.targets[i * size : (i + 1) * size]))
            for i, member in enumerate(answer)
        ]


@dataclass(frozen=True, eq=False)
class NoiseShares(Question):
    channels: Channels  # all that are random

    @functools.cached_property
    def _experiments(self) -> dict[str, tuple[Channels, Experiment]]:
        """By the name of the run. The main one has every channel random."""
        found, model = {}, self.experiment.model
        for subset in subsets_of(self.channels):
            name = MAIN if subset == self.channels else f"noise of {', '.join(subset)}, "
            found[name] = subset, replace(self.experiment, model=model._with_noise_in(subset))
        return found

    def _job(self, rung: Rung, name: str) -> Job:
        own, part = self._stepping(rung, self._experiments[name][1]), list(self._experiments).index(name)
        return own.job([{}], own.single_path, Purpose.MAIN, part + len(self._experiments) * rung.attempt)

    def main_job(self, rung: Rung) -> Job:
        return self._job(rung, MAIN)

    def _make_runs(self, rung: Rung) -> dict[str, Run]:
        each = [self._with_time_check(rung, self._job(rung, name), name) for name in reversed(self._experiments)]
        return {name: run for runs in each for name, run in runs.items()}

    def read(self, rung: Rung, goal: Goal, found: Found) -> tuple[Shares, list[Budget]]:
        members, alone = {}, replace(goal, precision=None)  # the precision is that of the shares
        for name, (subset, experiment) in self._experiments.items():
            if name in found:
                own = {run: found[name + run] for run in (MAIN, OTHER_TIME_STEP) if name + run in found}
                stencil, check = Stencil((), experiment.model.parameters), self._time_check(rung, name)
                design = Design(self._stepping(rung, experiment), stencil, experiment.single_path, time_check=check)
                members[subset] = measured(design, alone, own, parts_of(self.runs(rung)[name].job)[0])
        shares = Shares(self.channels, goal, members)
        return shares, shares.budgets()


@dataclass(frozen=True, eq=False)
class SobolIndices(Question):
    draws: SobolDraws
    coupler: Coupler
    corners: Sequence[Point]

    label = "the indices"
    doubles = True

    @property
    def places(self) -> Sequence[Point]:
        return [*self.corners, *(self.draws.points(replicate)[0] for replicate in range(FEWEST_IN_RANKING))]

    def main_job(self, rung: Rung) -> Job:
        return self._stepping(rung).job(
            self.draws.points(0), self.coupler, Purpose.MAIN, rung.attempt, draws=self.draws
        )

    def _make_runs(self, rung: Rung) -> dict[str, Run]:
        return self._with_time_check(rung, self.main_job(rung))

    def read(self, rung: Rung, goal: Goal, found: Found) -> tuple[Indices, list[Budget]]:
        indices = Indices(self._stepping(rung), self.draws, goal, found, self._time_check(rung))
        return indices, indices.budgets()
