"""How long a run is likely to take, from its own speed so far, so that no long wait is silent."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping

from ..model.evaluate import Floats
from .job import Job
from .samples import Samples

_LONG, _SETTLED = 60.0, 1.5  # seconds: a wait worth a word, and of simulation before its speed is believed


def duration(seconds: float) -> str:
    for size, unit in ((86400 * 365, "years"), (86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 1.5 * size:
            return f"{float(f'{seconds / size:.2g}'):,.0f} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"


class Outlook:
    def __init__(self, advice: str = "", limit: float = math.inf) -> None:
        self._advice, self._limit, self._said = advice, limit, 0.0
        self.replicates = 0.0  # that one estimate is expected to need
        self.estimates = 1  # still to make, the present one included
        self.later: float | None = None  # the replicates of the others, if they are not alike
        self._seconds = self._length = 0.0  # of the finished batches
        self._first_seen: dict[range, tuple[float, float]] = {}

    def finished(self, job: Job, batch: Samples) -> None:
        self._seconds += batch["cpu_seconds"].sum()
        self._length += job.length * len(batch)
        self._first_seen.pop(batch.replicates, None)

    def review(self, job: Job, left: int, done: int, running: Mapping[range, Floats], workers: int) -> None:
        """`running` holds the progress of unfinished batches. The time before they move is spent compiling."""
        seconds, length, now = self._seconds, self._length, time.monotonic()
        for span, progress in running.items():
            if progress.any():
                since, share = self._first_seen.setdefault(span, (now, progress.mean()))
                seconds, length = seconds + now - since, length + (progress.mean() - share) * len(span) * job.length
        if seconds < _SETTLED * workers or length <= 0:
            return
        later = self.replicates * (self.estimates - 1) if self.later is None else self.later
        replicates = max(left, self.replicates + later - done)
        expected = min(replicates * job.length * seconds / length / workers, self._limit)
        if expected > max(_LONG, 3 * self._said):
            self._said = expected
            logging.getLogger("coupledsens").warning("This will take about %s. %s", duration(expected), self._advice)
