"""The first time step, from the model's lifetimes. It depends on the model and the question, and never on the seed.

The loop shortens it while a check at four times the step shows an error. That check is blind where both steps are
far too long, so the first one must resolve every lifetime that matters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import RunError
from ..estimators.measurement import TimeCheck
from ..estimators.smoothness import names_read
from ..functionals import Functional
from ..model.cable import AXIAL
from ..model.dependence import influencing
from ..model.evaluate import Floats, tabulate
from ..model.expression import COMPARISONS, TIME, Expr, walk
from ..model.initial import initial_law
from ..model.intervals import enclose
from ..model.parser import quoted
from ..model.schema import SECONDS
from ..model.system import System
from ..model.timing import Timing, time_switches
from ..replicates.experiment import Experiment, Purpose
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..simulator.problem import Problem
from ..simulator.stepping.lifetimes import STILL, Lifetimes, Rate, excess_noise

Point = Mapping[str, float]

STEPS_IN_A_LIFE = 2  # of a molecule. A chain of reactions is then within about 4%
STEPS_IN_A_GATE = 8  # of the fastest gate's lifetime, which sets how fast a spike rises; or in a radian
CELL_STEP = 2.5e-5  # seconds. NEURON's usual step follows a spike, however fast the gates that are its slaves
BOLDNESS = 2.0  # with a precision, a start that is too long costs only a first round
WRONG_MEAN, WRONG_NOISE = 0.05, 1.0  # the most that the lifetimes may predict of a channel, at the first step
UNRESOLVED = 2.0  # a step of so many lifetimes, or so many times that wrong mean, is flagged
NEGLIGIBLE = 5e-3  # a predicted error; with less, a check's growth is that of second order
MOST_PATH_WORK = 2e6  # lifetimes may lengthen a path to this, or to that of the usual step if it is more
MOST_STEPS = 2**22
SCOUT_STEP = 8.0  # times the step that is expected: it need only visit the right states
MOST_SCOUTS = 3
STATES = 1024  # at which lifetimes are read
FEW_POINTS = 16  # of a curve, for the checks that go point by point


@dataclass(frozen=True)
class TimeSteps:
    """A question's first time step, and what its lifetimes say of any step."""

    first: float
    is_ours: bool
    may_halve: bool
    reason: str  # for the user
    lifetimes: Sequence[Lifetimes]
    rough: tuple[bool, ...]  # by output: it follows the peaks of a count, which steps miss by the root of their length

    def distortion(self, step: float, memory_step: float | None = None) -> float:
        channels = [max(own.of_channels(step, memory_step)) for own in self.lifetimes]
        return max([0.0, *channels, *(excess_noise(own.counts.value * step) for own in self.lifetimes)])

    def growths(self, step: float, ratio: float) -> tuple[float, ...]:
        """By output, how many times as large the error is at that ratio of the step.

        It goes as the square while the step resolves the lifetimes, and in proportion once it does not.
        """
        here, there = (self.distortion(own, step) for own in (step, ratio * step))
        low, high = sorted((ratio, ratio**2))
        growth = min(max((there + ratio**2 * NEGLIGIBLE) / (here + NEGLIGIBLE), low), high)
        return tuple(math.sqrt(ratio) if rough else growth for rough in self.rough)

    def unresolved(self, step: float) -> str:
        for own in self.lifetimes:
            if own.counts.value * step > UNRESOLVED:
                return f"{own.counts.of} lives for {1 / own.counts.value:.2g}, much less than the time step, {step:g}"
            if own.of_channels(step).mean > UNRESOLVED * WRONG_MEAN:
                return f"a channel cycles through its states much faster than the time step, {step:g}"
        return ""

    def check(self, step: float, ratio: float) -> TimeCheck:
        return TimeCheck(ratio, self.growths(step, ratio), self.is_ours, self.unresolved(step))


def time_steps(
    runner: Runner, experiment: Experiment, points: Sequence[Point], is_bold: bool, stored: float | None
) -> TimeSteps:
    """For paths at those points. A checkpoint's `stored` step is kept unless it leaves a lifetime unresolved."""
    given, rough = experiment.numerics.time_step, tuple(_is_rough(experiment.system, f) for f in experiment.outputs)
    few = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, FEW_POINTS).round().astype(int))]
    if not experiment.method.in_lanes:
        first = given or stored or min(stable_time_step(experiment, point) for point in few)
        return TimeSteps(first, not given, not given, "", (), rough)
    scout = _Scout(runner, experiment, points)
    if given:
        return TimeSteps(given, False, False, "", scout.at(SCOUT_STEP * given), rough)
    longest = min(_resolving_inputs(experiment, point, scout.longest) for point in few)
    lifetimes = scout.at_start()
    step, reason = _first_step(scout, lifetimes, longest, is_bold)
    for _ in range(MOST_SCOUTS):
        scouted, lifetimes = step, scout.at(SCOUT_STEP * step)
        step, reason = _first_step(scout, lifetimes, longest, is_bold)
        if step > scouted / SCOUT_STEP:  # so the states that it saw were those of a sensible path
            break
    found = TimeSteps(step, True, True, reason, lifetimes, rough)
    return (
        replace(found, first=stored, reason=reason * (stored == step))
        if stored and not found.unresolved(stored)
        else found
    )


