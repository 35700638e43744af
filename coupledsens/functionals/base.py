from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from ..model.description import Model
from ..model.evaluate import Floats
from ..model.system import System
from .paths import Paths


class Functional(ABC):
    """An output. A subclass gives `name` and `values`, and says what it needs the simulator to follow."""

    name: str

    uses_spikes: ClassVar[bool] = False
    averaged: tuple[str, ...] = ()
    """The expressions that `values` passes to `paths.average`."""

    remedy: ClassVar[str] = "change the output or the run so that every path defines it"
    """What to do if the value is NaN on some paths."""

    @abstractmethod
    def values(self, paths: Paths) -> Floats:
        """A number for each path, NaN where it is undefined; or a row for each path, for `combine`."""

    def combine(self, means: Floats) -> float:
        """The output, from the means over all paths of the columns of `values`. It must be smooth."""
        return float(means[0])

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
