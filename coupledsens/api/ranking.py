"""Every parameter at once. A relative precision then refers to each output's largest elasticity."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimators.bias import is_too_wide, misses_the_middle
from ..estimators.experiment import Goal
from ..estimators.measurement import Measurement
from ..estimators.rounds import FEWEST_IN_RANKING, affordable
from ..estimators.stencils import Stencil, narrower
from ..replicates.runner import OutOfTime
from .estimator import Estimator

_MOST_PASSES = 5
_CHEAP = 200  # replicates


class Ranking:
    """A survey of all parameters, and then a full estimate of each that needs one, the largest effects first."""

    def __init__(self, estimator: Estimator, stencils: Sequence[tuple[Stencil, bool]], goal: Goal) -> None:
        self._estimator, self._session, self._stencils, self._goal = estimator, estimator.session, stencils, goal
        self._outputs = range(len(self._session.plan.experiment.outputs))
        self._elasticities = np.zeros((len(stencils), len(self._outputs), 2))  # sizes and half-widths
        self._waived: set[int] = set()  # outputs
        self._surveyed = {i for i, (_, automatic) in enumerate(stencils) if automatic}  # and not estimated since

    def run(self) -> None:
        session, anything = self._session, replace(self._goal, floors=(math.inf,) * len(self._outputs))
        session.runner.outlook.replicates = 2 * FEWEST_IN_RANKING  # with the checks
        for i, (stencil, automatic) in enumerate(self._stencils):
            estimator = self._estimator
            session.keep(
                estimator.survey(stencil, anything) if automatic else estimator.estimate(stencil, False, anything)
            )
            self._read(i)
        self._waive_undefined()
        try:
            for _ in range(_MOST_PASSES):
                self._refine_all()
        finally:
            session.runner.outlook.estimates = 0
            for i in range(len(session.finished)):
                self._with_floors(i)

    def _waive_undefined(self) -> None:
        for k, output in enumerate(self._session.plan.experiment.outputs):
            readings = [measurement.readings[k] for measurement in self._session.finished]
            if (share := np.median([reading.undefined / reading.paths.size for reading in readings])) > 0.5:
                self._waived.add(k)
                self._session.warn(
                    f"{output.name} is undefined on {share:.0%} of the paths, so no precision is sought for it; "
                    f"{output.remedy}"
                )

    def _refine_all(self) -> None:
        outlook, sizes = self._session.runner.outlook, self._elasticities[..., 0]
        order = np.argsort(-(sizes / (sizes.max(axis=0) + 1e-300)).max(axis=1), kind="stable")
        needs = {i: self._next_step(i)[1] for i in order if not self._is_settled(i)}
        for i in list(needs):
            outlook.estimates, outlook.replicates = len(needs), needs.pop(i)
            outlook.later = sum(needs.values())
            if not self._is_settled(i):  # the largest elasticity may have changed
                self._refine(i, self._next_step(i)[0])

    def _read(self, i: int) -> None:
        found = [self._session.finished[i].elasticity(output) for output in self._outputs]
        self._elasticities[i] = np.nan_to_num([[abs(one.estimate), one.half_width] for one in found])

    def _with_floors(self, i: int) -> Measurement:
        """The largest elasticity is taken on the low side, so that the precision holds for the true one."""
        measurement, (sizes, widths) = self._session.finished[i], self._elasticities.transpose(2, 0, 1)
        largest = np.maximum((sizes - widths).max(axis=0), sizes.max(axis=0) / 2)
        difference = measurement.design.stencil.differences[0]
        scale = abs(measurement.design.stencil.base[difference.parameter]) or 10 * difference.step
        floors = [self._goal.target(k, largest[k] * measurement.level(k) / scale) for k in self._outputs]
        floors = [math.inf if k in self._waived else float(np.nan_to_num(floor)) for k, floor in enumerate(floors)]
        measurement.goal = replace(self._goal, floors=tuple(floors))
        return measurement

    def _is_too_wide(self, i: int) -> bool:
        measurement = self._session.finished[i]
        if self._stencils[i][1] and narrower(measurement.experiment.roles, measurement.design.stencil):
            with contextlib.suppress(OutOfTime):
                is_cheap = i in self._surveyed and measurement.shortfall() <= 1
                return is_too_wide(measurement, is_cheap) or misses_the_middle(self._session.runner, measurement)
        return False

    def _is_settled(self, i: int) -> bool:
        measurement = self._with_floors(i)
        is_coarse = i in self._surveyed and self._session.plan.chose_time_step and measurement.needs_shorter_time_step()
        return measurement.out_of_budget or (measurement.is_precise() and not is_coarse and not self._is_too_wide(i))

    def _next_step(self, i: int) -> tuple[Stencil, float]:
        """The step to start from, and the replicates that it may need: the narrowest cheap one, or the usual one."""
        last, stencil = self._session.finished[i], self._stencils[i][0]
        roles, tried = last.experiment.roles, last.design.stencil

        def need(at: Stencil) -> float:
            ratio = tried.differences[0].step / at.differences[0].step
            return len(last.samples) * max(last.shortfall(), last.unseen_shortfall()) * ratio**1.5

        if self._is_too_wide(i):
            stencil = narrower(roles, tried) or tried
        elif i not in self._surveyed or tried.base[tried.parameters[0]] == 0:
            stencil = tried
        else:
            while stencil != tried and (half := narrower(roles, stencil)) and need(half) <= _CHEAP:
                stencil = half
        return stencil, min(need(stencil), affordable(last))

    def _refine(self, i: int, stencil: Stencil) -> None:
        last, automatic, too_wide = self._session.finished[i], self._stencils[i][1], self._is_too_wide(i)
        last.out_of_time = True  # unless it is replaced
        with contextlib.suppress(OutOfTime):
            if too_wide or i in self._surveyed:
                better = self._estimator.estimate(stencil, True, last.goal, last.design.attempt + too_wide)
            else:
                better = self._session.measure(last.design, last.goal, lambda run: automatic and is_too_wide(run))
            if too_wide or not better.out_of_time or better.shortfall() < last.shortfall():
                self._session.finished[i] = better
                self._surveyed.discard(i)
                self._read(i)
