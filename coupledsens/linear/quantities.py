"""The outputs that the method serves. Each is a power of the variance of one *quantity*, times a power of its mean."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..functionals import Functional
from ..functionals.spikes import ISI, FirstSpikeTime, ISIMean, SpikeTime, per_second
from ..functionals.state import Average, Final, FirstTime, Maximum, Minimum
from ..functionals.stationary import (
    STAND_INS,
    StationaryFiringRate,
    StationaryISICV,
    StationaryISIMean,
    StationaryISIVariance,
)
from ..functionals.trials import SPREADS, Spread
from ..model.breakpoints import distance_of
from ..model.evaluate import Floats, tabulate
from ..model.expression import ONE, Expr, name, number, replaced, substitute, total
from ..model.operations import COMPARISONS
from ..model.parser import quoted
from ..model.system import System
from ..simulator.problem import Numerics
from .equations import integral, smooth_counts
from .path import Stretch
from .watch import Moments, Peaks, Reader, Reading, Rises, combined

REGULAR = 2e-4  # of an interval: how far the last three may differ in a cell that has settled

_SERVED = (FirstSpikeTime, SpikeTime, ISI, ISIMean, StationaryISIMean, Final, Average, Maximum, Minimum, FirstTime)

Weights = Mapping[int, float]  # of spike times, by their numbers from the path's first


class Undefined(Exception):
    """Why the mean path gives a quantity no value."""


class Statistic(NamedTuple):
    quantity: Functional
    variance_power: float = 0.0
    mean_power: int = 1
    factor: float = 1.0

    def of(self, mean: float, variance: float) -> float:
        with np.errstate(all="ignore"):
            return float(
                self.factor * np.float64(variance) ** self.variance_power * np.float64(mean) ** self.mean_power
            )


def statistic_of(output: Functional, time_unit: str | None) -> Statistic:
    stationary: dict[type, tuple[Any, ...]] = {
        StationaryISIVariance: SPREADS["variance"],
        StationaryISICV: SPREADS["cv"],
        StationaryFiringRate: (0.0, -1, per_second(time_unit)),
    }
    if type(output) in stationary:
        return Statistic(StationaryISIMean()._ending_at(output._until), *stationary[type(output)])
    found = (
        Statistic(output.output._ending_at(output._until), *SPREADS[output.kind])
        if isinstance(output, Spread)
        else Statistic(output)
    )
    if type(found.quantity) not in _SERVED:
        other = (
            STAND_INS.get(found.quantity._plain_name.replace("spike_count", "firing_rate"))
            if found.quantity is output
            else None
        )
        advice = f"ask for {other}, or use --method stepped" if other else "use --method stepped"
        raise InputError(f"the linear-noise method cannot serve {output._plain_name}; {advice}")
    return found


class Quantities:
    """What to follow along a mean path, in the names of the model's sites."""

    def __init__(self, quantities: Sequence[Functional], system: System, numerics: Numerics) -> None:
        self.all, self.numerics, self.integrands = quantities, numerics, list[tuple[int, Expr]]()
        distinct = {own._plain_name: own for own in quantities if not own.uses_spikes}
        self.formulas = {label: self._formula(own, system) for label, own in distinct.items()}
        self.spiking = self.depth = None
        if numerics.spike_variable:
            threshold = system.resolve(numerics.spike_threshold)
            self.spiking = system.resolve(quoted(numerics.spike_variable)) - threshold
            self.depth = threshold - system.resolve(numerics.spike_rearm)

    def _formula(self, quantity: Any, system: System) -> Expr:
        formula = system.resolve(quantity.expression)
        if isinstance(quantity, Average):
            first = len(self.integrands)
            self.integrands += _by_place(formula, system, quantity.name)
            return total(name(integral(index)) for index in range(first, len(self.integrands)))
        if isinstance(quantity, FirstTime):
            formula = distance_of(formula)
        elif formula.op in (*COMPARISONS, "and", "or", "not"):
            raise InputError(f"the linear-noise method cannot serve {quantity.name}, a yes or no; use --method stepped")
        return replaced([-formula if isinstance(quantity, Minimum) else formula], smooth_counts(system))[0]

    @property
    def names(self) -> set[str]:
        return {label for formula in (*self.formulas.values(), self.spiking or ONE) for label in formula.names}


def _by_place(formula: Expr, system: System, output: str, factor: Expr = ONE) -> Iterator[tuple[int, Expr]]:
    """Its terms, each with its compartment and in the names that it has there."""
    local = formula.names - {"t", *system.parameters}
    suffixes = {"@" + label.rpartition("@")[2] if "@" in label else "" for label in local} if system.places else set()
    if len(suffixes) < 2:
        suffix = min(suffixes, default="")
        place = next((place for place, own in system.places.items() if own == suffix), 0)
        yield place, factor * substitute(formula, {label: name(label.removesuffix(suffix)) for label in local})
    elif formula.op in ("add", "sub"):
        yield from _by_place(formula.args[0], system, output, factor)
        yield from _by_place(formula.args[1], system, output, factor * number(1 if formula.op == "add" else -1))
    else:
        raise InputError(f"the linear-noise method cannot serve {output}; write it as a sum of terms of one site each")


