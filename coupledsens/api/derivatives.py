"""`sensitivity` and `compare`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ..couplers import Coupler
from ..errors import InputError, Interrupted
from ..estimators.controls.weights import can_control, fitted_controls
from ..estimators.experiment import Experiment, Goal
from ..estimators.measurement import Design, Measurement
from ..estimators.pilot import Pilot, is_too_wide, narrower
from ..estimators.stencils import Stencil, problem_with
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..results.rows import comparison_rows, derivative_row, ranked, samples_table
from ..simulator.batch import NO_CONTROLS
from .differences import Differences, check_control_variates, couplers_of, differences_of, stencil_for
from .plan import Plan, plan_of
from .result import Result
from .session import Session
from .sweeps import explore
from .verb import verb

Step = float | str | Mapping[str, float | str] | None

_FEWEST_FOR_CONTROLS = 200  # with fewer replicates, control variates are used only on request
_MOST_ATTEMPTS = 4


@verb
def sensitivity(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | None = None,
    *,
    coupler: Coupler | str | None = None,
    step: Step = None,
    scheme: str | None = None,
    order: int = 1,
    control_variates: bool | None = None,
    extrapolate: bool | None = None,
    bias_check: bool = True,
    simultaneous: bool = False,
    t_end: float | None = None,
    burn_in: float | None = None,
    replicates: int | None = None,
    precision: float | str | None = None,
    budget: float | None = None,
    confidence: float | str | None = None,
    seed: int | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    time_step: float | None = None,
    random_transitions: Sequence[str] | None = None,
    max_jumps: int | None = None,
    fast_paths: bool | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | None = None,
    spike_rearm: float | None = None,
    jobs: int | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Derivatives of outputs with respect to parameters, with confidence intervals.

    With `precision="1%"` nothing else is needed: a pilot chooses the coupling, the control variates and
    the step, and the interval is for the derivative itself. With a given `step` or a number of
    `replicates`, it is for the difference quotient, whose bias is estimated beside it.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Names such as "firing_rate" or "final(X)", `Functional`s, or functions of a path.
        parameters: Names, or "all".
        coupler: What the paths of a difference share: a `Coupler` or its name. By default a pilot chooses.
        step: The distance between the two values: a number, "5%", or a mapping by parameter.
        scheme: "central", "forward" or "backward". The default is central where the model allows it.
        order: 2 gives the second and mixed derivatives.
        control_variates: By default they are used where no coupler is named and they pay.
        extrapolate: Remove the leading bias with a run at twice the step. An automatic step does so by default.
        bias_check: False skips that run where it would only feed a warning.
        simultaneous: Widen the intervals so that all of them hold together (Bonferroni).
        {shared}

    Returns:
        A `Result` whose `table` has a row for each output and parameter, with its `estimate`, `ci_low` and `ci_high`.

    Example:
        >>> result = cs.sensitivity("morris-lecar", "firing_rate", ["I_app", "g_K"], precision="5%", seed=1)
        >>> result.table[["parameter", "estimate", "ci_low", "ci_high"]]
    """
    plan = plan_of("sensitivity", locals())
    experiment, goal = plan.experiment, plan.goal
    wanted, couplers = differences_of(plan, parameters, step, scheme, order), couplers_of(experiment, coupler)
    check_control_variates(experiment, control_variates)
    settings = wanted.settings | {
        "coupling": couplers[0].name if coupler not in (None, "auto") else "auto",
        "control_variates": control_variates,
        "extrapolate": extrapolate,
        "bias_check": bias_check,
        "simultaneous": simultaneous,
    }
    session = Session(replace(plan, own_settings=settings))
    stencils = _stencils(session, wanted, automatic=goal.replicates is None and extrapolate is not False)
    for stencil, _ in stencils if extrapolate else []:
        if problem := problem_with(experiment.model, stencil.scaled(2), not experiment.method.noisy):
            raise InputError(f"extrapolation needs twice the step, but {problem}; lower --step")
    intervals = len(stencils) * len(experiment.outputs) if simultaneous else 1
    joint_goal = replace(goal, confidence=1 - (1 - goal.confidence) / intervals)
    with session.running() as runner:
        session.warn_of_long_run(sum(len(stencil.points) for stencil, _ in stencils))
        controls = [fitted_controls(runner, experiment)] if control_variates else [NO_CONTROLS]
        if control_variates is None and len(couplers) > 1 and _controls_may_pay(plan):
            controls.append(fitted_controls(runner, experiment))
        pilot = Pilot(runner, experiment, goal, couplers, controls)
        for stencil, automatic in stencils:
            if automatic:
                measurement, reasons = _at_automatic_step(session, pilot, stencil, joint_goal)
            else:
                design, *reasons = pilot.race(stencil)
                checks = bool(extrapolate) or (bias_check and _has_double(experiment, stencil))
                design = replace(design, pilot=False, checks_bias=checks, extrapolates=bool(extrapolate))
                measurement = session.measure(design, joint_goal)
            session.notes += [f"{', '.join(stencil.parameters)}: {reason}" for reason in reasons if reason]
            session.finished.append(measurement)
    rows = [derivative_row(m, output) for output in range(len(experiment.outputs)) for m in session.finished]
    return _result(session, ranked(pd.DataFrame(rows), reorder=wanted.everything), couplers_of(experiment, None))


