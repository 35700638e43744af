"""The levels of multilevel Monte Carlo, and the replicates of each.

A pilot picks the coarsest and the finest tau-leap step. Samples then go to each level in proportion to
sqrt(variance / cost), which gives the precision for the least work.
The sum has no bias, so sampling is its whole budget.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..couplers import CFD
from ..errors import RunError
from ..estimators.budget import Budget
from ..estimators.goal import Goal
from ..estimators.multilevel import level_terms
from ..estimators.statistics import interval
from ..model.evaluate import Floats
from ..replicates.experiment import Experiment, Purpose
from ..replicates.job import Job
from ..replicates.runner import Runner
from ..replicates.samples import Samples
from ..simulator.methods import EXACT_AND_LEAP, LEAP
from .targets import each_its_own, over_time

_FEWEST, _FEWEST_EXACT = 64, 24
_MOST_REFINEMENTS = 7
_MOST_REPLICATES = 5_000_000


def _level(experiment: Experiment, kind: str, refinements: int, purpose: Purpose = Purpose.LEVEL) -> Job:
    method, paths = {"base": (LEAP, 1), "pair": (LEAP, 2), "exact": (EXACT_AND_LEAP, 2)}[kind]
    experiment = replace(experiment, method=method).with_numerics(refinements=refinements)
    part = 3 * refinements + ("base", "pair", "exact").index(kind)
    return experiment.job([{}] * paths, CFD(), purpose, part)


def choose_levels(runner: Runner, experiment: Experiment) -> list[Job]:
    """Refine while that lowers the sum of sqrt(variance x cost), for the first output."""

    first = next(i for i, own in enumerate(experiment.outputs) if own._until in (None, experiment.numerics.t_end))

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
                *level_terms(experiment.outputs, [base, pair], first),
                *level_terms(experiment.outputs, [finer], first),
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


def targets_of(experiment: Experiment, goal: Goal, by_output: Sequence[Sequence[Floats]]) -> Floats:
    assert goal.precision is not None
    budgets = [Budget(interval(terms, goal.confidence).estimate, 0.0) for terms in by_output]
    return over_time(experiment, each_its_own)(goal.precision, [budgets])[0]


def _allot(experiment: Experiment, goal: Goal, levels: Sequence[Samples]) -> list[int] | None:
    """More replicates for each level; None once the precision is reached, or the budget is spent."""
    counts, costs = (np.array([len(level) for level in levels]), np.array([level["work"].mean() for level in levels]))
    wanted = counts.astype(float)
    by_output = [level_terms(experiment.outputs, levels, output) for output in range(len(experiment.outputs))]
    for terms, target in zip(by_output, targets_of(experiment, goal, by_output), strict=True):
        found, spreads = interval(terms, goal.confidence), np.array([term.std(ddof=1) for term in terms])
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
