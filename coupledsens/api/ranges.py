"""Checking the values over which `scan` and `sobol` vary parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, at, unknown
from ..estimators.sobol import Range
from ..model.evaluate import Floats
from ..model.schema import as_number
from ..replicates.experiment import Experiment
from ..simulator.problem import spike_levels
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
    """A count moves in whole steps."""
    grain, base = experiment.roles.grain(label), experiment.model.parameters[label]
    return base + grain * np.rint((values - base) / grain) if grain else values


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
    _check(experiment, points_of(grid))
    return grid


def points_of(grid: Mapping[str, Iterable[float]]) -> list[dict[str, float]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _range(experiment: Experiment, label: str, given: Any) -> Range:
    base = experiment.model.parameters[label]
    if isinstance(given, str) and given.strip().endswith("%"):
        half = amount("a share", given).of(base)
        given = base - half, base + half
    parts = given.split(":") if isinstance(given, str) else as_list(given)
    if len(parts) != 2:
        raise InputError(f"write LOW:HIGH, or a share of the value such as 20%, not {given!r}")
    return Range(*_ends(*_on_grain(experiment, label, np.array(_ends(*parts)))), experiment.roles.grain(label))


def ranges_of(experiment: Experiment, given: Any) -> dict[str, Range]:
    ranges = {}
    for label, text in _named(experiment, given, "--range g_K=20% or g_K=30:40").items():
        with at(f"the range of {label}"):
            ranges[label] = _range(experiment, label, text)
    _check(experiment, [{label: end} for label, own in ranges.items() for end in own[:2]])
    _check(experiment, corners_of(ranges))
    return ranges


def corners_of(ranges: Mapping[str, Range]) -> list[dict[str, float]]:
    """All, or 64 of many. Rates are mostly monotone in a parameter, so that is where they are extreme."""
    corners = itertools.product((0, 1), repeat=len(ranges)) if len(ranges) < 7 else ()
    sides = [*corners] or np.random.default_rng(0).integers(2, size=(64, len(ranges))).tolist()
    return [{label: own[i] for (label, own), i in zip(ranges.items(), side, strict=True)} for side in sides]


def _check(experiment: Experiment, points: Iterable[Mapping[str, float]]) -> None:
    numerics = experiment.numerics
    for point in points:
        with at(f"at {words_for(point)}"):
            if problem := experiment.roles.problem_at(point):
                raise InputError(problem)
            values = {**experiment.model.parameters, **point}
            spike_levels(experiment.system, numerics.spike_threshold, numerics.spike_rearm, values)


def words_for(point: Mapping[str, float]) -> str:
    return ", ".join(f"{label} = {value:g}" for label, value in point.items())
