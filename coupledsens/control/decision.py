"""The one rule: of all settings, take the one that is forecast to reach the targets for the least further work.

It reads measurements and returns a choice. It runs nothing, and keeps nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..estimators.budget import DEFAULT_ACCURACY, KEPT, SURE, Budget, Error, doubt_in, left_by_extrapolation
from ..model.evaluate import Floats

MARGIN = 1.3  # a move must save this factor, since forecasts are no better than that
REACH = 3  # doublings or halvings in one move; a forecast further out is a guess
MOST_MOVES = 12  # of one question, which bounds the search
MOST_HALVINGS = 6  # of the time step: an error that 64 times the work does not cure has another cause
LEAST_ROOM = 0.1  # of a squared systematic error: sampling to below this no longer narrows the interval
MOST_GROWTH = 4.0  # of the replicates in one round, so that an error is seen before much is spent on it
LEAST_GROWTH = 1.04  # so that a run nears its target in few rounds
APPROACH = 0.8  # of the forecast replicates, from afar: a round that overshoots is paid for in full
SPARE = 1.02  # times those, from near, so that this round is likely to be the last
USUAL_TIME_ERROR = 5e-3  # of an estimate, at the first time step; published cells show 0.1% to 1%
HIDDEN_BENDS = 12.0  # times (step / scale)^4: twice the bias that a rate near threshold keeps, unseen by the checks
MOST_WHILE_BLANK = 10_000  # replicates, of a number that has been 0 in all so far
FIRST_LOOK = 32  # replicates, at which a run of a given size first checks its time step
LOOK_AGAIN = 16  # times those so far: when it does so again
TOLERABLE = 0.7  # of that run's standard error: a time step's error below this is left in its interval


class Rung(NamedTuple):
    """The settings of a run, on ladders of powers of two."""

    width: int = 0  # the difference's step is its first one times two to this
    with_double: bool = False  # the bias is taken out by a run at twice the step, and not only by one at four times
    halvings: int = 0  # of the time step; -1 doubles it
    attempt: int = 0  # each move takes fresh streams, so that no run is chosen for its own luck
    checks_closely: bool = False  # the time step is set beside half of itself, and not four times


@dataclass(frozen=True)
class Trial:
    """What the replicates of one rung have shown."""

    rung: Rung
    count: int
    work: float  # for each replicate, with its share of the checks
    budgets: tuple[Budget, ...]
    answer: Any = None  # for the user; no choice reads it

    @property
    def is_spoilt(self) -> bool:
        return any(budget.is_spoilt for budget in self.budgets)

    @property
    def sureness(self) -> float:
        """In standard errors. Among many numbers, chance goes further."""
        return -float(ndtri(ndtr(-SURE) / len(self.budgets)))


class Limits(NamedTuple):
    fewest: int  # replicates, before a scatter is believed
    most: int
    work: float  # of one run
    accuracy: int = 2  # the bias of a plain quotient goes as this power of the step
    doubles: bool = False  # whether the replicates are best a power of two


class Choice(NamedTuple):
    rung: Rung
    replicates: int  # for the next round; that of the trial if nothing is left to do
    needed: int  # forecast for the end, like the next two; 0 if it is not known
    work: float  # from now on
    shortfall: float  # the widest interval over its target


class _Forecast(NamedTuple):
    shortfall: float  # never below 1, so that all that reach their targets compete by their work
    work: float
    distance: int
    rung: Rung
    replicates: int


def decide(trials: Sequence[Trial], targets: Floats, limits: Limits, allows: Callable[[Rung], bool]) -> Choice:
    """The last trial is the present one. `targets` are for its budgets' totals, and `allows` says what can run."""
    now, targets = trials[-1], np.maximum(targets, [2 * budget.resolution for budget in trials[-1].budgets])
    if now.count < (fewest := min(limits.fewest, _affordable(now.work, limits))):
        return Choice(now.rung, fewest, fewest, (fewest - now.count) * now.work, math.nan)

    def may_take(rung: Rung) -> bool:
        barred = any(rung.width >= trial.rung.width and trial.is_spoilt for trial in trials)
        barred |= rung.halvings < now.rung.halvings and any(trial.rung.halvings <= rung.halvings for trial in trials)
        return len(trials) <= MOST_MOVES and rung.halvings <= MOST_HALVINGS and not barred and allows(rung)

    def move(rung: Rung, needed: int, work: float, shortfall: float = math.nan) -> Choice:
        if _keeps_main_run(trials, rung):
            return Choice(rung, now.count, needed, work, shortfall)
        fresh = rung._replace(attempt=max(trial.rung.attempt for trial in trials) + 1)
        return Choice(fresh, min(limits.fewest, _affordable(_work_at(now, rung), limits)), needed, work, shortfall)

    if now.is_spoilt and may_take(narrower := now.rung._replace(width=now.rung.width - 1)):
        return move(narrower, limits.fewest, limits.fewest * now.work)
    if any(budget.is_blank and not target for budget, target in zip(now.budgets, targets, strict=True)):
        if may_take(wider := now.rung._replace(width=now.rung.width + 1)):
            return move(wider, limits.fewest, limits.fewest * now.work)
        if now.count < (enough := min(MOST_WHILE_BLANK, _affordable(now.work, limits))):
            return Choice(
                now.rung, _next_count(now.count, enough, limits), enough, (enough - now.count) * now.work, math.nan
            )
    targets = np.where([budget.is_blank for budget in now.budgets] & (targets == 0), math.inf, targets)
    stay = _forecast(trials, now.rung, targets, limits)
    if stay.shortfall > 1 or stay.replicates - now.count > limits.fewest:  # or else no fresh start could be cheaper
        for other in sorted(_forecast(trials, rung, targets, limits) for rung in _neighbours(now)):
            if _is_better(other, stay) and may_take(other.rung):
                return move(other.rung, other.replicates, other.work, other.shortfall)
    return Choice(now.rung, _next_count(now.count, stay.replicates, limits), stay.replicates, stay.work, stay.shortfall)


