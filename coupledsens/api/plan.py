"""A verb's shared arguments, checked once into a value that nothing changes."""

from __future__ import annotations

import math
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import joblib

from ..errors import InputError, RunError
from ..estimators.experiment import Experiment, Goal
from ..estimators.time_step import accurate_time_step, stable_time_step
from ..files import PathLike
from ..model.description import notes_of, section
from ..model.initial import initial_law
from ..replicates.checkpoint import read_manifest
from ..replicates.outlook import Outlook
from ..replicates.runner import OutOfTime, Runner
from ..simulator.methods import METHODS
from .options import (
    Arguments,
    amount,
    as_model,
    choice,
    confidence_level,
    functionals_of,
    numerics_of,
    real,
    seconds,
    seed_of,
    whole,
)

_DEFAULT_BUDGET = 4e9
_PRIVATE = ("refinements", "merges_noise", "stops", "floors")


class Workers(NamedTuple):
    jobs: int
    batch_size: int | None
    checkpoint: PathLike | None
    scheduler: str | None
    progress: bool | None


@dataclass(frozen=True)
class Plan:
    command: str
    experiment: Experiment
    goal: Goal
    workers: Workers
    stored: Mapping[str, Any]  # the settings of the checkpoint that is resumed
    began: float  # on the monotonic clock
    chose_time_step: bool = False
    cpu_seconds: float = 0.0  # spent on planning
    notes: tuple[str, ...] = ()
    own_settings: Mapping[str, Any] = field(default_factory=dict)  # those that only this verb has

    @property
    def deadline(self) -> float:
        return self.began + (self.goal.time_limit or math.inf)

    @property
    def settings(self) -> dict[str, Any]:
        experiment, workers = self.experiment, self.workers
        settings: dict[str, Any] = {
            "outputs": [output.name for output in experiment.outputs],
            "method": experiment.method.name,
        }
        settings |= vars(experiment.numerics) | vars(self.goal) | {"jobs": workers.jobs, **self.own_settings}
        settings |= {"precision": self.goal.precision and str(self.goal.precision)}
        settings |= {"checkpoint": workers.checkpoint and str(workers.checkpoint), "scheduler": workers.scheduler}
        return {key: value for key, value in settings.items() if key not in _PRIVATE}


def plan_of(command: str, arguments: Arguments, default_replicates: int = 1000) -> Plan:
    began, folder = time.monotonic(), arguments.get("checkpoint")
    manifest = read_manifest(folder) if folder is not None else None
    stored = manifest["run"] if manifest else {}
    experiment = _experiment(arguments, stored)
    jobs, size = whole("jobs", arguments.get("jobs"), -1, low=-1, high=4096), arguments.get("batch_size")
    if jobs == 0:
        raise InputError("jobs must be at least 1, or -1 for all cores")
    size = None if size is None else whole("batch size", size, 1, low=1)
    workers = (
        joblib.cpu_count() if jobs < 0 else jobs,
        size,
        folder,
        arguments.get("scheduler"),
        arguments.get("progress"),
    )
    plan = Plan(command, experiment, _goal(experiment, arguments, default_replicates), Workers(*workers), stored, began)
    return _with_time_step(plan) if experiment.method.fewest_steps and experiment.numerics.time_step is None else plan


def _experiment(arguments: Arguments, stored: Mapping[str, Any]) -> Experiment:
    model = as_model(arguments["model"], arguments.get("parameters"))
    has_cable = bool(section(model, "morphology"))
    method = METHODS[
        choice("method", arguments.get("method") or ("stepped" if has_cable else "exact"), [*METHODS, "auto"])
    ]
    method = method.on_cable if has_cable and method.on_cable else method
    numerics, seed = (
        numerics_of(model, method, arguments),
        seed_of(arguments.get("seed"), stored.get("seed", secrets.randbelow(2**48))),
    )
    experiment = Experiment(
        model, functionals_of(model, arguments["outputs"], method, numerics), method, numerics, seed
    )
    try:
        initial_law(experiment.system, model.parameters)
    except InputError as error:
        advice = [note for note in notes_of(model)[0] if "--molecules-per-unit" in note]
        raise InputError("; ".join([str(error), *advice])) from None
    if experiment.system.events and not method.events:
        event = experiment.system.events[0].name
        raise InputError(
            f"the {method.name} method cannot locate events such as {event!r}; use --method exact or stepped"
        )
    return experiment


def _goal(experiment: Experiment, arguments: Arguments, default_replicates: int) -> Goal:
    given, limit = arguments.get("precision"), arguments.get("time_limit")
    precision = None if given is None else amount("precision", given)
    if precision and arguments.get("replicates") is not None:
        raise InputError("give --replicates or --precision, not both")
    default_replicates = section(experiment.model, "defaults").get("replicates", default_replicates)
    replicates = whole("replicates", arguments.get("replicates"), default_replicates, low=1, high=10**9)
    return Goal(
        confidence=confidence_level(arguments.get("confidence")),
        replicates=1 if experiment.deterministic else None if precision else replicates,
        precision=precision,
        budget=real("budget", arguments.get("budget"), _DEFAULT_BUDGET if limit is None else 1e18, low=1),
        time_limit=None if limit is None else seconds("time limit", limit),
    )


def _with_time_step(plan: Plan) -> Plan:
    experiment, runner = plan.experiment, Runner(1, progress=plan.workers.progress)
    runner.deadline = plan.deadline
    runner.outlook = Outlook("A given --time-step skips the search for one.", plan.goal.time_limit or math.inf)
    try:
        step = plan.stored.get("time_step") or (
            accurate_time_step(runner, experiment, plan.goal.precision)
            if experiment.method.in_lanes
            else stable_time_step(experiment)
        )
    except OutOfTime:
        raise RunError("the time limit passed while the time step was chosen; give --time-step, or more time") from None
    return replace(
        plan, experiment=experiment.with_numerics(time_step=step), chose_time_step=True, cpu_seconds=runner.cpu_seconds
    )
