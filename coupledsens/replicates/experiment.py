"""What is simulated, and the streams of each purpose."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from ..couplers import BUILTIN, Coupler
from ..functionals import Functional
from ..model.description import Model
from ..model.evaluate import Floats
from ..model.roles import Roles
from ..model.system import System
from ..simulator.methods import Method
from ..simulator.problem import Numerics, spike_levels
from .job import Job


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
    forgiven: frozenset[str] = frozenset()  # channels whose rates count as 0 where they dip just below
    may_rest: bool = True  # until a path is seen to stir before the stimulus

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
        return Roles(
            self.model, not self.method.noisy, self.numerics.burn_in, self.numerics.t_end, self.numerics.at or ()
        )

    def at(self, point: Mapping[str, float]) -> Experiment:
        return replace(self, model=self.model.with_parameters(point))

    def with_numerics(self, **changes: Any) -> Experiment:
        return replace(self, numerics=replace(self.numerics, **changes))

    def job(
        self, points: Sequence[Mapping[str, float]], coupler: Coupler, purpose: Purpose, part: int = 0, **more: Any
    ) -> Job:
        labels = self.seed, int(purpose), part, zlib.crc32(coupler.name.encode()) if len(points) > 1 else 0
        return Job(self.model, tuple(points), coupler, self.method, self.numerics, self.outputs, labels, **more)
