"""Sobol indices by the linear-noise method. Only the parameters are sampled."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from ..control.questions import FEWEST_FOR_INDICES
from ..errors import at
from ..estimators.goal import Stop
from ..estimators.readings import MAIN
from ..estimators.sobol import Indices, SobolDraws, Terms
from ..estimators.statistics import normal_quantile
from ..linear.analysis import Pass
from ..replicates.samples import Samples
from .linear_run import LinearRun
from .ranges import words_for

_MOST = 2**14  # replicates for a precision


@dataclass(frozen=True, eq=False)
class _Indices(Indices):
    def _terms(self, samples: Samples, output: int) -> Terms:
        return super()._terms(samples, output)._replace(noise=samples[f"variance{output}"])


def linear_indices(run: LinearRun, draws: SobolDraws, count: int | None) -> tuple[Indices, Stop, list[str]]:
    """For that many replicates, or for the plan's precision. With them come each output's flags from the check."""
    analysis, goal, passes, began = run.analysis, run.plan.goal, list[list[Pass]](), time.process_time()

    def replicate(number: int) -> list[Pass]:
        """Only at its first point is each variance wanted."""
        found = []
        for index, point in enumerate(draws.points(number)):
            with at(f"at {words_for(point)}"):
                found.append(analysis.at(point, with_variances=not index).summary())
        return found

    while True:
        passes += run.each(
            replicate, range(len(passes), count or max(2 * len(passes), FEWEST_FOR_INDICES)), "replicates"
        )
        values, seconds = np.array([[*map(analysis.values, own)] for own in passes]), time.process_time() - began
        arrays = {"cpu_seconds": np.full(len(passes), seconds / len(passes))}
        for i, (output, statistic) in enumerate(zip(run.plan.experiment.outputs, analysis.statistics, strict=True)):
            variances = [own[0].findings[statistic.quantity.name].variance for own in passes]
            arrays[f"output{i}"], arrays[f"variance{i}"] = values[..., i, None], np.array(variances)
            arrays[f"variance{i}"][~np.isfinite(values[:, 0, i])] = 0.0  # what stands in for it has no noise
            arrays[f"variance{i}"] *= np.nan if output._is_pooled else 1.0
        indices = _Indices(run.plan.experiment, draws, goal, {MAIN: Samples(range(len(passes)), arrays)})
        widest = normal_quantile(goal.confidence) * np.nan_to_num([own.total for own in indices.budgets()]).max()
        is_precise = not goal.precision or widest <= goal.precision.value
        is_late = 2 * time.monotonic() - run.plan.began > run.plan.deadline
        if is_precise or is_late or len(passes) >= _MOST:
            break
    indices.require_values()
    firsts, points = [own[0] for own in passes], [draws.points(number)[0] for number in range(len(passes))]
    judged = run.check_some(firsts, points)
    run.review(firsts, judged, points)
    names = [statistic.quantity.name for statistic in analysis.statistics]
    flags = [", ".join(sorted({own[label].flag for own in judged if label in own} - {""})) for label in names]
    return indices, Stop.DONE if is_precise else Stop.TIME_LIMIT if is_late else Stop.BUDGET, flags
