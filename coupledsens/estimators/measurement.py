"""One estimator: its design, and what the replicates of its runs say about each output."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..model.evaluate import Floats
from ..replicates.experiment import Experiment
from ..replicates.job import Part
from ..replicates.samples import Samples
from ..simulator.batch import NO_CONTROLS, ControlWeights
from .budget import UNMEASURED, Error, doubt_in, has_collapsed, left_by_extrapolation, leveraged
from .goal import Ending, Goal
from .readings import MAIN, MIDDLE, OTHER_TIME_STEP, SCALES, WIDE, WIDEST, Found, Reading, read
from .smoothness import can_jump, misses_the_middle, spans_a_stair, unseen
from .statistics import (
    Interval,
    allowing_for_shape,
    interval,
    of_a_spread,
    proportion,
    widened,
)
from .stencils import Stencil

_IMPROBABLE = 1e-3  # the chance that a check has no defined path by luck alone
_STEADY_GROWTH = 10.0  # with less, the order of the time step's error is too unsure to take the error out


class TimeCheck(NamedTuple):
    """What a run at another time step can say."""

    ratio: float  # of its steps to the main run's
    growths: tuple[float, ...]  # by output: how many times as large the error is there
    is_ours: bool  # we chose the step, so the intervals answer for it
    unresolved: str = ""  # a part of the model that is too fast for the step, so that no check can be trusted

    def fourfold(self, output: int) -> float:
        """The error's growth at four times the step."""
        return self.growths[output] ** math.log(4, self.ratio)


class Allowance(NamedTuple):
    """What an interval allows for beyond its sampling error. `Budget` explains each."""

    step: Error
    time_step: Error
    unseen: float
    resolution: float

    @property
    def size(self) -> float:
        return math.hypot(self.step.size, self.time_step.size, self.unseen, self.resolution)


@dataclass(frozen=True, eq=False)
class Design:
    """A stencil without differences stands for a plain mean."""

    experiment: Experiment
    stencil: Stencil
    coupler: Coupler
    controls: ControlWeights = NO_CONTROLS
    with_double: bool = False  # it is extrapolated from a run at twice the step
    chose_step: bool = False  # so the interval is for the derivative itself
    time_check: TimeCheck | None = None


def measured(design: Design, goal: Goal, found: Found, part: Part) -> Measurement:
    outputs, stencil, readings = design.experiment.outputs, design.stencil, {}
    for run, samples in found.items():
        own = Stencil((), stencil.base) if run == MIDDLE else stencil.scaled(SCALES.get(run, 1))
        readings[run] = None if samples is None else read(outputs, own, samples)
    samples = found[MAIN]
    assert samples is not None
    return Measurement(design, goal, samples, readings, part)


