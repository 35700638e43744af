"""`--method auto`: exact paths if they can finish in time, and time steps if not.

The forecast is in work, not in measured seconds, so that one seed makes one choice on any machine of as many cores.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError, RunError
from ..estimators.controls.weights import can_control, fitted_controls
from ..estimators.experiment import Experiment, Purpose
from ..estimators.measurement import Design
from ..estimators.pilot import Pilot
from ..estimators.rounds import measure
from ..estimators.stencils import Stencil
from ..model.description import section
from ..model.evaluate import tabulate
from ..replicates.job import parts_of
from ..replicates.outlook import Outlook, duration
from ..replicates.runner import OutOfTime, Runner
from ..simulator.batch import NO_CONTROLS
from .differences import couplers_of
from .options import Arguments, as_model
from .plan import Plan, plan_of

_SECONDS_PER_WORK = 5e-8
_DEFAULT_LIMIT = 60.0
_WITH_PILOT = 300  # the fewest replicates that a precision costs

Stencils = Callable[[Plan], Sequence[Stencil]]


def planned(command: str, arguments: Arguments, stencils: Stencils, default_replicates: int = 1000) -> Plan:
    """The plan, with its method settled. `stencils` says which estimates the verb will make."""
    if arguments.get("method") != "auto":
        return plan_of(command, arguments, default_replicates)
    arguments = {**arguments, "model": as_model(arguments["model"], arguments.get("parameters"))}
    began = time.monotonic()

    def with_method(method: str, reason: str = "") -> Plan:
        given = {**arguments, "method": method} | ({"time_step": None} if method == "exact" else {})
        return replace(
            plan_of(command, given, default_replicates), began=began, notes=(f"the method is {method}, as {reason}",)
        )

    try:
        exact = with_method("exact", "the model has no jumps")
    except InputError as error:
        if not section(arguments["model"], "morphology"):
            raise
        return with_method("stepped", f"exact paths cannot run: {error}".partition("; ")[0])
    if exact.experiment.deterministic:
        return exact
    if "method" in exact.stored or arguments.get("control_variates"):
        return with_method(exact.stored.get("method", "exact"), "the checkpoint or the control variates need it")
    try:
        stepped = with_method("stepped")
        runner, limit = Runner(exact.workers.jobs), exact.goal.time_limit or _DEFAULT_LIMIT
        runner.deadline, runner.outlook = time.monotonic() + limit / 2, Outlook(limit=0.0)
        expected = _exact_seconds(runner, exact, stepped, stencils, limit)
    except OutOfTime:
        return replace(stepped, notes=("the method is stepped, as even a few trial paths took half of the time limit",))
    except (InputError, RunError) as error:
        return with_method("exact", f"time steps cannot run: {error}")
    plan, verdict = (exact, "within") if expected <= limit else (stepped, "more than")
    about = "at least" if exact.goal.precision and _is_rough(stencils(exact)) else "about"
    reason = f"exact paths would take {about} {duration(expected)}, {verdict} the limit of {duration(limit)}"
    notes = (f"the method is {plan.experiment.method.name}, as {reason}",)
    return replace(plan, notes=notes, cpu_seconds=stepped.cpu_seconds + runner.cpu_seconds)


def _is_rough(wanted: Sequence[Stencil]) -> bool:
    """So many estimates are forecast by their fewest replicates, with no trial."""
    return len(wanted) > 4


def _exact_seconds(runner: Runner, exact: Plan, stepped: Plan, stencils: Stencils, limit: float) -> float:
    wanted, experiment = stencils(exact), exact.experiment
    couplers = couplers_of(experiment, None) if wanted[0].differences else [experiment.single_path]
    costs = [parts_of(Design(experiment, wanted[0], coupler).job) for coupler in couplers]
    each = np.median([sum(part.engine.iteration_cost for part in parts) for parts in costs])
    each *= _jumps(runner, stepped.experiment) * _SECONDS_PER_WORK * len(wanted) / exact.workers.jobs
    if exact.goal.replicates or each * _WITH_PILOT > limit or _is_rough(wanted):
        return each * (exact.goal.replicates or _WITH_PILOT)
    trial = experiment if each * _WITH_PILOT < limit / 10 else stepped.experiment
    controls = (
        [NO_CONTROLS, fitted_controls(runner, trial)] if wanted[0].differences and can_control(trial) else [NO_CONTROLS]
    )
    pilot = Pilot(
        runner, trial, exact.goal, couplers_of(trial, None) if wanted[0].differences else [trial.single_path], controls
    )
    needs = [
        64 * measure(runner, pilot.race(stencil)[0], exact.goal, 64, "choosing the method").shortfall()
        for stencil in wanted
    ]
    return each * (_WITH_PILOT + (2.2 if wanted[0].differences else 1) * float(np.mean(needs)))  # with extrapolation


def _jumps(runner: Runner, experiment: Experiment) -> float:
    """Of one exact path, from the propensities along a stepped one."""
    system, times = experiment.system, np.linspace(0, experiment.numerics.t_end, 2000)
    job = replace(experiment, outputs=()).job([{}], experiment.single_path, Purpose.PILOT, recorded=1, times=times)
    states = runner.collect(job, 1, "choosing the method")["trajectories"][0, 0]
    values = system.complete(experiment.model.parameters) | {
        "t": times,
        **dict(zip(system.variables, states.T, strict=True)),
    }
    rates = tabulate([reaction.propensity for reaction in system.reactions], values, times.shape)
    compartments = system.cable.morphology.size / len(system.places) if system.cable else 1
    return float(np.nansum(rates, axis=1).mean()) * times[-1] * compartments + 10
