"""Poisson clocks: all that the simulator needs to know about a coupling."""

from __future__ import annotations

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from ..compiler.cache import cached, digest
from ..compiler.jit import inlined
from ..compiler.memory import scratch
from ..compiler.pointers import at, call
from ..errors import InputError
from ..model.evaluate import Floats, Ints
from .streams import Words, exponential, new_streams, uniform


class Clocks(ABC):
    """Unit-rate Poisson processes, each run at its own intensity.

    The two static methods are compiled by Numba. Their `propensities` has a row
    for each path that the clocks drive and a column for each reaction.
    """

    marked: ClassVar[bool] = False
    """Whether `tick` needs its uniform mark and the propensities at the time of the tick."""

    _fast_path: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        cls._fast_path = vars(cls).get("_fast_path")  # a subclass may behave otherwise than its parent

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
    fired = scratch(paths, np.int64)
    per_reaction = clocks._fast_path in ("any", "reaction clocks")
    return Clockwork(
        intensities.address, tick.address, clocks.marked, per_reaction, scratch(count), new_streams(count + 1), fired
    )


@functools.cache
def _compile(intensities: Callable[..., None], tick: Callable[..., None]) -> tuple[Any, Any]:
    for function in (intensities, tick):
        register_jitable(error_model="numpy", forceinline=True)(function)

    def call_intensities(paths: int, reactions: int, propensities: Any, clocks: int, out: Any) -> None:
        intensities(numba.carray(propensities, (paths, reactions)), numba.carray(out, clocks))

    def call_tick(paths: int, reactions: int, propensities: Any, clock: int, mark: float, fired: Any) -> None:
        tick(clock, mark, numba.carray(propensities, (paths, reactions)), numba.carray(fired, paths))

    def build(folder: Path | None) -> tuple[Any, Any]:
        whole, reals, wholes = (numba.int64, numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64))
        shared = whole, whole, reals, whole
        options = {"error_model": "numpy", "cache": folder is not None}
        return (
            numba.cfunc(numba.void(*shared, reals), **options)(call_intensities),
            numba.cfunc(numba.void(*shared, numba.float64, wholes), **options)(call_tick),
        )

    if all(function.__module__.startswith("coupledsens.") for function in (intensities, tick)):
        return cached(digest(inspect.getsource(intensities), inspect.getsource(tick)), build)
    try:
        return build(None)  # a user's code may change in ways that no key would show
    except numba.core.errors.NumbaError as error:
        raise InputError(f"Numba cannot compile {tick.__qualname__.split('.')[-2]}: {error}") from None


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
