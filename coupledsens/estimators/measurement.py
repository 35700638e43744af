"""One estimator: its design, and what the replicates of its runs say about each output."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..couplers import Coupler
from ..functionals.base import Functional
from ..model.evaluate import Floats
from ..replicates.experiment import Experiment
from ..replicates.job import Part
from ..replicates.samples import Samples
from ..simulator.batch import NO_CONTROLS, ControlWeights
from .budget import UNMEASURED, Budget, Error, leveraged
from .goal import Ending, Goal
from .readings import MAIN, MIDDLE, OTHER_TIME_STEP, SCALES, WIDE, WIDEST, Found, Reading, read
from .smoothness import can_jump, differing, misses_the_middle, spans_a_stair, unseen
from .statistics import (
    Interval,
    allowing_for_shape,
    interval,
    normal_quantile,
    proportion,
    spread_interval,
    variance,
    widened,
)
from .stencils import Stencil

_IMPROBABLE = 1e-3  # the chance that a check has no defined path by luck alone
_SLIGHT_ELASTICITY = 0.01
_BROKEN_DOWN = 0.15  # of an estimate: a check that finds such an error has changed by half of it


class TimeCheck(NamedTuple):
    """What a run at another time step can say."""

    ratio: float  # of its steps to the main run's
    growths: tuple[float, ...]  # by output: how many times as large the error is there
    is_ours: bool  # we chose the step, so the intervals answer for it
    unresolved: str = ""  # a part of the model that is too fast for the step, so that no check can be trusted

    def fourfold(self, output: int) -> float:
        """The error's growth at four times the step."""
        return self.growths[output] ** math.log(4, self.ratio)


