"""A study: one model, its outputs and settings, and the workers that simulate it."""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import joblib
import numpy as np

from ..couplers import CRN, CRP, Coupler, Independent
from ..errors import DiagnosticWarning, InputError, unknown
from ..formats import load_model
from ..functionals import Functional
from ..model.description import Model, section, system_of
from ..model.evaluate import tabulate
from ..model.initial import initial_law
from ..replicates.checkpoint import Checkpoint, read_manifest
from ..replicates.cluster import on_cluster
from ..replicates.job import Job
from ..replicates.runner import Runner
from ..simulator.approximate.stepping import default_time_step
from ..simulator.problem import Numerics, Problem
from .options import (
    APPROXIMATE_METHODS,
    DEFAULT_BUDGET,
    STEPPED_METHODS,
    Amount,
    Options,
    amount,
    confidence_level,
    functionals_of,
    numerics_of,
    real,
    whole,
)

_LONG_RUN = 2e10  # jumps: a quarter of an hour or more


class Purpose(IntEnum):
    """Each has its own random streams, so that no choice is made on the samples that it affects."""

    MAIN = 0
    WIDE_STEP = 1
    PILOT = 2
    WIDE_PILOT = 3
    TRAINING = 4
    SWEEP = 5
    LEVEL = 6


@dataclass
class Study:
    model: Model
    functionals: tuple[Functional, ...]
    numerics: Numerics
    seed: int
    confidence: float
    replicates: int | None  # None: until the precision is reached
    precision: Amount | None
    budget: float
    runner: Runner
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def deterministic(self) -> bool:
        return self.numerics.method == "mean-field" or not system_of(self.model).reactions

    @property
    def approximate(self) -> bool:
        return self.numerics.method in APPROXIMATE_METHODS

    @property
    def single_path_clocks(self) -> Coupler:
        by_method = {"exact": Independent, "gillespie": CRN}
        return by_method.get(self.numerics.method, CRP)()

    def job(
        self, points: Sequence[Mapping[str, float]], coupler: Coupler, purpose: Purpose, part: int = 0, **more: Any
    ) -> Job:
        coupling = zlib.crc32(coupler.name.encode()) if len(points) > 1 else 0
        fields: dict[str, Any] = {"numerics": self.numerics, "functionals": self.functionals} | more
        return Job(self.model, tuple(points), coupler, labels=(self.seed, int(purpose), part, coupling), **fields)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, DiagnosticWarning, stacklevel=2)

    def warn_of_long_run(self, paths: int) -> None:
        """Say so before starting, if the initial propensities promise a very long run."""
        if self.deterministic or self.numerics.method in STEPPED_METHODS:
            return
        system = system_of(self.model)
        start = initial_law(system, self.model.parameters).mean
        values = {**self.model.parameters, "t": 0.0, **dict(zip(system.variables, start, strict=True))}
        each = np.nansum(tabulate([reaction.propensity for reaction in system.reactions], values)) * self.numerics.t_end
        if each * paths * (self.replicates or 100) > _LONG_RUN or each > _LONG_RUN / 40:
            counts = [f"{c.name} {tabulate([c.count], values)[0]:,.0f}" for c in system.channels if c.stochastic]
            advice = "lower --t-end, or try --method langevin"
            if counts:
                advice = (
                    f"the channel counts are {', '.join(counts)}: change them with --set, keep only some random "
                    f"with --stochastic, {advice}"
                )
            self.warn(
                f"this will be a very long run: at the initial rates a path makes about {each:.1e} jumps; {advice}"
            )


def as_model(model: Any) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) and not hasattr(model, "__fspath__"):
        raise InputError(f"expected a Model, a built-in model's name or a file, not {model!r}")
    return load_model(model)


def plan_study(model: Any, outputs: Any, options: Options, default_replicates: int = 1000) -> Study:
    """Check the shared options. The study gets its real runner from `running`."""
    for key in options:
        if key not in Options.__annotations__:
            raise unknown("option", key, Options.__annotations__)
    model = as_model(model)
    numerics = numerics_of(model, options)
    functionals = functionals_of(model, outputs, numerics)
    system = system_of(model, mean_field=numerics.method == "mean-field")
    initial_law(system, model.parameters)
    if numerics.method in STEPPED_METHODS and numerics.time_step is None:
        problem = Problem(system, (model.parameters,), CRP(), numerics)
        fewest_steps = 8 if numerics.method == "multilevel" else 200
        numerics = dataclasses.replace(numerics, time_step=default_time_step(problem, fewest_steps))

    given = options.get("precision")
    precision = None if given is None else amount("precision", given)
    if precision and options.get("replicates") is not None:
        raise InputError("give --replicates or --precision, not both")
    default_replicates = section(model, "defaults").get("replicates", default_replicates)
    replicates = whole("replicates", options.get("replicates"), default_replicates, low=1, high=10**9)
    folder = options.get("checkpoint")
    stored = read_manifest(folder) if folder is not None else None
    seed = whole("seed", options.get("seed"), stored["run"]["seed"] if stored else secrets.randbelow(2**48), 0, 2**128)
    jobs = whole("jobs", options.get("jobs"), -1, low=-1, high=4096)
    if jobs == 0:
        raise InputError("jobs must be at least 1, or -1 for all cores")
    study = Study(
        model=model,
        functionals=functionals,
        numerics=numerics,
        seed=seed,
        confidence=confidence_level(options.get("confidence")),
        replicates=None if precision else replicates,
        precision=precision,
        budget=real("budget", options.get("budget"), DEFAULT_BUDGET, low=1),
        runner=Runner(joblib.cpu_count() if jobs < 0 else jobs),
        settings={},
        notes=model.to_dict().get("notes", []),
    )
    if study.deterministic:
        study.replicates = 1
    study.settings = {"outputs": [output.name for output in functionals]} | dataclasses.asdict(numerics)
    del study.settings["refinements"]
    study.settings |= {
        "replicates": study.replicates,
        "precision": precision and str(precision),
        "budget": study.budget,
        "confidence": study.confidence,
        "jobs": study.runner.workers,
    }
    return study


@contextlib.contextmanager
def running(study: Study, command: str, options: Options) -> Iterator[None]:
    """Open the study's cluster and checkpoint."""
    given = options.get("batch_size")
    batch_size = None if given is None else whole("batch size", given, 1, low=1)
    folder, address, workers = options.get("checkpoint"), options.get("scheduler"), study.runner.workers
    with contextlib.ExitStack() as stack:
        if address is not None:
            workers = stack.enter_context(on_cluster(address))
        checkpoint = None
        if folder is not None:
            # These only say how far to go, or how to sum up: the stored replicates serve any of their values.
            free = ("replicates", "precision", "budget", "confidence", "jobs", "max_jumps", "simultaneous")
            run = {"command": command, "seed": study.seed, "model": study.model.to_dict()}
            run |= {key: value for key, value in study.settings.items() if key not in free}
            run["outputs"] = [output._identity() for output in study.functionals]
            checkpoint = stack.enter_context(contextlib.closing(Checkpoint(folder, run, study.warn)))
        study.runner = Runner(workers, checkpoint, options.get("progress"), batch_size, address is not None)
        study.settings |= {"checkpoint": None if folder is None else str(folder), "scheduler": address}
        yield
