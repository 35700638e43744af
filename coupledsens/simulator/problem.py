"""One group of paths to simulate together, and the tables that kernels need about it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiler.program import Program, by_epoch
from ..errors import InputError
from ..model.breakpoints import breakpoints, margins, widen_equalities
from ..model.cable import AXIAL
from ..model.calculus import derivative_along
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import ONE, ZERO, Expr, name
from ..model.initial import Start, initial_law
from ..model.magnitudes import magnitudes
from ..model.parser import quoted
from ..model.system import System
from ..model.timing import Timing, switch_times, time_switches
from .batch import NO_CONTROLS, ControlWeights, Stoichiometry
from .clocks import Clocks

EARLY_SHARE = 0.125  # of the measured window
_INSTANT = "#instant"  # the name of a time too short to matter


class Waiting(NamedTuple):
    """How a resting cell is stepped."""

    factor: float  # its long steps are so many ordinary ones
    settling: int  # usual steps before them, since a start is seldom quite at rest
    forgetting: int  # and after them, since they hold noise for too long


NOISY_REST, QUIET_REST = Waiting(16.0, 2048, 1024), Waiting(32.0, 2048, 0)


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
    spike_threshold: float | str  # a number, or an expression of parameters
    spike_rearm: float | str
    at: tuple[float, ...] | None = None  # the times of a course; the last is the end
    refinements: int = 0  # how often the time step is halved, or doubled if below 0; multilevel paths quarter it
    resting_step: float = 0.0  # the usual time step, if steps may be longer while the cell waits for its stimulus
    is_lone: bool = False  # the run has one replicate, which lanes would only slow down

    @property
    def early_end(self) -> float:
        return self.burn_in + EARLY_SHARE * (self.t_end - self.burn_in)


class Code:
    """The expressions of a system with some averaged outputs, analysed and ready to compile."""

    def __init__(self, system: System, averaged: tuple[Expr, ...]) -> None:
        derivatives = list(system.derivatives.values())
        propensities = [reaction.propensity for reaction in system.reactions]
        assigned = [value for event in system.events for value in event.assignments.values()]
        self.flowing = frozenset(label for label, slope in system.derivatives.items() if slope is not ZERO)
        velocity = {"t": ONE, **system.derivatives}
        self.timing = Timing([event.trigger for event in system.events], system.variables)
        self.triggers = [widen_equalities(e.trigger, self.moves, velocity, name(_INSTANT)) for e in system.events]
        self.watched = watched = [*derivatives, *averaged, *propensities, *self.triggers]
        self.timing = Timing([*watched, *assigned], system.variables)
        self.steady = frozenset(self.timing.steady)
        self.moves_between_jumps = bool(self.flowing) or any(map(self.moves, watched))
        sharp, smooth = breakpoints(watched, self.moves)
        self.breakpoints, self.margins = sharp + smooth, margins(watched, self.moves)
        approaches = [derivative_along(margin, velocity) for margin in self.margins]
        # A breakpoint that is linear in t, such as the centre of a timed peak, ends an epoch too.
        self.edges = Timing([*watched, *assigned, *self.breakpoints], system.variables).edges + system.inputs.edges
        self.program = Program(
            system.variables,
            len(derivatives),
            {
                "rates": ([*derivatives, *averaged], propensities),
                "averaged": (averaged, []),
                "breakpoints": (self.breakpoints, [*self.margins, *approaches]),
                "events": (self.triggers, assigned),
            },
        )

    def moves(self, node: Expr) -> bool:
        return node in self.timing.timed or bool(node.names & self.flowing)


_code = functools.lru_cache(maxsize=64)(Code)


@functools.lru_cache(maxsize=1024)
def _timing(kind: System) -> tuple[list[Expr], list[Expr]]:
    changing = (*kind.variables, AXIAL)
    return Timing(kind.rates(), changing).edges, time_switches(kind.rates(), changing)


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    parameter_sets: tuple[Mapping[str, float], ...]  # one for each path
    clocks: Clocks
    numerics: Numerics
    averaged: tuple[Expr, ...] = ()
    controls: ControlWeights = NO_CONTROLS
    common: bool = True  # whether paths that run side by side share their streams
    follows_levels: bool = False  # whether the extremes and first crossings of the averaged expressions are wanted

    def __post_init__(self) -> None:
        instant = {_INSTANT: 1e-9 * self.numerics.t_end}
        object.__setattr__(
            self, "parameter_sets", tuple(self.system.complete(v) | instant for v in self.parameter_sets)
        )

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
    def _edges(self) -> Floats:
        numerics = self.numerics
        edges = [tabulate(self.code.edges, values) for values in self.parameter_sets]
        for switch in time_switches(self.code.watched, self.system.variables) if numerics.time_step else ():
            edges += [switch_times(switch, values, numerics.t_end) for values in self._distinct_sets(switch)]
        edges += self._edges_along_the_cell() if self.system.cable else []
        return np.concatenate(edges)

    @functools.cached_property
    def rest(self) -> float:
        """Until when the cell waits, or 0 if it takes no long steps: the first edge, or the first time that is read."""
        numerics, edges = self.numerics, self._edges[(self._edges > 0) & (self._edges < self.numerics.t_end)]
        if not numerics.resting_step or not len(edges):
            return 0.0
        rest = min(edges.min(), numerics.t_end, *(numerics.at or ()), *[numerics.burn_in] * bool(self.averaged))
        margins = (self._waiting.settling + self._waiting.forgetting) * numerics.resting_step
        return float(rest) if rest > 1.5 * margins else 0.0

    @property
    def _waiting(self) -> Waiting:
        return NOISY_REST if self.system.is_noisy else QUIET_REST

    @property
    def long_steps(self) -> tuple[float, float]:
        """From when and until when they are taken."""
        waiting, step = self._waiting, self.numerics.resting_step
        return (waiting.settling * step, self.rest - waiting.forgetting * step) if self.rest else (0.0, 0.0)

    @property
    def longest_step(self) -> float:
        """At rest, of any run that gives an estimate: a bold first step may yet be doubled."""
        return 4 * self._waiting.factor * self.numerics.resting_step

    @property
    def stretch(self) -> Floats:
        """By epoch, how many times as long its steps are."""
        start, end = self.long_steps
        return np.where((start < self.middles) & (self.middles < end), self._waiting.factor, 1.0)

    @functools.cached_property
    def ends(self) -> Floats:
        """When each epoch ends. With events, each edge also gets an epoch of no length, for `t == 5`."""
        numerics = self.numerics
        course = numerics.at if numerics.at and numerics.time_step else ()  # only at an end are counts up to date
        times = np.concatenate(
            [self._edges, course, self.long_steps, self.controls.slices, self.marks, [0, numerics.t_end]]
        )
        times = np.unique(times[(times >= 0) & (times <= numerics.t_end)])
        return np.repeat(times, 2)[1:] if self.system.events else times[1:]

    def _edges_along_the_cell(self) -> list[Floats]:
        """The system holds only the sites, and a stimulus elsewhere has edges too."""
        cable, found = self.system.cable, list[Floats]()
        timed = [
            (index, edges, switches)
            for index, kind in enumerate(cable.kinds)
            for edges, switches in [_timing(kind)]
            if edges or switches
        ]
        local = {label for _, *own in timed for formula in (*own[0], *own[1]) for label in formula.names} - {"t"}
        for values in self.parameter_sets if timed else ():
            measures = cable.measures(values)[0] if local - set(self.system.parameters) else {}
            for index, edges, switches in timed:
                own = {label: measure[cable.kind_of == index] for label, measure in measures.items() if label in local}
                for row in np.unique(np.array([*own.values()]).T, axis=0) if own else [()]:
                    here = {**values, **dict(zip(own, row, strict=True))}
                    found += [tabulate(edges, here), *(switch_times(s, here, self.numerics.t_end) for s in switches)]
        return found

    def _distinct_sets(self, formula: Expr) -> list[Mapping[str, float]]:
        used = sorted(formula.names - {"t"})
        return list({tuple(values[label] for label in used): values for values in self.parameter_sets}.values())

    @functools.cached_property
    def magnitudes(self) -> Floats:
        """Of each continuous variable and each averaged expression."""
        times = np.union1d(self.middles, self.numerics.t_end * np.linspace(0.01, 0.99, 7))
        return magnitudes(self.system, self.parameter_sets[0], times, self.averaged)

    @property
    def spike_levels(self) -> Floats:
        """Each path's threshold and re-arm level."""
        levels = self.numerics.spike_threshold, self.numerics.spike_rearm
        return np.array([spike_levels(self.system, *levels, values) for values in self.parameter_sets])

    @functools.cached_property
    def middles(self) -> Floats:
        return (np.append(0.0, self.ends[:-1]) + self.ends) / 2

    @functools.cached_property
    def marks(self) -> Floats:
        """When each phase begins, after the burn-in. Averages and extremes are kept for each phase."""
        numerics = self.numerics
        return np.unique([numerics.burn_in, numerics.early_end, *(numerics.at or ()) * bool(self.averaged)])

    @property
    def phases(self) -> Ints:
        return np.searchsorted(self.marks, self.middles, side="right")

    def phases_between(self, start: float, end: float) -> slice:
        return slice(int(np.searchsorted(self.marks, start)) + 1, int(np.searchsorted(self.marks, end)) + 1)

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
    def stoichiometry(self) -> Stoichiometry:
        return _stoichiometry(self.system)

    @property
    def spike_variable(self) -> int:
        label = self.numerics.spike_variable
        label = label and (self.system.resolve(quoted(label)).name or label)  # two sites may be one compartment
        if label is not None and label not in self.system.variables:
            raise InputError(f"spikes are found on a continuous variable or a count, and {label!r} is neither")
        return -1 if label is None else self.system.variables.index(label)