@dataclass(frozen=True, eq=False)
class Design:
    """A stencil without differences stands for a plain mean."""

    experiment: Experiment
    stencil: Stencil
    coupler: Coupler
    controls: ControlWeights = NO_CONTROLS
    extrapolates: bool = False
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

    @property
    def is_extrapolated(self) -> bool:
        return self.design.extrapolates and bool(self.runs.get(WIDE))

    def _reading(self, run: str, output: int) -> Reading:
        return (self.runs[run] or ())[output]

    def _richardson(self, run: str) -> dict[str, float]:
        """The weights of the main run and a wider one, which cancel the leading bias."""
        leverage = 1 / (SCALES[run] ** self.design.stencil.accuracy - 1)
        return {MAIN: 1 + leverage, run: -leverage}

    def _weighted(self, output: int) -> list[tuple[float, Reading]]:
        weights = self._richardson(WIDE) if self.is_extrapolated else {MAIN: 1.0}
        return [(weight, self._reading(run, output)) for run, weight in weights.items()]

    def level(self, output: int) -> float:
        return float(sum(weight * reading.level.mean() for weight, reading in self._weighted(output)))

    def _interval(self, terms: list[Floats]) -> Interval:
        found = interval(terms, self.goal.confidence)
        return Interval(found.estimate, 0.0, found.estimate, found.estimate) if self.experiment.deterministic else found

    def sampled(self, output: int) -> Interval:
        """The estimate with its sampling error alone."""
        functional, values, level = (
            self.experiment.outputs[output],
            self.readings[output].quotient,
            self.goal.confidence,
        )
        if not self.design.stencil.differences and not self.experiment.deterministic:
            if _is_share(functional, values):
                return proportion(values, level)
            if functional._variance_power:
                return spread_interval(values, functional._variance_power, level)
        found = self._interval([weight * reading.quotient for weight, reading in self._weighted(output)])
        return allowing_for_shape(found, values, level) if self.goal.precision else found

    def _sum(self, output: int, weights: Mapping[str, float]) -> Error:
        """Of the runs' means. A small check may have missed its rare values, so its variance has a floor."""
        value, square, main = 0.0, 0.0, self.readings[output].quotient
        for run, weight in weights.items():
            values = self._reading(run, output).quotient
            value += weight * float(values.mean())
            if not self.experiment.deterministic:
                floor = variance(main) / SCALES.get(run, 1) ** (2 * len(self.design.stencil.differences))
                square += weight**2 * float(np.fmax(variance(values), floor)) / len(values)
        return Error(value, math.sqrt(square))

    def _error(self, output: int, here: Mapping[str, float], there: Mapping[str, float], growth: float) -> Error:
        """Of one combination of runs, from another whose error is `growth` times as large."""
        if not here.keys() | there.keys() <= self.runs.keys():
            return UNMEASURED
        main = self.readings[output]
        if not all(self.runs[run] for run in there):
            return Error(abs(float(main.quotient.mean())), 0.0)  # the check broke down, so all is in doubt
        change = self._sum(output, {run: there.get(run, 0.0) - here.get(run, 0.0) for run in {**here, **there}})
        if math.isnan(change.value):
            paths = min(len(self._reading(run, output).paths) for run in there)
            by_luck = (main.undefined / main.paths.size) ** paths * main.paths.shape[1] > _IMPROBABLE
            return UNMEASURED if by_luck else Error(abs(float(main.quotient.mean())), 0.0)
        size = max(abs(self._sum(output, here).value), abs(self._sum(output, there).value))
        return leveraged(change, max(size, 10 * self._rounding(output)), growth)

    def _rounding(self, output: int) -> float:
        """What integration may leave in a quotient of two levels."""
        weight = abs(self.design.stencil.weights).max()
        return float(0.1 * self.experiment.numerics.tolerance * abs(self.readings[output].level.mean()) * weight)

    def bias(self, output: int) -> Error:
        """Of the plain quotient at the design's step."""
        if self.runs.get(WIDE):
            leverage = -self._richardson(WIDE)[WIDE]
            return self._sum(output, {WIDE: leverage, MAIN: -leverage})
        return self._error(output, {MAIN: 1.0}, {WIDEST: 1.0}, 4**self.design.stencil.accuracy)

    def step_error(self, output: int) -> Error:
        """What the estimate keeps of that bias."""
        if not self.is_extrapolated:
            return self.bias(output)
        here, accuracy = self._richardson(WIDE), self.design.stencil.accuracy
        if WIDEST not in self.runs:
            return Error(left_by_extrapolation(self.bias(output).surely(), self._sum(output, here).value), 0.0)
        return self._error(output, here, {WIDE: here[MAIN], WIDEST: here[WIDE]}, 4**accuracy)

    def time_step_error(self, output: int) -> Error:
        check = self.design.time_check
        return self._error(output, {MAIN: 1.0}, {OTHER_TIME_STEP: 1.0}, check.growths[output]) if check else UNMEASURED

    def is_spoilt(self, output: int) -> bool:
        """Whether the step is so wide that the quotient says nothing of the derivative."""
        stencil, functional = self.design.stencil, self.experiment.outputs[output]
        if any(self.runs.get(run, True) is None for run in SCALES) or spans_a_stair(functional, self.samples):
            return True
        if not self.runs.get(MIDDLE):
            return False
        wider = [run for run in SCALES if run in self.runs and np.isfinite(self._reading(run, output).level).all()]
        weights = self._richardson(wider[0]) if wider else {MAIN: 1.0}
        ends = [(weight, self._reading(run, output)) for run, weight in weights.items()]
        change = abs(self.readings[output].quotient.mean()) * math.prod(d.step for d in stencil.differences)
        return misses_the_middle(self._reading(MIDDLE, output), ends, change, self.experiment.deterministic)

    @functools.cached_property
    def _counted(self) -> list[tuple[Error, Error, float, float]]:
        """By output, what intervals allow for beyond sampling: the step, the time step, integration, unseen jumps."""
        design, counted = self.design, []
        for output, functional in enumerate(self.experiment.outputs):
            step, resolution = UNMEASURED, 0.0
            if design.chose_step or self.is_extrapolated:
                step = self.step_error(output)
                resolution = self.experiment.numerics.tolerance * abs(float(self.readings[output].quotient.mean()))
                resolution = max(resolution, self._rounding(output) * self.experiment.deterministic)
            time_step = self.time_step_error(output) if design.time_check and design.time_check.is_ours else UNMEASURED
            missed = 0.0
            if self.goal.precision and can_jump(self.experiment, design.stencil, functional):
                missed = unseen(functional, design.stencil, design.coupler, self.samples, self.readings[output])
            counted.append((step, time_step, resolution, missed))
        return counted

    def beyond_sampling(self, output: int) -> float:
        step, time_step, *others = self._counted[output]
        return math.hypot(step.size, time_step.size, *others)

    def estimate(self, output: int) -> Interval:
        found = widened(self.sampled(output), self.beyond_sampling(output), self.goal.confidence)
        is_mean = not self.design.stencil.differences
        if is_mean and _is_share(self.experiment.outputs[output], self.readings[output].quotient):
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
        return widened(self._interval(terms), abs(scale) * self.beyond_sampling(output), self.goal.confidence)

    def budget(self, output: int) -> Budget:
        design, found, (step, time_step, resolution, _) = self.design, self.estimate(output), self._counted[output]
        total = found.half_width / normal_quantile(self.goal.confidence)
        reading, check = self.readings[output], design.time_check
        budget = Budget(
            found.estimate, total, step, time_step, resolution, undefined=reading.undefined / reading.paths.size
        )
        if check:
            scales = [self.experiment.roles.scale(label) for label in design.stencil.parameters]
            budget = budget._replace(
                time_growth=check.fourfold(output),
                usual_size=_SLIGHT_ELASTICITY * abs(self.level(output)) / math.prod(scales),
                needs_closer_check=not check.is_ours
                and self.time_step_error(output).surely() > _BROKEN_DOWN * abs(found.estimate),
            )
        if found.estimate == 0 and not differing(reading):
            budget = budget._replace(
                is_blank=can_jump(self.experiment, design.stencil, self.experiment.outputs[output])
            )
        if not design.chose_step:
            return budget
        return budget._replace(
            bias=self.bias(output),
            usual_bias=self._usual_bias(output, max(abs(found.estimate), total)),
            variance_power=self._variance_power(output),
            is_spoilt=self.is_spoilt(output),
        )

    def _usual_bias(self, output: int, size: float) -> float:
        """That of an output which goes as one over the parameter."""
        roles, stencil, reaches = self.experiment.roles, self.design.stencil, []
        for difference in stencil.differences:
            scale = roles.scale(difference.parameter)
            if roles.is_open_ended(difference.parameter) and size > 0:  # it bends where it changes by a quarter
                scale = max(scale, (abs(self.level(output)) / size / 4) ** (1 / len(stencil.differences)))
            reaches.append(difference.step / scale / stencil.accuracy)
        return size * sum(reach**stencil.accuracy for reach in reaches)

    def _variance_power(self, output: int) -> float:
        """From that of paths which never part, to that of independent ones."""
        order, run = len(self.design.stencil.differences), WIDEST if self.runs.get(WIDEST) else WIDE
        if not self.runs.get(run):
            return order
        narrow, wide = (variance(self._reading(own, output).quotient) for own in (MAIN, run))
        return float(np.clip(math.log(narrow / wide, SCALES[run]), 0.25, 2 * order)) if narrow > 0 < wide else order


def _is_share(functional: Functional, values: Floats) -> bool:
    return functional._is_yes_or_no and bool(np.isin(values, (0.0, 1.0)).all())


def left_by_extrapolation(bias: float, derivative: float) -> float:
    """A guess from the bias that it removed, which is right for an output that goes as one over the parameter."""
    return 4 * bias**2 / max(abs(derivative), 4 * abs(bias), 1e-300)
