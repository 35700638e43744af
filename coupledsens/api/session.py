"""A plan while it runs: its workers, its clock, what it has to tell the user, and its result."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from ..errors import DiagnosticWarning, Interrupted, RunError
from ..estimators.diagnostics import diagnose
from ..estimators.experiment import Goal
from ..estimators.measurement import Measurement
from ..estimators.rounds import Outcome, Question, measure_as_asked, measured_so_far
from ..model.description import notes_of
from ..replicates.checkpoint import Checkpoint
from ..replicates.cluster import on_cluster
from ..replicates.outlook import Outlook
from ..replicates.runner import OutOfTime, Runner
from ..results.record import strict
from ..version import __version__
from .plan import Plan
from .result import Result

# These only say how far to go, how to sum up, or where to run: stored replicates serve any of their values.
_FREE = ("replicates", "precision", "budget", "time_limit", "confidence", "simultaneous", "max_jumps")
_FREE_WORKERS = ("jobs", "checkpoint", "scheduler")
_MOST_REFINEMENTS = 5

T = TypeVar("T", bound=Outcome)


class Session:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.runner = plan, Runner(plan.workers.jobs)
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.interrupted = self.ended_early = False
        self.finished: list[Any] = []
        self._current: tuple[Question[Any], Goal] | None = None
        notes, placeholders = notes_of(plan.experiment.model)
        self.notes += [*notes, *plan.notes]
        for message in placeholders if not plan.experiment.deterministic else ():
            self.warn(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, DiagnosticWarning, stacklevel=2)

    @contextlib.contextmanager
    def running(self, estimates: int = 1) -> Iterator[Runner]:
        """Open the cluster and the checkpoint. If the run ends early, the caller goes on with what is `finished`."""
        plan, checkpoint = self.plan, None
        jobs, batch_size, folder, address, progress = plan.workers
        try:
            with contextlib.ExitStack() as stack:
                cluster = None if address is None else stack.enter_context(on_cluster(address))
                if folder is not None:
                    checkpoint = stack.enter_context(
                        contextlib.closing(Checkpoint(folder, self._identity(), self.warn))
                    )
                self.runner = runner = Runner(jobs, checkpoint, progress, batch_size, cluster)
                runner.deadline, runner.outlook = (
                    plan.deadline,
                    Outlook(self._advice(), plan.goal.time_limit or math.inf),
                )
                runner.outlook.replicates, runner.outlook.estimates = plan.goal.replicates or 300, estimates
                yield runner
        except KeyboardInterrupt:
            self.interrupted = self.ended_early = True
            partial = self._current and measured_so_far(self.runner, *self._current)
            if partial and all(
                plan.command != "sensitivity" or partial.design.stencil.parameters != m.design.stencil.parameters
                for m in self.finished
            ):
                self.finished.append(partial)
        except OutOfTime:
            self.ended_early = True
            if self.finished and self.runner.outlook.estimates:
                self.warn(f"the time limit left {self.runner.outlook.estimates} estimates unmade; raise --time-limit")
        for version, batches in checkpoint.older.items() if checkpoint else ():
            listed = ", ".join(batches[:6]) + (f" and {len(batches) - 6} more" if len(batches) > 6 else "")
            self.notes.append(
                f"coupledsens {version} computed the stored batches {listed}, without the corrections made since; "
                f"{__version__} computed any others"
            )

    def _identity(self) -> dict[str, Any]:
        experiment = self.plan.experiment
        run = {"command": self.plan.command, "seed": experiment.seed, "model": experiment.model.to_dict()}
        run |= {key: value for key, value in self.plan.settings.items() if key not in (*_FREE, *_FREE_WORKERS)}
        return run | {"outputs": [output._identity() for output in experiment.outputs]}

    def _advice(self) -> str:
        experiment, less = (
            self.plan.experiment,
            "a looser --precision" if self.plan.goal.precision else "fewer --replicates",
        )
        less = "a shorter --t-end" if experiment.deterministic else less
        if experiment.deterministic or experiment.method.in_lanes:
            return f"It is faster with {less}; --time-limit ends it early."
        return f"The same command with --method stepped (approximate) or {less} is faster; --time-limit ends it early."

    @contextlib.contextmanager
    def share_of_time(self, share: float) -> Iterator[None]:
        """Inside, the deadline is that share of the time left for each estimate."""
        now, runner = time.monotonic(), self.runner
        runner.deadline = now + share * (self.plan.deadline - now) / max(runner.outlook.estimates, 1)
        try:
            yield
        finally:
            runner.deadline = self.plan.deadline

    def measure(self, question: Question[T], goal: Goal, is_spoilt: Callable[[T], bool] = lambda _: False) -> T:
        """As asked; a time step that was not the user's is halved until its error is well inside the precision."""

        def ends_early(outcome: T) -> bool:
            return is_spoilt(outcome) or (refinable and outcome.needs_shorter_time_step())

        for left in range(_MOST_REFINEMENTS, -1, -1):
            self._current, refinable = (question, goal), bool(goal.precision and self.plan.chose_time_step and left)
            try:
                if goal.time_limit:  # an interval needs two, however long they take
                    job = question.jobs(2)[""][0]
                    self.runner.collect(job, min(max(2, job.full_batch), goal.replicates or 64), question.label)
                with self.share_of_time(1.0):
                    outcome = measure_as_asked(self.runner, question, goal, ends_early)
            except OutOfTime:
                if not (partial := measured_so_far(self.runner, question, goal)):
                    raise
                outcome, partial.out_of_time = partial, True
            if outcome.out_of_time or is_spoilt(outcome) or not (refinable and outcome.needs_shorter_time_step()):
                break
            step = (question.experiment.numerics.time_step or 0.0) / 2
            question = replace(question, experiment=question.experiment.with_numerics(time_step=step))
        if left < _MOST_REFINEMENTS:
            self.notes.append(f"the time step of {question.label} was cut to {step:g}, to keep its error small")
        self._current = None
        return outcome

    def keep(self, outcome: Outcome) -> None:
        self.finished.append(outcome)
        self.runner.outlook.estimates -= 1

    def nothing_finished(self) -> BaseException:
        if self.interrupted:
            return Interrupted()
        advice = "; ".join(self.plan.notes) or self._advice().partition(";")[0]
        return RunError(f"the time limit passed before any replicate finished: {advice}")

    def review(self, measurements: Sequence[Measurement], places: Sequence[str] = ()) -> None:
        """Warn of what their diagnostics find. With `places`, they are alike, and each finding is worded once."""
        for output in range(len(measurements[0].readings)):
            findings: dict[Any, list[tuple[str, str]]] = {}
            for measurement, place in itertools.zip_longest(measurements, places):
                for flag, message in diagnose(measurement, output):
                    key = (flag, measurement.design.stencil.parameters) if places else message
                    findings.setdefault(key, []).append((place, message))
            for (place, message), *others in findings.values():
                also = f" (likewise in {len(others)} more rows)" * bool(others)
                self.warn(f"{place}, {message}{also}" if places else message)
        for measurement in measurements if not measurements[0].experiment.deterministic else ():
            engine, passed_over, _ = measurement.part
            if reasons := "; ".join(f"not {name}, as {reason}" for name, reason in passed_over.items()):
                coupling = measurement.design.coupler.name
                self.notes.append(f"the slower {engine.name} engine ran {coupling} paths: {reasons}")

    def result(self, table: pd.DataFrame, samples: pd.DataFrame, **private: Any) -> Result:
        experiment = self.plan.experiment
        stopped = "the run was stopped early: this is a partial result, from the replicates finished so far"
        result = Result(
            command=self.plan.command,
            model=experiment.model,
            table=table,
            samples=samples,
            settings=strict(self.plan.settings),
            seed=experiment.seed,
            warnings=[stopped] * self.interrupted + self.warnings,
            notes=list(dict.fromkeys(self.notes)),
            cpu_seconds=float(self.runner.cpu_seconds + self.plan.cpu_seconds),
            approximate=experiment.method.approximate,
            partial=self.interrupted,
            **private,
        )
        if self.interrupted:
            raise Interrupted(result)
        return result
