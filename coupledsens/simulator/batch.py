"""What every kernel is given and fills in: the paths of one batch, one row a path."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.kernel import compiled, inlined
from ..model.evaluate import Floats, Ints
from .streams import Words

Indices = NDArray[np.uint32]
Records = Any

CHECK_EVERY = 4096  # iterations between looks at the stop flag and the jump limit

TALLY = np.dtype(
    [
        ("jumps", "i8"),
        ("threshold", "f8"),
        ("rearm", "f8"),
        ("armed", "i8"),
        ("spikes", "i8"),  # after the burn-in, like the fields down to isi_squares
        ("early_spikes", "i8"),
        ("unarmed_rises", "i8"),
        ("first_spike", "f8"),
        ("isi_mean", "f8"),
        ("isi_squares", "f8"),  # about the mean
        ("spanning_isi", "f8"),  # the interval that began in the burn-in and ended after it
        ("tapered_count", "f8"),  # of intervals, with weights that fade towards both ends of the window
        ("tapered_sum", "f8"),
        ("tapered_squares", "f8"),
        ("last_spike", "f8"),
        ("all_spikes", "i8"),
        ("aligned_spikes", "i8"),  # how many there were when the streams last restarted
        ("next_sample", "i8"),
        ("next_sample_time", "f8"),
        ("phase", "i8"),  # of the last level that was followed
        ("zone", "i8"),
        ("age", "f8"),
        ("deficit", "f8"),  # Langevin: the most negative count, as a share of its population
    ]
)
STATUS = np.dtype(
    [
        ("fault", "i8"),
        ("index", "i8"),
        ("row", "i8"),
        ("compartment", "i8"),
        ("time", "f8"),
        ("value", "f8"),
        ("work", "i8"),
        ("checks", "i8"),
        ("checked_at", "f8"),
    ]
)


class Fault(IntEnum):
    NONE = 0
    STOPPED = 1
    PROPENSITY = 2
    NEGATIVE_COUNT = 3
    FLOW = 4
    AVERAGE = 5
    JUMP_LIMIT = 6
    STEP_LIMIT = 7
    ASSIGNMENT = 8
    EVENT_LOOP = 9
    UNSTABLE = 10
    LEFT_REST = 11


class ControlWeights(NamedTuple):
    """Weights of the control martingales, constant on zones of time or of state."""

    table: Floats  # by zone, reaction and control
    aged: int  # this many leading controls get a twin weighted by the time since the last spike
    start: float
    slices: Floats  # times at which the zone changes; used if there are no axes
    axes: Floats  # a zone's coordinates are the whole parts of axes @ state - origins
    origins: Floats
    bins: Ints

    @property
    def size(self) -> int:
        return self.table.shape[2] + self.aged


NO_CONTROLS = ControlWeights(
    np.zeros((0, 0, 0)), 0, np.inf, np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64)
)


class Stoichiometry(NamedTuple):
    """Reaction k adds amount[k, i] to state[variable[k, i]]; short rows are padded with amounts of 0."""

    variable: Indices
    amount: Floats


class Schedule(NamedTuple):
    ends: Floats  # of the epochs
    phases: Ints
    marks: Floats
    burn_in: float
    early_end: float
    sample_times: Floats


class Monitor(NamedTuple):
    """What can end a batch early, and why it did."""

    max_jumps: int
    stop: NDArray[np.bool_]  # set from another thread
    progress: Floats  # the share of the batch that is done, read from another thread
    status: Records
    work: Ints  # iterations, by replicate


class Observed(NamedTuple):
    tally: Records
    integrals: Floats  # by row, phase and averaged expression
    samples: Floats  # by row and time, of the first variables or of all
    spike_times: Floats
    highest: Floats  # like the integrals. It and the next are empty unless an output needs them
    first_positive: Floats  # a time, by row and averaged expression


class Martingales(NamedTuple):
    weights: ControlWeights
    sums: Floats
    pending: Floats  # by path and reaction: jumps minus hazard since the zone last changed


class Batch(NamedTuple):
    key: Words
    first_replicate: int
    replicates: int
    paths: int  # rows per replicate
    spike_variable: int  # -1 for none
    realigns: bool  # the streams restart at each spike
    tolerance: float
    schedule: Schedule
    monitor: Monitor
    state: Floats  # initial on entry, final on return
    observed: Observed
    martingales: Martingales


@compiled
def fail(batch: Batch, fault: Fault, row: int, index: int, t: float, value: float) -> bool:
    """Record why the batch ends. Kernels return this False all the way up."""
    status = batch.monitor.status[0]
    status.fault, status.row, status.index, status.time, status.value = fault, row, index, t, value
    return False


@compiled
def check_limits(batch: Batch, row: int, t: float) -> bool:
    """Stop on request, and stop early a path that is plainly on course for the jump limit."""
    status = batch.monitor.status[0]
    if batch.monitor.stop[0]:
        return fail(batch, Fault.STOPPED, row, 0, t, 0.0)
    batch.monitor.progress[0] = (row // batch.paths + t / batch.schedule.ends[-1]) / batch.replicates
    status.checks += 1
    done, elapsed = status.checks * CHECK_EVERY, t - status.checked_at
    status.checked_at = t
    jumps = batch.observed.tally[row].jumps
    # At the pace since the last check, the rest of the run would pass the limit twenty times over.
    hopeless = (
        done > 2e7
        and CHECK_EVERY * (batch.schedule.ends[-1] - t) > 20.0 * batch.paths * batch.monitor.max_jumps * elapsed
    )
    if hopeless or jumps > batch.monitor.max_jumps:
        fault = Fault.JUMP_LIMIT if jumps > done / 100 else Fault.STEP_LIMIT
        return fail(batch, fault, row, 0, t, float(jumps))
    return True


@inlined
def carry_on(batch: Batch, row: int, t: float) -> bool:
    """Count one iteration of a kernel's loop."""
    status = batch.monitor.status[0]
    status.work += 1
    return status.work & (CHECK_EVERY - 1) != 0 or check_limits(batch, row, t)


@inlined
def add_change(state: Floats, change: Stoichiometry, width: int, k: int, times: float) -> None:
    """Of reaction k. `width` is that of the table; if it is `Fixed`, the loop unrolls."""
    for i in range(width):
        state[change.variable[k, i]] += times * change.amount[k, i]


@inlined
def apply_jump(batch: Batch, change: Stoichiometry, width: int, row: int, k: int, t: float) -> bool:
    """Fire reaction k in that row. False after a fault."""
    state = batch.state[row]
    add_change(state, change, width, k, 1.0)
    batch.observed.tally[row].jumps += 1
    for i in range(width):
        if state[change.variable[k, i]] < 0.0 and change.amount[k, i] < 0.0:
            return fail(batch, Fault.NEGATIVE_COUNT, row, k, t, float(change.variable[k, i]))
    return True


@inlined
def fill(row: Floats, value: float) -> None:
    for i in range(len(row)):
        row[i] = value


@inlined
def copy_row(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]