@verb
def compare(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | None = None,
    *,
    couplers: Sequence[Coupler | str] | None = None,
    step: Step = None,
    scheme: str | None = None,
    order: int = 1,
    control_variates: bool | None = None,
    bias_check: bool = True,
    t_end: float | None = None,
    burn_in: float | None = None,
    replicates: int | None = None,
    precision: float | str | None = None,
    budget: float | None = None,
    confidence: float | str | None = None,
    seed: int | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    time_step: float | None = None,
    random_transitions: Sequence[str] | None = None,
    max_jumps: int | None = None,
    fast_paths: bool | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | None = None,
    spike_rearm: float | None = None,
    jobs: int | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Result:
    """The same finite difference under every coupling, and what each saves against independent paths.

    Args:
        model, outputs, parameters, step, scheme, order, bias_check: As for `sensitivity`.
        couplers: Which to set beside independent paths. The default is all that the method allows.
        control_variates: Add a row "NAME+cv" for each coupling. By default they come with 200 replicates or more.
        {shared}

    Returns:
        A `Result` with a row for each output, parameter and coupling, with its `variance_reduction` and `efficiency`.

    Example:
        >>> cs.compare("gene-expression", "final(P)", "gamma_m", seed=1).to_html("report.html")
    """
    plan = plan_of("compare", locals())
    experiment = plan.experiment
    if experiment.deterministic:
        raise InputError("a deterministic run has no variance to compare; use `sensitivity`")
    wanted = differences_of(plan, parameters, step, scheme, order)
    named = [c for given in ["independent", *couplers] for c in couplers_of(experiment, given)] if couplers else None
    chosen = list({coupler.name: coupler for coupler in named or couplers_of(experiment, None)}.values())
    check_control_variates(experiment, control_variates)
    settings = {"couplings": [c.name for c in chosen], "control_variates": control_variates, "bias_check": bias_check}
    session = Session(replace(plan, own_settings=wanted.settings | settings))
    stencils = [stencil for stencil, _ in _stencils(session, wanted, automatic=False)]
    with session.running() as runner:
        session.warn_of_long_run(len(chosen) * sum(len(stencil.points) for stencil in stencils))
        controlled = _controls_may_pay(plan) if control_variates is None else control_variates
        choices = [NO_CONTROLS, fitted_controls(runner, experiment)] if controlled else [NO_CONTROLS]
        for stencil in stencils:
            designs = [Design(experiment, stencil, coupler, controls) for controls in choices for coupler in chosen]
            # The couplings share one bias, so one check is enough.
            designs[-1] = replace(designs[-1], checks_bias=bias_check and _has_double(experiment, stencil))
            for design in designs:
                session.finished.append(session.measure(design, plan.goal))
    groups = [[m for m in session.finished if m.design.stencil is stencil] for stencil in stencils]
    rows = [
        row for i in range(len(experiment.outputs)) for group in groups if group for row in comparison_rows(group, i)
    ]
    return _result(session, pd.DataFrame(rows), chosen)


def _controls_may_pay(plan: Plan) -> bool:
    return can_control(plan.experiment) and (plan.goal.replicates or math.inf) >= _FEWEST_FOR_CONTROLS


def _has_double(experiment: Experiment, stencil: Stencil) -> bool:
    return problem_with(experiment.model, stencil.scaled(2), not experiment.method.noisy) is None


def _stencils(session: Session, wanted: Differences, automatic: bool) -> list[tuple[Stencil, bool]]:
    """Each derivative's stencil, and whether its step is left to the pilot."""
    stencils = []
    for parameters in wanted.derivatives:
        free = automatic and not wanted.steps.keys() & set(parameters)
        try:
            stencil, notes = stencil_for(session.plan, wanted, parameters, free)
        except InputError as error:
            if not wanted.everything:
                raise
            session.warn(f"{', '.join(parameters)} is left out: {error}")
            continue
        for note in notes:
            session.warn(note)
        stencils.append((stencil, free and _has_double(session.plan.experiment, stencil)))
    if not stencils:
        raise InputError("no parameter of the model can be varied")
    return stencils


def _at_automatic_step(session: Session, pilot: Pilot, stencil: Stencil, goal: Goal) -> tuple[Measurement, list[str]]:
    """If the run itself shows far more bias than the pilot did, it becomes a pilot for a narrower step."""
    for attempt in range(_MOST_ATTEMPTS):
        design, reasons = pilot.choose_step(stencil, attempt)
        measurement = session.measure(replace(design, pilot=False), goal)
        smaller = narrower(pilot.experiment.model, design.stencil)
        if smaller is None or not is_too_wide(measurement, sureness=2, margin=1.3):
            break
        stencil = smaller
    return measurement, reasons


def _result(session: Session, table: pd.DataFrame, couplers: Sequence[Coupler]) -> Result:
    if not session.finished:
        raise Interrupted
    plan, leading = session.plan, session.finished[0].design
    if "rank" in table:  # the report looks closely at the parameter that matters most
        top = table[(table["rank"] == 1)]["parameter"].iloc[0]
        leading = next(m.design for m in session.finished if m.design.stencil.parameters == (top,))
    couplers = list({coupler.name: coupler for coupler in (*couplers, leading.coupler)}.values())
    quiet = session.interrupted or plan.experiment.deterministic
    sweeps = None if quiet else functools.partial(explore, plan, leading, couplers)
    return session.result(table, samples_table(session.finished), _explorer=sweeps)
