"""A plan while the linear-noise method runs it: its passes, their check, and its result."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from ..control.forecast import Forecast
from ..control.linearity import NONLINEAR, UNCHECKED, Verdict, nearest_verdicts, verdicts
from ..errors import InputError, LeftRest, NegativeRate, RunError
from ..estimators.stencils import Stencil
from ..linear.analysis import Analysis, Pass
from ..linear.derivatives import STEP_SHARE, Slopes, slopes
from ..model.roles import Point
from ..replicates.experiment import Experiment
from ..replicates.runner import OutOfTime
from .differences import DEFAULT_STEP_SHARE, Differences, stencils_of
from .plan import Plan
from .ranges import words_for
from .result import Result
from .session import Session

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 6  # each holds a tape
_MOST_CHECKED = 12  # points of a scan, or draws of Sobol's method
_ADVICE = "It is faster with fewer --replicates in its check, or 0 for none"


class LinearRun:
    def __init__(self, plan: Plan, session: Session | None = None) -> None:
        """The plan's replicates are those of the check; None if they are ours to choose."""
        self.plan, self.session = plan, session or Session(plan)
        self.analysis, self.runner = Analysis(plan.experiment, self._heed), self.session.planner()
        self.notes = list(self.analysis.sources.notes)

    def _heed(self) -> None:
        if time.monotonic() > self.plan.deadline:
            raise RunError("the time limit passed before the linear-noise method had finished; raise --time-limit")

    def each(self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Side by side where the kernels, which release the interpreter's lock, do most of the work."""
        workers, began = self.plan.workers, time.process_time()
        threads = min(workers.jobs, _MOST_THREADS) if self.analysis.layout.cable else 1
        found = joblib.Parallel(threads, prefer="threads", return_as="generator")(map(joblib.delayed(function), items))
        is_shown = sys.stderr.isatty() if workers.progress is None else workers.progress
        results = list(tqdm(found, label, len(items), leave=False, disable=not is_shown, delay=1.0))
        self.runner.charge(f"{label} {began}", time.process_time() - began)
        return results

    def base(self, **more: Any) -> Pass:
        """At the model's own parameters, where some output must have a value."""
        [found] = self.each(lambda point: self.analysis.at(point, **more), [dict[str, float]()], "the mean path")
        problems = [f"{label}: {own.problem}" for label, own in found.findings.items() if own.problem]
        if len(problems) == len(found.findings):
            raise InputError(f"the linear-noise method cannot serve {'; nor '.join(problems)}")
        return found

    def _judged(self, found: Pass, point: Point, share: float) -> dict[str, Verdict]:
        paths, quantities = self.plan.goal.replicates, self.analysis.quantities.all
        if self.plan.experiment.deterministic:
            return {}
        if paths == 0:
            return {own.name: Verdict(UNCHECKED, "") for own in quantities}
        limit, deadline = self.plan.goal.time_limit, self.plan.deadline
        while True:
            there = self.plan.experiment.at(point) if point else self.plan.experiment
            try:
                forecast = lambda: Forecast(_ADVICE, False, limit, deadline)  # noqa: E731
                return verdicts(self.session.planner(), there, quantities, found, paths, share, forecast)
            except LeftRest:
                self.plan = self.plan.restless()
            except (RunError, OutOfTime) as error:
                if not isinstance(error, NegativeRate) or error.channel in there.forgiven:
                    reason = "the time limit passed" if isinstance(error, OutOfTime) else f"it failed: {error}"
                    return {
                        own.name: Verdict(UNCHECKED, f"no stepped run checked it, as {reason}") for own in quantities
                    }
                self.plan = self.plan.forgiving(error)

    def check(self, found: Pass) -> dict[str, Verdict]:
        judged = self._judged(found, {}, 1.0)
        self.notes += [f"{label}: {own.words}" for label, own in judged.items() if own.words and not own.flag][
            -len(self.plan.settings["outputs"]) :
        ]
        return judged

    def check_some(self, passes: Sequence[Pass], points: Sequence[Point]) -> list[dict[str, Verdict]]:
        """The noisiest point, and then each that is furthest from those before. Others take their neighbour's flags."""
        ranks = pd.DataFrame(list(points)).rank(method="dense").to_numpy()
        places, chosen = ranks / ranks.max(axis=0), [int(np.argmax([_noisiness(own) for own in passes]))]
        while len(chosen) < min(len(points), _MOST_CHECKED):
            chosen.append(int(abs(places[:, None] - places[chosen]).sum(axis=2).min(axis=1).argmax()))
        judged = {i: self._judged(passes[i], points[i], 2 / len(chosen)) for i in chosen}
        if paths := [own.paths for one in judged.values() for own in one.values() if own.paths]:
            self.notes.append(f"{min(paths):,} or more paths checked each of {len(chosen)} of {len(points):,} points")
        return nearest_verdicts(judged, places)

    def review(self, passes: Sequence[Pass], judged: Sequence[Mapping[str, Verdict]], points: Sequence[Point]) -> None:
        """Warn once of each kind of trouble with each quantity."""
        troubles: dict[tuple[str, str], list[str]] = {}
        plain = {own.name: own._plain_name for own in self.analysis.quantities.all}
        for found, own, point in zip(passes, judged, points, strict=True):
            place = f"at {words_for(point)}, " * bool(point)
            for label, finding in found.findings.items():
                verdict = own.get(label, Verdict("", ""))
                words = finding.problem or verdict.words * bool(verdict.flag)
                if words and verdict.flag == NONLINEAR:
                    words = f"its noise is not linear: {words}; use --method stepped or exact"
                troubles.setdefault((plain[label], verdict.flag), []).extend([f"{place}{label}: {words}"] * bool(words))
        for first, *others in filter(None, troubles.values()):
            self.session.warn(first + f" (likewise at {len(others)} more points)" * bool(others))

    def stencils(self, wanted: Differences, experiment: Experiment, point: Point) -> list[Stencil]:
        """There is no noise to overcome, and a count need not stay whole, so our own steps are narrow."""
        plan = replace(self.plan, experiment=experiment)
        stencils, messages = stencils_of(plan, wanted, automatic=False)
        roles, found = plan.experiment.roles, []
        for stencil, _ in stencils:
            label, step = stencil.parameters[0], stencil.differences[0].step
            if not (wanted.steps.keys() | self.analysis.whole_numbers) & set(stencil.parameters):
                wide = DEFAULT_STEP_SHARE * roles.scale(label) if roles.grain(label) else step
                share = STEP_SHARE / DEFAULT_STEP_SHARE * (5 if plan.experiment.deterministic else 1)
                stencil = stencil.scaled(min(wide / step * share * wanted.order, 1.0))
            found.append(stencil)
        for message in messages:
            self.session.warn(f"at {words_for(point)}, " * bool(point) + message)
        return found

    def slopes(self, found: Pass, stencil: Stencil, wanted: Differences) -> Slopes:
        began = time.thread_time()
        own = slopes(self.analysis, found, stencil, bool(wanted.steps.keys() & set(stencil.parameters)))
        return own._replace(seconds=time.thread_time() - began)

    def result(self, table: pd.DataFrame, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Result:
        self.session.notes += self.notes
        self.session.settings |= settings
        return self.session.result(table, pd.DataFrame().rename_axis("replicate"), _tables=dict(tables))

    def warn_of_rough(self, table: pd.DataFrame) -> None:
        if rough := list(dict.fromkeys(table["parameter"][table["flags"].str.contains("bias")])):
            self.session.warn(
                f"the outputs do not look smooth in {', '.join(rough)} over the narrowest step tried, so those "
                "rows may be wrong; look at a `scan`"
            )


def _noisiness(found: Pass) -> float:
    return max(np.nan_to_num(own.variance**0.5 / (abs(own.mean) + 1e-300)) for own in found.findings.values())
