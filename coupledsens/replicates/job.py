"""A job: all that a worker needs to compute any replicate of one experiment."""

from __future__ import annotations

import functools
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.cache import digest
from ..couplers import Coupler
from ..errors import RunError
from ..functionals import Functional, PathFunction, Paths
from ..model.description import Model, system_of
from ..model.evaluate import Floats
from ..simulator.launch import Recording, engine_for, launch
from ..simulator.problem import EARLY_SHARE, Engine, Numerics, Problem
from ..simulator.run import EARLY, LATE, NO_BASIS, Basis, Run
from ..version import __version__
from .samples import Samples

_BATCH_BYTES = 32e6


@dataclass(frozen=True)
class Job:
    model: Model = field(compare=False)
    points: tuple[Mapping[str, float], ...] = field(compare=False)  # each path's changed parameters
    coupler: Coupler = field(compare=False)
    numerics: Numerics = field(compare=False)
    functionals: tuple[Functional, ...] = field(compare=False)
    labels: tuple[int, ...] = field(compare=False)  # the seed, and what sets these streams apart
    basis: Basis = field(default=NO_BASIS, compare=False)
    recorded: int = field(default=0, compare=False)  # this many first replicates keep their trajectories
    times: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    version: str = field(default=__version__, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)  # lets a worker reuse its set-up

    @functools.cached_property
    def key(self) -> str:
        """Tells apart the jobs of one run, in memory and in a checkpoint."""
        numerics = self.numerics
        grid = numerics.method, numerics.t_end, numerics.burn_in, numerics.time_step, numerics.refinements
        points = [{label: float(value) for label, value in point.items()} for point in self.points]
        outputs = [functional.name for functional in self.functionals]
        parts = points, self.labels, grid, outputs, self.basis.size, self.recorded, self.times.tolist()
        return f"{self.coupler.name}-{digest(*parts)[:16]}"

    def largest_batch(self, first: int) -> int:
        """How many replicates from `first` on may form one batch."""
        variables = len(system_of(self.model).variables)
        recording = _recording(self, first)
        size = 8 * len(self.points) * (32 + variables * (1 + len(recording.sample_times)) + 256 * recording.spike_times)
        most = max(1, int(_BATCH_BYTES / size))
        return min(most, self.recorded - first) if first < self.recorded else most


class Part(NamedTuple):
    """The paths of a replicate that are simulated together."""

    problem: Problem
    engine: Engine
    stream: int


@functools.lru_cache(maxsize=16)
def parts_of(job: Job) -> list[Part]:
    system = system_of(job.model, mean_field=job.numerics.method == "mean-field")
    averaged = tuple(dict.fromkeys(system.resolve(text) for output in job.functionals for text in output.averaged))
    sets = tuple({**job.model.parameters, **point} for point in job.points)
    groups = [sets] if job.coupler.joint else [(values,) for values in sets]
    problems = [Problem(system, group, job.coupler, job.numerics, averaged, job.basis) for group in groups]
    return [Part(problem, engine_for(problem), 0 if job.coupler.common else i) for i, problem in enumerate(problems)]


def _recording(job: Job, first: int) -> Recording:
    wanted = [output._sample_times(job.numerics) for output in job.functionals if isinstance(output, PathFunction)]
    wanted += [job.times] * (first < job.recorded)
    return Recording(np.unique(np.concatenate([[], *wanted])), bool(wanted))


def run_batch(job: Job, replicates: range, stop: NDArray[np.bool_]) -> Samples:
    if job.version != __version__:
        raise RunError(f"a worker has coupledsens {__version__}, and this run needs {job.version}")
    recording, by_path = _recording(job, replicates.start), []
    work, seconds = np.zeros(len(replicates)), 0.0
    for problem, engine, stream in parts_of(job):
        run, used = launch(problem, engine, (*job.labels, stream), replicates, recording, stop)
        began = time.thread_time()
        by_path += [_summarise(job, problem, run, path) for path in range(problem.paths)]
        work += engine.iteration_cost * run.work + 10  # starting a path is not free
        seconds += used + time.thread_time() - began
    spikes = [np.insert(arrays.pop("spike_times"), 1, path, axis=1) for path, arrays in enumerate(by_path)]
    arrays = {label: np.stack([path[label] for path in by_path], axis=1) for label in by_path[0]}
    arrays |= {
        "spike_times": np.concatenate(spikes),
        "work": work,
        "cpu_seconds": np.full(len(work), seconds / len(work)),
    }
    return Samples(replicates, arrays)


def _summarise(job: Job, problem: Problem, run: Run, path: int) -> dict[str, Floats]:
    paths, rows = Paths(job.model.time_unit, problem, run, path), slice(path, None, run.paths)
    tally = run.tally[rows]
    arrays = {
        f"output{index}": np.asarray(output.values(paths), dtype=float).reshape(run.replicates, -1)
        for index, output in enumerate(job.functionals)
    }
    arrays |= {"jumps": tally["jumps"], "controls": run.controls[rows].astype(np.float32)}
    early, late = run.integrals[rows, EARLY], run.integrals[rows, LATE]
    if run.spike_variable >= 0:
        early = np.column_stack([early, tally["early_spikes"]])
        late = np.column_stack([late, tally["spikes"] - tally["early_spikes"]])
        arrays |= {
            "spikes": tally["spikes"].astype(np.uint32),
            "stuck": (tally["unarmed_rises"] > 0) & (tally["spikes"] <= 1) & (tally["armed"] == 0),
            "first_ever": (tally["spikes"] > 0) & np.isnan(tally["spanning_isi"]),
        }
    arrays["early"] = (early / EARLY_SHARE).astype(np.float32)
    arrays["late"] = (late / (1 - EARLY_SHARE)).astype(np.float32)
    if job.numerics.method == "langevin":
        arrays["deficit"] = tally["deficit"]
    kept = run.replicates if run.first_replicate < job.recorded else 0
    columns = np.searchsorted(run.sample_times, job.times)
    arrays["trajectories"] = run.samples[rows][:, columns] if kept else np.zeros((0, len(columns), run.state.shape[1]))
    replicate, spike = np.nonzero(np.arange(run.spike_times.shape[1]) < tally["spikes"][:kept, None])
    arrays["spike_times"] = np.column_stack([run.first_replicate + replicate, run.spike_times[rows][replicate, spike]])
    return arrays
