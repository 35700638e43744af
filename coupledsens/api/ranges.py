"""Checking the values over which `scan` and `sobol` vary parameters."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..control.questions import FEWEST_FOR_INDICES
from ..errors import InputError, at, unknown
from ..estimators.laws import LogRange, Range, on_grain
from ..estimators.sobol import SobolDraws
from ..model.evaluate import Floats
from ..model.roles import Point
from ..model.schema import as_number
from ..replicates.experiment import Experiment
from ..simulator.problem import spike_levels
from .distributions import is_distribution, law_of, named_law, written
from .options import amount, as_list, whole

_MOST_POINTS = 10_000


def _named(experiment: Experiment, given: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"name each parameter with its values, as in {example}")
    for label in given.keys() - experiment.model.parameters.keys():
        raise unknown("parameter", label, experiment.model.parameters)
    return given


def _ends(low: Any, high: Any) -> tuple[float, float]:
    low, high = as_number(low), as_number(high)
    if not low < high:
        raise InputError(f"it is {'empty' if low == high else 'reversed'}: {low:g} must be below {high:g}")
    return low, high


def _on_grain(experiment: Experiment, label: str, values: Floats) -> Floats:
    return on_grain(values, experiment.model.parameters[label], experiment.roles.grain(label))


def _values(experiment: Experiment, label: str, given: Any) -> list[float]:
    if not (isinstance(given, str) and ":" in given):
        values = [as_number(value) for value in (given.split(",") if isinstance(given, str) else as_list(given))]
        if not values or len(set(values)) < len(values):
            raise InputError("it repeats a value" if values else "it is empty")
        return sorted(values)
    parts = [part.strip() for part in given.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"write FROM:TO:POINTS, FROM:TO:POINTS:log or a list such as 1,2,5, not {given!r}")
    ends, count = _ends(*parts[:2]), whole("the number of points", parts[2], 0, low=2, high=_MOST_POINTS)
    if parts[3:] and ends[0] * ends[1] <= 0:
        raise InputError("a logarithmic range cannot reach or cross 0")
    spaced = _on_grain(experiment, label, (np.geomspace if parts[3:] else np.linspace)(*ends, count))
    return sorted({float(f"{value:.14g}") for value in spaced})


def grid_of(experiment: Experiment, vary: Any) -> dict[str, list[float]]:
    grid = {}
    for label, given in _named(experiment, vary, "--vary I_app=0:20:11").items():
        with at(f"the range of {label}"):
            grid[label] = _values(experiment, label, given)
    if len(grid) > 2:
        raise InputError(f"a scan varies one or two parameters, not {len(grid)}; `sobol` takes more")
    if len(points_of(grid)) > _MOST_POINTS:
        raise InputError(f"a scan has at most {_MOST_POINTS:,} points")
    for point in points_of(grid):
        if problem := _problem_at(experiment, point):
            raise InputError(f"at {words_for(point)}: {problem}")
    return grid


def points_of(grid: Mapping[str, Iterable[float]]) -> list[dict[str, float]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _range(experiment: Experiment, label: str, given: Any) -> Range:
    base, grain = experiment.model.parameters[label], experiment.roles.grain(label)
    if is_distribution(given):
        return law_of(given, base, grain)
    if isinstance(given, str) and given.strip().endswith("%") and ":" not in given:
        half = amount("a share", given).of(base)
        given = base - half, base + half
    parts = [part.strip() for part in given.split(":")] if isinstance(given, str) else as_list(given)
    if parts and re.fullmatch(r"(?i)(?!(inf|infinity|nan)$)[a-z]\w*", str(parts[0])):
        return named_law(str(parts[0]), parts[1:], base, grain)
    is_log = len(parts) == 3 and str(parts[2]).lower() == "log"
    if len(parts) != 2 and not is_log:
        raise InputError(
            "write LOW:HIGH, LOW:HIGH:log, a share of the value such as 20%, normal:MEAN:SD, or another of SciPy's "
            f"distributions such as lognorm:0.5:0:2, not {given!r}"
        )
    low, high = _ends(*_on_grain(experiment, label, np.array(_ends(*parts[:2]))))
    if not is_log:
        return Range(f"{low:.14g}:{high:.14g}", low, high, grain)
    if low <= 0 <= high:
        raise InputError("a logarithmic range cannot reach or cross 0")
    return LogRange(written(low, high, "log"), low, high, grain)


def ranges_of(experiment: Experiment, given: Any) -> dict[str, Range]:
    ranges = {}
    for label, text in _named(experiment, given, "--range g_K=20% or g_K=30:40").items():
        with at(f"the range of {label}"):
            ranges[label] = _range(experiment, label, text)
    for point in [*({label: end} for label, own in ranges.items() for end in own.ends), *_corners(ranges)]:
        _check(experiment, ranges, point)
    return ranges


def groups_of(experiment: Experiment, ranges: Mapping[str, Range], given: Any) -> dict[str, list[str]]:
    """Those that were asked for."""
    if given and not (isinstance(given, Mapping) and all(isinstance(name, str) and name.strip() for name in given)):
        raise InputError('name each group with its parameters, as in groups={"gates": ["a", "b"]} or --group gates=a,b')
    groups, homes = dict[str, list[str]](), dict[str, str]()
    for name, listed in given.items() if given else ():
        members = [str(own).strip() for own in (listed.split(",") if isinstance(listed, str) else as_list(listed))]
        with at(f"the group {name}"):
            if not any(members):
                raise InputError("it is empty")
            for label in members:
                if label not in experiment.model.parameters:
                    raise unknown("parameter", label, experiment.model.parameters)
                if label not in ranges:
                    raise InputError(f"{label} has no range; give it one, as in --range {label}=20%")
                if label in homes:
                    raise InputError(f"{label} is already in the group {homes[label]}")
                homes[label] = name
            if name in experiment.model.parameters and name not in members:
                raise InputError("a parameter has that name; choose another")
        groups[name] = [label for label in ranges if label in members]
    return groups


@dataclass(frozen=True)
class _Checker:
    experiment: Experiment
    ranges: Mapping[str, Range]

    def __call__(self, point: Point) -> None:
        _check(self.experiment, self.ranges, point)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the experiment without what it has cached, which does not pickle."""
        return _Checker, (replace(self.experiment), self.ranges)


