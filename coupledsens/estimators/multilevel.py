"""Unbiased multilevel Monte Carlo for means (Anderson and Higham, 2012).

    E f(exact) = E f(coarsest) + the sum of E[f(finer) - f(coarser)] + E[f(exact) - f(finest)]

A pilot picks the coarsest and the finest tau-leap step. Samples then go to each level in proportion to
sqrt(variance / cost), which gives the precision for the least work.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..couplers import CFD
from ..errors import InputError, Interrupted, RunError
from ..model.evaluate import Floats
from ..replicates.job import Job
from ..replicates.samples import Samples
from ..simulator.approximate.leaping import REFINEMENT
from .options import Options
from .result import Result, result_of
from .statistics import Interval, interval, tangent, variance, with_defined
from .study import Purpose, Study, running

_FEWEST, _FEWEST_EXACT = 64, 24
_MOST_REFINEMENTS = 7
_MOST_REPLICATES = 5_000_000


def _level(study: Study, kind: str, refinements: int, purpose: Purpose = Purpose.LEVEL) -> Job:
    method, paths = {"base": ("leap", 1), "pair": ("leap", 2), "exact": ("exact-and-leap", 2)}[kind]
    numerics = dataclasses.replace(study.numerics, method=method, refinements=refinements)
    part = 3 * refinements + ("base", "pair", "exact").index(kind)
    return study.job([{}] * paths, CFD(), purpose, part, numerics=numerics)


def _terms(study: Study, levels: Sequence[Samples], output: int) -> list[Floats]:
    """Each level's contribution to the output, by replicate. Pooled outputs are linearised at the total."""
    columns = [with_defined(samples[f"output{output}"]) for samples in levels]
    differences = [level[:, 0] - level[:, 1] if level.shape[1] == 2 else level[:, 0] for level in columns]
    means = np.sum([difference.mean(axis=0) for difference in differences], axis=0)
    value, gradient = tangent(study.functionals[output], means)
    terms = [difference @ gradient for difference in differences]
    terms[0] += value - means @ gradient
    return terms


def _choose_levels(study: Study) -> list[Job]:
    """Refine while that lowers the sum of sqrt(variance x cost), for the first output."""

    def pilot(kind: str, refinements: int, count: int) -> Samples:
        return study.runner.collect(_level(study, kind, refinements, Purpose.PILOT), count, "pilot, levels")

    for coarsest in range(_MOST_REFINEMENTS):
        try:
            base, pair = pilot("base", coarsest, _FEWEST), pilot("pair", coarsest + 1, _FEWEST)
            finer = pilot("base", coarsest + 1, _FEWEST)
        except RunError:  # unstable at this step
            continue
        spreads = [float(np.std(term)) for term in (*_terms(study, [base, pair], 0), *_terms(study, [finer], 0))]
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
    pairs = [_level(study, "pair", refinements) for refinements in range(coarsest + 1, finest + 1)]
    return [_level(study, "base", coarsest), *pairs, _level(study, "exact", finest)]


def _allot(study: Study, levels: Sequence[Samples]) -> list[int] | None:
    """More replicates for each level; None once the precision is reached, or the budget is spent."""
    assert study.precision is not None
    counts, costs = (np.array([len(level) for level in levels]), np.array([level["work"].mean() for level in levels]))
    wanted = counts.astype(float)
    for output in range(len(study.functionals)):
        terms = _terms(study, levels, output)
        found, spreads = interval(terms, study.confidence), np.array([term.std(ddof=1) for term in terms])
        target = study.precision.of(found.estimate)
        if found.half_width > target:
            error = max(target, 1e-3 * found.half_width) * found.std_error / found.half_width
            wanted = np.maximum(wanted, 1.1 * spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / error**2)
    wanted = np.minimum(np.minimum(wanted, 8 * counts), _MOST_REPLICATES)
    extra, spare = wanted - counts, max(study.budget - counts @ costs, 0.0)
    if extra @ costs > spare:
        extra = np.floor(extra * spare / (extra @ costs))
    return np.ceil(counts + extra).astype(int).tolist() if extra.any() else None


