"""A plan while it runs: its workers, its clock, what it has to tell the user, and its result."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import DiagnosticWarning, Interrupted, RunError
from ..estimators.diagnostics import diagnose
from ..estimators.experiment import Goal
from ..estimators.measurement import Design, Measurement, measure_as_asked, measured_so_far, needs_shorter_time_step
from ..model.description import notes_of
from ..replicates.checkpoint import Checkpoint
from ..replicates.cluster import on_cluster
from ..replicates.job import parts_of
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


class Session:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.runner = plan, Runner(plan.workers.jobs)
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.interrupted = self.ended_early = False
        self.finished: list[Measurement] = []
        self._current: tuple[Design, Goal] | None = None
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
                partial.design.stencil.parameters != m.design.stencil.parameters or plan.command != "sensitivity"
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

    def measure(self, design: Design, goal: Goal) -> Measurement:
        """As asked; a time step that was not the user's is halved until its error is well inside the precision."""
        varied = ", ".join(design.stencil.parameters)
        label = f"{varied} by {design.coupler.name}" if varied else "paths"
        for left in range(_MOST_REFINEMENTS, -1, -1):
            self._current, refinable = (design, goal), bool(goal.precision and self.plan.chose_time_step and left)
            try:
                if goal.time_limit:  # an interval needs two, however long they take
                    self.runner.collect(design.job, min(2, goal.replicates or 2), label)
                with self.share_of_time(1.0):
                    measurement = measure_as_asked(self.runner, design, goal, label, refinable)
            except OutOfTime:
                if not (partial := measured_so_far(self.runner, design, goal)):
                    raise
                measurement, partial.out_of_time = partial, True
            if measurement.out_of_time or not (refinable and needs_shorter_time_step(measurement)):
                break
            step = (design.experiment.numerics.time_step or 0.0) / 2
            design = replace(design, experiment=design.experiment.with_numerics(time_step=step))
        if left < _MOST_REFINEMENTS:
            self.notes.append(
                f"{varied}{': ' * bool(varied)}the time step was cut to {step:g}, to keep its error inside the interval"
            )
        self._current = None
        return measurement

    def keep(self, measurement: Measurement) -> None:
        self.finished.append(measurement)
        self.runner.outlook.estimates -= 1

    def nothing_finished(self) -> BaseException:
        if self.interrupted:
            return Interrupted()
        return RunError(f"the time limit passed before any replicate finished. {self._advice().partition(';')[0]}")

    def result(self, table: pd.DataFrame, samples: pd.DataFrame, **private: Any) -> Result:
        experiment = self.plan.experiment
        for output in range(len(experiment.outputs)):
            for finding in (finding for measurement in self.finished for finding in diagnose(measurement, output)):
                self.warn(finding.message)
        for measurement in self.finished if not experiment.deterministic else ():
            engine, passed_over, _ = parts_of(measurement.design.job)[0]
            if reasons := "; ".join(f"not {name}, as {reason}" for name, reason in passed_over.items()):
                self.notes.append(
                    f"the slower {engine.name} engine ran {measurement.design.coupler.name} paths: {reasons}"
                )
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