def _is_rough(system: System, output: Functional) -> bool:
    moves = [reaction.change for reaction in system.reactions]
    wanders = {label for change in moves for label in change if change[label] > 0}
    wanders &= {label for change in moves for label in change if change[label] < 0}
    return any(part._follows_levels and part._reads(system) & wanders for part in output._parts)


def _round_steps(longest: float) -> Iterator[float]:
    for exponent in itertools.count(math.ceil(math.log10(longest)), -1):
        yield from (step for m in (10, 5, 2.5) if (step := float(f"{m}e{exponent - 1}")) <= longest * (1 + 1e-9))


def _first_step(scout: _Scout, lifetimes: Sequence[Lifetimes], longest: float, is_bold: bool) -> tuple[float, str]:
    """The longest round step that follows the spikes and resolves every lifetime that it can afford to."""
    flows = {rate.of: rate for rate in sorted(rate for own in lifetimes for rate in own.flows.values())}
    pace = max([flows.pop(scout.voltage, STILL), *(own.gates for own in lifetimes)]) if scout.may_fire else STILL
    pace = max([pace, *(own.turning for own in lifetimes)])
    bounds = [(longest, "")]
    for rate, steps in ((pace, STEPS_IN_A_GATE), (max(flows.values(), default=STILL), STEPS_IN_A_LIFE)):
        if rate.value:
            step = max(1 / (steps * rate.value), scout.cell_step) * BOLDNESS**is_bold
            bounds.append((step, "as is usual for spikes" if scout.cell_step * steps * rate.value > 1 else _from(rate)))
    usual, reason = min(bounds)
    least = min(max(scout.cheapest, 0.0), longest)
    usual = next(_round_steps(max(usual, least if not scout.cell_step else 0.0)))
    counts = max((own.counts for own in lifetimes), default=STILL)

    def fault(step: float) -> str:
        if STEPS_IN_A_LIFE * counts.value * step > 1 + 1e-9:
            return _from(counts)
        found = [own.of_channels(step) for own in lifetimes]
        is_wrong = any(mean > WRONG_MEAN or noise > WRONG_NOISE for mean, noise in found)
        return "from the lifetimes of the channels' states" * is_wrong

    for step in itertools.takewhile(lambda step: step >= min(least, usual), _round_steps(usual)):
        if not (found := fault(step)):
            return step, reason
        reason = found
    return usual, "though some lifetimes are shorter than any affordable step"


def _from(rate: Rate) -> str:
    return f"from the lifetime of {rate.of}, {1 / rate.value:.2g}"


