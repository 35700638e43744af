"""A verb's shared arguments, checked once into a value that nothing changes."""

from __future__ import annotations

import dataclasses
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import joblib

from ..errors import InputError
from ..estimators.experiment import Experiment, Goal
from ..files import PathLike
from ..model.description import Model, section
from ..model.initial import initial_law
from ..replicates.checkpoint import read_manifest
from ..simulator.methods import METHODS
from ..simulator.problem import Problem
from ..simulator.stepping.grid import default_time_step
from .options import Arguments, amount, as_model, choice, confidence_level, functionals_of, numerics_of, real, whole

_DEFAULT_BUDGET = 4e9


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
    own_settings: Mapping[str, Any] = field(default_factory=dict)  # those that only this verb has

    @property
    def settings(self) -> dict[str, Any]:
        experiment, goal, workers = self.experiment, self.goal, self.workers
        settings: dict[str, Any] = {
            "outputs": [output.name for output in experiment.outputs],
            "method": experiment.method.name,
        }
        settings |= (
            dataclasses.asdict(experiment.numerics) | vars(goal) | {"precision": goal.precision and str(goal.precision)}
        )
        del settings["refinements"]
        folder = workers.checkpoint and str(workers.checkpoint)
        return settings | {
            "jobs": workers.jobs,
            **self.own_settings,
            "checkpoint": folder,
            "scheduler": workers.scheduler,
        }


def plan_of(command: str, arguments: Arguments, default_replicates: int = 1000) -> Plan:
    model = as_model(arguments["model"])
    experiment, folder = _experiment(model, arguments), arguments.get("checkpoint")
    given = arguments.get("precision")
    precision = None if given is None else amount("precision", given)
    if precision and arguments.get("replicates") is not None:
        raise InputError("give --replicates or --precision, not both")
    default_replicates = section(model, "defaults").get("replicates", default_replicates)
    replicates = whole("replicates", arguments.get("replicates"), default_replicates, low=1, high=10**9)
    goal = Goal(
        confidence=confidence_level(arguments.get("confidence")),
        replicates=1 if experiment.deterministic else None if precision else replicates,
        precision=precision,
        budget=real("budget", arguments.get("budget"), _DEFAULT_BUDGET, low=1),
    )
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
    return Plan(command, experiment, goal, Workers(*workers))


def _experiment(model: Model, arguments: Arguments) -> Experiment:
    method = METHODS[choice("method", arguments.get("method") or "exact", METHODS)]
    numerics, folder = numerics_of(model, method, arguments), arguments.get("checkpoint")
    stored = read_manifest(folder) if folder is not None else None
    seed = whole(
        "seed", arguments.get("seed"), stored["run"]["seed"] if stored else secrets.randbelow(2**48), 0, 2**128
    )
    experiment = Experiment(
        model, functionals_of(model, arguments["outputs"], method, numerics), method, numerics, seed
    )
    system = experiment.system
    initial_law(system, model.parameters)
    if system.events and not method.events:
        event = system.events[0].name
        raise InputError(f"the {method.name} method cannot locate events such as {event!r}; use an exact method")
    if method.fewest_steps and numerics.time_step is None:
        problem = Problem(system, (model.parameters,), method.algorithm, numerics)
        return experiment.with_numerics(time_step=default_time_step(problem, method.fewest_steps))
    return experiment