def multilevel(study: Study, options: Options) -> Result:
    if study.precision is None:
        raise InputError("the multilevel method allots its own replicates; give --precision")
    if study.deterministic:
        raise InputError("the multilevel method needs a model with jumps")
    jobs: list[Job] = []
    try:
        with running(study, "simulate", options):
            jobs = _choose_levels(study)
            counts: list[int] | None = [_FEWEST] * (len(jobs) - 1) + [_FEWEST_EXACT]
            while counts:
                levels = [
                    study.runner.collect(job, n, f"level {i}")
                    for i, (job, n) in enumerate(zip(jobs, counts, strict=True))
                ]
                counts = _allot(study, levels)
    except KeyboardInterrupt:
        found = [samples for job in jobs if (samples := study.runner.finished(job))]
        raise Interrupted(_result(study, jobs, found, True) if jobs and len(found) == len(jobs) else None) from None
    return _result(study, jobs, levels, False)


def _flags(study: Study, output: int, levels: Sequence[Samples], terms: Sequence[Floats], found: Interval) -> str:
    functional, flags = study.functionals[output], {}
    exact = levels[-1][f"output{output}"][:, 0]
    if undefined := int((~np.isfinite(exact).all(axis=1)).sum()):
        flags["undefined"] = (
            f"it is undefined on {undefined} of {len(exact)} exact paths, and averaged over the others; "
            f"{functional.remedy}"
        )
    if study.precision and found.half_width > study.precision.of(found.estimate):
        flags["budget"] = (
            f"the run ended at a half-width of {found.half_width:.2g}, not {study.precision}; raise --budget"
        )
    if np.count_nonzero(terms[-1]) < 5 and terms[0].std() > 0:
        flags["few pairs differ"] = (
            "hardly any exact path differs from its tau-leap partner, so the interval may be too narrow; use "
            "--method exact"
        )
    for message in flags.values():
        study.warn(f"{functional.name}: {message}")
    return ", ".join(flags)


def _result(study: Study, jobs: Sequence[Job], levels: Sequence[Samples], partial: bool) -> Result:
    rows, by_level, samples = [], [], {}
    for output, functional in enumerate(study.functionals):
        terms = _terms(study, levels, output)
        found = interval(terms, study.confidence)
        exact = levels[-1][f"output{output}"][:, 0]
        rows.append(
            {
                "output": functional.name,
                "mean": found.estimate,
                "variance": variance(exact[np.isfinite(exact)]) if exact.shape[1] == 1 else math.nan,
                "std_error": found.std_error,
                "ci_low": found.low,
                "ci_high": found.high,
                "unit": functional.unit(study.model),
                "replicates": sum(map(len, levels)),
                "jumps": int(levels[-1]["jumps"][:, 0].sum()),
                "cpu_seconds": float(sum(level["cpu_seconds"].sum() for level in levels)),
                "undefined": int((~np.isfinite(exact).all(axis=1)).sum()),
                "approximate": False,
                "flags": _flags(study, output, levels, terms, found),
            }
        )
        for index, (job, level, term) in enumerate(zip(jobs, levels, terms, strict=True)):
            samples[f"{functional.name} level {index}"] = pd.Series(term)
            by_level.append(
                {
                    "output": functional.name,
                    "level": index,
                    "paths": "exact - leap" if job is jobs[-1] else "leap - coarser leap" if index else "leap",
                    "time_step": (job.numerics.time_step or 0) / REFINEMENT**job.numerics.refinements,
                    "mean": term.mean(),
                    "variance": variance(term),
                    "replicates": len(level),
                    "work_per_replicate": level["work"].mean(),
                    "cpu_seconds": level["cpu_seconds"].sum(),
                }
            )
    per_replicate = pd.DataFrame(samples).rename_axis("replicate")
    return result_of(
        "simulate", study, pd.DataFrame(rows), per_replicate, partial, tables={"levels": pd.DataFrame(by_level)}
    )
