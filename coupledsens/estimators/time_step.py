"""The default time step. It depends on the model, the window and the outputs, and never on the seed."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import RunError
from ..model.evaluate import tabulate
from ..model.expression import COMPARISONS, TIME, Expr, walk
from ..model.intervals import enclose
from ..model.parser import quoted
from ..model.schema import SECONDS
from ..model.timing import Timing, time_switches
from ..replicates.job import parts_of
from ..replicates.runner import Runner
from ..replicates.samples import Samples
from ..simulator.methods import DRIFT
from ..simulator.problem import Problem
from .experiment import Amount, Experiment, Purpose

_TOLERANCE = 1e-3  # of the steps with no noise: relative, in intervals and in the variables that outputs read
_LOOSEST = 4e-3  # what a loose precision raises that to, at most
_FINE = 0.03  # a precision
_STRETCHES = (3, 2, 1.5)  # of the step, which are then tried
_LARGEST_MOVE = 0.12  # of the spike variable in one step, as a share of its range
_STOPS, _SAMPLES = 24, 600
_SCOUTED_STEPS = 2**15  # a model with no timed input is scouted for no longer than this
_SPIKING_STEP = 2e-5  # seconds
_MOST_WORK = 1e8  # of one scout


def stable_time_step(experiment: Experiment) -> float:
    """For explicit steps: a quarter of the fastest relaxation time of the mean flow, at the start of each epoch."""
    system, method = experiment.system, experiment.method
    problem = Problem(system, (experiment.model.parameters,), method.algorithm, experiment.numerics)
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
    return float(f"{step if method.levels else _resolving_inputs(experiment, step):.2g}")


def _timed(experiment: Experiment) -> tuple[Timing, list[Expr]]:
    """The timing of the model's rates, and their largest parts that vary smoothly with time alone."""
    system = experiment.system
    formulas = [f for kind in (system.cable.kinds if system.cable else [system]) for f in kind.formulas()]
    others = {label for formula in formulas for label in formula.names} - {"t", *system.parameters}
    timing, switches = Timing(formulas, others), set(time_switches(formulas, others))
    parts = [node for node in walk(formulas, lambda node: not node.names & others) if not node.names & others]
    smooth = [part for part in parts if TIME in walk([part], lambda node: node in switches or node in timing.steady)]
    return timing, [
        part for part in smooth if not any(node.op in COMPARISONS or node in switches for node in walk([part]))
    ]


def _resolving_inputs(experiment: Experiment, step: float) -> float:
    """A step over which no smooth input sweeps half of its range. Bounds show a peak that samples would miss."""
    inputs, t_end = _timed(experiment)[1], experiment.numerics.t_end
    ranges: dict[str, Any] = {label: (value, value) for label, value in experiment.model.parameters.items()}
    while inputs and t_end / step < 2**22:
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


def _round_steps(longest: float) -> Iterator[float]:
    for exponent in itertools.count(math.ceil(math.log10(longest)), -1):
        yield from (step for digit in (10, 4, 2) if (step := float(f"{digit}e{exponent - 1}")) <= longest * (1 + 1e-9))


def accurate_time_step(runner: Runner, experiment: Experiment, precision: Amount | None) -> float:
    """The longest round step that scouts cannot tell from a shorter one; a loose precision allows more."""
    scout, t_end = _Scout(runner, experiment), experiment.numerics.t_end
    timing = _timed(experiment)[0]
    longest = _resolving_inputs(experiment, t_end / experiment.method.fewest_steps)
    for step, shorter in itertools.pairwise(_round_steps(longest)):
        window = t_end if timing.edges or timing.timed else min(t_end, _SCOUTED_STEPS * step)
        window = min(window, scout.horizon)
        try:
            if scout.accepts(step, shorter, window):
                break
            if scout.work > _MOST_WORK:
                return min(shorter, _usual_step(experiment))
        except RunError:  # unstable; or a fault of the model's own, which the run itself will report
            if t_end / step > 2**18:
                return step
    if scout.missed_spikes:
        return min(step, _usual_step(experiment))
    if experiment.deterministic or not (precision and precision.relative):
        return step
    if scout.is_grainy:  # scouts cannot see the error in that noise, which is several times that of the mean flow
        return step / 2 if precision.value <= _FINE else step
    allowed = min(precision.value / 8, _LOOSEST)
    if allowed <= _TOLERANCE or any(output._is_a_spread for output in experiment.outputs):
        return step  # a longer one would move a spread far more than it moves a mean
    for longer in (float(f"{factor * step:.2g}") for factor in _STRETCHES if factor**2 <= 3.3 * allowed / _TOLERANCE):
        with contextlib.suppress(RunError):
            if longer <= longest and scout.accepts(longer, shorter, window, allowed):
                return longer
    return step


def _usual_step(experiment: Experiment) -> float:
    """For a cell that is too large to scout, or that fires in no scout but may in the run."""
    unit = experiment.model.time_unit
    return _SPIKING_STEP / SECONDS[unit] if unit and experiment.numerics.spike_variable else math.inf


