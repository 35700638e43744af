"""A plan while it runs: its workers, what it has to tell the user, and its result."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DiagnosticWarning, Interrupted
from ..estimators.diagnostics import diagnose
from ..estimators.experiment import Goal
from ..estimators.measurement import Design, Measurement, measure_as_asked, measured_so_far
from ..model.evaluate import tabulate
from ..model.initial import initial_law
from ..replicates.checkpoint import Checkpoint
from ..replicates.cluster import on_cluster
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..results.record import strict
from .plan import Plan
from .result import Result

_LONG_RUN = 2e10  # jumps: a quarter of an hour or more
# These only say how far to go, how to sum up, or where to run: stored replicates serve any of their values.
_FREE = (
    "replicates",
    "precision",
    "budget",
    "confidence",
    "jobs",
    "max_jumps",
    "simultaneous",
    "checkpoint",
    "scheduler",
)


class Session:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.runner = plan, Runner(plan.workers.jobs)
        self.warnings: list[str] = []
        self.notes: list[str] = plan.experiment.model.to_dict().get("notes", [])
        self.interrupted = False
        self.finished: list[Measurement] = []
        self._current: tuple[Design, Goal] | None = None

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, DiagnosticWarning, stacklevel=2)

    @contextlib.contextmanager
    def running(self) -> Iterator[Runner]:
        """Open the cluster and the checkpoint. After Ctrl-C, the caller goes on with what is `finished`."""
        plan, experiment = self.plan, self.plan.experiment
        jobs, batch_size, folder, address, progress = plan.workers
        try:
            with contextlib.ExitStack() as stack:
                if address is not None:
                    jobs = stack.enter_context(on_cluster(address))
                checkpoint = None
                if folder is not None:
                    run = {"command": plan.command, "seed": experiment.seed, "model": experiment.model.to_dict()}
                    run |= {key: value for key, value in plan.settings.items() if key not in _FREE}
                    run["outputs"] = [output._identity() for output in experiment.outputs]
                    checkpoint = stack.enter_context(contextlib.closing(Checkpoint(folder, run, self.warn)))
                self.runner = Runner(jobs, checkpoint, progress, batch_size, address is not None)
                yield self.runner
        except KeyboardInterrupt:
            self.interrupted = True
            partial = self._current and measured_so_far(self.runner, *self._current)
            self.finished += [partial] if partial else []

    def measure(self, design: Design, goal: Goal) -> Measurement:
        self._current, varied = (design, goal), ", ".join(design.stencil.parameters)
        measurement = measure_as_asked(
            self.runner, design, goal, f"{varied} by {design.coupler.name}" if varied else "paths"
        )
        self._current = None
        return measurement

    def result(self, table: pd.DataFrame, samples: pd.DataFrame, **private: Any) -> Result:
        experiment = self.plan.experiment
        for output in range(len(experiment.outputs)):
            for finding in (finding for measurement in self.finished for finding in diagnose(measurement, output)):
                self.warn(finding.message)
        for measurement in self.finished:
            engine, passed_over, _ = parts_of(measurement.design.job)[0]
            reasons = "; ".join(f"not {name}, as {reason}" for name, reason in passed_over.items())
            if reasons and not experiment.deterministic:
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
            cpu_seconds=float(self.runner.cpu_seconds),
            approximate=experiment.method.approximate,
            partial=self.interrupted,
            **private,
        )
        if self.interrupted:
            raise Interrupted(result)
        return result

    def warn_of_long_run(self, paths: int) -> None:
        """Say so before starting, if the initial propensities promise a very long run."""
        experiment = self.plan.experiment
        if experiment.deterministic or experiment.method.fewest_steps:
            return
        system, parameters = experiment.system, experiment.model.parameters
        values = {
            **parameters,
            "t": 0.0,
            **dict(zip(system.variables, initial_law(system, parameters).mean, strict=True)),
        }
        each = np.nansum(tabulate([r.propensity for r in system.reactions], values)) * experiment.numerics.t_end
        if each * paths * (self.plan.goal.replicates or 100) > _LONG_RUN or each > _LONG_RUN / 40:
            self.warn(f"this will be a very long run: at the initial rates a path makes about {each:.1e} jumps")
