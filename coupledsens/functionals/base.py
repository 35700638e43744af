from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ..model.description import Model
from ..model.evaluate import Floats
from ..model.expression import Expr
from ..model.system import System
from ..simulator.engine import Engine
from .paths import Paths


class Functional(ABC):
    """An output. A subclass gives `name` and `values`, and says what it needs the simulator to follow."""

    name: str

    uses_spikes: ClassVar[bool] = False
    averaged: tuple[str, ...] = ()
    """The expressions that `values` passes to `paths.average`."""

    remedy: ClassVar[str] = "change the output or the run so that every path defines it"
    """What to do if the value is NaN on some paths."""

    _follows_levels: ClassVar[bool] = False
    _is_a_time: ClassVar[bool] = False  # of something that happens later than the end, where the value is undefined
    _is_yes_or_no: ClassVar[bool] = False
    _variance_power = 0.0  # if it is pooled over paths and goes as a power of a variance
    _all_spikes: ClassVar[bool] = False
    _first_spikes = 0  # how many spike times it reads
    _until: float | None = None  # in a time course: where its window ends

    def _ending_at(self, time: float | None) -> Functional:
        """As if the window ended then."""
        other = copy.copy(self)
        other._until, other.name = time, self._plain_name + f" at {time:.12g}" if time is not None else self._plain_name
        return other

    @property
    def _plain_name(self) -> str:
        return self.name if self._until is None else self.name.rpartition(" at ")[0]

    def _sampling(self, engine: Engine, time_unit: str | None) -> tuple[Floats, int]:
        """When it needs a path's state, and how many of the first variables."""
        return np.zeros(0), 0

    def _notes(self, experiment: Any) -> list[str]:
        """What a reader must know of how it was measured."""
        return []

    def _resolution(self, experiment: Any, level: float) -> float:
        """The error that a grid of its own leaves in one path's value, where that is about the level."""
        return 0.0

    @property
    def _parts(self) -> tuple[Functional, ...]:
        """The outputs of one path that it is made from."""
        return (self,)

    @property
    def _is_pooled(self) -> bool:
        return type(self).combine is not Functional.combine

    def _followed(self, system: System) -> list[Expr]:
        return [system.resolve(text) for text in self.averaged]

    @abstractmethod
    def values(self, paths: Paths) -> Floats:
        """A number for each path, NaN where it is undefined; or a row for each path, for `combine`."""

    def combine(self, means: Floats) -> float:
        """The output, from the means over all paths of the columns of `values`. It must be smooth."""
        return float(means[0])

    def _tangent(self, means: Floats, count: float) -> tuple[float, Floats]:
        """The output from the means over that many paths, and its gradient in them."""
        steps = np.diag(1e-6 * np.where(means != 0, abs(means), 1.0))
        slopes = [(self.combine(means + step) - self.combine(means - step)) / (2 * step.sum()) for step in steps]
        return self.combine(means), np.array(slopes)

    def unit(self, model: Model) -> str:
        return ""

    def _reads(self, system: System) -> set[str]:
        """The names that it may depend on, apart from spikes."""
        return set() if self.uses_spikes else set(system.variables)

    def _identity(self) -> str:
        """What a checkpoint compares."""
        return self.name

    def __repr__(self) -> str:
        return f"<output {self.name}>"
