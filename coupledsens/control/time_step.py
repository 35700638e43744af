"""The first time step, from the model's lifetimes. It depends on the model and the question, and never on the seed.

The loop shortens it while a check at four times the step shows an error. That check is blind where both steps are
far too long, so the first one must resolve every lifetime that matters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..estimators.measurement import TimeCheck
from ..estimators.smoothness import names_read
from ..functionals import Functional
from ..model.dependence import influencing
from ..model.evaluate import tabulate
from ..model.intervals import enclose
from ..model.roles import Point
from ..model.schema import SECONDS
from ..replicates.experiment import Experiment
from ..replicates.runner import Runner
from ..simulator.problem import NOISY_REST, Problem
from ..simulator.stepping.lifetimes import STILL, Lifetimes, Rate, excess_noise
from .scout import Scout

STEPS_IN_A_LIFE = 4  # of a molecule. Its noise is then within 2%
STEPS_FOR_TAILS, MANY_LIVES = 64, 100  # over so many lives a count's extremes lie far out, where a step's law is rough
STEPS_IN_A_GATE = 8  # of the fastest gate's lifetime, which sets how fast a spike rises; of a synapse's; or in a radian
CELL_STEP = 2.5e-5  # seconds. NEURON's usual step follows a spike, however fast the gates that are its slaves
BOLDNESS = 2.0  # with a precision, a start that is too long costs only a first round
WRONG_MEAN, WRONG_NOISE = 0.05, 1.0  # the most that the lifetimes may predict of a channel, at the first step
UNRESOLVED = 0.1  # a channel's predicted error from which a step is flagged, as is one longer than a molecule lives
NEGLIGIBLE = 5e-3  # a predicted error; with less, a check's growth is that of second order
MOST_PATH_WORK, MOST_SHORTENING = 2e6, 16  # lifetimes may lengthen a path to that work, or by that factor if it is more
MOST_STEPS = 2**22
MOST_SCOUTS = 3
FEW_POINTS = 16  # of a curve, for the checks that go point by point


@dataclass(frozen=True)
class TimeSteps:
    """A question's first time step, and what its lifetimes say of any step."""

    first: float
    is_ours: bool  # so it may be halved, and the intervals answer for it
    reason: str  # for the user
    orders: tuple[float, ...]  # by output: the highest power of the step that its error can go as
    lifetimes: Sequence[Lifetimes] = ()
    jumps: float = math.nan  # of an exact path
    may_double: bool = False  # if its error proves small
    rest: float = 0.0  # until when the cell waits for its stimulus, with longer steps
    resting_step: float = 0.0  # as in `Numerics`
    watched: float = 0.0  # for how long the levels of a count that rises and falls are followed

    @property
    def longest(self) -> float:
        return self.first * (1 + self.may_double)

    def distortion(self, step: float, memory_step: float) -> float:
        channels = [max(own.of_channels(step, memory_step)) for own in self.lifetimes]
        return max([0.0, *channels, *(excess_noise(own.counts.value * step) for own in self.lifetimes)])

    def growths(self, step: float, ratio: float) -> tuple[float, ...]:
        """By output, how many times as large the error is at that ratio of the step.

        It goes as the square while the step resolves the lifetimes, and in proportion once it does not.
        """
        steps = (step, NOISY_REST.factor * step) if self.rest and self.jumps > 0 else (step,)
        growth = min((self._growth(own, ratio) for own in steps), key=lambda own: abs(math.log(own)))
        return tuple(growth if order == 2 else ratio**order for order in self.orders)

    def _growth(self, step: float, ratio: float) -> float:
        here, there = (self.distortion(own, step) for own in (step, ratio * step))
        low, high = sorted((ratio, ratio**2))
        return min(max((there + ratio**2 * NEGLIGIBLE) / (here + NEGLIGIBLE), low), high)

    def unresolved(self, step: float) -> str:
        for own in self.lifetimes:
            if own.counts.value * step > 1:
                return f"{own.counts.of} lives for {1 / own.counts.value:.2g}, less than the time step, {step:g}"
            if _misses_tails(own.counts, step, self.watched):
                return f"the rare extremes of a count need {STEPS_FOR_TAILS} time steps in the life of {own.counts.of}"
            if own.of_channels(step, step).mean > UNRESOLVED:
                return f"a channel passes through its states too fast for the time step, {step:g}"
        return ""

    def check(self, step: float, ratio: float) -> TimeCheck:
        return TimeCheck(ratio, self.growths(step, ratio), self.is_ours, self.unresolved(step))


