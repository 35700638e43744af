"""One group of paths to simulate together, and the tables that kernels need about it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..compiler.program import Program, by_epoch
from ..errors import InputError
from ..model.breakpoints import breakpoints
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import ZERO, Expr
from ..model.initial import Start, initial_law
from ..model.system import System
from ..model.timing import Timing
from .batch import NO_CONTROLS, ControlWeights, Stoichiometry
from .clocks import Clocks

EARLY_SHARE = 0.125  # of the measured window


@dataclass(frozen=True)
class Numerics:
    t_end: float
    burn_in: float
    tolerance: float
    time_step: float | None
    max_jumps: int
    fast_paths: bool
    random_transitions: tuple[str, ...] | None
    spike_variable: str | None
    spike_threshold: float
    spike_rearm: float
    refinements: int = 0  # multilevel: how often the tau-leap step of the first path is refined

    @property
    def early_end(self) -> float:
        return self.burn_in + EARLY_SHARE * (self.t_end - self.burn_in)


class Code:
    """The expressions of a system with some averaged outputs, analysed and ready to compile."""

    def __init__(self, system: System, averaged: tuple[Expr, ...]) -> None:
        derivatives = list(system.derivatives.values())
        propensities = [reaction.propensity for reaction in system.reactions]
        triggers = [event.trigger for event in system.events]
        assigned = [value for event in system.events for value in event.assignments.values()]
        watched = [*derivatives, *averaged, *propensities, *triggers]
        self.timing = Timing([*watched, *assigned], system.variables)
        self.flowing = frozenset(label for label, slope in system.derivatives.items() if slope is not ZERO)
        self.moves_between_jumps = bool(self.flowing) or any(map(self.moves, watched))
        sharp, smooth = breakpoints(watched, self.moves)
        self.breakpoints = sharp + smooth
        # A breakpoint that is linear in t, such as the centre of a timed peak, ends an epoch too.
        self.edges = Timing([*watched, *assigned, *self.breakpoints], system.variables).edges
        self.program = Program(
            system.variables,
            len(derivatives),
            {
                "rates": ([*derivatives, *averaged], propensities),
                "averaged": (averaged, []),
                "breakpoints": (self.breakpoints, []),
                "events": (triggers, assigned),
            },
        )

    def moves(self, node: Expr) -> bool:
        return node in self.timing.timed or bool(node.names & self.flowing)


_code = functools.lru_cache(maxsize=64)(Code)


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    parameter_sets: tuple[Mapping[str, float], ...]  # one for each path
    clocks: Clocks
    numerics: Numerics
    averaged: tuple[Expr, ...] = ()
    controls: ControlWeights = NO_CONTROLS

    @property
    def paths(self) -> int:
        return len(self.parameter_sets)

    @property
    def control_cost(self) -> float:
        """What the control martingales add to an iteration, for one path."""
        reactions = len(self.system.reactions)
        return (0.4 * bool(len(self.controls.bins)) + 0.1 * reactions) * bool(self.controls.size)

    @property
    def code(self) -> Code:
        return _code(self.system, self.averaged)

    @functools.cached_property
    def starts(self) -> list[Start]:
        return [initial_law(self.system, values) for values in self.parameter_sets]

    @functools.cached_property
    def ends(self) -> Floats:
        """When each epoch ends. With events, each edge also gets an epoch of no length, for `t == 5`."""
        numerics = self.numerics
        edges = [tabulate(self.code.edges, values) for values in self.parameter_sets]
        times = np.concatenate(
            [*edges, self.controls.slices, [0, numerics.burn_in, numerics.early_end, numerics.t_end]]
        )
        times = np.unique(times[(times >= 0) & (times <= numerics.t_end)])
        return np.repeat(times, 2)[1:] if self.system.events else times[1:]

    @functools.cached_property
    def middles(self) -> Floats:
        return (np.append(0.0, self.ends[:-1]) + self.ends) / 2

    @property
    def phases(self) -> Ints:
        return np.searchsorted([self.numerics.burn_in, self.numerics.early_end], self.middles, side="right")

    @functools.cached_property
    def constants(self) -> Floats:
        return self.code.program.constants(self.parameter_sets, self.middles)

    def steady(self, expressions: Sequence[Expr]) -> Floats:
        """Values by epoch, path and expression."""
        return by_epoch(expressions, self.parameter_sets, self.middles)

    @functools.cached_property
    def changes(self) -> Floats:
        return change_matrix(self.system)

    @property
    def spike_variable(self) -> int:
        label = self.numerics.spike_variable
        if label is not None and label not in self.system.variables:
            raise InputError(f"spikes are found on a continuous variable or a count, and {label!r} is neither")
        return -1 if label is None else self.system.variables.index(label)


def change_matrix(system: System) -> Floats:
    """What each reaction adds to each variable."""
    columns = {label: index for index, label in enumerate(system.variables)}
    changes = np.zeros((len(system.reactions), len(columns)))
    for k, reaction in enumerate(system.reactions):
        changes[k, [columns[label] for label in reaction.change]] = list(reaction.change.values())
    return changes


def sparse(changes: Floats) -> Stoichiometry:
    width = int(np.count_nonzero(changes, axis=1).max(initial=1))
    index = np.argsort(changes == 0, axis=1, kind="stable")[:, :width]
    return Stoichiometry(np.ascontiguousarray(index, np.uint32), np.take_along_axis(changes, index, axis=1).copy())
