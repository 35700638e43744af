"""From a stencil to a finished derivative: the pilot, the run, and a narrower step if the run calls for one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..couplers.base import Coupler
from ..estimators.bias import is_too_wide
from ..estimators.experiment import Goal
from ..estimators.measurement import Design, Measurement
from ..estimators.pilot import NARROW, Pilot, step_note
from ..estimators.stencils import Stencil, narrower
from ..replicates.runner import OutOfTime
from ..simulator.batch import ControlWeights
from .differences import has_double
from .session import Session

_MOST_ATTEMPTS = 6
_HALVINGS_IN_SURVEY = 3
_PILOT_SHARE = 0.35  # of a time limit


@dataclass(frozen=True)
class Estimator:
    session: Session
    couplers: Sequence[Coupler]
    controls: Sequence[ControlWeights]
    extrapolates: bool  # at a step that is not automatic
    checks_bias: bool

    def _pilot(self, goal: Goal) -> Pilot:
        return Pilot(self.session.runner, self.session.plan.experiment, goal, self.couplers, self.controls)

    def _default(self, stencil: Stencil) -> Design:
        """With the coupling that most often wins."""
        coupler = next((coupler for coupler in self.couplers if coupler.joint), self.couplers[-1])
        return Design(self.session.plan.experiment, stencil, coupler, self.controls[0])

    def _design(self, stencil: Stencil, automatic: bool, goal: Goal, attempt: int) -> tuple[Design, list[str]]:
        experiment = self.session.plan.experiment
        try:
            with self.session.share_of_time(_PILOT_SHARE):
                if automatic:
                    return self._pilot(goal).choose_step(stencil, attempt)
                design, reason = self._pilot(goal).race(stencil)
        except OutOfTime:
            for _ in range(2 * (automatic and not goal.floors)):
                stencil = narrower(experiment.roles, stencil) or stencil
            design = self._default(stencil)
            reason = "the time limit cut the pilot short, so the coupling and the step are defaults"
        extrapolates = automatic or self.extrapolates
        checks = extrapolates or (self.checks_bias and has_double(experiment, stencil))
        return replace(design, checks_bias=checks, extrapolates=extrapolates), [reason]

    def _note(self, stencil: Stencil, reasons: Sequence[str]) -> None:
        subject = f"{', '.join(stencil.parameters)}: "
        self.session.notes = [note for note in self.session.notes if not note.startswith(subject)]
        self.session.notes += [subject + reason for reason in reasons if reason]

    def estimate(self, stencil: Stencil, automatic: bool, goal: Goal, first_attempt: int = 0) -> Measurement:
        """As soon as the run itself shows too much bias, it becomes a pilot for a narrower step, on fresh streams."""
        experiment = self.session.plan.experiment
        is_zero = stencil.base[stencil.parameters[0]] == 0
        for attempt in range(first_attempt, first_attempt + _MOST_ATTEMPTS):
            design, reasons = self._design(stencil, automatic, goal, attempt)
            design, may_narrow = replace(design, pilot=False), automatic and not experiment.deterministic
            self._note(stencil, reasons)
            if is_zero and attempt > first_attempt:  # it has no scale but its step, so its floors rise as that narrows
                ratio = 2 * stencil.differences[0].step / design.stencil.differences[0].step
                goal = replace(goal, floors=tuple(ratio * floor for floor in goal.floors))
            if (
                not may_narrow
                or attempt == first_attempt + _MOST_ATTEMPTS - 1
                or not (smaller := narrower(experiment.roles, design.stencil))
            ):
                return self.session.measure(design, goal)
            measurement = self.session.measure(design, goal, is_too_wide)
            if measurement.out_of_time or not is_too_wide(measurement):
                break
            stencil = smaller
        return measurement

    def survey(self, stencil: Stencil, goal: Goal) -> Measurement:
        """The fewest replicates at a narrow step, with no pilot. In a ranking that does for most parameters."""
        roles = self.session.plan.experiment.roles
        if stencil.base[stencil.parameters[0]] == 0:
            stencil = self._pilot(goal).widened(stencil)
        else:
            for _ in range(_HALVINGS_IN_SURVEY):
                stencil = narrower(roles, stencil) or stencil
        design = self._default(stencil).extrapolating(stencil)
        self._note(stencil, [step_note(design, NARROW)])
        return self.session.measure(design, goal)
