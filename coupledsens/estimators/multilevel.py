"""Unbiased multilevel Monte Carlo for means (Anderson and Higham, 2012).

E f(exact) = E f(coarsest) + the sum of E[f(finer) - f(coarser)] + E[f(exact) - f(finest)]
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.samples import Samples
from .diagnostics import Finding
from .goal import Goal
from .statistics import interval, tangent, with_defined


def level_terms(outputs: Sequence[Functional], levels: Sequence[Samples], output: int) -> list[Floats]:
    """Each level's contribution to the output, by replicate. Pooled outputs are linearised at the total."""
    columns = [with_defined(samples[f"output{output}"]) for samples in levels]
    differences = [level[:, 0] - level[:, 1] if level.shape[1] == 2 else level[:, 0] for level in columns]
    means = np.sum([difference.mean(axis=0) for difference in differences], axis=0)
    value, gradient = tangent(outputs[output], means)
    terms = [difference @ gradient for difference in differences]
    terms[0] += value - means @ gradient
    return terms


def diagnose_levels(
    functional: Functional, goal: Goal, target: float, exact: Floats, terms: Sequence[Floats]
) -> Iterator[Finding]:
    found, name = interval(terms, goal.confidence), functional.name
    if undefined := int((~np.isfinite(exact).all(axis=1)).sum()):
        problem = f"it is undefined on {undefined} of {len(exact)} exact paths, and averaged over the others"
        yield Finding("undefined", f"{name}: {problem}; {functional.remedy}")
    if found.half_width > target:
        problem = f"the run ended at a half-width of {found.half_width:.2g}, not {goal.precision}"
        yield Finding("budget", f"{name}: {problem}; raise --budget")
    if np.count_nonzero(terms[-1]) < 5 and terms[0].std() > 0:
        problem = "hardly any exact path differs from its tau-leap partner, so the interval may be too narrow"
        yield Finding("few pairs differ", f"{name}: {problem}; use --method exact")
