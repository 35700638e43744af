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
from ..estimators.stencils import Stencil, narrower
from ..replicates.runner import OutOfTime
from .estimator import Estimator

_MOST_PASSES = 3
_CHEAP = 200  # replicates


class Ranking:
    """A survey of all parameters, and then a full estimate of each that needs one, the largest effects first."""

    def __init__(self, estimator: Estimator, stencils: Sequence[tuple[Stencil, bool]], goal: Goal) -> None:
        self._estimator, self._session, self._stencils, self._goal = estimator, estimator.session, stencils, goal
        self._outputs = range(len(self._session.plan.experiment.outputs))
        self._elasticities = np.zeros((len(stencils), len(self._outputs), 2))  # sizes and half-widths
        self._surveyed = {i for i, (_, automatic) in enumerate(stencils) if automatic}  # and not estimated since

    def run(self) -> None:
        session, anything = self._session, replace(self._goal, floors=(math.inf,) * len(self._outputs))
        for i, (stencil, automatic) in enumerate(self._stencils):
            estimator = self._estimator
            session.keep(
                estimator.survey(stencil, anything) if automatic else estimator.estimate(stencil, False, anything)
            )
            self._read(i)
        try:
            for _ in range(_MOST_PASSES):
                sizes = self._elasticities[..., 0]
                order = np.argsort(-(sizes / (sizes.max(axis=0) + 1e-300)).max(axis=1), kind="stable")
                unsettled = [i for i in order if not self._is_settled(i)]
                for done, i in enumerate(unsettled):
                    session.runner.outlook.estimates = len(unsettled) - done
                    if not self._is_settled(i):  # the largest elasticity may have changed
                        self._refine(i)
        finally:
            session.runner.outlook.estimates = 0
            for i in range(len(session.finished)):
                self._with_floors(i)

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
        measurement.goal = replace(self._goal, floors=tuple(np.nan_to_num(floors)))
        return measurement

    def _is_too_wide(self, i: int) -> bool:
        measurement = self._session.finished[i]
        if i in self._surveyed and narrower(measurement.experiment.roles, measurement.design.stencil):
            with contextlib.suppress(OutOfTime):
                return is_too_wide(measurement) or misses_the_middle(self._session.runner, measurement)
        return False

    def _is_settled(self, i: int) -> bool:
        measurement = self._with_floors(i)
        if measurement.out_of_time or measurement.out_of_budget:
            return True
        refinable = i in self._surveyed and self._session.plan.chose_time_step
        is_coarse = refinable and measurement.needs_shorter_time_step()
        return measurement.is_precise() and not is_coarse and not self._is_too_wide(i)

    def _start(self, i: int) -> Stencil:
        """The narrowest step that looks cheap; failing that, the usual one."""
        stencil, last = self._stencils[i][0], self._session.finished[i]
        roles, tried = last.experiment.roles, last.design.stencil
        if self._is_too_wide(i):
            return narrower(roles, tried) or tried
        if tried.base[tried.parameters[0]] == 0:
            return tried
        need, step = max(last.shortfall(), 2.0) * len(last.samples), tried.differences[0].step
        while (half := narrower(roles, stencil)) and step <= half.differences[0].step:
            if need * (step / half.differences[0].step) ** 1.5 > _CHEAP:
                break
            stencil = half
        return stencil

    def _refine(self, i: int) -> None:
        last = self._session.finished[i]
        last.out_of_time = True  # unless it is replaced
        with contextlib.suppress(OutOfTime):
            if i in self._surveyed:
                better = self._estimator.estimate(self._start(i), True, last.goal)
            else:
                better = self._session.measure(last.design, last.goal)
            if not better.out_of_time or better.shortfall() < last.shortfall() or self._is_too_wide(i):
                self._session.finished[i] = better
                self._read(i)
        self._surveyed.discard(i)
