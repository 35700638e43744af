"""How fast a runner's workers simulate, from the batches that have finished and those that are under way."""

from __future__ import annotations

import time
from collections.abc import Mapping

from ..model.evaluate import Floats
from .job import Job
from .samples import Samples


class Pace:
    """Lengths are those of `Job.length`. The time before a batch first moves is spent compiling, and is left out."""

    def __init__(self) -> None:
        self._finished = self._running = (0.0, 0.0)  # seconds and length
        self._first_seen: dict[range, tuple[float, float]] = {}

    @property
    def seconds(self) -> float:
        """Over all workers."""
        return self._finished[0] + self._running[0]

    @property
    def length(self) -> float:
        return self._finished[1] + self._running[1]

    def finished(self, job: Job, batch: Samples) -> None:
        seconds, length = self._finished
        self._finished = seconds + batch["cpu_seconds"].sum(), length + job.length * len(batch)
        self._running = 0.0, 0.0
        self._first_seen.pop(batch.replicates, None)

    def watch(self, job: Job, running: Mapping[range, Floats]) -> None:
        """`running` holds the progress of the unfinished batches."""
        seconds, length, now = 0.0, 0.0, time.monotonic()
        for span, progress in running.items():
            if progress.any():
                since, share = self._first_seen.setdefault(span, (now, progress.mean()))
                seconds, length = seconds + now - since, length + (progress.mean() - share) * len(span) * job.length
        self._running = seconds, length