class Observer:
    """Follows one path until it can read every quantity."""

    def __init__(
        self, quantities: Quantities, reader: Reader, values: Mapping[str, Any], pinned: Mapping[str, Weights] | None
    ) -> None:
        """With `pinned`, each quantity keeps the spikes that it had on another path."""
        self._quantities, self._reader, self._pinned, numerics = quantities, reader, pinned, quantities.numerics
        self.weights = dict(pinned or {})
        self._window = Moments(np.array([numerics.burn_in, *(numerics.at or [numerics.t_end])]))
        self._own: dict[str, Any] = {}
        for quantity in quantities.all:
            if isinstance(quantity, Maximum):
                self._own[quantity.name] = Peaks(
                    quantities.formulas[quantity._plain_name], numerics.burn_in, self._end(quantity)
                )
            elif isinstance(quantity, FirstTime):
                self._own[quantity.name] = Rises(
                    quantities.formulas[quantity._plain_name], math.inf, numerics.burn_in, True
                )
        depth = tabulate([quantities.depth or ONE], values)[0]
        self.spikes = Rises(quantities.spiking, depth) if quantities.spiking else None
        self.spike = functools.cache(self._spike)

    def _end(self, quantity: Functional) -> float:
        return self._quantities.numerics.t_end if quantity._until is None else quantity._until

    def see(self, stretch: Stretch) -> None:
        for watcher in filter(None, (self._window, self.spikes, *self._own.values())):
            watcher.see(self._reader, stretch)

    @property
    def counted(self) -> range:
        """The numbers of the spikes after the burn-in."""
        found = self.spikes.found if self.spikes else []
        return range(sum(step.start < self._quantities.numerics.burn_in for step, _ in found), len(found))

    def _spike(self, number: int) -> Reading:
        assert self.spikes
        return self._reader.crossing(self.spikes.formula, *self.spikes.found[number])

    @property
    def settled(self) -> float:
        """From when the intervals are all like the one that stands for the stationary process; 0 if there is none."""
        if self._pinned is not None or not (
            numbers := next(
                (own for label, own in self.weights.items() if label.startswith(StationaryISIMean.name)), None
            )
        ):
            return 0.0
        times = np.array([self.spike(number).value for number in range(max(numbers) + 1)])
        unlike = np.flatnonzero(abs(np.diff(times) / (times[-1] - times[-2]) - 1) > 10 * REGULAR)
        return float(times[unlike.max(initial=-1) + 1])

    def knows(self, quantity: Functional) -> bool:
        """Whether the rest of the path is of no account to it."""
        if isinstance(quantity, FirstTime):
            return bool(self._own[quantity.name].found)
        if self._pinned is not None and quantity.uses_spikes:
            return max(self._pinned.get(quantity.name, ()), default=-1) < self.counted.stop
        return isinstance(quantity, FirstSpikeTime | SpikeTime | ISI) and len(self.counted) >= max(
            quantity._first_spikes, 1
        )

    def read(self, quantity: Functional) -> Reading:
        if quantity.uses_spikes:
            if self._pinned is None:
                counted, end = self.counted, self._end(quantity)
                stop = counted.start + sum(self.spikes.found[i][0].end <= end for i in counted) if self.spikes else 0
                self.weights[quantity.name] = _weights(
                    quantity, range(counted.start, stop), lambda i: self.spike(i).value
                )
            if max(self.weights.get(quantity.name, ()), default=math.inf) >= self.counted.stop:
                raise Undefined("the mean path loses a spike")
            return combined((weight, self.spike(number)) for number, weight in self.weights[quantity.name].items())
        formula = self._quantities.formulas[quantity._plain_name]
        own: Any = self._own.get(quantity.name)
        if isinstance(quantity, FirstTime):
            if not own.found or own.found[0][0].start >= self._end(quantity):
                raise Undefined("the condition never holds on the mean path; raise --t-end")
            return self._reader.crossing(formula, *own.found[0])
        window, length = self._window, self._end(quantity) - self._quantities.numerics.burn_in
        if not (length or isinstance(quantity, Final)):
            raise Undefined("its window has no length")
        if isinstance(quantity, Maximum):
            return combined([(-1.0 if isinstance(quantity, Minimum) else 1.0, self._reader.peak(formula, own.steps))])
        first, last = (
            self._reader.at(formula, window.steps[i], window.share(i))[0]
            for i in (0, int(np.searchsorted(window.times, self._end(quantity))))
        )
        return combined([(1 / length, last), (-1 / length, first)]) if isinstance(quantity, Average) else last


def _weights(quantity: Functional, counted: range, time_of: Callable[[int], float]) -> Weights:
    needed = 2 if isinstance(quantity, ISIMean) else max(quantity._first_spikes, 1)
    if isinstance(quantity, StationaryISIMean):
        return _settled(counted, time_of)
    if len(counted) < needed:
        raise Undefined(f"the mean path has {len(counted) or 'no'} spike{'s' * (len(counted) > 1)}; raise --t-end")
    if isinstance(quantity, ISIMean):
        return {counted[0]: -1 / (len(counted) - 1), counted[-1]: 1 / (len(counted) - 1)}
    return {counted[needed - 1]: 1.0} | ({counted[needed - 2]: -1.0} if isinstance(quantity, ISI) else {})


def _settled(counted: range, time_of: Callable[[int], float]) -> Weights:
    """The last interval but one, as a slower path may lose the last."""
    if counted.stop < 4 or not counted:
        raise Undefined("the mean path has too few spikes to show that it fires regularly; raise --t-end")
    intervals: Floats = np.diff([time_of(number) for number in range(counted.stop - 4, counted.stop)])
    if np.ptp(intervals) > REGULAR * intervals[1]:
        listed = ", ".join(f"{own:.5g}" for own in intervals)
        raise Undefined(f"the mean path does not fire regularly: its last intervals are {listed}; raise --t-end")
    return {counted.stop - 3: -1.0, counted.stop - 2: 1.0}
