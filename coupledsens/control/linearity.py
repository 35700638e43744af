"""Whether the noise is linear, by a small stepped run. docs/linear-noise.md says how large an error can pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..estimators.goal import Goal
from ..estimators.measurement import Measurement
from ..estimators.statistics import Interval
from ..estimators.stencils import Stencil
from ..functionals import Functional
from ..functionals.spikes import ISI, FirstSpikeTime, SpikeTime
from ..functionals.state import FirstTime
from ..functionals.stationary import StationaryISIMean, StationaryISIVariance
from ..functionals.trials import Spread
from ..linear.analysis import Finding, Pass
from ..replicates.experiment import Experiment
from ..replicates.job import parts_of
from ..replicates.runner import OutOfTime, Runner
from ..simulator.methods import METHODS
from .forecast import Forecast
from .loop import Inquiry, settle
from .questions import Estimates
from .start import with_time_steps
from .targets import each_its_own

WORK = 2e7  # of all checks in a run, which is a second or two
FEWEST, MOST = 32, 2000  # paths
CONFIDENCE = 0.99  # so that chance seldom raises the flag
SPREAD_ALLOWED = 0.03  # of a standard deviation, beyond chance
MEAN_ALLOWED = 0.02, 0.5  # of a mean, or of its standard deviation if that is less

NONLINEAR, UNCHECKED = "nonlinear", "unchecked"
_NOTHING = Interval(*[math.nan] * 4)


class Verdict(NamedTuple):
    """On one quantity."""

    flag: str
    words: str
    mean: Interval = _NOTHING
    sd: Interval = _NOTHING
    paths: int = 0


def verdicts(
    runner: Runner,
    experiment: Experiment,
    quantities: Sequence[Functional],
    found: Pass,
    paths: int | None,
    share: float,
    forecast: Callable[[], Forecast],
) -> dict[str, Verdict]:
    """`experiment` is at the pass's parameters. Without a number of `paths`, it takes that share of the usual work."""
    numerics, judged = experiment.numerics, dict[str, Verdict]()
    system = experiment.system
    method = (
        "stepped" if system.reactions or system.cable or numerics.time_step else "exact"
    )  # with no jumps, that is fast
    defined = [own for own in quantities if not found.findings[own.name].problem]
    steady = [own for own in defined if isinstance(own, StationaryISIMean)]
    passing = [own for own in defined if own not in steady]
    if all(isinstance(own, FirstSpikeTime | SpikeTime | ISI | FirstTime) for own in passing) and not (
        steady or numerics.at
    ):
        latest = 1.25 * found.last_time + 10 * max((found.findings[q.name].variance ** 0.5 for q in passing), default=0)
        numerics = replace(numerics, t_end=min(numerics.t_end, latest if latest > numerics.burn_in else math.inf))
    for group, own in ((passing, numerics), (steady, replace(numerics, burn_in=max(numerics.burn_in, found.settled)))):
        if group:
            spreads = [
                (StationaryISIVariance() if group is steady else Spread("variance", one._ending_at(None)))._ending_at(
                    one._until
                )
                for one in group
            ]
            stepped = replace(experiment, outputs=(*group, *spreads), method=METHODS[method], numerics=own)
            measurement = _measured(runner, stepped, paths, share, forecast())
            for index, one in enumerate(group):
                judged[one.name] = _verdict(measurement, index, len(group) + index, found.findings[one.name])
    return judged


def _measured(
    runner: Runner, experiment: Experiment, paths: int | None, share: float, forecast: Forecast
) -> Measurement:
    question = Estimates(experiment, [Stencil((), experiment.model.parameters)], experiment.single_path)
    confidence = 1 - (1 - CONFIDENCE) / len(experiment.numerics.at or [0])
    inquiry = with_time_steps(runner, Inquiry([question], Goal(confidence, 2, None, 0.0), each_its_own), None)
    job = inquiry.questions[0].main_job(question.start)
    if experiment.method.side_by_side:
        work = job.length * parts_of(job)[0].engine.iteration_cost
    else:
        work = float(runner.collect(job, 2)["work"].mean())
    paths = paths or FEWEST * int(np.clip(share * WORK / work, FEWEST, MOST) / FEWEST)
    budget = max(2 * paths * work, WORK)  # for a shorter time step
    settlement = settle(runner, inquiry._replace(goal=Goal(confidence, paths, None, budget)), forecast)
    if not settlement.searches[0].is_measured:
        raise OutOfTime if settlement.stop.name == "TIME_LIMIT" else KeyboardInterrupt
    return settlement.answers[0][0]


def _verdict(measurement: Measurement, of_mean: int, of_variance: int, finding: Finding) -> Verdict:
    paths, undefined = len(measurement.samples), measurement.readings[of_mean].undefined
    sample = f"{paths:,} {measurement.experiment.method.name} paths"
    if undefined:
        return Verdict(NONLINEAR, f"it is undefined on {undefined} of {sample}", paths=paths)
    mean, variance, linear = measurement.estimate(of_mean), measurement.estimate(of_variance), finding.variance**0.5
    sd = Interval(*(max(value, 0.0) ** 0.5 for value in variance))
    sd = sd._replace(std_error=variance.std_error / (2 * sd.estimate or 1.0))
    rounding = (1e-6 if sd.estimate else 1e-4) * abs(finding.mean)
    slack = min(MEAN_ALLOWED[0] * abs(finding.mean), MEAN_ALLOWED[1] * linear) + rounding
    slack += measurement.time_step_error(of_mean).size
    agrees = mean.low - slack <= finding.mean <= mean.high + slack
    if measurement.experiment.outputs[of_mean]._is_pooled:
        low, high = linear + sd.estimate - np.array([sd.high, sd.low])
    else:  # linear noise is Gaussian, and a test that allowed for heavy tails would excuse the very sign of its failing
        miss = (1 - measurement.goal.confidence) / 2
        low, high = linear * np.sqrt(chdtri(paths - 1, [1 - miss, miss]) / (paths - 1))
    slack = (
        SPREAD_ALLOWED * linear + rounding + measurement.time_step_error(of_variance).kept.size / (2 * sd.estimate or 1)
    )
    agrees &= bool(low - slack <= sd.estimate <= high + slack)
    words = f"{sample} give a mean of {_shown(mean)} and an sd of {_shown(sd)}"
    words += f", against {_like(finding.mean, mean)} and {_like(linear, sd)}"
    check = measurement.design.time_check
    if check and check.unresolved:
        return Verdict(UNCHECKED, f"stepped paths cannot judge it, as {check.unresolved}", paths=paths)
    return Verdict("" if agrees else NONLINEAR, words, mean, sd, paths)


def _like(value: float, found: Interval) -> str:
    """With the digits that the interval can tell apart."""
    width = found.high - found.low
    digits = 2 + math.floor(math.log10(max(abs(value) / width, 1.0))) if width > 0 else 4
    return f"{value:.{min(max(digits, 3), 9)}g}"


def _shown(found: Interval) -> str:
    return f"{_like(found.estimate, found)} ({_like(found.low, found)} to {_like(found.high, found)})"


def nearest_verdicts(judged: Mapping[int, dict[str, Verdict]], places: np.typing.ArrayLike) -> list[dict[str, Verdict]]:
    """For each of some places on a grid: its own, or the flags of the nearest that was checked."""
    grid, checked = np.asarray(places), list(judged)
    nearest = [checked[int(abs(grid[checked] - place).sum(axis=1).argmin())] for place in grid]
    return [
        judged[i] if i == j else {label: Verdict(own.flag, "") for label, own in judged[j].items()}
        for i, j in enumerate(nearest)
    ]
