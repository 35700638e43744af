"""Unbiased multilevel Monte Carlo for means (Anderson and Higham, 2012).

    E f(exact) = E f(coarsest) + the sum of E[f(finer) - f(coarser)] + E[f(exact) - f(finest)]

A pilot picks the coarsest and the finest tau-leap step. Samples then go to each level in proportion to
sqrt(variance / cost), which gives the precision for the least work.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..couplers import CFD
from ..errors import RunError
from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.job import Job
from ..replicates.runner import Runner
from ..replicates.samples import Samples
from ..simulator.methods import EXACT_AND_LEAP, LEAP
from .diagnostics import Finding
from .experiment import Experiment, Goal, Purpose
from .statistics import interval, tangent, with_defined

_FEWEST, _FEWEST_EXACT = 64, 24
_MOST_REFINEMENTS = 7
_MOST_REPLICATES = 5_000_000


def _level(experiment: Experiment, kind: str, refinements: int, purpose: Purpose = Purpose.LEVEL) -> Job:
    method, paths = {"base": (LEAP, 1), "pair": (LEAP, 2), "exact": (EXACT_AND_LEAP, 2)}[kind]
    experiment = replace(experiment, method=method).with_numerics(refinements=refinements)
    part = 3 * refinements + ("base", "pair", "exact").index(kind)
    return experiment.job([{}] * paths, CFD(), purpose, part)


def level_terms(outputs: Sequence[Functional], levels: Sequence[Samples], output: int) -> list[Floats]:
    """Each level's contribution to the output, by replicate. Pooled outputs are linearised at the total."""
    columns = [with_defined(samples[f"output{output}"]) for samples in levels]
    differences = [level[:, 0] - level[:, 1] if level.shape[1] == 2 else level[:, 0] for level in columns]
    means = np.sum([difference.mean(axis=0) for difference in differences], axis=0)
    value, gradient = tangent(outputs[output], means)
    terms = [difference @ gradient for difference in differences]
    terms[0] += value - means @ gradient
    return terms


def choose_levels(runner: Runner, experiment: Experiment) -> list[Job]:
    """Refine while that lowers the sum of sqrt(variance x cost), for the first output."""

    def pilot(kind: str, refinements: int, count: int) -> Samples:
        return runner.collect(_level(experiment, kind, refinements, Purpose.PILOT), count, "pilot, levels")

    for coarsest in range(_MOST_REFINEMENTS):
        try:
            base, pair = pilot("base", coarsest, _FEWEST), pilot("pair", coarsest + 1, _FEWEST)
            finer = pilot("base", coarsest + 1, _FEWEST)
        except RunError:  # unstable at this step
            continue
        spreads = [
            float(np.std(term))
            for term in (
                *level_terms(experiment.outputs, [base, pair], 0),
                *level_terms(experiment.outputs, [finer], 0),
            )
        ]
        efforts = [s * math.sqrt(level["work"].mean()) for s, level in zip(spreads, (base, pair, finer), strict=True)]
        if efforts[0] + efforts[1] <= efforts[2] or coarsest >= 1:
            break
    else:
        raise RunError("tau-leaping is unstable at every step tried; lower --time-step")
    exact_cost = pilot("exact", coarsest, 1)["work"].mean()
    finest = coarsest
    while finest < _MOST_REFINEMENTS:
        pair = pilot("pair", finest + 1, _FEWEST // 2)
        # The exact level's variance is about that of the next pair, and each refinement quarters it at best.
        if pair["work"].mean() > exact_cost / 8:
            break
        finest += 1
    pairs = [_level(experiment, "pair", refinements) for refinements in range(coarsest + 1, finest + 1)]
    return [_level(experiment, "base", coarsest), *pairs, _level(experiment, "exact", finest)]


def _allot(experiment: Experiment, goal: Goal, levels: Sequence[Samples]) -> list[int] | None:
    """More replicates for each level; None once the precision is reached, or the budget is spent."""
    assert goal.precision is not None
    counts, costs = (np.array([len(level) for level in levels]), np.array([level["work"].mean() for level in levels]))
    wanted = counts.astype(float)
    for output in range(len(experiment.outputs)):
        terms = level_terms(experiment.outputs, levels, output)
        found, spreads = interval(terms, goal.confidence), np.array([term.std(ddof=1) for term in terms])
        target = goal.precision.of(found.estimate)
        if found.half_width > target:
            error = max(target, 1e-3 * found.half_width) * found.std_error / found.half_width
            wanted = np.maximum(wanted, 1.1 * spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / error**2)
    wanted = np.minimum(np.minimum(wanted, 8 * counts), _MOST_REPLICATES)
    extra, spare = wanted - counts, max(goal.budget - counts @ costs, 0.0)
    if extra @ costs > spare:
        extra = np.floor(extra * spare / (extra @ costs))
    return np.ceil(counts + extra).astype(int).tolist() if extra.any() else None


def sample_levels(runner: Runner, experiment: Experiment, goal: Goal, jobs: Sequence[Job]) -> list[Samples]:
    counts: list[int] | None = [_FEWEST] * (len(jobs) - 1) + [_FEWEST_EXACT]
    while counts:
        levels = [runner.collect(job, n, f"level {i}") for i, (job, n) in enumerate(zip(jobs, counts, strict=True))]
        counts = _allot(experiment, goal, levels)
    return levels


def diagnose_levels(functional: Functional, goal: Goal, exact: Floats, terms: Sequence[Floats]) -> Iterator[Finding]:
    found, name = interval(terms, goal.confidence), functional.name
    if undefined := int((~np.isfinite(exact).all(axis=1)).sum()):
        problem = f"it is undefined on {undefined} of {len(exact)} exact paths, and averaged over the others"
        yield Finding("undefined", f"{name}: {problem}; {functional.remedy}")
    if goal.precision and found.half_width > goal.precision.of(found.estimate):
        problem = f"the run ended at a half-width of {found.half_width:.2g}, not {goal.precision}"
        yield Finding("budget", f"{name}: {problem}; raise --budget")
    if np.count_nonzero(terms[-1]) < 5 and terms[0].std() > 0:
        problem = "hardly any exact path differs from its tau-leap partner, so the interval may be too narrow"
        yield Finding("few pairs differ", f"{name}: {problem}; use --method exact")
