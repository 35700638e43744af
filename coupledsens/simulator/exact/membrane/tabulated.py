"""Algorithms 1 and 2 for linear membranes, with true integrated hazards, as CRP and CRN need.

The voltage is known in closed form and each gating is a table of cubics, so the integral of a gating, its
exposure, is a short quadrature that all reactions of the kind share. The path is the one that the general
simulator gives from the same streams, to within the tolerance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coupledsens.compiler.intrinsics import Lanes, as_index, at, load, store, total
from coupledsens.compiler.kernel import compiled, inlined
from coupledsens.compiler.memory import scratch
from coupledsens.model.evaluate import Floats

from ...batch import Batch, Records
from ...clocks import Law
from ...controls import controlled, enter_zone
from ...engine import Engine
from ...observer import must_realign, realign
from ...problem import Problem
from ...streams import Words, new_streams
from ..driver import drive, new_cursor
from .analysis import analyse
from .cubics import gating_tables
from .kind_clocks import ReactionClocks, TotalClock, member_weights
from .patch import Patch, bin_position, jump, move, patch_of, resum
from .relaxation import Relaxation, velocity, voltage_after
from .sums import kind_weights, leak

_CLOCKS = {Law.REACTION_CLOCKS: ReactionClocks, Law.TOTAL_CLOCK: TotalClock}


class Tables(NamedTuple):
    """A `Paths`."""

    batch: Batch
    cursor: Records
    streams: Words
    patch: Patch
    clocks: Any
    cubics: Floats  # by table, voltage bin, power and kind
    steepness: float  # no gating changes e-fold in less than 1 / steepness of voltage
    longest: float  # a step, in e-folding times
    hazard: Floats

    @compiled
    def begin(self) -> None:
        self.clocks.wind()

    @compiled
    def renew(self) -> bool:
        resum(self.patch, self.cursor[0].row, self.cursor[0].epoch)
        return True

    @inlined
    def step(self) -> bool:
        patch, batch, cursor = self.patch, self.batch, self.cursor[0]
        t, row, epoch = cursor.t, cursor.row, cursor.epoch
        if controlled(batch):
            enter_zone(batch, row, 0, t)
        k, elapsed = _next_tick(self, epoch, batch.state[row, 0], cursor.end - t)
        move(patch, row, 0, epoch, t, elapsed)
        cursor.t = cursor.end if elapsed >= cursor.end - t else t + elapsed
        if k >= 0:
            jump(patch, row, 0, epoch, k)
            if controlled(batch):
                batch.martingales.pending[0, k] += 1.0
        if must_realign(batch, row):
            realign(batch, row, self.streams)
            self.begin()
        return True


class Tabulated(Engine):
    name, laws = "tabulated", tuple(_CLOCKS)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        analysis = analyse(problem, by_member=True)
        self._membrane, self._gatings = (
            analysis.membrane,
            gating_tables(analysis, analysis.gatings, problem.numerics.tolerance),
        )
        self.iteration_cost = 2.1 + problem.control_cost

    def simulate(self, batch: Batch) -> float:
        return drive(self._paths(batch, new_cursor()))

    def _paths(self, batch: Batch, cursor: Records) -> Tables:
        membrane, law = self._membrane, self.problem.clocks._law
        assert law is not None
        place = np.unique(membrane.reaction, return_index=True)[1].astype(np.uint32)
        remaining, spare, hazard = (scratch(membrane.reaction.shape) for _ in range(3))
        clocks: Any = _CLOCKS[law](place, remaining, spare, new_streams(self.problem.clocks.clocks(1, len(place)) + 1))
        patch = patch_of(membrane, Relaxation(), batch)
        return Tables(batch, cursor, clocks.streams, patch, clocks, *self._gatings[:3], hazard)


@inlined
def _look_up(model: Tables, epoch: int, voltage: float) -> tuple[Lanes, Lanes]:
    """The gatings and their rates of change in time."""
    membrane = model.patch.membrane
    position = bin_position(membrane, voltage)
    table, index = membrane.table[epoch, 0], as_index(position)
    x = position - np.floor(position)
    cubic, kinds = at(model.cubics, table, index), membrane.kinds
    a, b = load(cubic, kinds), load(at(cubic, kinds), kinds)
    c, d = load(at(cubic, 2 * kinds), kinds), load(at(cubic, 3 * kinds), kinds)
    speed = velocity(model.patch, 0, voltage) * membrane.bins_per_unit
    return (a + b * x) + (c + d * x) * (x * x), (b + c * (2.0 * x) + d * (3.0 * x * x)) * speed


@inlined
def _next_tick(model: Tables, epoch: int, voltage: float, longest: float) -> tuple[int, float]:
    """Run the clocks to the next tick. Returns its reaction (-1 for none in this step) and the time taken."""
    patch, kinds = model.patch, model.patch.membrane.kinds
    change = abs(velocity(patch, 0, voltage)) * model.steepness
    horizon = min(longest, model.longest / (change + leak(patch, 0)))
    gating, slope = _look_up(model, epoch, voltage)
    weights = load(kind_weights(patch, 0), kinds)
    curvature = total(weights * gating) * change * (change + leak(patch, 0))
    exposure, elapsed = weights * 0.0, 0.0
    needed = model.clocks.needed(patch, epoch)
    while True:  # step to the predicted tick, forwards or back, until a short expansion is enough
        kind, step = model.clocks.predict(needed, weights, exposure, gating, slope)
        ticks = elapsed + step < horizon
        step = max(step, -elapsed) if ticks else horizon - elapsed
        if curvature * abs(step) * step * step <= 2.0 * patch.batch.tolerance:
            break
        # Simpson's rule with end corrections, which is exact for quintics
        middle = _look_up(model, epoch, voltage_after(patch, 0, voltage, elapsed + 0.5 * step))[0]
        last, last_slope = _look_up(model, epoch, voltage_after(patch, 0, voltage, elapsed + step))
        exposure = (
            exposure + ((gating + last) * (7 / 30) + middle * (16 / 30) + (slope - last_slope) * (step / 60)) * step
        )
        gating, slope, elapsed = last, last_slope, elapsed + step
    exposure, gating = exposure + (gating + slope * (0.5 * step)) * step, gating + slope * step
    if controlled(patch.batch):
        _compensate(model, epoch, exposure)
    return model.clocks.spend(patch, epoch, exposure, gating, kind, ticks), elapsed + step if ticks else horizon


@inlined
def _compensate(model: Tables, epoch: int, exposure: Lanes) -> None:
    for member in range(model.patch.membrane.members):
        store(at(model.hazard, member), member_weights(model.patch, epoch, member) * exposure)
    for k in range(len(model.clocks.place)):
        model.patch.batch.martingales.pending[0, k] -= at(model.hazard, 0)[model.clocks.place[k]]