class _Scout:
    def __init__(self, runner: Runner, experiment: Experiment) -> None:
        system, self._runner, self.work = experiment.system, runner, 0.0
        self.horizon = math.inf  # costly scouts end after a few spikes
        read = {label for output in experiment.outputs for label in output._reads(system)}
        self._spiking = experiment.numerics.spike_variable is not None
        can_fire = bool(system.channels) or any(output.uses_spikes for output in experiment.outputs)
        self._may_fire = self._spiking and can_fire
        self.missed_spikes = False  # at the last step tried
        self.is_grainy = False
        self._columns = [i for i, label in enumerate(system.variables) if label in read]
        self._experiment = replace(experiment, outputs=(), seed=0).with_numerics(burn_in=0.0)
        if self._spiking:
            self._level = system.variables.index(system.resolve(quoted(str(experiment.numerics.spike_variable))).name)

    def _run(self, noisy: bool, step: float, window: float) -> Samples:
        method = replace(self._experiment.method if noisy else DRIFT, noisy=self._experiment.method.noisy)
        times, count = np.linspace(0, window, _SAMPLES + 1), 16 if noisy else 1
        scouting = replace(self._experiment, method=method)
        scouting = scouting.with_numerics(t_end=window, time_step=step, stops=tuple(times[:: _SAMPLES // _STOPS]))
        job = scouting.job([{}], scouting.single_path, Purpose.TIME_STEP, recorded=count, times=times)
        samples = self._runner.collect(job, count, "choosing the time step")
        self.is_grainy = parts_of(job)[0].engine.is_grainy
        self.work = 16 * samples["work"].mean()
        if self.work > _MOST_WORK / 8 and len(spikes := np.sort(samples["spike_times"][:, 2])) > 4 * count:
            self.horizon = float(spikes[4 * count])
        return samples

    def accepts(self, step: float, shorter: float, window: float, tolerance: float = _TOLERANCE) -> bool:
        """A looser tolerance is for a step near one that has passed, so it need not be gentle itself."""
        coarse, is_vouched_for = self._run(False, step, window), tolerance > _TOLERANCE
        self.missed_spikes = self._may_fire and not len(coarse["spike_times"])
        if not (is_vouched_for or self._is_gentle(coarse, window / step)):
            return False
        if self._drift_gap(coarse, self._run(False, shorter, window)) > tolerance * (1 - (shorter / step) ** 2):
            return False
        if self._experiment.deterministic or self._experiment.system.cable:
            return True
        coarse = self._run(True, step, window)
        self.missed_spikes &= not len(coarse["spike_times"])
        is_gentle = is_vouched_for or self._is_gentle(coarse, window / step)
        return is_gentle and self._same_scatter(coarse, self._run(True, shorter, window))

    def _is_gentle(self, samples: Samples, steps: float) -> bool:
        """Steps far too long can agree with each other. Under a voltage clamp, no sensible step is gentle."""
        system = self._experiment.system
        if (
            not self._spiking
            or self._level >= len(system.derivatives)
            or (steps > 2**17 and not len(samples["spike_times"]))
        ):
            return True
        levels = samples["trajectories"][..., self._level]
        reach = [*np.quantile(levels, [0, 1]), *[self._experiment.spike_levels[0]] * bool(len(samples["spike_times"]))]
        fired = np.unique(samples["spike_times"][:, 0]).astype(int)
        return samples["largest_move"][fired if len(fired) else ...].mean() <= _LARGEST_MOVE * max(
            np.ptp(reach), 1e-6 * abs(levels).max()
        )

    def _drift_gap(self, coarse: Samples, fine: Samples) -> float:
        first, second = (np.diff(samples["spike_times"][:21, 2], prepend=0.0) for samples in (coarse, fine))
        if len(second) > 1 or len(first) > 1:  # the variables differ by the phase, which grows without bound
            count = min(len(first), len(second))
            return (
                float(np.median(abs(first[:count] / second[:count] - 1))) if abs(len(first) - len(second)) < 2 else 1.0
            )
        columns = [*self._columns, self._level] if self._spiking else self._columns
        a, b = (samples["trajectories"][0, 0, :: _SAMPLES // _STOPS][:, columns] for samples in (coarse, fine))
        return float((abs(a - b).mean(axis=0) / (abs(b).max(axis=0) + 1e-300)).max(initial=0.0))

    def _same_scatter(self, coarse: Samples, fine: Samples) -> bool:
        """Noise that is held over too long a step shakes the continuous variables too much."""
        flowing = len(self._experiment.system.derivatives)
        a, b = (samples["trajectories"][:, 0, :, :flowing].var(axis=1) for samples in (coarse, fine))
        error = np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a))
        return bool((abs(a.mean(axis=0) - b.mean(axis=0)) <= 0.02 * b.mean(axis=0) + 3.5 * error).all())
