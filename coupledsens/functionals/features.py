"""Any feature of eFEL, the Electrophys Feature Extraction Library, on a path's voltage.

eFEL reads times and thresholds off an even grid, so its values move in stairs. The trace is therefore taken where the
engine knows it best, and a spline carries it to a far finer grid. With noise, each replicate shifts that grid by its
own part of a spacing, which leaves no stairs in a mean.
"""

from __future__ import annotations

import functools
import importlib
import math
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, RunError, at, missing_extra, unknown
from ..model.description import Model, section
from ..model.evaluate import Floats, tabulate
from ..model.expression import Expr
from ..model.initial import initial_law
from ..model.schema import SECONDS, as_number
from ..model.system import System
from ..model.timing import Timing
from ..simulator.engine import Engine
from .base import Functional
from .paths import Paths

_KNOTS = 0.01  # ms between samples of a path that has no time step
_SPACINGS = {True: (1e-3, 2e6), False: (1e-4, 5e6)}  # with noise and without: the grid's in ms, and its most points
_FASTEST = 1.0  # ms in which a feature may change by its own size
_GOLDEN = (5**0.5 - 1) / 2
_MOST_POINTS = 2e7  # of a trace, which eFEL copies several times
_OURS = ("number", "stim_start", "stim_end", "stimulus_current")
_one_at_a_time = threading.Lock()  # eFEL keeps its trace and its settings in globals


def _library() -> Any:
    try:
        import efel
    except ImportError:
        raise missing_extra("efel(FEATURE)", "efel", "efel") from None
    return efel


def _milliseconds(time_unit: str | None) -> float:
    return 1e3 * SECONDS[time_unit or "ms"]


def _millivolts(paths: Paths) -> float:
    label = str(paths._problem.numerics.spike_variable).partition("@")[0]
    return 1e3 if section(paths._model, "units").get(label, "").strip().lower() in ("v", "volt", "volts") else 1.0


@functools.lru_cache(maxsize=16)
def _edges(system: System) -> list[Expr]:
    return Timing(list(system.formulas()), system.variables).edges


def _stimulus(system: System, values: Mapping[str, float]) -> tuple[float, float]:
    """From the model's first edge in time to its last. A lone edge ends it if the start is pushed harder before."""
    edges = np.unique(tabulate(_edges(system), values))
    edges = edges[edges >= 0]
    if len(edges) != 1:
        return (edges[0], edges[-1]) if len(edges) else (0.0, math.inf)
    start = dict(zip(system.variables, initial_law(system, values).mean, strict=True))
    slopes = [slope for slope in system.derivatives.values() if slope.names <= {"t", *values, *start}]
    before, after = (abs(tabulate(slopes, {**values, **start, "t": edges[0] * side})).sum() for side in (0.999, 1.001))
    return (0.0, edges[0]) if before > after else (edges[0], math.inf)