def spike_levels(system: System, threshold: float | str, rearm: float | str, values: Mapping[str, float]) -> Floats:
    levels = tabulate([system.resolve(threshold), system.resolve(rearm)], values)
    if not levels[1] <= levels[0]:
        raise InputError(f"the re-arm level, {levels[1]:g}, must not be above the spike threshold, {levels[0]:g}")
    return levels


@functools.lru_cache(maxsize=64)
def _stoichiometry(system: System) -> Stoichiometry:
    columns = {label: index for index, label in enumerate(system.variables)}
    shape = len(system.reactions), max([1, *(len(reaction.change) for reaction in system.reactions)])
    table = Stoichiometry(np.zeros(shape, np.uint32), np.zeros(shape))
    for k, reaction in enumerate(system.reactions):
        for i, (label, amount) in enumerate(reaction.change.items()):
            table.variable[k, i], table.amount[k, i] = columns[label], amount
    return table


def change_matrix(system: System) -> Floats:
    """What each reaction adds to each variable."""
    columns = {label: index for index, label in enumerate(system.variables)}
    changes = np.zeros((len(system.reactions), len(columns)))
    for k, reaction in enumerate(system.reactions):
        changes[k, [columns[label] for label in reaction.change]] = list(reaction.change.values())
    return changes
