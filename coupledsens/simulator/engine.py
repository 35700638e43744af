"""The contract of an engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from ..model.evaluate import Floats
from ..model.system import System
from .batch import Batch
from .clocks import Law
from .inputs.drive import Driver
from .problem import Problem


class Unsuited(Exception):
    """Why an engine cannot simulate a problem."""


class Engine(ABC):
    """One way to simulate paths. Its constructor prepares tables for a problem, or raises `Unsuited`."""

    name: ClassVar[str]

    laws: ClassVar[tuple[Law, ...] | None] = None
    """What the clocks must declare, if the engine builds them in. With None, any clocks drive it."""

    iteration_cost: float
    """Of one turn of its loop, in units of about one jump of a fast engine."""

    full_batch: int = 1
    """Replicates in multiples of this leave few of its vector lanes idle."""

    draws_start: ClassVar[bool] = False
    """Whether it draws the channels' initial states itself."""

    takes_inputs: ClassVar[bool] = False
    driver: Driver

    def __init__(self, problem: Problem) -> None:
        if problem.system.inputs and not self.takes_inputs:
            raise Unsuited("the model has inputs or synapses")
        self.problem = problem

    def place_of(self, compartment: int) -> tuple[System, str]:
        """The system to which a fault's index refers, and words for where that is."""
        return self.problem.system, ""

    def knots(self) -> Floats | None:
        """The times between which it draws straight lines; None if it knows a path equally well at all."""
        return None

    @abstractmethod
    def simulate(self, batch: Batch) -> float:
        """Take each path from its initial state to the end, and return the CPU seconds. Threads call this at once.

        It reports to `observer`, calls `check_limits` now and then, and returns after `fail`.
        """
