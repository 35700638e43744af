"""Choosing the coupling, the control variates and the step, from replicates that the estimate never uses.

Costs are counted in work, not in seconds, so the same seed makes the same choices on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..model.dependence import shifts
from ..model.description import Model, system_of
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..simulator.batch import ControlWeights
from .experiment import Experiment, Goal
from .measurement import FEWEST_FOR_PRECISION, MOST_REPLICATES, Design, Measurement, measure, shortfall
from .statistics import variance
from .stencils import Stencil, is_count, problem_with

_RACE_WORK = 3e6  # for each coupling
_SHARE = 0.08  # of the expected run, spent on looking for bias
_MOST_CHANGES = 6  # of the step, in each direction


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


def tolerable_bias(measurement: Measurement, output: int) -> float:
    """Extrapolation leaves about 4 bias^2 / derivative; keep that below an eighth of the half-width."""
    found, precision = measurement.estimate(output), measurement.goal.precision
    half_width = precision.of(found.estimate) if precision else found.half_width
    # The fewest replicates may already give a narrower interval than was asked for; the budget, a wider one.
    half_width = min(half_width, found.half_width * math.sqrt(len(measurement.samples) / FEWEST_FOR_PRECISION))
    if measurement.out_of_budget:
        half_width = max(half_width, found.half_width)
    rounding = 1e-9 * abs(found.estimate)
    return max(math.sqrt(half_width * max(abs(found.estimate), half_width) / 32), rounding)


def is_too_wide(measurement: Measurement, sureness: float, margin: float = 1.0) -> bool:
    """Whether some output's bias is above what is tolerable by `sureness` standard errors."""
    biases = [measurement.bias(output) for output in range(len(measurement.readings))]
    return any(
        abs(bias.estimate) - sureness * bias.std_error > margin * tolerable_bias(measurement, output)
        for output, bias in enumerate(biases)
    )


