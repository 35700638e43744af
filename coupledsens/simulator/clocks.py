"""Poisson clocks: all that the simulator needs to know about a coupling."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..compiler.intrinsics import at, call, matrix
from ..compiler.kernel import address_of, inlined, row
from ..compiler.memory import scratch
from ..model.evaluate import Floats, Ints
from .streams import Words, exponential, new_streams, uniform


class Law(Enum):
    """Ways to drive paths that a fast engine builds in. Clocks that declare none take the general engine."""

    ANY = "any exact algorithm"
    REACTION_CLOCKS = "a clock for each reaction"
    TOTAL_CLOCK = "one clock for the total propensity"
    SPLIT = "the split coupling"


class Clocks(ABC):
    """Unit-rate Poisson processes, each run at its own intensity.

    The two static methods are compiled. Their `propensities` has a row for each path that the clocks drive
    and a column for each reaction.
    """

    marked: ClassVar[bool] = False
    """Whether `tick` needs its uniform mark and the propensities at the time of the tick."""

    realigns: ClassVar[bool] = False
    """Whether a path's streams restart at each of its spikes. It is for paths that run alone."""

    _law: ClassVar[Law | None] = None

    def __init_subclass__(cls) -> None:
        if vars(cls).keys() & {"clocks", "intensities", "tick", "joint", "marked"}:  # no longer its parent's law
            cls._law = vars(cls).get("_law")

    @abstractmethod
    def clocks(self, paths: int, reactions: int) -> int:
        """How many clocks there are."""

    @staticmethod
    @abstractmethod
    def intensities(propensities: Floats, out: Floats) -> None:
        """Write each clock's intensity to `out`."""

    @staticmethod
    @abstractmethod
    def tick(clock: int, mark: float, propensities: Floats, fired: Ints) -> None:
        """Set `fired[path]` to the reaction that this tick fires in that path. It starts as -1, for none."""


class Clockwork(NamedTuple):
    """Clocks as a kernel sees them."""

    intensities: int
    tick: int
    marked: bool
    per_reaction: bool  # the intensities are the propensities themselves
    remaining: Floats  # internal time to each clock's next point
    streams: Words  # one for each clock, and a last one for marks
    fired: Ints


def clockwork(clocks: Clocks, paths: int, reactions: int) -> Clockwork:
    count = clocks.clocks(paths, reactions) if reactions else 0
    intensities, tick = _compile(clocks.intensities, clocks.tick)
    per_reaction = clocks._law in (Law.ANY, Law.REACTION_CLOCKS)
    spaces = scratch(count), new_streams(count + 1), scratch(paths, np.int64)
    return Clockwork(intensities, tick, clocks.marked, per_reaction, *spaces)


@inlined
def _call_intensities(function: Any, paths: int, reactions: int, propensities: Any, clocks: int, out: Any) -> None:
    function(matrix(propensities, paths, reactions), matrix(out, clocks))


@inlined
def _call_tick(function: Any, paths: int, reactions: int, rates: Any, clock: int, mark: float, fired: Any) -> None:
    function(clock, mark, matrix(rates, paths, reactions), matrix(fired, paths))


@functools.cache
def _compile(intensities: Callable[..., None], tick: Callable[..., None]) -> tuple[int, int]:
    if not all(function.__module__.startswith("coupledsens.") for function in (intensities, tick)):
        from ..compiler.foreign import compile_coupler

        return compile_coupler(intensities, tick)
    shared = int, int, row(), int
    return (
        address_of(intensities.__qualname__, _call_intensities, *shared, row(), bound=inlined(intensities)),
        address_of(tick.__qualname__, _call_tick, *shared, float, row(np.int64), bound=inlined(tick)),
    )


@inlined
def wind(clocks: Clockwork) -> None:
    for clock in range(len(clocks.remaining)):
        clocks.remaining[clock] = exponential(clocks.streams, clock)


@inlined
def find_intensities(clocks: Clockwork, propensities: Floats, stage: int, out: Floats) -> None:
    """Both arrays have a leading axis of integrator stages."""
    _, paths, reactions = propensities.shape
    if reactions:
        call(clocks.intensities, paths, reactions, at(propensities, stage), len(clocks.remaining), at(out, stage))


@inlined
def run_steadily(clocks: Clockwork, intensities: Floats, longest: float) -> tuple[int, float]:
    """Run the clocks at constant intensities. Returns the one that ticks first, or -1, and the time taken."""
    first, wait = -1, longest
    for clock in range(len(clocks.remaining)):
        due = clocks.remaining[clock] / intensities[0, 0, clock]
        if 0.0 <= due < wait:
            first, wait = clock, due
    for clock in range(len(clocks.remaining)):
        spend(clocks, clock, intensities[0, 0, clock] * wait)
    return first, wait


@inlined
def spend(clocks: Clockwork, clock: int, hazard: float) -> None:
    clocks.remaining[clock] = max(clocks.remaining[clock] - hazard, 1e-300)  # a tie must still tick


@inlined
def tick(clocks: Clockwork, clock: int, propensities: Floats) -> None:
    """Draw the clock's next point, and leave in `clocks.fired` what this one does."""
    _, paths, reactions = propensities.shape
    clocks.remaining[clock] = exponential(clocks.streams, clock)
    mark = uniform(clocks.streams, len(clocks.remaining)) if clocks.marked else 0.0
    for path in range(paths):
        clocks.fired[path] = -1
    call(clocks.tick, paths, reactions, at(propensities, 0), clock, mark, at(clocks.fired, 0))
