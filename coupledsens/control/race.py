"""Choosing the coupling and the control variates, from replicates that the estimate never uses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..estimators.goal import Goal
from ..estimators.readings import read
from ..estimators.statistics import variance
from ..model.evaluate import Floats
from ..replicates.experiment import Experiment, Purpose
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..simulator.batch import NO_CONTROLS, ControlWeights
from .decision import Rung, Trial
from .questions import FEWEST_IN_CHECK, FEWEST_WITH_CONTROLS, Estimates, Question
from .training import fitted_controls

RACE_SHARE = 0.05  # of the work that is left, which a better coupling may cut several times
WORTH_IT = 0.5  # of that work: the most that even the smallest race may take
TRIFLE = 3e6  # work that each coupling may have in any case, about a tenth of a second
MOST_IN_RACE = 400  # replicates, which know a variance well enough
SLOWER = 2.0  # a rival's usual cost, in replicates of the default coupling
ONE_IN = 6  # of a given number of replicates, for each coupling


def likeliest(couplers: Sequence[Coupler]) -> Coupler:
    """The one that most often wins: coupled finite differences, or with time steps the one that shares the most."""
    return next((coupler for coupler in couplers if coupler.joint), couplers[-1])


def race_size(question: Question, goal: Goal, now: Trial, work_left: float) -> int:
    """The replicates of each rival; 0 if there are none, or if a race cannot pay."""
    if not (isinstance(question, Estimates) and question.has_rivals):
        return 0
    each = now.work / len(question.points)
    size = float(np.clip(TRIFLE / each, FEWEST_WITH_CONTROLS, MOST_IN_RACE))
    if not goal.precision:
        return max(FEWEST_IN_CHECK, int(min(size, (goal.replicates or 0) / ONE_IN)))
    round_of_all = SLOWER * each * len(question.rivals)
    if FEWEST_WITH_CONTROLS * round_of_all > WORTH_IT * work_left:
        return 0
    return int(min(max(size, RACE_SHARE * work_left / round_of_all), MOST_IN_RACE))


class _Entry(NamedTuple):
    coupler: Coupler
    controls: ControlWeights
    variances: list[float]  # by output
    work: float

    @property
    def name(self) -> str:
        return self.coupler.name + " with control variates" * bool(self.controls.size)


class Racing:
    """The races of one inquiry, which share their control variates."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._fitted = runner, list[ControlWeights]()

    def _controls(self, experiment: Experiment) -> ControlWeights:
        self._fitted = self._fitted or [fitted_controls(self._runner, experiment)]
        return self._fitted[0]

    def winner(
        self, question: Question, rung: Rung, count: int, needs: Floats | None, waiting: Callable[[], None]
    ) -> tuple[Question, str]:
        """With the least variance times work, and why. `needs` say how far each number is from its target."""
        assert isinstance(question, Estimates)
        controls = [question.controls, *([self._controls(question.experiment)] if question.tries_controls else [])]
        at = slice(len(question.points) // 2, len(question.points) // 2 + 1)
        middle = replace(question, points=question.points[at], stencils=question.stencils[at])
        entries = [
            entry
            for coupler in question.rivals
            for entry in self._entries(replace(middle, coupler=coupler), rung, controls, count, waiting)
        ]
        variances = np.nan_to_num([entry.variances for entry in entries]) + 1e-300
        usual = variances[[entry.coupler for entry in entries].index(question.coupler)]
        if needs is None:
            costs = np.exp(np.log(variances / variances.max(axis=0) + 1e-30).mean(axis=1))
        else:  # the output that needs the most replicates decides
            costs = (needs.reshape(-1, len(usual)).max(axis=0) * variances / usual).max(axis=1) + 1e-300
        costs = costs * [entry.work for entry in entries]
        best, *others = np.argsort(costs, kind="stable")
        ratios = [f"{entries[i].name} {costs[i] / costs[best]:.1f}" for i in others[:3] if costs[i] < 1e6 * costs[best]]
        note = f"{entries[best].name} had the least variance times cost in a pilot of {count} replicates"
        won = replace(question, coupler=entries[best].coupler, controls=entries[best].controls)
        return replace(won, rivals=(), tries_controls=False), note + f" (against it: {', '.join(ratios)})" * bool(
            ratios
        )

    def _entries(
        self, question: Estimates, rung: Rung, choices: list[ControlWeights], count: int, waiting: Callable[[], None]
    ) -> list[_Entry]:
        """A run with the last of the controls shows what the coupling does without them too."""
        jobs = [replace(question, controls=controls).job(rung, Purpose.PILOT) for controls in choices]
        samples = self._runner.collect(jobs[-1], count, f"pilot, {question.coupler.name}", waiting)
        readings = read(question.experiment.outputs, question.stencils_at(rung.width)[0], samples)
        costs = [parts_of(job)[0].engine.iteration_cost for job in jobs]
        return [
            _Entry(
                question.coupler,
                controls,
                [variance(reading.plain if controls is NO_CONTROLS else reading.quotient) for reading in readings],
                samples["work"].mean() * cost / costs[-1],
            )
            for controls, cost in zip(choices, costs, strict=True)
        ]
