"""From a stencil to a finished derivative: the pilot, the run, and a narrower step if the run calls for one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..couplers.base import Coupler
from ..estimators.experiment import Goal
from ..estimators.measurement import Design, Measurement
from ..estimators.pilot import Pilot, is_too_wide
from ..estimators.statistics import Interval
from ..estimators.stencils import Stencil, narrower
from ..replicates.runner import OutOfTime
from ..simulator.batch import ControlWeights
from .differences import has_double
from .session import Session

_MOST_ATTEMPTS = 4
_PILOT_SHARE = 0.35  # of a time limit


@dataclass(frozen=True)
class Estimator:
    session: Session
    couplers: Sequence[Coupler]
    controls: Sequence[ControlWeights]
    extrapolates: bool  # at a step that is not automatic
    checks_bias: bool

    def _design(self, stencil: Stencil, automatic: bool, goal: Goal, attempt: int) -> tuple[Design, list[str]]:
        session, experiment = self.session, self.session.plan.experiment
        pilot = Pilot(session.runner, experiment, goal, self.couplers, self.controls)
        try:
            with session.share_of_time(_PILOT_SHARE):
                if automatic:
                    return pilot.choose_step(stencil, attempt)
                design, reason = pilot.race(stencil)
        except OutOfTime:
            for _ in range(2 * automatic):
                stencil = narrower(experiment.roles, stencil) or stencil
            design = Design(experiment, stencil, self.couplers[-1], self.controls[0])
            reason = "the time limit cut the pilot short, so the coupling and the step are defaults"
        extrapolates = automatic or self.extrapolates
        checks = extrapolates or (self.checks_bias and has_double(experiment, stencil))
        return replace(design, checks_bias=checks, extrapolates=extrapolates), [reason]

    def estimate(self, stencil: Stencil, automatic: bool, goal: Goal) -> Measurement:
        """If the run itself shows far more bias than the pilot did, it becomes a pilot for a narrower step."""
        experiment, subject = self.session.plan.experiment, f"{', '.join(stencil.parameters)}: "
        for attempt in range(_MOST_ATTEMPTS):
            self.session.notes = [note for note in self.session.notes if not note.startswith(subject)]
            design, reasons = self._design(stencil, automatic, goal, attempt)
            self.session.notes += [subject + reason for reason in reasons if reason]
            measurement = self.session.measure(replace(design, pilot=False), goal)
            smaller = automatic and not experiment.deterministic and narrower(experiment.roles, design.stencil)
            if not smaller or measurement.out_of_time or not self._is_too_wide(measurement):
                break
            stencil = smaller
        return measurement

    def _is_too_wide(self, measurement: Measurement) -> bool:
        pilot = Pilot(self.session.runner, self.session.plan.experiment, measurement.goal, self.couplers, self.controls)
        with contextlib.suppress(OutOfTime):
            if measurement.goal.floors and pilot.misses_the_middle(measurement):  # its pilot may have been brief
                return True
        return is_too_wide(measurement, 2.5 if measurement.design.extrapolates else 3, 1.3)

    def rank(self, stencils: Sequence[tuple[Stencil, bool]], goal: Goal) -> None:
        """A relative precision then refers to the largest elasticity, which a first, small round finds."""
        session, outputs = self.session, range(len(self.session.plan.experiment.outputs))
        for stencil, automatic in stencils:
            session.keep(self.estimate(stencil, automatic, replace(goal, floors=(math.inf,) * len(outputs))))
        largest = [_largest([measurement.elasticity(output) for measurement in session.finished]) for output in outputs]
        for measurement in session.finished:
            difference = measurement.design.stencil.differences[0]
            scale = abs(measurement.design.stencil.base[difference.parameter]) or 10 * difference.step
            floors = [goal.target(i, largest[i] * measurement.level(i) / scale) for i in outputs]
            measurement.goal = replace(goal, floors=tuple(np.nan_to_num(floors)))
        unfinished = [i for i, measurement in enumerate(session.finished) if not measurement.is_precise()]
        for done, i in enumerate(unfinished):
            session.runner.outlook.estimates, first = len(unfinished) - done, session.finished[i]
            first.out_of_time = True  # until it is replaced
            with contextlib.suppress(OutOfTime):
                session.finished[i] = self.estimate(*stencils[i], first.goal)


def _largest(elasticities: Sequence[Interval]) -> float:
    """On the low side, so that the precision holds for the true one."""
    sizes = np.nan_to_num([[abs(found.estimate), found.half_width] for found in elasticities])
    return float(max((sizes[:, 0] - sizes[:, 1]).max(), sizes[:, 0].max() / 2))
