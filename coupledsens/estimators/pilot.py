"""Choosing the coupling, the control variates and the step, from replicates that the estimate never uses.

Costs are counted in work, not in seconds, so the same seed makes the same choices on any machine.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..errors import RunError
from ..model.evaluate import Floats
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..simulator.batch import ControlWeights
from .bias import is_too_wide, misses_the_middle, tolerable_bias
from .experiment import Experiment, Goal
from .measurement import Design, Measurement
from .rounds import measure, work_of_one
from .statistics import variance
from .stencils import Stencil, is_smooth, narrower

_RACE_WORK = 3e6  # for each coupling
_WIDENING = 50  # its streams
_FRESH = 1000  # added to an attempt, it gives streams that nothing else reads
_FEW, _MANY = 2, 40  # a run this many times as long as the race is cheap; or worth a try of a wider step
NARROW, _BIASED = "a wider one would save little", "wider ones showed too much bias"
_MOST_CHANGES = 20  # of the step, in each direction


class _Entry(NamedTuple):
    design: Design
    variances: list[float]
    work: float

    @property
    def name(self) -> str:
        return self.design.coupler.name + " with control variates" * bool(self.design.controls.size)


def first_step_share(goal: Goal, order: int) -> float:
    """After extrapolation the bias goes as step^4, so the step can go as the fourth root of the precision."""
    precision = goal.precision.value if goal.precision and goal.precision.relative else 0.02
    return min(0.16 * (precision / 0.01) ** 0.25, 0.3) / order**0.5


@dataclass(frozen=True)
class Pilot:
    runner: Runner
    experiment: Experiment
    goal: Goal
    couplers: Sequence[Coupler]
    controls: Sequence[ControlWeights]  # none, a real set, or both

    def _size(self, design: Design) -> int:
        each = work_of_one(self.runner, design.job, "pilot")
        count = int(np.clip(_RACE_WORK / each, 32, 400))
        most = self.goal.budget / each / 40 if self.goal.replicates is None else self.goal.replicates / 6
        return max(8, min(32 if self.goal.floors else count, int(most)))

    def _entries(self, design: Design, count: int) -> tuple[list[_Entry], Measurement]:
        """The design has the last of the controls. Its run shows what the coupling does without them too."""
        run = measure(self.runner, design, self.goal, count, f"pilot, {design.coupler.name}")
        entries, variants = [], [replace(design, controls=controls) for controls in self.controls]
        costs = [parts_of(variant.job)[0].engine.iteration_cost for variant in variants]
        for variant, cost in zip(variants, costs, strict=True):
            variances = [variance(r.quotient if variant.controls.size else r.plain) for r in run.readings]
            entries.append(_Entry(variant, variances, run.work_per_replicate * cost / costs[-1]))
        return entries, run

    def _costs(self, runs: Sequence[tuple[list[_Entry], Measurement]]) -> Floats:
        """For each entry: with a precision, the work that it needs; otherwise that in proportion."""
        entries = [entry for found, _ in runs for entry in found]
        variances = np.nan_to_num([entry.variances for entry in entries])
        if self.goal.precision:  # the output that needs the most replicates decides
            closest = [runs[best // len(self.controls)][1] for best in variances.argmin(axis=0)]
            targets = np.clip(
                [self.goal.target(i, run.estimate(i).estimate) for i, run in enumerate(closest)], 1e-150, 1e150
            )
            need = np.nan_to_num(4 * variances / targets**2, posinf=1e200).max(axis=1)
        else:
            need = np.exp(np.log(variances / (variances.max(axis=0) + 1e-300) + 1e-30).mean(axis=1))
        return (need + 1e-30) * [entry.work for entry in entries]

    def race(self, stencil: Stencil, attempt: int = 0) -> tuple[Design, str]:
        """The coupling and controls with the least variance times cost, and why."""
        goal, in_lanes = self.goal, self.experiment.method.in_lanes
        couplers = self.couplers  # the cheapest or likeliest first
        if in_lanes:  # where sharing the noise costs nothing
            couplers = [coupler for coupler in reversed(couplers) if coupler.common] or couplers
        designs = [
            Design(self.experiment, stencil, c, self.controls[-1], pilot=True, attempt=attempt) for c in couplers
        ]
        if len(designs) * len(self.controls) == 1:
            return designs[0], ""
        count = self._size(designs[0])
        runs = [self._entries(designs[0], count)]
        costs = self._costs(runs)
        if goal.precision and len(designs) > 1 and costs.min() < count * runs[0][1].work_per_replicate:
            best = runs[0][0][costs.argmin()]
            return best.design, f"{best.name} needed so few replicates that trying other couplings could not pay"
        while True:
            runs = [self._entries(design, count) for design in designs]
            entries, costs = [entry for found, _ in runs for entry in found], self._costs(runs)
            close = {entries[i].design.coupler.name for i in np.flatnonzero(costs < 2.5 * costs.min())}
            spent = sum(run.samples["work"].sum() for _, run in runs)
            if not goal.precision or len(close) == 1 or spent > 0.015 * min(costs.min(), goal.budget) or count > 1000:
                break
            designs, count = [design for design in designs if design.coupler.name in close], 3 * count
        winner, *others = np.argsort(costs, kind="stable")
        ratios = ", ".join(
            f"{entries[i].name} {costs[i] / costs[winner]:.1f}" for i in others[:3] if costs[i] < 1e6 * costs[winner]
        )
        reason = f"{entries[winner].name} had the least variance times cost in a pilot of {count} replicates"
        return entries[winner].design, reason + (f" (against it: {ratios})" if ratios else "")

    def widened(self, stencil: Stencil) -> Stencil:
        """A shift such as a half-activation voltage may be near 0: widen until the outputs respond."""
        label, roles = stencil.parameters[0], self.experiment.roles
        if len(stencil.parameters) > 1 or not (label in roles.shifts or stencil.base[label] == 0):
            return stencil
        first = stencil
        for _ in range(6 if stencil.base[label] else _MOST_CHANGES):
            design = Design(self.experiment, stencil, self.couplers[-1], pilot=True, attempt=_WIDENING)
            try:
                run = measure(self.runner, design, self.goal, max(8, self._size(design) // 4), "pilot, step")
            except RunError:  # the model breaks before it responds; a fault at the first step is the run's to report
                return first
            slopes = [(run.estimate(output), run.level(output)) for output in range(len(run.readings))]
            step = stencil.differences[0].step
            silent = all((abs(slope.estimate) + slope.std_error) * step < 0.04 * abs(level) for slope, level in slopes)
            precise = all(slope.half_width < 0.02 * abs(slope.estimate) for slope, _ in slopes)
            is_wide = label in roles.shifts and 2 * step > roles.widest_shift
            if not silent or precise or is_wide or not is_smooth(roles, stencil.scaled(4)):
                return stencil
            stencil = stencil.scaled(2)
        return stencil if stencil.base[label] else first  # which at least does no harm

    def _is_too_wide(self, design: Design) -> bool:
        """By a short run. The estimate's own rounds then check it ever more closely."""
        run = measure(self.runner, design, self.goal, self._size(design), "pilot, bias")
        return is_too_wide(run) or misses_the_middle(self.runner, run)

    def _need(self, design: Design) -> float:
        """The replicates of a plain quotient, as a multiple of those of the race."""
        return measure(self.runner, design, self.goal, self._size(design), "pilot").shortfall()

    def _without_extrapolation(self, design: Design) -> Design | None:
        """Aligned paths may scatter no more at a quarter of the step, which leaves a sixteenth of the bias."""
        roles, count = self.experiment.roles, self._size(design)
        half = design.coupler.realigns and design.stencil.accuracy == 2 and narrower(roles, design.stencil)
        if not half or not (quarter := narrower(roles, half)):
            return None
        run, narrow = (
            measure(self.runner, design, self.goal, count, "pilot, bias"),
            replace(design, stencil=quarter, extrapolates=False, checks_residual=False),
        )
        trial = measure(self.runner, narrow, self.goal, count, "pilot, narrow step")
        for output, (own, wide) in enumerate(zip(trial.readings, run.readings, strict=True)):
            bias = abs(run.bias(output).estimate) - run.bias(output).std_error
            if not (
                variance(own.quotient) < 2.5 * variance(wide.quotient) and bias / 16 < tolerable_bias(trial, output)
            ):
                return None
        return narrow

    def choose_step(self, stencil: Stencil, attempt: int) -> tuple[Design, list[str]]:
        """The widest step whose bias extrapolation can remove, with the best coupling at that step."""
        if self.experiment.deterministic:
            return self._settle(stencil)
        roles, is_first = self.experiment.roles, attempt == 0 and not self.goal.floors
        raced = stencil = self.widened(stencil) if is_first else stencil
        design, reason = self.race(stencil, attempt)
        why = _BIASED if attempt else "the pilot found little bias"
        if is_first:
            need = self._need(design)
            if need < _FEW and (smaller := narrower(roles, stencil)):
                raced = stencil = smaller
                why = NARROW
            if narrow := self._without_extrapolation(design.extrapolating(stencil)):
                why = "the paths stay aligned there; it leaves too little bias to remove"
                return narrow, [reason, f"the step is {_steps(narrow.stencil)}, as {why}"]
            wider = design.extrapolating(stencil.scaled(2))
            if need > _MANY and wider.checks_residual and not self._is_too_wide(wider):
                return wider, [reason, step_note(wider, why)]
        for _ in range(_MOST_CHANGES):
            if not self._is_too_wide(design.extrapolating(stencil)) or not (smaller := narrower(roles, stencil)):
                break
            # On fresh streams, or one unlucky run would be repeated at every step.
            stencil, why, design = smaller, _BIASED, replace(design, attempt=design.attempt + _FRESH)
        design, reason = (design, reason) if stencil is raced else self.race(stencil, attempt)
        design = design.extrapolating(stencil)
        return design, [reason, step_note(design, why)]

    def _settle(self, stencil: Stencil) -> tuple[Design, list[str]]:
        """With no noise, halve the step until the extrapolated values stop changing."""
        design = Design(self.experiment, stencil, self.couplers[0], checks_bias=True, extrapolates=True, pilot=True)
        last = measure(self.runner, design, self.goal, 1, "pilot, step")
        for _ in range(_MOST_CHANGES):
            design = replace(design, stencil=design.stencil.scaled(0.5))
            run, settled = measure(self.runner, design, self.goal, 1, "pilot, step"), True
            for output in range(len(run.readings)):
                now, before = run.estimate(output).estimate, last.estimate(output).estimate
                rounding = (
                    0.1 * self.experiment.numerics.tolerance * abs(run.level(output) * design.stencil.weights).max()
                )
                settled &= abs(now - before) <= max(replace(self.goal, floors=()).target(output, now) / 4, rounding)
            if settled and not misses_the_middle(self.runner, run):
                return design, [f"the step is {_steps(design.stencil)}, as halving it no longer changed the result"]
            last = run
        raise RunError(
            f"the differences in {', '.join(stencil.parameters)} do not settle as the step shrinks: an output is "
            "undefined there, or has no derivative; give --step for a plain difference quotient"
        )


def step_note(design: Design, why: str) -> str:
    return f"the step is {_steps(design.stencil)}, as {why}; its bias is removed by extrapolation"


def _steps(stencil: Stencil) -> str:
    return " and ".join(dict.fromkeys(f"{difference.step:g}" for difference in stencil.differences))
