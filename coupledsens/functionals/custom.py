"""A user's own Python function as an output."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence

import numpy as np

from ..digest import digest
from ..errors import InputError
from ..model.evaluate import Floats
from ..simulator.engine import Engine
from ..simulator.problem import Numerics
from .base import Functional
from .paths import Path, Paths

Times = int | Sequence[float] | Floats


def sample_times(times: Times, start: float, end: float) -> Floats:
    """Given times, or that many evenly spaced ones."""
    if isinstance(times, int | np.integer):
        if not 0 <= times <= 10**8:
            raise InputError(f"the number of recorded times must be from 0 to 100,000,000, not {times}")
        return np.linspace(start, end, times) if times != 1 else np.array([end])
    result = np.array(times, dtype=float)
    if result.ndim != 1 or not ((np.diff(result) > 0).all() and ((result >= 0) & (result <= end)).all()):
        raise InputError(f"recorded times must increase, and lie between 0 and the end, {end:g}")
    return result


class PathFunction(Functional):
    """`function(path)` returns a number, or NaN where it is undefined.

    `times` says where the trajectory is sampled: a list, or a number of even times from the burn-in to
    the end. Pass 0 if the function reads only `path.spike_times`.
    """

    _all_spikes = True

    def __init__(self, function: Callable[[Path], float], *, name: str | None = None, times: Times = 1001) -> None:
        self._function, self._times = function, times
        self.name = name or str(getattr(function, "__name__", type(function).__name__))

    def _sample_times(self, numerics: Numerics) -> Floats:
        return sample_times(self._times, numerics.burn_in, numerics.t_end)

    def _sampling(self, engine: Engine, time_unit: str | None) -> tuple[Floats, int]:
        return self._sample_times(engine.problem.numerics), len(engine.problem.system.variables)

    def values(self, paths: Paths) -> Floats:
        times = self._sample_times(paths._problem.numerics)
        times = times[times <= paths._end]
        results = [self._function(paths._path(index, times)) for index in range(len(paths.spike_count))]
        for result in results:
            if result is None or np.ndim(result) or isinstance(result, str):
                raise InputError(f"the output {self.name} must return one number, not {result!r}")
        return np.array(results, dtype=float)

    def _identity(self) -> str:
        try:
            source = inspect.getsource(self._function)
            captured = inspect.getclosurevars(self._function)
        except (OSError, TypeError):
            return self.name
        plain = {
            k: v for k, v in {**captured.globals, **captured.nonlocals}.items() if isinstance(v, int | float | str)
        }
        return f"{self.name} #{digest(source, plain, np.asarray(self._times).tolist())[:8]}"