def narrower(model: Model, stencil: Stencil) -> Stencil | None:
    """About half the step; None if only counts are varied, and they are at their least."""
    differences = []
    for difference in stencil.differences:
        step, unit = difference.step / 2, 2 if difference.scheme == "central" else 1
        if is_count(model, difference.parameter):
            step = unit * max(1, step // unit)
        differences.append(replace(difference, step=step))
    return None if tuple(differences) == stencil.differences else replace(stencil, differences=tuple(differences))


@dataclass(frozen=True)
class Pilot:
    runner: Runner
    experiment: Experiment
    goal: Goal
    couplers: Sequence[Coupler]
    controls: Sequence[ControlWeights]  # none, a real set, or both

    def _size(self, design: Design) -> int:
        each = self.runner.collect(design.job, 2, "pilot")["work"].mean()
        count = int(np.clip(_RACE_WORK / each, 32, 400))
        most = self.goal.budget / each / 40 if self.goal.replicates is None else self.goal.replicates / 6
        return max(8, min(count, int(most)))

    def _entries(self, design: Design, count: int) -> tuple[list[_Entry], Measurement]:
        """The design has the last of the controls. Its run shows what the coupling does without them too."""
        run = measure(self.runner, design, self.goal, count, f"pilot, {design.coupler.name}")
        entries, variants = [], [replace(design, controls=controls) for controls in self.controls]
        costs = [parts_of(variant.job)[0].engine.iteration_cost for variant in variants]
        for variant, cost in zip(variants, costs, strict=True):
            variances = [variance(r.quotient if variant.controls.size else r.plain) for r in run.readings]
            entries.append(_Entry(variant, variances, run.work_per_replicate * cost / costs[-1]))
        return entries, run

    def race(self, stencil: Stencil, attempt: int = 0) -> tuple[Design, str]:
        """The coupling and controls with the least variance times cost, and why."""
        goal = self.goal
        designs = [
            Design(self.experiment, stencil, coupler, self.controls[-1], pilot=True, attempt=attempt)
            for coupler in self.couplers
        ]
        if len(designs) * len(self.controls) == 1:
            return designs[0], ""
        count = self._size(designs[0])
        while True:
            runs = [self._entries(design, count) for design in designs]
            entries = [entry for found, _ in runs for entry in found]
            variances = np.nan_to_num([entry.variances for entry in entries])
            closest = [runs[best // len(self.controls)][1] for best in variances.argmin(axis=0)]
            if goal.precision:  # the output that needs the most replicates decides
                targets = np.array([goal.precision.of(run.estimate(i).estimate) for i, run in enumerate(closest)])
                need = np.nan_to_num(4 * variances / np.maximum(targets, 1e-150) ** 2, posinf=1e200).max(axis=1)
            else:
                need = np.exp(np.log(variances / (variances.max(axis=0) + 1e-300) + 1e-30).mean(axis=1))
            costs = (need + 1e-30) * [entry.work for entry in entries]
            close = {entries[i].design.coupler.name for i in np.flatnonzero(costs < 2.5 * costs.min())}
            spent = sum(run.samples["work"].sum() for _, run in runs)
            if not goal.precision or len(close) == 1 or spent > 0.015 * min(costs.min(), goal.budget) or count > 1000:
                break
            designs, count = [design for design in designs if design.coupler.name in close], 3 * count
        winner, *others = np.argsort(costs, kind="stable")
        ratios = ", ".join(
            f"{entries[i].name} {costs[i] / costs[winner]:.1f}" for i in others if costs[i] < 1e6 * costs[winner]
        )
        reason = f"{entries[winner].name} had the least variance times cost in a pilot of {count} replicates"
        return entries[winner].design, reason + (f" (against it: {ratios})" if ratios else "")

    def _widen(self, stencil: Stencil) -> Stencil:
        """A shift such as a half-activation voltage may be near 0: widen until the outputs respond."""
        label, model = stencil.parameters[0], self.experiment.model
        if len(stencil.parameters) > 1 or not (label in shifts(system_of(model)) or stencil.base[label] == 0):
            return stencil
        for _ in range(_MOST_CHANGES):
            design = Design(self.experiment, stencil, self.couplers[-1], pilot=True, attempt=_MOST_CHANGES + 1)
            run = measure(self.runner, design, self.goal, max(8, self._size(design) // 4), "pilot, step")
            slopes = [(run.estimate(output), run.level(output)) for output in range(len(run.readings))]
            step = stencil.differences[0].step
            silent = all((abs(slope.estimate) + slope.std_error) * step < 0.04 * abs(level) for slope, level in slopes)
            if not silent or problem_with(model, stencil.scaled(4)):
                break
            stencil = stencil.scaled(2)
        return stencil

    def choose_step(self, stencil: Stencil, attempt: int) -> tuple[Design, list[str]]:
        """The widest step whose bias extrapolation can remove, with the best coupling at that step."""
        if attempt == 0:
            stencil = self._widen(stencil)
        for halvings in range(_MOST_CHANGES + 1):
            design, reason = self.race(stencil, attempt)
            design = replace(design, checks_bias=True, extrapolates=True)
            count = self._size(design)
            while True:
                run = measure(self.runner, design, self.goal, count, "pilot, bias")
                affordable = min(self.goal.budget / run.work_per_replicate, MOST_REPLICATES)
                run.out_of_budget = shortfall(run) * count > affordable
                wanted = int(_SHARE * min(shortfall(run) * count, affordable))
                if wanted < 1.3 * count or is_too_wide(run, sureness=3):
                    break
                count = min(wanted, 4 * count)
            smaller = narrower(self.experiment.model, stencil)
            if not smaller or halvings == _MOST_CHANGES or not is_too_wide(run, 1.5 if run.out_of_budget else 1):
                break
            stencil = smaller
        steps = " and ".join(dict.fromkeys(f"{difference.step:g}" for difference in stencil.differences))
        why = "wider ones showed too much bias" if halvings or attempt else "the pilot found little bias there"
        return design, [
            reason,
            f"the step is {steps}, as {why}; extrapolation from it and its double removes that bias",
        ]
