"""What every kernel is given and fills in: the paths of one batch, one row a path."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.jit import compiled, inlined
from ..model.evaluate import Floats, Ints
from .streams import Words

Indices = NDArray[np.uint32]  # unsigned, so that Numba need not allow for negative indices
Records = Any

BURN_IN, EARLY, LATE = 0, 1, 2  # phases; comparing the last two shows whether the burn-in was enough
PATROL = 4096  # iterations between looks at the stop flag and the jump limit

TALLY = np.dtype(
    [
        ("jumps", "i8"),
        ("armed", "i8"),
        ("spikes", "i8"),  # after the burn-in, like the fields down to isi_squares
        ("early_spikes", "i8"),
        ("unarmed_rises", "i8"),
        ("first_spike", "f8"),
        ("isi_mean", "f8"),
        ("isi_squares", "f8"),  # about the mean
        ("spanning_isi", "f8"),  # the interval that began in the burn-in and ended after it
        ("last_spike", "f8"),
        ("next_sample", "i8"),
        ("next_sample_time", "f8"),
        ("cell", "i8"),
        ("age", "f8"),
        ("deficit", "f8"),  # Langevin: the most negative count, as a share of its population
    ]
)
STATUS = np.dtype(
    [
        ("fault", "i8"),
        ("index", "i8"),
        ("row", "i8"),
        ("time", "f8"),
        ("value", "f8"),
        ("work", "i8"),
        ("patrols", "i8"),
        ("patrolled_at", "f8"),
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


class Basis(NamedTuple):
    """Weights of the control martingales, constant on cells of time or of state."""

    weights: Floats  # by cell, reaction and control
    aged: int  # this many leading controls get a twin weighted by the time since the last spike
    start: float
    slices: Floats  # times at which the cell changes; used if there are no axes
    axes: Floats  # a cell's coordinates are the whole parts of axes @ state - origins
    origins: Floats
    bins: Ints

    @property
    def size(self) -> int:
        return self.weights.shape[2] + self.aged


NO_BASIS = Basis(np.zeros((0, 0, 0)), 0, np.inf, np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64))


class Stoichiometry(NamedTuple):
    """Reaction k adds amount[k, i] to state[variable[k, i]]; short rows are padded with amounts of 0."""

    variable: Indices
    amount: Floats


class Run(NamedTuple):
    key: Words
    first_replicate: int
    replicates: int
    paths: int  # rows per replicate
    ends: Floats  # of the epochs
    phases: Ints
    burn_in: float
    early_end: float
    spike_variable: int  # -1 for none
    threshold: float
    rearm: float
    sample_times: Floats
    tolerance: float
    max_jumps: int
    basis: Basis
    stop: NDArray[np.bool_]  # set from another thread
    status: Records
    work: Ints  # iterations, by replicate
    state: Floats  # initial on entry, final on return
    tally: Records
    integrals: Floats  # by row, phase and averaged expression
    samples: Floats
    spike_times: Floats
    controls: Floats
    pending: Floats  # by path and reaction: jumps minus hazard since the cell last changed


@inlined
def unsigned(index: float) -> int:
    """An index that Numba need not test for being negative."""
    return np.uint32(index)  # type: ignore[return-value]


@compiled
def fail(run: Run, fault: Fault, row: int, index: int, t: float, value: float) -> bool:
    """Record why the batch ends. Kernels return this False all the way up."""
    status = run.status[0]
    status.fault, status.row, status.index, status.time, status.value = fault.value, row, index, t, value
    return False


@compiled
def patrol(run: Run, row: int, t: float) -> bool:
    """Stop on request, and stop early a path that is plainly on course for the jump limit."""
    status = run.status[0]
    if run.stop[0]:
        return fail(run, Fault.STOPPED, row, 0, t, 0.0)
    status.patrols += 1
    done, elapsed = status.patrols * PATROL, t - status.patrolled_at
    status.patrolled_at = t
    jumps = run.tally[row].jumps
    hopeless = done > 2e7 and PATROL * (run.ends[-1] - t) > 20.0 * run.paths * run.max_jumps * elapsed
    if hopeless or jumps > run.max_jumps:
        fault = Fault.JUMP_LIMIT if jumps > done / 100 else Fault.STEP_LIMIT
        return fail(run, fault, row, 0, t, float(jumps))
    return True


@inlined
def carry_on(run: Run, row: int, t: float) -> bool:
    """Count one iteration of a kernel's loop."""
    status = run.status[0]
    status.work += 1
    return status.work & (PATROL - 1) != 0 or patrol(run, row, t)