class Feature(Functional):
    """Written `efel(FEATURE, SETTING=VALUE, ...)`. A feature with a value for each spike or burst gives their mean."""

    uses_spikes = True
    remedy = (
        "eFEL finds no such feature on them: raise --t-end, or give a setting that the feature needs, such as "
        "stim_start, stimulus_current or Threshold, as in efel(..., Threshold=-30)"
    )

    def __init__(self, text: str) -> None:
        self.feature, *settings = (part.strip() for part in text.split(","))
        self.name, self._settings = f"efel({', '.join([self.feature, *settings])})", dict[str, float]()
        efel = _library()
        if self.feature not in efel.get_feature_names():
            raise unknown("feature of eFEL", self.feature, efel.get_feature_names())
        for label, _, value in (setting.partition("=") for setting in settings):
            if label.strip() not in (
                known := [*_OURS, *(k for k, own in vars(efel.Settings()).items() if not isinstance(own, str))]
            ):
                raise unknown("setting of eFEL", label.strip(), known)
            with at(f"{self.name}: {label.strip()}"):
                self._settings[label.strip()] = as_number({"true": "1", "false": "0"}.get(value.strip().lower(), value))
        if self._settings.get("number", 1) < 1 or self._settings.get("number", 1) % 1:
            raise InputError(f"{self.name}: number counts the feature's values from 1")
        if self._settings.get("interp_step", 1) <= 0:
            raise InputError(f"{self.name}: interp_step must be above 0")

    def _spacing(self, is_noisy: bool, milliseconds: float) -> float:
        usual, most = _SPACINGS[is_noisy]
        return self._settings.get("interp_step", max(usual, milliseconds / most))

    def _resolution(self, experiment: Any, level: float) -> float:
        """A difference of two readings that are each off by up to a spacing."""
        length = experiment.numerics.t_end * _milliseconds(experiment.model.time_unit)
        error = self._spacing(not experiment.deterministic, length) / math.sqrt(6)
        return error if self.unit(experiment.model) == "ms" else error / _FASTEST * abs(level)

    def _sampling(self, engine: Engine, time_unit: str | None) -> tuple[Floats, int]:
        problem, knots = engine.problem, engine.knots()
        length = (problem.numerics.t_end - problem.numerics.burn_in) * _milliseconds(time_unit)
        if length / self._settings.get("interp_step", math.inf) > _MOST_POINTS:
            raise InputError(f"{self.name}: its trace would have over {_MOST_POINTS:,.0f} points; raise interp_step")
        if knots is None:
            count = math.ceil(problem.numerics.t_end * _milliseconds(time_unit) / _KNOTS)
            knots = np.linspace(0, problem.numerics.t_end, count + 1)
        return knots, problem.spike_variable + 1

    def values(self, paths: Paths) -> Floats:
        from scipy.interpolate import CubicSpline

        problem, factor = paths._problem, _milliseconds(paths.time_unit)
        knots = self._sampling(paths._engine, paths.time_unit)[0]
        knots = np.append(knots[knots < paths._end * (1 - 1e-12)], paths._end)
        traces = paths._samples(knots, problem.spike_variable) * _millivolts(paths)
        spacing = self._spacing(problem.system.is_noisy, problem.numerics.t_end * factor)
        grid = np.arange(factor * problem.numerics.burn_in, factor * paths._end - spacing, spacing)
        window = self._window(problem.system, paths.parameters, problem.numerics.burn_in, paths._end, factor)
        found = np.full(len(traces), np.nan)
        for i, trace in enumerate(traces if window[0] < window[1] and len(grid) > 3 else ()):
            shift = spacing * ((0.5 + _GOLDEN * (paths._batch.first_replicate + i)) % 1) * problem.system.is_noisy
            found[i] = self._of(grid + shift, CubicSpline(factor * knots, trace)(grid + shift), spacing, window)
        return found

    def _window(
        self, system: System, values: Mapping[str, float], start: float, end: float, factor: float
    ) -> tuple[float, float]:
        first, last = _stimulus(system, values)
        first, last = (max(first, start), min(last, end)) if first < end and last > start else (start, end)
        return self._settings.get("stim_start", factor * first), self._settings.get("stim_end", factor * last)

    def _notes(self, experiment: Any) -> list[str]:
        numerics, values = experiment.numerics, experiment.system.complete(experiment.model.parameters)
        factor = _milliseconds(experiment.model.time_unit)
        first, last = self._window(experiment.system, values, numerics.burn_in, numerics.t_end, factor)
        return [f"eFEL takes the stimulus to last from {first:g} to {last:g} ms; stim_start and stim_end set that"]

    def _of(self, times: Floats, voltages: Floats, spacing: float, window: tuple[float, float]) -> float:
        efel, settings = _library(), {"interp_step": spacing} | self._settings
        trace = {"T": times.tolist(), "V": voltages.tolist()}
        trace |= {"stim_start": [max(window[0], times[0])], "stim_end": [min(window[1], times[-3])]}
        trace |= {label: [value] for label, value in settings.items() if label == "stimulus_current"}
        with _one_at_a_time, warnings.catch_warnings(action="ignore"):
            before = dict(vars(efel.get_settings()))  # which may be the user's own
            try:
                for label, usual in vars(efel.Settings()).items():
                    setattr(efel.get_settings(), label, type(usual)(settings.get(label, usual)))
                values = efel.get_feature_values([trace], [self.feature], raise_warnings=False)[0][self.feature]
            except (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError) as error:
                raise RunError(f"{self.name}: eFEL failed on a trace: {error}") from None
            finally:
                vars(efel.get_settings()).update(before)
        number = int(self._settings.get("number", 0))
        values = np.ravel([] if values is None else values)[number - 1 if number else 0 : number or None]
        return float(values.mean()) if len(values) else math.nan

    def unit(self, model: Model) -> str:
        try:
            unit = importlib.import_module("efel.units").get_unit(self.feature)
        except KeyError:
            return ""
        return "" if unit == "constant" else unit