def time_steps(
    runner: Runner, experiment: Experiment, points: Sequence[Point], is_bold: bool, stored: float | None
) -> TimeSteps:
    """For paths at those points. A checkpoint's `stored` step is kept unless it leaves a lifetime unresolved."""
    given, orders = experiment.numerics.time_step, tuple(_highest_order(experiment, f) for f in experiment.outputs)
    few = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, FEW_POINTS).round().astype(int))]
    if not experiment.method.side_by_side:
        first = given or stored or min(stable_time_step(experiment, point) for point in few)
        return TimeSteps(first, not given, "", orders)
    boldness, watched = BOLDNESS**is_bold, experiment.numerics.t_end * (0.5 in orders)
    scout = Scout(runner, experiment, points, boldness)
    if given:
        return TimeSteps(given, False, "", orders, *scout.ahead_of(given), watched=watched)
    longest = min(_resolving_inputs(experiment, point, scout.longest) for point in few)
    step, reason = _first_step(experiment, scout, scout.at_start().lifetimes, longest, boldness, watched)
    for _ in range(MOST_SCOUTS):
        expected, sighting = step, scout.ahead_of(step)
        step, reason = _first_step(experiment, scout, sighting.lifetimes, longest, boldness, watched)
        if step > expected / 2:  # so the states that it saw were those of a sensible path
            break
    may_double = 2 * step <= longest and not _too_long_for(sighting.lifetimes, 2 * step, watched)
    found = TimeSteps(step, True, reason, orders, *sighting, may_double, scout.rest(step), step / boldness, watched)
    keeps_stored = stored and stored != step and not found.unresolved(stored)
    return (
        replace(found, first=stored, reason="as in the checkpoint", may_double=False, rest=0.0)
        if stored and keeps_stored
        else found
    )


def _highest_order(experiment: Experiment, output: Functional) -> float:
    """Of the time step's error. A step sees a count only at its end, which matters where it meets a level.

    An event then comes late by part of a step. A count that rises and falls passes levels unseen, by the step's root.
    """
    system = experiment.system
    moves = [reaction.change for reaction in system.reactions]
    wanders = {label for change in moves for label in change if change[label] > 0}
    wanders &= {label for change in moves for label in change if change[label] < 0}
    matter = influencing(system, names_read(experiment, output)) if system.events else set()
    triggers = {label for e in system.events if e.assignments.keys() & matter for label in e.trigger.names}
    followed = {label for part in output._parts if part._follows_levels for label in part._reads(system)}
    return 0.5 if (triggers | followed) & wanders else 1.0 if triggers & set(system.species) else 2.0


def _round_steps(longest: float) -> Iterator[float]:
    for exponent in itertools.count(math.ceil(math.log10(longest)), -1):
        steps = (float(f"{digits}e{exponent - 1}") for digits in (10, 8, 5, 4, 2.5, 2, 1.5))
        yield from (step for step in steps if step <= longest * (1 + 1e-9))


def _first_step(
    experiment: Experiment,
    scout: Scout,
    lifetimes: Sequence[Lifetimes],
    longest: float,
    boldness: float,
    watched: float,
) -> tuple[float, str]:
    """The longest round step that follows the flow, and that resolves the counts' lifetimes if that is affordable."""
    flows = {rate.of: rate for rate in sorted(rate for own in lifetimes for rate in own.flows.values())}
    spiking = [flows.pop(scout.voltage, STILL), *(own.gates for own in lifetimes)] if scout.may_fire else []
    kicked = [flows.get(label, STILL) for own in experiment.system.inputs.synapses for label in own.kicks]
    pace, decay = max([*spiking, *kicked, *(own.turning for own in lifetimes)]), max(flows.values(), default=STILL)
    least, unit = experiment.numerics.t_end * scout.work_of_a_step / MOST_PATH_WORK, experiment.model.time_unit
    floor, bounds = (CELL_STEP / SECONDS[unit], "as is usual for spikes") if unit and scout.is_cell else (least, ""), []
    for rate, steps in ((pace, STEPS_IN_A_GATE), (decay, STEPS_IN_A_LIFE / BOLDNESS)):
        bounds += [max(floor, (1 / (steps * rate.value), _from(rate)))] if rate.value else []
    usual, reason = min([(longest, ""), *((boldness * step, why) for step, why in bounds)])
    usual = next(_round_steps(usual))
    for step in itertools.takewhile(lambda step: step >= min(least, usual / MOST_SHORTENING), _round_steps(usual)):
        if not (fault := _too_long_for(lifetimes, step, watched)):
            return step, reason
        reason = fault
    return usual, "though some lifetimes are shorter than any affordable step"


def _misses_tails(counts: Rate, step: float, watched: float) -> bool:
    return counts.value * watched > MANY_LIVES and STEPS_FOR_TAILS * counts.value * step > 1 + 1e-9


def _too_long_for(lifetimes: Sequence[Lifetimes], step: float, watched: float) -> str:
    counts = max(own.counts for own in lifetimes)
    if STEPS_IN_A_LIFE * counts.value * step > 1 + 1e-9 or _misses_tails(counts, step, watched):
        return _from(counts)
    errors = (own.of_channels(step, step) for own in lifetimes)
    is_wrong = any(mean > WRONG_MEAN or noise > WRONG_NOISE for mean, noise in errors)
    return "from the lifetimes of the channels' states" * is_wrong


def _from(rate: Rate) -> str:
    return f"from the lifetime of {rate.of}, {1 / rate.value:.2g}"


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


def _resolving_inputs(experiment: Experiment, point: Point, step: float) -> float:
    """A step over which no smooth input sweeps half of its range. Bounds show a peak that samples would miss."""
    inputs, t_end = experiment.roles.smooth_inputs, experiment.numerics.t_end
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
