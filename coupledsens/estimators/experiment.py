"""What is simulated, and how far to go."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

from ..couplers import BUILTIN, Coupler
from ..functionals import Functional
from ..model.description import Model
from ..model.evaluate import Floats
from ..model.roles import Roles
from ..model.system import System
from ..replicates.job import Job
from ..simulator.methods import Method
from ..simulator.problem import Numerics, spike_levels


class Purpose(IntEnum):
    """Each has its own random streams, so that no choice is made on the samples that it affects."""

    MAIN = 0
    WIDE_STEP = 1
    PILOT = 2
    WIDE_PILOT = 3
    TRAINING = 4
    SWEEP = 5
    LEVEL = 6
    TIME_STEP = 7


@dataclass(frozen=True)
class Experiment:
    model: Model
    outputs: tuple[Functional, ...]
    method: Method
    numerics: Numerics
    seed: int

    @property
    def system(self) -> System:
        return self.method.system(self.model)

    @property
    def deterministic(self) -> bool:
        return not self.system.is_noisy

    @property
    def single_path(self) -> Coupler:
        """A path alone runs the method's own algorithm."""
        return next(coupler for coupler in BUILTIN.values() if coupler._law is self.method.algorithm._law)

    @property
    def spike_levels(self) -> Floats:
        """The threshold and the re-arm level, at the model's own parameters."""
        return spike_levels(
            self.system, self.numerics.spike_threshold, self.numerics.spike_rearm, self.model.parameters
        )

    @functools.cached_property
    def roles(self) -> Roles:
        return Roles(self.model, not self.method.noisy, self.numerics.burn_in, self.numerics.t_end)

    def at(self, point: Mapping[str, float]) -> Experiment:
        return replace(self, model=self.model.with_parameters(point))

    def with_numerics(self, **changes: Any) -> Experiment:
        return replace(self, numerics=replace(self.numerics, **changes))

    def job(
        self, points: Sequence[Mapping[str, float]], coupler: Coupler, purpose: Purpose, part: int = 0, **more: Any
    ) -> Job:
        labels = self.seed, int(purpose), part, zlib.crc32(coupler.name.encode()) if len(points) > 1 else 0
        return Job(self.model, tuple(points), coupler, self.method, self.numerics, self.outputs, labels, **more)


class Amount(NamedTuple):
    """A positive size, absolute or relative."""

    value: float
    relative: bool

    def of(self, whole: float) -> float:
        return self.value * abs(whole) if self.relative else self.value

    def __str__(self) -> str:
        return f"{100 * self.value:g}%" if self.relative else f"{self.value:g}"


@dataclass(frozen=True)
class Goal:
    confidence: float
    replicates: int | None  # None: until the precision is reached
    precision: Amount | None
    budget: float
    time_limit: float | None = None  # in seconds
    floors: tuple[float, ...] = ()  # for each output, a half-width that is narrow enough whatever the estimate

    def target(self, output: int, estimate: float) -> float:
        """The half-width to reach."""
        assert self.precision is not None
        return max(self.precision.of(estimate), self.floors[output] if self.floors else 0.0)
