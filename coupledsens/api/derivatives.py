"""`sensitivity` and `compare`."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ..couplers import BUILTIN, Coupler
from ..errors import InputError
from ..estimators.controls.weights import can_control, fitted_controls
from ..estimators.experiment import Experiment
from ..estimators.measurement import Design
from ..estimators.stencils import Stencil, problem_with
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..replicates.runner import OutOfTime
from ..results.rows import comparison_rows, derivative_row, ranked, samples_table
from ..simulator.batch import NO_CONTROLS
from .automatic import planned
from .differences import Differences, check_control_variates, couplers_of, differences_of, has_double, stencils_of
from .estimator import Estimator
from .options import Arguments, Seed
from .plan import Plan
from .ranking import Ranking
from .result import Result
from .session import Session
from .sweeps import explore
from .verb import verb

Step = float | str | Mapping[str, float | str] | None

_FEWEST_FOR_CONTROLS = 200  # with fewer replicates, control variates are used only on request
_MOST_REACTIONS_FOR_CONTROLS = 400  # likewise with more


@verb
def sensitivity(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | Mapping[str, float] | None = None,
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
    time_limit: float | str | None = None,
    confidence: float | str | None = None,
    seed: Seed = None,
    method: str | None = None,
    tolerance: float | None = None,
    time_step: float | None = None,
    random_transitions: Sequence[str] | None = None,
    max_jumps: int | None = None,
    fast_paths: bool | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | str | None = None,
    spike_rearm: float | str | None = None,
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
        parameters: Names, or "all"; or a mapping from names to the values at which to differentiate.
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
    plan, wanted = _plan("sensitivity", locals(), automatic=precision is not None and extrapolate is not False)
    experiment, goal, couplers = plan.experiment, plan.goal, couplers_of(plan.experiment, coupler)
    check_control_variates(experiment, control_variates)
    settings = wanted.settings | {
        "coupling": couplers[0].name if coupler not in (None, "auto") else "auto",
        "control_variates": control_variates,
        "extrapolate": extrapolate,
        "bias_check": bias_check,
        "simultaneous": simultaneous,
    }
    session = Session(replace(plan, own_settings=settings))
    stencils = _stencils(session, wanted, automatic=precision is not None and extrapolate is not False)
    for stencil, _ in stencils if extrapolate else []:
        if problem := problem_with(experiment.roles, stencil.scaled(2)):
            raise InputError(f"extrapolation needs twice the step, but {problem}; lower --step")
    intervals = len(stencils) * len(experiment.outputs) if simultaneous else 1
    goal = replace(goal, confidence=1 - (1 - goal.confidence) / intervals)
    with session.running(len(stencils)) as runner:
        controls = [fitted_controls(runner, experiment)] if control_variates else [NO_CONTROLS]
        if control_variates is None and len(couplers) > 1 and _controls_may_pay(plan):
            with contextlib.suppress(OutOfTime), session.share_of_time(0.2):
                controls.append(fitted_controls(runner, experiment))
        estimator = Estimator(session, couplers, controls, bool(extrapolate), bias_check)
        if (
            wanted.everything
            and order == 1
            and goal.precision
            and goal.precision.relative
            and not experiment.deterministic
        ):
            Ranking(estimator, stencils, goal).run()
        else:
            for stencil, automatic in stencils:
                session.keep(estimator.estimate(stencil, automatic, goal))
    rows = [derivative_row(m, output) for output in range(len(experiment.outputs)) for m in session.finished]
    return _result(session, ranked(pd.DataFrame(rows), reorder=wanted.everything), couplers_of(experiment, None))


@verb
def compare(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    parameters: str | Sequence[str] | Mapping[str, float] | None = None,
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
    time_limit: float | str | None = None,
    confidence: float | str | None = None,
    seed: Seed = None,
    method: str | None = None,
    tolerance: float | None = None,
    time_step: float | None = None,
    random_transitions: Sequence[str] | None = None,
    max_jumps: int | None = None,
    fast_paths: bool | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | str | None = None,
    spike_rearm: float | str | None = None,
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
    plan, wanted = _plan("compare", locals(), automatic=False)
    experiment = plan.experiment
    if experiment.deterministic:
        raise InputError("a deterministic run has no variance to compare; use `sensitivity`")
    chosen = _compared(experiment, couplers or [name for name in plan.stored.get("couplings", []) if name in BUILTIN])
    check_control_variates(experiment, control_variates)
    settings = {"couplings": [c.name for c in chosen], "control_variates": control_variates, "bias_check": bias_check}
    session = Session(replace(plan, own_settings=wanted.settings | settings))
    stencils = [stencil for stencil, _ in _stencils(session, wanted, automatic=False)]
    controlled = _controls_may_pay(plan) if control_variates is None else control_variates
    with session.running(len(chosen) * len(stencils) * (1 + controlled)) as runner:
        choices = [NO_CONTROLS, fitted_controls(runner, experiment)] if controlled else [NO_CONTROLS]
        for stencil in stencils:
            designs = [Design(experiment, stencil, coupler, controls) for controls in choices for coupler in chosen]
            # The couplings share one bias, so one check is enough.
            designs[-1] = replace(designs[-1], checks_bias=bias_check and has_double(experiment, stencil))
            for design in designs:
                session.keep(session.measure(design, plan.goal))
    groups = [[m for m in session.finished if m.design.stencil is stencil] for stencil in stencils]
    rows = [
        row for i in range(len(experiment.outputs)) for group in groups if group for row in comparison_rows(group, i)
    ]
    return _result(session, pd.DataFrame(rows), chosen)


def _controls_may_pay(plan: Plan) -> bool:
    small = len(plan.experiment.system.reactions) <= _MOST_REACTIONS_FOR_CONTROLS
    return small and can_control(plan.experiment) and (plan.goal.replicates or math.inf) >= _FEWEST_FOR_CONTROLS


def _plan(command: str, arguments: Arguments, automatic: bool) -> tuple[Plan, Differences]:
    def stencils(plan: Plan) -> list[Stencil]:
        found = [stencil for stencil, _ in stencils_of(plan, differences_of(plan, arguments), automatic)[0]]
        return found * (8 if command == "compare" else 1)  # each coupling, with control variates and without

    plan = planned(command, arguments, stencils)
    return plan, differences_of(plan, arguments)


def _stencils(session: Session, wanted: Differences, automatic: bool) -> list[tuple[Stencil, bool]]:
    stencils, messages = stencils_of(session.plan, wanted, automatic)
    for message in messages:
        session.warn(message)
    return stencils


def _compared(experiment: Experiment, given: Sequence[Coupler | str]) -> list[Coupler]:
    chosen: dict[str, Coupler] = {}
    for coupler in [c for one in (["independent", *given] if given else [None]) for c in couplers_of(experiment, one)]:
        first = chosen.setdefault(coupler.name, coupler)
        if type(first) is not type(coupler) or vars(first) != vars(coupler):
            raise InputError(f"{first!r} and {coupler!r} are both called {coupler.name!r}; give each its own `name`")
    return list(chosen.values())


def _result(session: Session, table: pd.DataFrame, couplers: Sequence[Coupler]) -> Result:
    if not session.finished:
        raise session.nothing_finished()
    session.review(session.finished)
    plan, leading = session.plan, session.finished[0].design
    if "rank" in table:  # the report looks closely at the parameter that matters most
        top = table[(table["rank"] == 1)]["parameter"].iloc[0]
        leading = next(m.design for m in session.finished if m.design.stencil.parameters == (top,))
    couplers = list({coupler.name: coupler for coupler in (*couplers, leading.coupler)}.values())
    quiet = session.interrupted or plan.experiment.deterministic
    sweeps = None if quiet else functools.partial(explore, plan, leading, couplers)
    return session.result(table, samples_table(session.finished), _explorer=sweeps)
