"""The loop that the fast exact engines share: over replicates, epochs and steps."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ...compiler.kernel import Kernel
from ...compiler.memory import scratch
from ..batch import CHECK_EVERY, Batch, Records, check_limits
from ..observer import begin_replicate, end_replicate
from ..streams import Words

_CURSOR = np.dtype([("t", "f8"), ("end", "f8"), ("epoch", "u4"), ("row", "u4")])


class Paths(Protocol):
    """The paths of one replicate, as an engine moves them."""

    @property
    def batch(self) -> Batch: ...

    @property
    def streams(self) -> Words: ...

    @property
    def cursor(self) -> Records: ...

    def begin(self) -> None:
        """A replicate."""

    def renew(self) -> bool:
        """Compute afresh what steps only update: at each epoch's start, and now and then. False after a fault."""

    def step(self) -> bool:
        """Move the cursor's time on, at most to its end. False after a fault."""


def new_cursor() -> Any:
    return scratch(1, _CURSOR)


@Kernel
def drive(paths: Paths) -> None:
    batch, cursor = paths.batch, paths.cursor[0]
    for replicate in range(batch.replicates):
        cursor.row, cursor.t, steps = begin_replicate(batch, replicate, paths.streams), 0.0, 0
        paths.begin()
        for epoch in range(len(batch.schedule.ends)):
            cursor.epoch, cursor.end = epoch, batch.schedule.ends[epoch]
            if not paths.renew():
                return
            while cursor.t < cursor.end:
                steps += 1
                if not paths.step():
                    return
                if steps & (CHECK_EVERY - 1) == 0 and not (paths.renew() and check_limits(batch, cursor.row, cursor.t)):
                    return
        batch.monitor.status[0].work = steps
        if not end_replicate(batch, replicate):
            return