def decide_time_step(now: Trial, limits: Limits, allows: Callable[[Rung], bool]) -> Choice:
    """For a given number of replicates: the longest time step whose error is small beside theirs, or of no account."""
    replicates, rung = limits.most, now.rung
    onward = Choice(rung, replicates, replicates, (replicates - now.count) * now.work, 1.0)
    if not allows(rung._replace(halvings=rung.halvings + 1)):
        return onward
    if now.count < min(FIRST_LOOK, replicates):
        return onward._replace(replicates=min(FIRST_LOOK, replicates))
    halvings = 0.0
    for budget in now.budgets:
        sampling = math.sqrt(max(budget.total**2 - budget.time_step.size**2, 0.0) * now.count / replicates)
        allowed = max(TOLERABLE * sampling, DEFAULT_ACCURACY * max(abs(budget.estimate), budget.usual_size))
        if (error := budget.time_step.surely(now.sureness)) > allowed:
            halvings = max(halvings, 2 * math.log(error / allowed, budget.time_growth) if allowed else REACH)
    affordable = math.floor(math.log2(limits.work / (replicates * now.work)))
    if (more := min(math.ceil(halvings), REACH, affordable, MOST_HALVINGS - rung.halvings)) <= 0:
        return onward._replace(replicates=min(LOOK_AGAIN * now.count, replicates))
    shorter = rung._replace(halvings=rung.halvings + more, attempt=rung.attempt + 1)
    return Choice(shorter, min(FIRST_LOOK, replicates), replicates, replicates * _work_at(now, shorter), 1.0)


def _neighbours(now: Trial) -> list[Rung]:
    """Within reach, along the ladders that are ours. A shorter time step needs an error to cure."""
    rung, has_step = now.rung, any(budget.usual_bias for budget in now.budgets)
    steps = (range(-REACH, REACH + 1), (False, True)) if has_step else ((0,), (rung.with_double,))
    errors = [budget.time_step for budget in now.budgets if not math.isnan(budget.time_step.value)]
    halvings = range(-bool(errors), 1 + REACH * any(error.surely() > 0 for error in errors))
    moves = itertools.product(*steps, halvings)
    rungs = (rung._replace(width=rung.width + w, with_double=bool(e), halvings=rung.halvings + h) for w, e, h in moves)
    return [other for other in rungs if other != rung]


def _keeps_main_run(trials: Sequence[Trial], rung: Rung) -> bool:
    """A change of the checks alone needs no fresh streams."""
    now = trials[-1].rung
    return rung == now or (rung._replace(with_double=now.with_double) == now and rung not in (t.rung for t in trials))


def _is_better(other: _Forecast, stay: _Forecast) -> bool:
    if other.shortfall == 1:
        return stay.shortfall > 1 or MARGIN * other.work < stay.work
    return MARGIN * other.shortfall < stay.shortfall


def _work_at(now: Trial, rung: Rung) -> float:
    return now.work * 2.0 ** (rung.halvings - now.rung.halvings)


def _affordable(work: float, limits: Limits) -> int:
    return int(min(limits.most, max(limits.work / work, 2)))


def _next_count(count: int, needed: int, limits: Limits) -> int:
    if needed <= count:
        return count
    if limits.doubles:
        return min(2 * count, limits.most)
    aim = APPROACH * needed if needed > 2 * count else max(SPARE * needed, LEAST_GROWTH * count)
    return min(math.ceil(min(aim, MOST_GROWTH * count)), limits.most)


