"""A rough path at each point, which shows the states at which to read a model's lifetimes."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import RunError
from ..estimators.smoothness import names_read
from ..model.cable import AXIAL
from ..model.dependence import influencing
from ..model.evaluate import Floats, tabulate
from ..model.initial import initial_law
from ..model.parser import quoted
from ..model.roles import Point
from ..replicates.experiment import Experiment, Purpose
from ..replicates.job import Job, followed_by, parts_of
from ..replicates.runner import Runner
from ..simulator.stepping.lifetimes import Lifetimes

SCOUT_STEP = 8.0  # times the step that is expected: a scout need only visit the right states
STATES = 1024  # at which lifetimes are read, over all points
TIMES = 8, 128  # the fewest and the most of them at one point
AT_THRESHOLD = 8  # one state in so many has its voltage put where a spike passes, whether or not the scout fired


class Sighting(NamedTuple):
    lifetimes: list[Lifetimes]  # of each kind of compartment
    jumps: float  # that an exact path would make


class Scout:
    def __init__(self, runner: Runner, experiment: Experiment, points: Sequence[Point], boldness: float = 1.0) -> None:
        system, numerics = experiment.system, experiment.numerics
        self._runner, self._points, self._boldness = runner, points, boldness
        self._experiment = replace(experiment, outputs=(), seed=0).with_numerics(burn_in=0.0)
        self._read = {label for output in experiment.outputs for label in names_read(experiment, output)}
        self.longest = numerics.t_end / experiment.method.fewest_steps
        spiking = system.resolve(quoted(numerics.spike_variable)).name if numerics.spike_variable else ""
        self.voltage = spiking.partition("@")[0] if spiking in system.derivatives else ""
        self.is_cell = bool(self.voltage and (system.channels or system.cable))
        self.may_fire = self.is_cell or bool(self.voltage and any(f.uses_spikes for f in experiment.outputs))
        engine = parts_of(self._job(self.longest, points[:1]))[0].engine
        parts = [part for output in experiment.outputs for part in output._parts]
        is_stirred = system.inputs or system.events or experiment.roles.smooth_inputs
        is_traced = any(part._sampling(engine, experiment.model.time_unit)[1] for part in parts)
        self._may_rest = experiment.may_rest and self.is_cell and not is_stirred and not is_traced
        self._problem = replace(engine.problem, numerics=numerics, averaged=followed_by(experiment.outputs, system))
        self.work_of_a_step = engine.iteration_cost
        even = np.linspace(0, numerics.t_end, int(np.clip(STATES // len(points), *TIMES)))
        self._times = np.union1d(even, engine.problem.middles[: len(even)])  # so that no pulse is missed

    def rest(self, step: float) -> float:
        """Until when steps could be longer than that, while the cell waits for its stimulus; or 0."""
        numerics = replace(self._problem.numerics, time_step=step, resting_step=step / self._boldness * self._may_rest)
        return replace(self._problem, numerics=numerics).rest

    def _job(self, step: float, points: Sequence[Point], resting_step: float = 0.0, **more: Any) -> Job:
        scouting = self._experiment.with_numerics(time_step=min(step, self.longest), resting_step=resting_step)
        return scouting.job(points, scouting.single_path, Purpose.TIME_STEP, **more)

    def at_start(self) -> Sighting:
        start = initial_law(self._experiment.system, self._experiment.model.parameters).mean
        return self._sighting(np.broadcast_to(start, (len(self._points), len(self._times), len(start))))

    def ahead_of(self, step: float) -> Sighting:
        """A scout that fails is tried at the step itself. A fault of the model's own is left for the run to report."""
        for own in (SCOUT_STEP * step, step):
            with contextlib.suppress(RunError):
                resting_step = step / self._boldness * bool(self.rest(step))
                job = self._job(own, self._points, resting_step, recorded=1, times=self._times)
                return self._sighting(self._runner.collect(job, 1, "choosing the time step")["trajectories"][0])
        return self.at_start()

    def _sighting(self, states: Floats) -> Sighting:
        """`states` are by point, time and variable."""
        experiment, system, (points, times, _) = self._experiment, self._experiment.system, states.shape
        values: dict[str, Any] = system.complete(experiment.model.parameters) | {"t": np.tile(self._times, points)}
        values |= {label: np.repeat([point[label] for point in self._points], times) for label in self._points[0]}
        seen = dict(zip(system.variables, states.reshape(points * times, -1).T, strict=True))
        propensities = tabulate(
            [reaction.propensity for reaction in system.reactions], values | seen, (points * times,)
        )
        jumps = float(np.nansum(propensities, axis=1).mean()) * experiment.numerics.t_end
        if self.may_fire and self.voltage in seen:
            seen[self.voltage] = seen[self.voltage].copy()
            seen[self.voltage][AT_THRESHOLD - 1 :: AT_THRESHOLD] = experiment.spike_levels[0]
        if not system.cable:
            return Sighting([Lifetimes(system, values | seen, self._read, influencing(system, self._read))], jumps)
        return Sighting(self._of_each_kind(values, seen), jumps * system.cable.morphology.size / len(system.places))

    def _of_each_kind(self, values: dict[str, Any], seen: Mapping[str, Floats]) -> list[Lifetimes]:
        """Its smallest compartment meets the soma's voltages and concentrations, as a spike may reach any of them."""
        cable, parameters, found = self._experiment.system.cable, self._experiment.model.parameters, []
        measures, read = cable.measures(parameters)[0], {label.partition("@")[0] for label in self._read}
        for index, kind in enumerate(cable.kinds):
            smallest = np.where(cable.kind_of == index, measures["area"], np.inf).argmin()
            local = {AXIAL: 0.0} | {label: measure[smallest] for label, measure in measures.items()}
            start = zip(kind.variables, initial_law(kind, {**parameters, **local}).mean, strict=True)
            state = {label: np.full(len(values["t"]), value) for label, value in start}
            state |= {label: seen[label] for label in kind.derivatives if label in seen}
            found.append(Lifetimes(kind, values | local | state, read, kind.variables))
        return found
