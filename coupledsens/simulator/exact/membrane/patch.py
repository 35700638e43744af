"""A membrane while its paths run: how they move on, what is observed on the way, and their jumps."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from coupledsens.compiler.intrinsics import as_index, at, call, load, store
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.model.evaluate import Floats

from ...batch import Batch, add_change
from ...observer import (
    crosses,
    follow_level,
    follows_levels,
    record_spike,
    sample_due,
    spikes_between,
    take_sample,
    threshold,
)
from .analysis import Membrane


class Flow(Protocol):
    """How the voltage moves between jumps. It is monotone there. `voltage` is its value at `t`."""

    def plan(self, patch: Patch, row: int, epoch: int, t: float, end: float) -> float:
        """Until when, at most `end`, the other functions hold for all paths if none jumps."""

    def pace(self, patch: Patch, path: int, voltage: float) -> float:
        """A bound on the speed from now on, with the sign of the motion."""

    def after(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float: ...

    def mean(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float) -> float: ...

    def time_to(self, patch: Patch, path: int, voltage: float, t: float, elapsed: float, level: float) -> float: ...


class Patch(NamedTuple):
    """A membrane with the changing sums of its paths. The voltage is a path's variable 0."""

    batch: Batch
    membrane: Membrane
    flow: Any  # a `Flow`
    sums: Floats
    values: Floats  # of the averaged expressions


def patch_of(membrane: Membrane, flow: Flow, batch: Batch) -> Patch:
    values = scratch(batch.observed.integrals.shape[2])
    sums = scratch((membrane.paths, membrane.sums))
    return Patch(batch, membrane, flow, sums, values)


@compiled
def resum(patch: Patch, row: int, epoch: int) -> None:
    """Jumps update the sums by differences; this clears the rounding that builds up."""
    membrane = patch.membrane
    for path in range(len(patch.sums)):
        for j in range(patch.sums.shape[1]):
            patch.sums[path, j] = membrane.sum_offset[epoch, path, j]
            for i in range(1, patch.batch.state.shape[1]):
                patch.sums[path, j] += membrane.sum_matrix[epoch, path, j, i] * patch.batch.state[row + path, i]


@inlined
def bin_position(membrane: Membrane, voltage: float) -> float:
    return (voltage - membrane.lowest) * membrane.bins_per_unit


@inlined
def voltage_bin(patch: Patch, row: int) -> int:
    return as_index(bin_position(patch.membrane, patch.batch.state[row, 0]))


@inlined
def move(patch: Patch, row: int, path: int, epoch: int, t: float, elapsed: float) -> None:
    batch, before = patch.batch, patch.batch.state[row + path, 0]
    after = patch.flow.after(patch, path, before, t, elapsed)
    tally = batch.observed.tally[row + path]
    if (
        crosses(before, after, tally.threshold, tally.rearm)
        or len(patch.values)
        or sample_due(batch, row + path, t + elapsed)
    ):
        _observe(patch, row + path, path, epoch, t, elapsed, after)
    batch.state[row + path, 0] = after


@compiled
def _observe(patch: Patch, row: int, path: int, epoch: int, t: float, elapsed: float, after: float) -> None:
    batch, before = patch.batch, patch.batch.state[row, 0]
    if batch.spike_variable == 0 and spikes_between(batch, row, before, after):
        record_spike(batch, row, t + patch.flow.time_to(patch, path, before, t, elapsed, threshold(batch, row)))
    while sample_due(batch, row, t + elapsed):
        sample = take_sample(batch, row)
        batch.observed.samples[row, sample, 0] = patch.flow.after(
            patch, path, before, t, batch.schedule.sample_times[sample] - t
        )
    if len(patch.values) and elapsed > 0.0:  # they are affine in V, so their means are their values at its mean
        values, constants = at(patch.values, 0), at(patch.membrane.constants, epoch, path)
        for voltage in (before, after):  # and their extremes lie at the ends
            if follows_levels(batch):
                batch.state[row, 0] = voltage
                call(patch.membrane.averaged, t, at(batch.state, row), constants, values, values)
                for i in range(len(patch.values)):
                    follow_level(batch, row, i, t, t, values[i], values[i])
        batch.state[row, 0] = patch.flow.mean(patch, path, before, t, elapsed)
        call(patch.membrane.averaged, t, at(batch.state, row), constants, values, values)
        for i in range(len(patch.values)):
            batch.observed.integrals[row, batch.schedule.phases[epoch], i] += elapsed * values[i]


@inlined
def jump(patch: Patch, row: int, path: int, epoch: int, k: int) -> None:
    membrane, sums, state = patch.membrane, at(patch.sums, path), at(patch.batch.state, row + path)
    store(sums, load(sums, membrane.sums) + load(at(membrane.sum_change, epoch, path, k), membrane.sums))
    add_change(state, membrane.stoichiometry, membrane.changed, k, 1.0)  # `stays_countable` has made the checks
    patch.batch.observed.tally[row + path].jumps += 1