class _Scout:
    """A rough path at each point, which shows the states at which to read the lifetimes."""

    def __init__(self, runner: Runner, experiment: Experiment, points: Sequence[Point]) -> None:
        system, numerics, unit = experiment.system, experiment.numerics, experiment.model.time_unit
        self._runner, self._points, self.longest = runner, points, numerics.t_end / experiment.method.fewest_steps
        self._experiment = replace(experiment, outputs=(), seed=0).with_numerics(burn_in=0.0)
        self._read = {label for output in experiment.outputs for label in names_read(experiment, output)}
        spiking = numerics.spike_variable and (system.resolve(quoted(numerics.spike_variable)).name or "")
        self.voltage = spiking.partition("@")[0] if spiking in system.derivatives and spiking else ""
        self.may_fire = bool(self.voltage and (system.channels or any(f.uses_spikes for f in experiment.outputs)))
        self.cell_step = (
            CELL_STEP / SECONDS[unit] if unit and self.voltage and (system.channels or system.cable) else 0.0
        )
        problem = parts_of(self._job(self.longest, points[:1]))[0].engine
        self.cheapest = numerics.t_end * problem.iteration_cost / MOST_PATH_WORK
        even = np.linspace(0, numerics.t_end, int(np.clip(STATES // len(points), 8, 128)))
        self._times = np.union1d(even, problem.problem.middles[: len(even)])  # so that no pulse is missed

    def _job(self, step: float, points: Sequence[Point], **more: Any) -> Any:
        scouting = self._experiment.with_numerics(time_step=min(step, self.longest))
        return scouting.job(points, scouting.single_path, Purpose.TIME_STEP, **more)

    def at_start(self) -> list[Lifetimes]:
        system = self._experiment.system
        start = initial_law(system, self._experiment.model.parameters).mean
        return self._lifetimes(np.broadcast_to(start, (len(self._points), len(self._times), len(start))))

    def at(self, step: float) -> list[Lifetimes]:
        """A scout that fails is tried at a shorter step, and a fault of the model's own is left to the run."""
        for shorter in (step, step / SCOUT_STEP):
            try:
                job = self._job(shorter, self._points, recorded=1, times=self._times)
                return self._lifetimes(self._runner.collect(job, 1, "choosing the time step")["trajectories"][0])
            except RunError:
                continue
        return self.at_start()

    def _lifetimes(self, states: Floats) -> list[Lifetimes]:
        """`states` are by point, time and variable. Each kind of compartment meets the voltages of the soma."""
        experiment, system = self._experiment, self._experiment.system
        parameters, (points, times, _) = experiment.model.parameters, states.shape
        values: dict[str, Any] = {**parameters, "t": np.tile(self._times, points)}
        for label in self._points[0]:
            values[label] = np.repeat([point.get(label, parameters[label]) for point in self._points], times)
        seen = dict(zip(system.variables, states.reshape(points * times, -1).T, strict=True))
        if self.may_fire and self.voltage in seen:  # where a spike passes, whether or not the scout fired
            seen[self.voltage] = np.where(
                np.arange(points * times) % 8 == 7, experiment.spike_levels[0], seen[self.voltage]
            )
        if not system.cable:
            return [Lifetimes(system, values | seen, self._read, influencing(system, self._read))]
        cable, found = system.cable, []
        measures = cable.measures(parameters)[0]
        for index, kind in enumerate(cable.kinds):
            own = np.flatnonzero(cable.kind_of == index)
            local = {AXIAL: 0.0} | {
                label: measure[own[measures["area"][own].argmin()]] for label, measure in measures.items()
            }
            start = dict(zip(kind.variables, initial_law(kind, {**parameters, **local}).mean, strict=True))
            state = {label: np.full(points * times, value) for label, value in start.items()}
            state |= {label: seen[label] for label in kind.derivatives if label in seen}
            found.append(
                Lifetimes(kind, values | local | state, {name.partition("@")[0] for name in self._read}, kind.variables)
            )
        return found


def stable_time_step(experiment: Experiment, point: Point) -> float:
    """For explicit steps: a quarter of the fastest relaxation time of the mean flow, at the start of each epoch."""
    system, method = experiment.system, experiment.method
    problem = Problem(system, ({**experiment.model.parameters, **point},), method.algorithm, experiment.numerics)
    start, flowing = problem.starts[0].mean, len(system.derivatives)
    nudges = 1e-6 * np.maximum(abs(start), np.append(problem.magnitudes + 1e-290, np.ones(len(system.species))))
    states, effects = (
        np.vstack([start, start + np.diag(nudges)]),
        np.vstack([np.eye(len(start))[:flowing], problem.changes]),
    )
    fastest = 0.0
    for t in problem.middles:
        values = {**problem.parameter_sets[0], "t": t, **dict(zip(system.variables, states.T, strict=True))}
        drift = tabulate(system.rates(), values, (len(states),)) @ effects
        jacobian = np.nan_to_num((drift[1:] - drift[0]) / nudges[:, None], posinf=0.0, neginf=0.0)
        fastest = max(fastest, abs(np.linalg.eigvals(jacobian)).max())
    step = 1 / max(4 * fastest, method.fewest_steps / experiment.numerics.t_end)
    return float(f"{step if method.levels else _resolving_inputs(experiment, point, step):.2g}")


def _smooth_inputs(experiment: Experiment) -> list[Expr]:
    """The largest parts of the model's rates that vary smoothly with time alone."""
    system = experiment.system
    formulas = [f for kind in (system.cable.kinds if system.cable else [system]) for f in kind.formulas()]
    others = {label for formula in formulas for label in formula.names} - {"t", *system.parameters}
    timing, switches = Timing(formulas, others), set(time_switches(formulas, others))
    parts = [node for node in walk(formulas, lambda node: not node.names & others) if not node.names & others]
    smooth = [part for part in parts if TIME in walk([part], lambda node: node in switches or node in timing.steady)]
    return [part for part in smooth if not any(node.op in COMPARISONS or node in switches for node in walk([part]))]


def _resolving_inputs(experiment: Experiment, point: Point, step: float) -> float:
    """A step over which no smooth input sweeps half of its range. Bounds show a peak that samples would miss."""
    inputs, t_end = _smooth_inputs(experiment), experiment.numerics.t_end
    ranges: dict[str, Any] = {
        label: (value, value) for label, value in {**experiment.model.parameters, **point}.items()
    }
    while inputs and t_end / step < MOST_STEPS:
        grid = np.linspace(0, t_end, math.ceil(t_end / step) + 1)
        with np.errstate(invalid="ignore"):
            bounds = enclose(inputs, ranges | {"t": (grid[:-1], grid[1:])})
            if not any(
                np.max(high - low) > 0.5 * (np.max(high) - np.min(low)) + 1e-9 * np.max(abs(high))
                for low, high in bounds
            ):
                break
        step /= 2
    return step
