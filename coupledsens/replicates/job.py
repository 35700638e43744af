"""A job: all that a worker needs to compute any replicate of one experiment."""

from __future__ import annotations

import contextlib
import functools
import itertools
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..couplers import Coupler
from ..digest import digest
from ..errors import RunError
from ..functionals import Functional
from ..functionals.paths import Paths
from ..model.description import Model
from ..model.evaluate import Floats
from ..model.expression import Expr
from ..model.system import System
from ..simulator.batch import NO_CONTROLS, Batch, ControlWeights
from ..simulator.clocks import Law
from ..simulator.engine import Engine
from ..simulator.launch import Recording, Signals, launch
from ..simulator.methods import Method
from ..simulator.problem import EARLY_SHARE, Numerics, Problem
from ..version import __version__
from .samples import Samples, join

_BATCH_BYTES = 32e6
_FULL_BYTES = 5e8  # up to which inputs and samples may swell a batch, so that it fills its lanes


class Draws(Protocol):
    """Parameters that differ from one replicate to the next."""

    @property
    def trials(self) -> int:
        """How often a replicate runs its paths, each time with fresh noise."""

    def points(self, replicate: int) -> Sequence[Mapping[str, float]]: ...


@dataclass(frozen=True)
class Job:
    model: Model = field(compare=False)
    points: tuple[Mapping[str, float], ...] = field(compare=False)  # each path's changed parameters
    coupler: Coupler = field(compare=False)
    method: Method = field(compare=False)
    numerics: Numerics = field(compare=False)
    functionals: tuple[Functional, ...] = field(compare=False)
    labels: tuple[int, ...] = field(compare=False)  # the seed, and what sets these streams apart
    controls: ControlWeights = field(default=NO_CONTROLS, compare=False)
    recorded: int = field(default=0, compare=False)  # this many first replicates keep their trajectories
    times: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    group: int = field(default=0, compare=False)  # how many paths a joint coupler drives at once; 0 for all
    draws: Draws | None = field(default=None, compare=False)  # then `points` are only an example
    version: str = field(default=__version__, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)  # lets a worker reuse its set-up

    @functools.cached_property
    def key(self) -> str:
        """Tells apart the jobs of one batch, in memory and in a checkpoint."""
        numerics = self.numerics
        grid = self.method.name, numerics.t_end, numerics.burn_in, numerics.time_step, numerics.refinements
        points = [{label: float(value) for label, value in point.items()} for point in self.points]
        outputs = [functional.name for functional in self.functionals]
        parts = points, self.labels, grid, outputs, self.controls.size, self.recorded, self.times.tolist()
        return f"{self.coupler.name}-{digest(*parts, *filter(None, [numerics.resting_step]))[:16]}"

    @property
    def length(self) -> float:
        """Of a replicate, over all of its paths: in time steps, or in time if there are none."""
        numerics, paths = self.numerics, len(self.points) * (self.draws.trials if self.draws else 1)
        problem = parts_of(self)[0].engine.problem if numerics.resting_step else None
        duration = (np.diff(problem.ends, prepend=0.0) / problem.stretch).sum() if problem else numerics.t_end
        return paths * duration / (numerics.time_step or 1.0) * 2.0**numerics.refinements

    @property
    def pools(self) -> bool:
        """Whether its replicates are summed in groups, so that a long time course fits in memory."""
        return self.numerics.at is not None and bool(self.functionals) and not self.method.levels

    @property
    def full_batch(self) -> int:
        """Batches in multiples of this leave no lane idle."""
        return 1 if self.draws else parts_of(self)[0].engine.full_batch

    @functools.cached_property
    def _bytes_of_inputs(self) -> float:
        has_any = self.method.system(self.model).inputs.fresh
        return 16 * sum(part.engine.driver.size for part in parts_of(self)) if has_any else 0

    def largest_batch(self, first: int) -> int:
        """How many replicates from `first` on may form one batch."""
        problem, recording = parts_of(self)[0].engine.problem, _recording(self, parts_of(self)[0].engine, first)
        spikes = max(256 * recording.all_spikes, recording.first_spikes)
        size = (
            8
            * len(self.points)
            * (
                32
                + len(problem.system.variables)
                + 2 * len(problem.marks) * len(problem.averaged)
                + spikes
                + len(self.functionals)
                + recording.variables * len(recording.sample_times)
            )
        )
        most = max(1, int(_BATCH_BYTES / (size + self._bytes_of_inputs)))
        if (size + self._bytes_of_inputs) * self.full_batch < _FULL_BYTES:
            most = max(most, self.full_batch)
        return min(most, self.recorded - first) if first < self.recorded else most


class Part(NamedTuple):
    """The paths of a replicate that are simulated together."""

    engine: Engine
    passed_over: dict[str, str]  # why each faster engine did not apply
    stream: int


def followed_by(outputs: Sequence[Functional], system: System) -> tuple[Expr, ...]:
    return tuple(dict.fromkeys(e for output in outputs for part in output._parts for e in part._followed(system)))


def _parts(job: Job, points: Sequence[Mapping[str, float]]) -> list[Part]:
    coupler, method, system = job.coupler, job.method, job.method.system(job.model)
    sets = tuple({**job.model.parameters, **point} for point in points)
    size = len(sets) if method.side_by_side else (job.group or len(sets)) if coupler.joint and system.reactions else 1
    follows = any(part._follows_levels for output in job.functionals for part in output._parts)
    clocks = method.algorithm if coupler._law is Law.ANY else coupler
    shared = job.numerics, followed_by(job.functionals, system), job.controls, coupler.common, follows
    problems = [Problem(system, sets[first : first + size], clocks, *shared) for first in range(0, len(sets), size)]
    return [Part(*method.engine_for(problem), 0 if coupler.common else i) for i, problem in enumerate(problems)]


