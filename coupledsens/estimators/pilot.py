"""Choosing the coupling, the control variates and the step, from replicates that the estimate never uses.

Costs are counted in work, not in seconds, so the same seed makes the same choices on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..model.dependence import shifts
from ..model.description import system_of
from ..replicates.job import parts_of
from ..simulator.run import Basis
from .measurement import FEWEST_FOR_PRECISION, MOST_REPLICATES, Design, Measurement, measure, shortfall
from .statistics import variance
from .stencils import Stencil, is_count, problem_with
from .study import Study

_RACE_WORK = 3e6  # for each coupling
_SHARE = 0.08  # of the expected run, spent on looking for bias
_MOST_CHANGES = 6  # of the step, in each direction


class Choices(NamedTuple):
    couplers: Sequence[Coupler]
    bases: Sequence[Basis]  # NO_BASIS, a real one, or both


class _Entry(NamedTuple):
    design: Design
    variances: list[float]
    work: float

    @property
    def name(self) -> str:
        return self.design.coupler.name + " with control variates" * bool(self.design.basis.size)


def first_step_share(study: Study, order: int) -> float:
    """After extrapolation the bias goes as step^4, so the step can go as the fourth root of the precision."""
    precision = study.precision.value if study.precision and study.precision.relative else 0.02
    return min(0.16 * (precision / 0.01) ** 0.25, 0.3) / order**0.5


def _race_size(study: Study, design: Design) -> int:
    each = study.runner.collect(design.job(study), 2, "pilot")["work"].mean()
    count = int(np.clip(_RACE_WORK / each, 32, 400))
    most = study.budget / each / 40 if study.replicates is None else study.replicates / 6
    return max(8, min(count, int(most)))


def _entries(study: Study, design: Design, choices: Choices, count: int) -> tuple[list[_Entry], Measurement]:
    """The design has the last of the bases. A run with controls shows what the coupling does without them too."""
    run = measure(study, design, count, f"pilot, {design.coupler.name}")
    entries, variants = [], [replace(design, basis=basis) for basis in choices.bases]
    costs = [parts_of(variant.job(study))[0].engine.iteration_cost for variant in variants]
    for variant, cost in zip(variants, costs, strict=True):
        variances = [variance(reading.quotient if variant.basis.size else reading.plain) for reading in run.readings]
        entries.append(_Entry(variant, variances, run.work_per_replicate * cost / costs[-1]))
    return entries, run


def race(study: Study, stencil: Stencil, choices: Choices, attempt: int) -> tuple[Design, str]:
    """The coupling and basis with the least variance times cost, and why."""
    designs = [Design(stencil, coupler, choices.bases[-1], pilot=True, attempt=attempt) for coupler in choices.couplers]
    if len(designs) * len(choices.bases) == 1:
        return designs[0], ""
    count = _race_size(study, designs[0])
    while True:
        runs = [_entries(study, design, choices, count) for design in designs]
        entries = [entry for found, _ in runs for entry in found]
        variances = np.nan_to_num([entry.variances for entry in entries])
        closest = [runs[best // len(choices.bases)][1] for best in variances.argmin(axis=0)]
        slopes = [run.estimate(output).estimate for output, run in enumerate(closest)]
        if study.precision:  # the output that needs the most replicates decides
            targets = np.array([study.precision.of(slope) for slope in slopes])
            need = np.nan_to_num(4 * variances / np.maximum(targets, 1e-150) ** 2, posinf=1e200).max(axis=1)
        else:
            need = np.exp(np.log(variances / (variances.max(axis=0) + 1e-300) + 1e-30).mean(axis=1))
        costs = (need + 1e-30) * [entry.work for entry in entries]
        close = {entries[i].design.coupler.name for i in np.flatnonzero(costs < 2.5 * costs.min())}
        spent = sum(run.samples["work"].sum() for _, run in runs)
        if not study.precision or len(close) == 1 or spent > 0.015 * min(costs.min(), study.budget) or count > 1000:
            break
        designs, count = [design for design in designs if design.coupler.name in close], 3 * count
    winner, *others = np.argsort(costs, kind="stable")
    ratios = ", ".join(
        f"{entries[i].name} {costs[i] / costs[winner]:.1f}" for i in others if costs[i] < 1e6 * costs[winner]
    )
    reason = f"{entries[winner].name} had the least variance times cost in a pilot of {count} replicates"
    return entries[winner].design, reason + (f" (against it: {ratios})" if ratios else "")


def tolerable_bias(measurement: Measurement, output: int) -> float:
    """Extrapolation leaves about 4 bias^2 / derivative; keep that below an eighth of the half-width."""
    found, precision = measurement.estimate(output), measurement.study.precision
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


def narrower(study: Study, stencil: Stencil) -> Stencil | None:
    """About half the step; None if only counts are varied, and they are at their least."""
    differences = []
    for difference in stencil.differences:
        step, unit = difference.step / 2, 2 if difference.scheme == "central" else 1
        if is_count(study.model, difference.parameter):
            step = unit * max(1, step // unit)
        differences.append(replace(difference, step=step))
    return None if tuple(differences) == stencil.differences else replace(stencil, differences=tuple(differences))


def _widen(study: Study, stencil: Stencil, coupler: Coupler) -> Stencil:
    """A shift such as a half-activation voltage may be near 0: widen until the outputs respond."""
    label = stencil.parameters[0]
    if len(stencil.parameters) > 1 or not (label in shifts(system_of(study.model)) or stencil.base[label] == 0):
        return stencil
    for _ in range(_MOST_CHANGES):
        design = Design(stencil, coupler, pilot=True, attempt=_MOST_CHANGES + 1)
        run = measure(study, design, max(8, _race_size(study, design) // 4), "pilot, step")
        slopes = [(run.estimate(output), run.level(output)) for output in range(len(run.readings))]
        step = stencil.differences[0].step
        responds = any(
            not (abs(slope.estimate) + slope.std_error) * step < 0.04 * abs(level) for slope, level in slopes
        )
        if responds or problem_with(study.model, stencil.scaled(4)):
            break
        stencil = stencil.scaled(2)
    return stencil


def choose_step(study: Study, stencil: Stencil, choices: Choices, attempt: int) -> tuple[Design, list[str]]:
    """The widest step whose bias extrapolation can remove, with the best coupling at that step."""
    if attempt == 0:
        stencil = _widen(study, stencil, choices.couplers[-1])
    for halvings in range(_MOST_CHANGES + 1):
        design, reason = race(study, stencil, choices, attempt)
        design = replace(design, checks_bias=True, extrapolates=True)
        count = _race_size(study, design)
        while True:
            run = measure(study, design, count, "pilot, bias")
            affordable = min(study.budget / run.work_per_replicate, MOST_REPLICATES)
            run.out_of_budget = shortfall(run) * count > affordable
            wanted = int(_SHARE * min(shortfall(run) * count, affordable))
            if wanted < 1.3 * count or is_too_wide(run, sureness=3):
                break
            count = min(wanted, 4 * count)
        smaller = narrower(study, stencil)
        if (
            smaller is None
            or halvings == _MOST_CHANGES
            or not is_too_wide(run, sureness=1.5 if run.out_of_budget else 1)
        ):
            break
        stencil = smaller
    steps = " and ".join(dict.fromkeys(f"{difference.step:g}" for difference in stencil.differences))
    why = "wider ones showed too much bias" if halvings or attempt else "the pilot found little bias there"
    return design, [reason, f"the step is {steps}, as {why}; extrapolation from it and its double removes that bias"]
