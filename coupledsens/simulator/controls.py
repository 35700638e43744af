"""Control martingales: sums over reactions of weight x (jumps - integrated hazard).

A weight is looked up before the stretch of path that it multiplies, so each sum has mean zero whatever
the weights are. Kernels add to `batch.martingales.pending`, and call `enter_zone` before each stretch.
"""

from __future__ import annotations

import math

from ..compiler.kernel import inlined
from .batch import Batch


@inlined
def controlled(batch: Batch) -> bool:
    return batch.martingales.sums.shape[1] > 0


@inlined
def enter_zone(batch: Batch, row: int, path: int, t: float) -> None:
    weights, tally = batch.martingales.weights, batch.observed.tally[row]
    if t < weights.start:
        return
    if len(weights.bins):
        zone = tally.armed
        for axis in range(len(weights.bins)):
            position = -weights.origins[axis]
            for i in range(batch.state.shape[1]):
                position += weights.axes[axis, i] * batch.state[row, i]
            zone = zone * weights.bins[axis] + min(max(int(position), 0), weights.bins[axis] - 1)
    else:
        zone = max(tally.zone, 0)
        while zone < len(weights.slices) and weights.slices[zone] <= t:
            zone += 1
    if zone != tally.zone:
        settle(batch, row, path)
        tally.zone, tally.age = zone, t if math.isnan(tally.last_spike) else t - tally.last_spike


@inlined
def settle(batch: Batch, row: int, path: int) -> None:
    """Book what is pending at the weights of the present zone."""
    weights, tally = batch.martingales.weights.table, batch.observed.tally[row]
    if tally.zone >= 0:
        for control in range(weights.shape[2]):
            increment = 0.0
            for k in range(weights.shape[1]):
                increment += weights[tally.zone, k, control] * batch.martingales.pending[path, k]
            batch.martingales.sums[row, control] += increment
            if control < batch.martingales.weights.aged:
                batch.martingales.sums[row, weights.shape[2] + control] += tally.age * increment
    for k in range(batch.martingales.pending.shape[1]):
        batch.martingales.pending[path, k] = 0.0