def _forecast(trials: Sequence[Trial], rung: Rung, targets: Floats, limits: Limits) -> _Forecast:
    """With n replicates a squared total is lasting + spread / n + unseen / n^2."""
    now, work, widening = trials[-1], _work_at(trials[-1], rung), 2.0 ** (rung.width - trials[-1].rung.width)
    lasting, lasting_now = (_lasting(trials, own, limits.accuracy) for own in (rung, now.rung))
    totals, unseen = np.array([(budget.total, budget.unseen) for budget in now.budgets]).T
    spread = np.maximum(totals**2 - lasting_now - unseen**2, 0.0) * now.count
    terms = lasting, spread * _variance_ratio(now, rung, limits.accuracy), (unseen * now.count / widening) ** 2
    known = np.isfinite(totals) & (totals > 0) & (targets < math.inf)
    lasting, spread, unseen, targets = (own[known] for own in (*terms, np.maximum(targets, 1e-6 * totals)))
    room = np.maximum(targets**2 - lasting, LEAST_ROOM * lasting)
    needed = ((spread + np.sqrt(spread**2 + 4 * room * unseen)) / (2 * room)).max(initial=0.0)
    done, most = now.count * _keeps_main_run(trials, rung), _affordable(work, limits)
    count = max(math.ceil(min(max(needed * (1 - 1e-9), limits.fewest), most)), done)
    if done and most < LEAST_GROWTH * done:
        count = done
    shortfall = np.sqrt((lasting + spread / count + unseen / count**2) / targets**2).max(initial=0.0)
    if count < min(limits.fewest, now.count):
        shortfall = math.inf
    distance = abs(rung.width - now.rung.width) + abs(rung.halvings) + (rung.with_double != now.rung.with_double)
    return _Forecast(max(round(float(shortfall), 6), 1.0), (count - done) * work, distance, rung, count)


def _lasting(trials: Sequence[Trial], rung: Rung, accuracy: int) -> Floats:
    """For each number, the sum of the squares of the systematic errors to expect at that rung."""
    now, sure, found = trials[-1], trials[-1].sureness, []
    alike = [t for t in trials if t.rung.with_double == rung.with_double and t.rung.width <= rung.width]
    growth = 2.0 ** (accuracy * (1 + rung.with_double))  # of the error, at each doubling of the step
    for i, budget in enumerate(now.budgets):
        seen = [trial.budgets[i].step.surely(sure, growth ** (rung.width - trial.rung.width)) for trial in alike]
        step = max([*seen, 0.0 if rung[:2] == now.rung[:2] else _expected_error(budget, now, rung, accuracy)])
        time_step = budget.time_step.surely(sure, budget.time_growth ** ((now.rung.halvings - rung.halvings) / 2))
        time_step = _at_a_longer_time_step(budget, sure) if rung.halvings < now.rung.halvings else time_step
        found.append(step**2 + time_step**2 + budget.resolution**2)
    return np.array(found)


def _within(usual: float, measured: Error, sure: float) -> float:
    """An error is taken to be the usual one, as far as its measurement allows."""
    least, most = measured._replace(doubt=0.0).surely(sure), abs(measured.value) + measured.std_error
    return usual if math.isnan(most) else min(max(usual, least), most)


def _at_a_longer_time_step(budget: Budget, sure: float) -> float:
    """What twice the time step would keep of its error."""
    size, factor = max(abs(budget.estimate), budget.total), math.sqrt(budget.time_growth)
    kept = factor * _within(KEPT * USUAL_TIME_ERROR * size, budget.time_step, sure)
    return kept + factor**2 * budget.time_step.doubt + doubt_in((budget.time_growth - 1) * kept / KEPT, size)


def _expected_error(budget: Budget, now: Trial, rung: Rung, accuracy: int) -> float:
    """What another rung would keep of the bias."""
    size, factor = max(abs(budget.estimate), budget.total), 2.0 ** (accuracy * (rung.width - now.rung.width))
    bias, leverage = _within(budget.usual_bias, budget.bias, now.sureness), 4**accuracy - 1
    reach = 4 * factor * budget.usual_bias / size if accuracy == 2 and factor > 1 and size else 0.0  # (step / scale)^2
    hidden = HIDDEN_BENDS * reach**2 * size
    if not rung.with_double:
        return max(KEPT * factor * bias + doubt_in(leverage * factor * bias, size), hidden)
    left = left_by_extrapolation(bias, size)
    left = factor**2 * (_within(left, budget.step, now.sureness) if now.rung.with_double else left)
    return max(left + doubt_in(leverage * left, size), hidden)


def _variance_ratio(now: Trial, rung: Rung, accuracy: int) -> Floats:
    """Of the estimate at that rung to the present one, for the same work."""
    powers = np.array([budget.variance_power for budget in now.budgets])

    def price(with_double: bool) -> Floats:
        """The square of the sum of each run's weight times its scatter, as under the best allotment."""
        scale = 2 if with_double else 4
        weight = 1 / (scale**accuracy - 1)
        return (1 + weight + weight * scale ** (-powers / 2)) ** 2

    return 2.0 ** (powers * (now.rung.width - rung.width)) * price(rung.with_double) / price(now.rung.with_double)
