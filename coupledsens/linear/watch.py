"""Moments of a mean path: fixed times, crossings and peaks; and how what is read there depends on the path."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.calculus import derivative_along
from ..model.evaluate import Floats, evaluate, tabulate
from ..model.expression import ONE, Expr
from .path import Seed, Stretch
from .rodas import on_curve

_SHARES = np.linspace(0, 1, 5)  # of each step, at which a formula is looked at
_NO_CHANGE = 1e-10  # of the state and the time: a step too short to show a slope
_NO_PLACES = np.zeros(0, int), np.zeros(0)


class Step(NamedTuple):
    entry: int
    start: float
    end: float
    length: float
    curve: Floats


class Term(NamedTuple):
    """A formula at one state, through which an output depends on the parameters directly."""

    factor: float
    formula: Expr
    state: Mapping[str, float]


class Reading(NamedTuple):
    value: float
    seeds: tuple[Seed, ...] = ()
    terms: tuple[Term, ...] = ()


def combined(parts: Iterable[tuple[float, Reading]]) -> Reading:
    """A weighted sum."""
    parts = list(parts)
    return Reading(
        sum(w * own.value for w, own in parts),
        tuple(s._replace(weights=w * s.weights, delay=w * s.delay) for w, own in parts for s in own.seeds),
        tuple(term._replace(factor=w * term.factor) for w, own in parts for term in own.terms),
    )


@functools.lru_cache(maxsize=256)
def _slopes(formula: Expr, labels: tuple[str, ...]) -> list[Expr]:
    return [formula, *(derivative_along(formula, {label: ONE}) for label in (*labels, "t"))]


class Reader:
    """Reads formulas of some variables from the steps of a path."""

    def __init__(self, places: Mapping[str, int], values: Mapping[str, Any]) -> None:
        self.labels, self.places, self._values = tuple(places), np.array([*places.values()], int), values

    def _state(self, curves: Floats, start: Any, end: Any, share: Any) -> dict[str, Any]:
        """`curves` are by row, then by variable, and then as the shares are."""
        return dict(zip(self.labels, on_curve(curves, share), strict=True)) | {"t": start + share * (end - start)}

    def along(self, formula: Expr, stretch: Stretch) -> Floats:
        """By step, and at some shares of it."""
        curves, ends = stretch.curves.transpose(1, 2, 0)[..., None], (stretch.starts[:, None], stretch.ends[:, None])
        values = {**self._values, **self._state(curves, *ends, _SHARES)}
        return tabulate([formula], values, (len(stretch.entries), len(_SHARES)))[..., 0]

    def _value(self, formula: Expr, step: Step, share: float) -> float:
        return float(evaluate([formula], {**self._values, **self._state(step.curve, step.start, step.end, share)})[0])

    def at(self, formula: Expr, step: Step, share: float) -> tuple[Reading, float]:
        """Its value, and how fast that changes."""
        state = self._state(step.curve, step.start, step.end, share)
        value, *slopes, speed = tabulate(_slopes(formula, self.labels), {**self._values, **state})
        start, end, first, second, third = step.curve
        rise = end - start + first + share * (2 * (second - first) + share * (3 * (third - second) - 4 * share * third))
        speed += rise @ slopes / (step.length or np.inf)
        seed = Seed(step.entry, share, min(state["t"], step.end), self.places, np.array(slopes))
        return Reading(value, (seed,), (Term(1.0, formula, state),)), speed

    def crossing(self, formula: Expr, step: Step, index: int) -> Reading:
        """The time at which it rises through 0, on its way to that one of the shares."""
        from scipy.optimize import brentq

        is_instant = step.length < _NO_CHANGE * step.end and np.allclose(step.curve[0], step.curve[1], _NO_CHANGE, 0)
        if index == 0 or is_instant:  # in a jump
            return Reading(
                step.start, (Seed(step.entry + (1 if index else -1), float(not index), step.start, *_NO_PLACES, 1.0),)
            )
        share = brentq(lambda share: self._value(formula, step, share), *_SHARES[index - 1 : index + 1], xtol=1e-13)
        level, speed = self.at(formula, step, share)
        return combined([(-1 / speed, level)])._replace(value=level.seeds[0].time)

    def peak(self, formula: Expr, steps: Sequence[Step]) -> Reading:
        """At the end of a step it may be made by a crossing, and then moves with that."""
        from scipy.optimize import minimize_scalar

        def tops(step: Step) -> list[float]:
            depth = lambda share: -self._value(formula, step, share)  # noqa: E731
            return [1.0, 0.0, minimize_scalar(depth, bounds=(0, 1), method="bounded", options={"xatol": 1e-7}).x]

        places = [(step, share) for step in sorted(steps, key=lambda step: step.entry) for share in tops(step)]
        step, share = max(places, key=lambda place: self._value(formula, *place))
        top, speed = self.at(formula, step, share)
        moved = Seed(step.entry + (1 if share else -1), 1.0 - share, top.seeds[0].time, *_NO_PLACES, speed)
        return top._replace(seeds=top.seeds + (moved,) * (share in (0.0, 1.0)))


def step_of(stretch: Stretch, index: int) -> Step:
    return Step(
        int(stretch.entries[index]),
        stretch.starts[index],
        stretch.ends[index],
        stretch.lengths[index],
        stretch.curves[index].copy(),
    )


class Rises:
    """Where a formula rises to 0 from a given time on. After each, it must fall by the depth before the next counts."""

    def __init__(self, formula: Expr, depth: float = 0.0, since: float = 0.0, is_armed: bool = False) -> None:
        self.formula, self._depth, self._since = formula, depth, since
        self._is_armed, self._is_first = is_armed, not is_armed
        self.found: list[tuple[Step, int]] = []

    def see(self, reader: Reader, stretch: Stretch) -> None:
        levels = reader.along(self.formula, stretch).ravel()
        place = len(_SHARES) * int(np.searchsorted(stretch.starts, self._since))
        if self._is_first:
            self._is_armed, self._is_first = bool(levels[0] < 0), False
        above, below = np.flatnonzero(levels >= 0), np.flatnonzero(levels < -self._depth)
        while (next_one := np.searchsorted(places := above if self._is_armed else below, place)) < len(places):
            place = int(places[next_one])
            if self._is_armed:
                self.found.append((step_of(stretch, place // len(_SHARES)), place % len(_SHARES)))
            self._is_armed = not self._is_armed


class Peaks:
    """The steps that hold a formula's highest values within a window."""

    def __init__(self, formula: Expr, since: float, until: float) -> None:
        self.formula, self._window, self._best = formula, (since, until), list[tuple[float, Step]]()

    def see(self, reader: Reader, stretch: Stretch) -> None:
        tops = np.nan_to_num(reader.along(self.formula, stretch).max(axis=1), nan=np.inf)
        inside = np.flatnonzero((stretch.starts >= self._window[0]) & (stretch.ends <= self._window[1]))
        order = inside[np.argsort(-tops[inside], kind="stable")[:3]]
        self._best = sorted([*self._best, *((tops[i], step_of(stretch, i)) for i in order)], key=lambda x: -x[0])[:3]

    @property
    def steps(self) -> list[Step]:
        return [step for _, step in self._best]


class Moments:
    """The steps that reach given times."""

    def __init__(self, times: Floats) -> None:
        self.times, self.steps = times, list[Step]()

    def see(self, reader: Reader, stretch: Stretch) -> None:
        indices = np.searchsorted(stretch.ends, self.times[len(self.steps) :])
        self.steps += [step_of(stretch, index) for index in indices[indices < len(stretch.ends)]]

    def share(self, index: int) -> float:
        step = self.steps[index]
        return (self.times[index] - step.start) / (step.end - step.start or 1.0)
