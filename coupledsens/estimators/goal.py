"""How far a run is to go, and how it ended."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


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


class Stop(Enum):
    DONE = auto()
    BUDGET = auto()  # no affordable choice would have done better
    TIME_LIMIT = auto()
    INTERRUPT = auto()


class Ending(NamedTuple):
    stop: Stop = Stop.DONE
    targets: tuple[float, ...] = ()  # the half-width that each number was to reach; none without a precision