@functools.lru_cache(maxsize=256)
def parts_of(job: Job) -> list[Part]:
    return _parts(job, job.points)


def _recording(job: Job, engine: Engine, first: int) -> Recording:
    parts = list({part._plain_name: part for output in job.functionals for part in output._parts}.values())
    course, everything = job.numerics.at if job.functionals else None, len(engine.problem.system.variables)
    wanted = [own for part in parts if (own := part._sampling(engine, job.model.time_unit))[1]]
    wanted += [(job.times, everything)] * (first < job.recorded) + ([(np.array(course), everything)] if course else [])
    all_spikes = first < job.recorded or any(part._all_spikes or (course and part.uses_spikes) for part in parts)
    times, variables = np.unique(np.concatenate([[], *(own for own, _ in wanted)])), [count for _, count in wanted]
    return Recording(times, max(variables, default=1), all_spikes, max((p._first_spikes for p in parts), default=0))


def run_batch(job: Job, replicates: range, signals: Signals) -> Samples:
    """`signals.progress` has an entry for each part."""
    if job.version != __version__:
        raise RunError(f"a worker has coupledsens {__version__}, and this run needs {job.version}")
    if job.draws is None:
        return _run_parts(job, parts_of(job), replicates, signals)
    batches, unseen = [], signals._replace(progress=signals.progress.copy())
    for replicate in replicates:
        began, trials = time.thread_time(), job.draws.trials
        parts, own = _parts(job, job.draws.points(replicate)), range(trials * replicate, trials * (replicate + 1))
        setting_up = time.thread_time() - began
        batches.append(_run_parts(job, parts, own, unseen).as_one(replicate))
        batches[-1]["cpu_seconds"][0] += setting_up
        signals.progress[:] = len(batches) / len(replicates)
    return join(batches)


def _run_parts(job: Job, parts: Sequence[Part], replicates: range, signals: Signals) -> Samples:
    work, seconds, by_path = np.zeros(len(replicates)), 0.0, []
    for part, (engine, _, stream) in enumerate(parts):
        own, recording = signals._replace(progress=signals.progress[part:]), _recording(job, engine, replicates.start)
        batch, used = launch(engine, (*job.labels, stream), replicates, recording, own, job.model.parameters)
        own.progress[0] = 1.0
        began = time.thread_time()
        by_path += [_summarise(job, engine, batch, path) for path in range(batch.paths)]
        work += engine.iteration_cost * batch.monitor.work + 10  # starting a path is not free
        seconds += used + time.thread_time() - began
    spikes = [np.insert(arrays.pop("spike_times"), 1, path, axis=1) for path, arrays in enumerate(by_path)]
    arrays = {label: np.stack([path[label] for path in by_path], axis=1) for label in by_path[0]}
    arrays |= {
        "spike_times": np.concatenate(spikes),
        "work": work,
        "cpu_seconds": np.full(len(work), seconds / len(work)),
    }
    return Samples(replicates, arrays)


def _values(output: Functional, paths: Paths) -> Floats:
    own = paths._until(output._until, output.uses_spikes or any(part._all_spikes for part in output._parts))
    with contextlib.nullcontext() if own.duration else np.errstate(invalid="ignore"):
        return np.asarray(output.values(own), dtype=float).reshape(len(paths.spike_count), -1)


def _summarise(job: Job, engine: Engine, batch: Batch, path: int) -> dict[str, Floats]:
    paths, rows = Paths(job.model, engine, batch, path), slice(path, None, batch.paths)
    problem, tally = engine.problem, batch.observed.tally[rows]
    arrays = {f"output{index}": _values(output, paths) for index, output in enumerate(job.functionals)}
    arrays |= {"jumps": tally["jumps"], "controls": batch.martingales.sums[rows].astype(np.float32)}
    windows = itertools.pairwise((problem.numerics.burn_in, problem.numerics.early_end, problem.numerics.t_end))
    early, late = (batch.observed.integrals[rows, problem.phases_between(*own)].sum(axis=1) for own in windows)
    if batch.spike_variable >= 0:
        is_smooth = not problem.system.is_noisy or (
            problem.numerics.time_step is not None and not problem.system.inputs
        )
        early = np.column_stack([early, tally["early_spikes"]])
        late = np.column_stack([late, tally["spikes"] - tally["early_spikes"]])
        arrays |= {
            "spikes": tally["spikes"].astype(np.uint32),
            "stuck": (tally["unarmed_rises"] > 0) & (tally["spikes"] <= 1) & (tally["armed"] == 0)
            | (4 * tally["unarmed_rises"] > tally["spikes"]) & is_smooth,
            "first_ever": (tally["spikes"] > 0) & np.isnan(tally["spanning_isi"]),
        }
    arrays["early"] = (early / EARLY_SHARE).astype(np.float32)
    arrays["late"] = (late / (1 - EARLY_SHARE)).astype(np.float32)
    if job.method.goes_negative:
        arrays["deficit"] = tally["deficit"]
    kept = batch.replicates if batch.first_replicate < job.recorded else 0
    columns = np.searchsorted(batch.schedule.sample_times, job.times)
    arrays["trajectories"] = (
        batch.observed.samples[rows][:, columns] if kept else np.zeros((0, len(columns), batch.state.shape[1]))
    )
    replicate, spike = np.nonzero(np.arange(batch.observed.spike_times.shape[1]) < tally["spikes"][:kept, None])
    arrays["spike_times"] = np.column_stack(
        [batch.first_replicate + replicate, batch.observed.spike_times[rows][replicate, spike]]
    )
    return arrays