def draws_of(
    experiment: Experiment, ranges: Mapping[str, Range], groups: Mapping[str, list[str]], trials: int, count: int | None
) -> SobolDraws:
    """The replicates that are sure to be drawn are checked now, and any others when they are."""
    homes = {label: name for name, members in groups.items() for label in members}
    every = {homes.get(label, label): groups[homes[label]] if label in homes else [label] for label in ranges}
    draws = SobolDraws(ranges, every, experiment.seed, trials, _Checker(experiment, ranges))
    for replicate in range(sure := max(count or 0, FEWEST_FOR_INDICES)):  # the first ones also set the time step
        draws.points(replicate)
    return replace(draws, checked=sure)


def _corners(ranges: Mapping[str, Range]) -> list[dict[str, float]]:
    """Of the ranges that have ends: all, or 64 of many."""
    ends = {label: own.ends for label, own in ranges.items() if own.ends}
    corners = itertools.product((0, 1), repeat=len(ends)) if len(ends) < 7 else ()
    sides = [*corners] or np.random.default_rng(0).integers(2, size=(64, len(ends))).tolist()
    return [{label: own[i] for (label, own), i in zip(ends.items(), side, strict=True)} for side in sides if ends]


def extremes_of(experiment: Experiment, draws: SobolDraws) -> list[dict[str, float]]:
    """Corners, and the farthest draws of the other laws. Rates are mostly monotone, so they are extreme there."""
    drawn = draws.values(range(draws.checked)).reshape(-1, len(draws.ranges))
    endless = drawn[:, [not own.ends for own in draws.ranges.values()]]
    farthest = drawn[np.union1d(endless.argmin(axis=0), endless.argmax(axis=0))].tolist()
    base = {label: experiment.model.parameters[label] for label in draws.ranges}
    corners = [base | corner for corner in _corners(draws.ranges)]
    return corners + [dict(zip(draws.ranges, row, strict=True)) for row in farthest]


def _problem_at(experiment: Experiment, point: Point) -> str | None:
    if not all(map(math.isfinite, point.values())):
        return "that is not a finite number"
    if problem := experiment.roles.problem_at(point):
        return problem
    numerics, values = experiment.numerics, {**experiment.model.parameters, **point}
    try:
        spike_levels(experiment.system, numerics.spike_threshold, numerics.spike_rearm, values)
    except InputError as error:
        return str(error)
    return None


def _check(experiment: Experiment, ranges: Mapping[str, Range], point: Point) -> None:
    if not _problem_at(experiment, point):
        return
    for label in list(point):  # keep only those that are to blame
        rest = {other: value for other, value in point.items() if other != label}
        point = rest if rest and _problem_at(experiment, rest) else point
    blamed = " and ".join(f"{label} ({ranges[label].text})" for label in point)
    remedy = "narrow it" if len(point) == 1 else "narrow them"
    if not all(ranges[label].ends for label in point):
        remedy = (
            "draws are neither clipped nor redrawn, so give a law that keeps to valid values, such as a log range "
            "(LOW:HIGH:log) or a truncated normal law (truncnorm:A:B:MEAN:SD, cut at MEAN + A SD and MEAN + B SD)"
        )
    raise InputError(
        f"the range{'s' * (len(point) > 1)} of {blamed}: at {words_for(point)}: {_problem_at(experiment, point)}; "
        + remedy
    )


def words_for(point: Mapping[str, float]) -> str:
    return ", ".join(f"{label} = {value:g}" for label, value in point.items())
