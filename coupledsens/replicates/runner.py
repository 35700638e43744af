"""Running a job's replicates in batches, through joblib.

Kernels release the GIL, so local workers are threads: they start at once, share compiled code, and
cannot be left behind. Batch sizes follow the clock, which is harmless because no replicate depends on them.
"""

from __future__ import annotations

import itertools
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from ..compiler.memory import scratch
from ..errors import InputError, RunError
from ..model.evaluate import Floats
from ..simulator.launch import Signals
from .checkpoint import Checkpoint
from .cluster import Cluster
from .job import Job, parts_of, run_batch
from .pace import Pace
from .samples import Samples, join, pooled

_ATTEMPTS = 4


class OutOfTime(Exception):
    """The deadline passed. The batches that had finished are kept."""


class Runner:
    """Computes each replicate once, and remembers it."""

    def __init__(
        self,
        workers: int,
        checkpoint: Checkpoint | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
        cluster: Cluster | None = None,
        deadline: float = math.inf,
    ) -> None:
        """The deadline is on the monotonic clock."""
        self._workers, self._checkpoint, self._batch_size, self._cluster = workers, checkpoint, batch_size, cluster
        self._progress = sys.stderr.isatty() if progress is None else progress
        self._batch_seconds = 1.0 if checkpoint or cluster else 0.5
        self._deadline, self.pace = deadline, Pace()
        self._batches: dict[str, list[Samples]] = {}
        self._seconds: dict[str, float] = {}

    @property
    def workers(self) -> int:
        return max(self._cluster.threads, 1) if self._cluster else self._workers

    @property
    def cpu_seconds(self) -> float:
        """Of all that has been asked for so far."""
        return sum(self._seconds.values())

    def collect(self, job: Job, count: int, label: str = "", waiting: Callable[[], None] = lambda: None) -> Samples:
        """The job's first `count` replicates. `waiting` is called now and then while they run."""
        if job.key not in self._batches:
            self._batches[job.key] = self._checkpoint.load(job) if self._checkpoint else []
        for attempt in range(_ATTEMPTS):
            try:
                if gaps := self._gaps(job, count):
                    self._compute(job, gaps, count, label, waiting)
                break
            except (BrokenExecutor, CancelledError) as error:
                if attempt == _ATTEMPTS - 1:
                    raise RunError(f"the workers were lost {_ATTEMPTS} times: {error}") from None
            except OutOfTime:
                if partial := self.finished(job):
                    self._account(job, partial)
                raise
        samples = self.finished(job)
        assert samples is not None
        return self._account(job, samples.first(count))

    def charge(self, work: str, seconds: float) -> None:
        """Count the CPU time of some work, once however often it is asked for."""
        self._seconds[work] = max(self._seconds.get(work, 0.0), seconds)

    def _account(self, job: Job, samples: Samples) -> Samples:
        self.charge(job.key, float(samples["cpu_seconds"].sum()))
        return samples

    def finished(self, job: Job) -> Samples | None:
        """The unbroken run of replicates from 0. Taking later ones too would favour quick paths."""
        batches = sorted(self._batches.get(job.key, []), key=lambda batch: batch.replicates.start)
        reached, unbroken, later = 0, [], []
        for batch in batches:
            if batch.replicates.start == reached:
                unbroken.append(batch)
                reached = batch.replicates.stop
            elif batch.replicates.start > reached:
                later.append(batch)
        if not unbroken:
            return None
        self._batches[job.key][:] = [(pooled if job.pools else join)(unbroken), *later]
        return self._batches[job.key][0]

    def _gaps(self, job: Job, count: int) -> list[range]:
        self.finished(job)
        spans = [batch.replicates for batch in self._batches[job.key]]
        kept, reached, gaps = [], 0, []
        for span in sorted(spans, key=lambda span: span.start):
            if span.start >= reached:  # batches copied in from elsewhere may overlap
                gaps.append(range(reached, min(span.start, count)))
                kept.append(span)
                reached = span.stop
        self._batches[job.key] = [batch for batch in self._batches[job.key] if batch.replicates in kept]
        return [gap for gap in (*gaps, range(reached, count)) if gap]

    def _spans(self, job: Job, gaps: list[range]) -> Iterator[range]:
        """Batches of about the wanted duration, and shorter ones towards the end so that workers finish together."""
        left = sum(map(len, gaps))
        for gap in gaps:
            first = gap.start
            while first < gap.stop:
                size = 1
                if done := self._batches[job.key][-4:]:
                    seen = sum(map(len, done))
                    rate = seen / (sum(batch["cpu_seconds"].sum() for batch in done) + 1e-9)
                    share = left / (2 * self.workers) if self.workers > 1 else left
                    size = int(min(rate * self._batch_seconds, max(share, 0.02 * rate), 16 * seen)) + 1
                size = -(-size // job.full_batch) * job.full_batch
                size = min(self._batch_size or size, gap.stop - first, job.largest_batch(first))
                yield range(first, first + size)
                first, left = first + size, left - size

    def _parallel(self) -> joblib.Parallel:
        """It reads the joblib backend of the calling thread."""
        try:
            return joblib.Parallel(self._workers, prefer="threads", batch_size=1, return_as="generator_unordered")
        except ValueError:
            raise InputError(
                "this joblib backend cannot hand back batches as they finish; use backend='loky' for processes"
            ) from None

    def _compute(self, job: Job, gaps: list[range], count: int, label: str, waiting: Callable[[], None]) -> None:
        stop, failures, batches = np.zeros(1, bool), queue.SimpleQueue[Any](), self._batches[job.key]
        running: dict[range, Floats] = {}
        done, parts = count - sum(map(len, gaps)), len(parts_of(job))
        bar = tqdm(
            total=count,
            initial=done,
            desc=label,
            unit=" replicates",
            leave=False,
            delay=0.5,
            disable=not self._progress,
        )

        def tasks() -> Iterator[tuple[range, Signals]]:
            for span in itertools.takewhile(lambda _: not stop[0], self._spans(job, gaps)):
                running[span] = scratch(parts)
                yield span, Signals(stop, running[span])

        def work(parallel: joblib.Parallel) -> None:
            calls = (joblib.delayed(run_batch)(job, *task) for task in tasks())
            try:
                for batch in self._cluster.run(job, tasks(), stop) if self._cluster else parallel(calls):
                    if stop[0]:
                        break
                    if self._checkpoint:
                        self._checkpoint.store(job, batch)
                    batches.append(batch)
                    if job.pools:
                        self.finished(job)
                    del running[batch.replicates]
                    self.pace.finished(job, batch)
                    bar.update(len(batch))
                failures.put(None)
            except BaseException as error:
                failures.put(error)

        # The calling thread only waits, so that it sees Ctrl-C and the deadline even during one very long path.
        thread = threading.Thread(target=work, args=[self._parallel()], daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                if time.monotonic() > self._deadline:
                    raise OutOfTime
                self.pace.watch(job, running.copy())
                waiting()
                thread.join(0.1)
        finally:
            stop[0] = True
            thread.join(0.5)
            bar.close()
        if (error := failures.get()) is not None:
            raise error