@dataclass(frozen=True, eq=False)
class Measurement:
    design: Design
    goal: Goal
    samples: Samples  # of the main run
    runs: Mapping[str, Sequence[Reading] | None]  # by output; None for a check that failed
    part: Part
    ending: Ending = field(default_factory=Ending)

    @property
    def experiment(self) -> Experiment:
        return self.design.experiment

    @property
    def readings(self) -> Sequence[Reading]:
        return self.runs[MAIN] or ()

    def reading(self, run: str, output: int) -> Reading:
        return (self.runs[run] or ())[output]

    def _has(self, run: str, output: int) -> bool:
        return bool(self.runs.get(run)) and not np.isnan(self.reading(run, output).quotient).any()

    def _richardson(self, run: str) -> dict[str, float]:
        """The weights of the main run and a wider one, which cancel the leading bias."""
        leverage = 1 / (SCALES[run] ** self.design.stencil.accuracy - 1)
        return {MAIN: 1 + leverage, run: -leverage}

    def extrapolated_from(self, output: int) -> str | None:
        """The wider run by which the bias is taken out."""
        run = WIDE if self.design.with_double else WIDEST if self.design.chose_step else None
        return run if run and self._has(run, output) else None

    def _takes_out_time_step(self, output: int) -> bool:
        """A plain mean of a given number of replicates stays their mean, and a share of the trials their share."""
        check, functional = self.design.time_check, self.experiment.outputs[output]
        is_plain = functional._is_yes_or_no or not (self.goal.precision or functional._is_pooled)
        is_steady = check and check.is_ours and check.fourfold(output) > _STEADY_GROWTH
        return bool(is_steady and not is_plain and self._has(OTHER_TIME_STEP, output))

    def _weighted(self, output: int) -> list[tuple[float, Reading]]:
        """The estimate is this sum of the runs' means. The main run is first."""
        weights = self._richardson(run) if (run := self.extrapolated_from(output)) else {MAIN: 1.0}
        if self.design.time_check and self._takes_out_time_step(output):
            leverage = 1 / (self.design.time_check.growths[output] - 1)
            weights |= {MAIN: weights[MAIN] + leverage, OTHER_TIME_STEP: -leverage}
        return [(weight, self.reading(run, output)) for run, weight in weights.items()]

    @functools.cached_property
    def sizes(self) -> Floats:
        """By output, what a small error is small beside: its estimate, or in a time course the largest on its curve."""
        curves = np.unique([output._plain_name for output in self.experiment.outputs], return_inverse=True)[1]
        largest = np.zeros(len(curves))
        np.fmax.at(largest, curves, [abs(reading.quotient.mean()) for reading in self.readings])
        return largest[curves]

    def level(self, output: int) -> float:
        return float(sum(weight * reading.level.mean() for weight, reading in self._weighted(output)))

    def _interval(self, terms: list[Floats]) -> Interval:
        found = interval(terms, self.goal.confidence)
        return Interval(found.estimate, 0.0, found.estimate, found.estimate) if self.experiment.deterministic else found

    def _is_share(self, output: int) -> bool:
        reading = self.readings[output]
        is_plain = reading.quotient is reading.plain and not reading.undefined
        return self.experiment.outputs[output]._is_yes_or_no and is_plain

    def sampled(self, output: int) -> Interval:
        """The estimate with its sampling error alone."""
        return self._sampled[output]

    @functools.cached_property
    def _sampled(self) -> list[Interval]:
        return [self._sample(output) for output in range(len(self.readings))]

    def _sample(self, output: int) -> Interval:
        functional, values = self.experiment.outputs[output], self.readings[output].quotient
        found = self._interval([weight * reading.quotient for weight, reading in self._weighted(output)])
        if not self.design.stencil.differences and not self.experiment.deterministic:
            if self._is_share(output):
                return proportion(values, len(self.samples), self.goal.confidence)
            if functional._variance_power:
                return of_a_spread(found, values, functional._variance_power)
        return allowing_for_shape(found, values, self.goal.confidence) if self.goal.precision else found

    def _sum(self, output: int, weights: Mapping[str, float]) -> Error:
        """Of the runs' means. A small check may have missed its rare values, so its variance has a floor."""
        value, square, main = 0.0, 0.0, self.readings[output]
        for run, weight in weights.items():
            reading = self.reading(run, output)
            value += weight * float(reading.quotient.mean())
            if not self.experiment.deterministic:
                floor = main.variance / SCALES.get(run, 1) ** (2 * len(self.design.stencil.differences))
                square += weight**2 * float(np.fmax(reading.variance, floor)) / reading.replicates
        return Error(value, math.sqrt(square))

    def _error(self, output: int, here: Mapping[str, float], there: Mapping[str, float], growth: float) -> Error:
        """Of one combination of runs, from another whose error is `growth` times as large."""
        if not here.keys() | there.keys() <= self.runs.keys():
            return UNMEASURED
        main = self.readings[output]
        if not all(self.runs[run] for run in there):
            return Error(0.0, 0.0, abs(float(main.quotient.mean())))  # the check broke down, so all is in doubt
        change = self._sum(output, {run: there.get(run, 0.0) - here.get(run, 0.0) for run in {**here, **there}})
        if math.isnan(change.value):
            paths = min(self.reading(run, output).replicates for run in there)
            by_luck = (main.undefined / main.size) ** paths * main.paths.shape[1] > _IMPROBABLE
            return UNMEASURED if by_luck else Error(0.0, 0.0, abs(float(main.quotient.mean())))
        size = max(abs(self._sum(output, here).value), abs(self._sum(output, there).value))
        return leveraged(change, max(size, 10 * self.rounding(output)), growth)

    def rounding(self, output: int) -> float:
        """What integration may leave in a quotient of two levels."""
        level = float(self.readings[output].level.mean())
        return float(
            0.1 * self.experiment.numerics.tolerance * abs(level) * abs(self.design.stencil.weights).max()
        ) + self.stairs(output)

    def stairs(self, output: int) -> float:
        """What an output's own grid leaves in the estimate, where no noise smooths that away."""
        experiment, level = self.experiment, float(self.readings[output].level.mean())
        size = experiment.outputs[output]._resolution(experiment, level) if experiment.deterministic else 0.0
        return size * float(abs(self.design.stencil.weights).max())

    def bias(self, output: int) -> Error:
        """Of the plain quotient at the design's step."""
        if self.runs.get(WIDE):
            leverage = -self._richardson(WIDE)[WIDE]
            return self._sum(output, {WIDE: leverage, MAIN: -leverage})
        return self._error(output, {MAIN: 1.0}, {WIDEST: 1.0}, 4**self.design.stencil.accuracy)

    def step_error(self, output: int) -> Error:
        """What the estimate keeps of that bias."""
        run, bias = self.extrapolated_from(output), self.bias(output)
        if run is None:
            is_lost = math.isnan(bias.value) and self.design.with_double and WIDE in self.runs
            return Error(0.0, 0.0, abs(float(self.readings[output].quotient.mean()))) if is_lost else bias
        if run == WIDEST:
            return bias.kept
        here = self._richardson(WIDE)
        if WIDEST not in self.runs:
            return Error(left_by_extrapolation(bias.surely(), self._sum(output, here).value), 0.0)
        return self._error(output, here, {WIDE: here[MAIN], WIDEST: here[WIDE]}, 4**self.design.stencil.accuracy)

    def time_step_error(self, output: int) -> Error:
        check = self.design.time_check
        if not check:
            return UNMEASURED
        error = self._error(output, {MAIN: 1.0}, {OTHER_TIME_STEP: 1.0}, check.growths[output])
        if self._has(OTHER_TIME_STEP, output) and check.ratio > 1 and not self.experiment.deterministic:
            main, other = (self.reading(run, output) for run in (MAIN, OTHER_TIME_STEP))
            if main.group == other.group and has_collapsed(main.level, other.level):
                change = self._sum(output, {OTHER_TIME_STEP: 1.0, MAIN: -1.0}).surely()
                return error._replace(doubt=doubt_in(change, change))
        return error

    def is_spoilt(self, output: int) -> bool:
        """Whether the step is so wide that the quotient says nothing of the derivative."""
        stencil, functional = self.design.stencil, self.experiment.outputs[output]
        if any(self.runs.get(run, True) is None for run in SCALES) or spans_a_stair(functional, self.samples):
            return True
        if not self.runs.get(MIDDLE):
            return False
        wider = [run for run in SCALES if self._has(run, output)]
        weights = self._richardson(wider[0]) if wider else {MAIN: 1.0}
        ends = [(weight, self.reading(run, output)) for run, weight in weights.items()]
        change = abs(self.readings[output].quotient.mean()) * math.prod(d.step for d in stencil.differences)
        return misses_the_middle(self.reading(MIDDLE, output), ends, change, self.experiment.deterministic)

    @functools.cached_property
    def allowances(self) -> list[Allowance]:
        """By output."""
        design, found = self.design, []
        for output, functional in enumerate(self.experiment.outputs):
            step, time_step, missed, resolution = UNMEASURED, UNMEASURED, 0.0, self.stairs(output)
            if design.chose_step or design.with_double:
                step = self.step_error(output)
                resolution = self.experiment.numerics.tolerance * abs(float(self.readings[output].quotient.mean()))
                resolution = max(resolution, self.rounding(output) * self.experiment.deterministic)
            if design.time_check and design.time_check.is_ours:
                time_step = self.time_step_error(output)
                time_step = time_step.kept if self._takes_out_time_step(output) else time_step
            if self.goal.precision and can_jump(self.experiment, design.stencil, functional):
                missed = unseen(functional, design.stencil, design.coupler, self.samples, self.readings[output])
            found.append(Allowance(step, time_step, missed, resolution))
        return found

    def estimate(self, output: int) -> Interval:
        found = widened(self.sampled(output), self.allowances[output].size, self.goal.confidence)
        is_mean = not self.design.stencil.differences
        if is_mean and self._is_share(output):
            return found._replace(low=max(found.low, 0.0), high=min(found.high, 1.0))
        return found

    def elasticity(self, output: int) -> Interval:
        """d log output / d log parameter, with the error of the output's level included."""
        level, slope = self.level(output), self.sampled(output).estimate
        if level == 0 or len(self.design.stencil.differences) != 1:
            return Interval(*[math.nan] * 4)
        scale = self.design.stencil.base[self.design.stencil.parameters[0]] / level
        terms = [
            w * scale * (r.quotient - slope / level * (r.level - r.level.mean())) for w, r in self._weighted(output)
        ]
        return widened(self._interval(terms), abs(scale) * self.allowances[output].size, self.goal.confidence)
