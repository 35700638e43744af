"""Control martingales: sums over reactions of weight x (jumps - integrated hazard).

A weight is looked up before the stretch of path that it multiplies, so each sum has mean zero whatever
the weights are. Kernels add to `run.pending`, and call `enter_cell` before each stretch.
"""

from __future__ import annotations

import math

from ..compiler.jit import inlined
from .run import Run


@inlined
def controlled(run: Run) -> bool:
    return run.controls.shape[1] > 0


@inlined
def enter_cell(run: Run, row: int, path: int, t: float) -> None:
    basis, tally = run.basis, run.tally[row]
    if t < basis.start:
        return
    if len(basis.bins):
        cell = tally.armed
        for axis in range(len(basis.bins)):
            position = -basis.origins[axis]
            for i in range(run.state.shape[1]):
                position += basis.axes[axis, i] * run.state[row, i]
            cell = cell * basis.bins[axis] + min(max(int(position), 0), basis.bins[axis] - 1)
    else:
        cell = max(tally.cell, 0)
        while cell < len(basis.slices) and basis.slices[cell] <= t:
            cell += 1
    if cell != tally.cell:
        settle(run, row, path)
        tally.cell, tally.age = cell, t if math.isnan(tally.last_spike) else t - tally.last_spike


@inlined
def settle(run: Run, row: int, path: int) -> None:
    """Book what is pending at the weights of the present cell."""
    weights, tally = run.basis.weights, run.tally[row]
    if tally.cell >= 0:
        for control in range(weights.shape[2]):
            increment = 0.0
            for k in range(weights.shape[1]):
                increment += weights[tally.cell, k, control] * run.pending[path, k]
            run.controls[row, control] += increment
            if control < run.basis.aged:
                run.controls[row, weights.shape[2] + control] += tally.age * increment
    for k in range(run.pending.shape[1]):
        run.pending[path, k] = 0.0
