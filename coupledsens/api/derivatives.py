"""`sensitivity` and `compare`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from ..control.loop import Inquiry, Settlement
from ..control.questions import Estimates
from ..control.start import derivative_question
from ..control.targets import OfLargestEffect, Targets, each_its_own, mostly_undefined, over_time
from ..couplers import BUILTIN, Coupler
from ..errors import InputError, Interrupted, RunError
from ..estimators.controls.weights import can_control
from ..estimators.goal import Stop
from ..estimators.measurement import Measurement
from ..estimators.stencils import problem_with
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..replicates.experiment import Experiment
from ..results.record import by_effect
from ..results.rows import comparison_rows, derivative_row, ranked, samples_table, spread_of
from . import linear
from .differences import Differences, check_control_variates, couplers_of, differences_of, has_double, stencils_of
from .options import Options, as_model, place_of
from .plan import Plan, plan_of
from .result import Result
from .screening import screen
from .session import Request, Session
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
    spread: Step = None,
    control_variates: bool | None = None,
    extrapolate: bool | None = None,
    bias_check: bool = True,
    simultaneous: bool = False,
    by: str | None = None,
    at: str | Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Derivatives of outputs with respect to parameters, with confidence intervals.

    With `precision="1%"` nothing else is needed: the coupling, the control variates and the step are
    chosen, and the interval is for the derivative itself. With a given `step` or a number of
    `replicates`, it is for the difference quotient, whose bias is estimated beside it.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Names such as "firing_rate" or "final(X)", `Functional` objects, or functions of a path.
        parameters: Names, or "all"; or a mapping from names to the values at which to differentiate.
        coupler: What the paths of a difference share: a `Coupler` or its name. By default a pilot chooses.
        step: The distance between the two values: a number, "5%", or a mapping by parameter.
        scheme: "central", "forward" or "backward". The default is central where the model allows it.
        order: 2 gives the second and mixed derivatives.
        spread: How far parameters are in doubt, for the column `effect`: a mapping from names to a number or "20%",
            or one for all. The default is 10%; for a potential, 2 mV; for a temperature, 1 degree.
        control_variates: By default they are used where no coupler is named and they pay.
        extrapolate: Remove the leading bias with a run at twice the step. An automatic step removes it in any case.
        bias_check: False skips that run where it would only feed a warning.
        simultaneous: Widen the intervals so that all of them hold together (Bonferroni).
        by: "region" or "compartment" gives a row for each, as if the parameter changed there alone. The rows add up
            to the derivative. It takes the linear-noise method.
        at: Times, as a list or "FROM:TO:POINTS". Each output is given as if the window ended at each of them, all from
            the same paths. The run ends at the last, and a relative `precision` refers to a curve's largest value.
        {shared}

    Returns:
        A `Result` whose `table` has a row for each output and parameter, with its `estimate`, `ci_low` and `ci_high`.

    Example:
        >>> result = cs.sensitivity("morris-lecar", "firing_rate", ["I_app", "g_K"], precision="5%", seed=1)
        >>> result.table[["parameter", "estimate", "ci_low", "ci_high"]]
    """
    model = as_model(model, parameters)
    options = place_of(model, by, ("region", "compartment"), options)
    plan = plan_of("sensitivity", model, outputs, options, controlled=control_variates, at=at)
    wanted = asked = differences_of(plan, parameters, step, scheme, spread, order)
    check_control_variates(plan.experiment, control_variates)
    if by and at is not None:
        raise InputError("give --by or --at, not both")
    if plan.experiment.method.is_linear:
        couplers_of(plan.experiment, coupler)
        return linear.sensitivity(plan, wanted, by)
    session = Session(plan)
    screened = screen(session, wanted) if options.get("method") == "auto" else None
    wanted = replace(wanted, parameters=screened.leaders) if screened else wanted
    is_ranking = bool(wanted.everything and order == 1 and plan.goal.precision and plan.goal.precision.relative)

    def ask(plan: Plan) -> Request:
        experiment, couplers = plan.experiment, couplers_of(plan.experiment, coupler)
        stencils, messages = stencils_of(plan, wanted, automatic=bool(plan.goal.precision) and extrapolate is not False)
        for stencil, _ in stencils if extrapolate else []:
            if problem := problem_with(experiment.roles, stencil.scaled(2)):
                raise InputError(f"extrapolation needs twice the step, but {problem}; lower --step")
        questions = [
            replace(
                derivative_question(
                    experiment, [stencil], couplers, is_free, is_ranking=is_ranking, extrapolates=bool(extrapolate)
                ),
                checks_bias=bias_check and has_double(experiment, stencil),
                needs_controls=bool(control_variates),
                tries_controls=control_variates is None and len(couplers) > 1 and _controls_may_pay(plan),
            )
            for stencil, is_free in stencils
        ]
        goal = plan.goal_for(len(stencils), simultaneous)
        settings = asked.settings | {"coupling": couplers[0].name if coupler not in (None, "auto") else "auto"}
        settings |= {"control_variates": control_variates, "extrapolate": extrapolate}
        settings |= {"bias_check": bias_check, "simultaneous": simultaneous}
        settings |= {"confirmed": list(screened.leaders)} if screened else {}
        targets = _by_effect(experiment, wanted, questions) if is_ranking else each_its_own
        return Request(Inquiry(questions, goal, over_time(experiment, targets)), settings, messages)

    try:
        settlement = session.settle(ask)
    except (RunError, Interrupted):
        if screened is None or session.stop is Stop.DONE:
            raise
        return screened.alone(session, asked)
    finished = [measurement for [measurement] in settlement.answers]
    if is_ranking:
        _warn_of_waived(session, settlement)
    else:
        _refuse_unsettled(finished)
    certain = [label for label in asked.parameters if not spread_of(plan.experiment, label, wanted.spreads)]
    if certain and order == 1 and len(wanted.parameters) > 1:
        session.notes.append(f"a parameter of 0 has no effect until --spread gives it a spread: {', '.join(certain)}")
    indices = range(len(plan.experiment.outputs))
    rows = [derivative_row(measurement, output, wanted.spreads) for output in indices for measurement in finished]
    table = screened.confirmed_by(pd.DataFrame(rows), session) if screened else pd.DataFrame(rows)
    table, couplers = ranked(table, reorder=wanted.everything), couplers_of(session.plan.experiment, None)
    return _result(session, finished, table, couplers, _tables=screened.pictures if screened else {})


def _by_effect(experiment: Experiment, wanted: Differences, questions: Sequence[Estimates]) -> Targets:
    labels = [question.stencils[0].parameters[0] for question in questions]
    spreads = [spread_of(experiment, label, wanted.spreads) for label in labels]
    return OfLargestEffect(spreads, [label in experiment.roles.kinds.protocol for label in labels])


def _warn_of_waived(session: Session, settlement: Settlement) -> None:
    """Say where no precision was sought."""
    experiment = session.plan.experiment
    shares = mostly_undefined([search.trials[-1].budgets for search in settlement.answered])
    for output, share in zip(experiment.outputs, shares, strict=True):
        if share and output._until in (None, experiment.numerics.t_end):
            problem = f"{output.name} is undefined on {share:.0%} of the paths, so no precision is sought for it"
            session.warn(f"{problem}; {output.remedy}")


def _refuse_unsettled(finished: Sequence[Measurement]) -> None:
    """With no noise to blame, a step that never becomes narrow enough shows that there is no derivative."""
    for one in (one for one in finished if one.experiment.deterministic and one.design.chose_step):
        if one.ending.stop is not Stop.TIME_LIMIT and any(
            one.is_spoilt(output) or one.step_error(output).size > max(target, 2 * one.allowances[output].resolution)
            for output, target in enumerate(one.ending.targets)
        ):
            raise RunError(
                f"the differences in {', '.join(one.design.stencil.parameters)} do not settle as the step shrinks: an "
                "output is undefined there, or has no derivative; give --step for a plain difference quotient"
            )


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
    spread: Step = None,
    control_variates: bool | None = None,
    bias_check: bool = True,
    **options: Unpack[Options],
) -> Result:
    """The same finite difference under every coupling, and what each saves against independent paths.

    Args:
        model, outputs, parameters, step, scheme, order, spread, bias_check: As for `sensitivity`.
        couplers: Which to set beside independent paths. The default is all that the method allows.
        control_variates: Add a row "NAME+cv" for each coupling. By default they come with 200 replicates or more.
        {shared}

    Returns:
        A `Result` with a row for each output, parameter and coupling, with its `variance_reduction` and `efficiency`.

    Example:
        >>> cs.compare("gene-expression", "final(P)", "gamma_m", seed=1).to_html("report.html")
    """
    plan = plan_of("compare", as_model(model, parameters), outputs, options, controlled=control_variates)
    wanted = differences_of(plan, parameters, step, scheme, spread, order)
    if plan.experiment.deterministic:
        raise InputError("a deterministic run has no variance to compare; use `sensitivity`")
    check_control_variates(plan.experiment, control_variates)
    named = couplers or [name for name in plan.stored.get("couplings", []) if name in BUILTIN]

    def ask(plan: Plan) -> Request:
        experiment, chosen, questions = plan.experiment, _compared(plan.experiment, named), []
        stencils, messages = stencils_of(plan, wanted, automatic=False)
        controlled = _controls_may_pay(plan) if control_variates is None else control_variates
        for stencil, _ in stencils:
            choices = (False, True) if controlled else (False,)
            questions += [Estimates(experiment, [stencil], c, needs_controls=own) for own in choices for c in chosen]
            # The couplings share one bias, so one check is enough.
            questions[-1] = replace(questions[-1], checks_bias=bias_check and has_double(experiment, stencil))
        settings = {
            "couplings": [c.name for c in chosen],
            "control_variates": control_variates,
            "bias_check": bias_check,
        }
        return Request(Inquiry(questions, plan.goal, each_its_own, True), wanted.settings | settings, messages)

    session = Session(plan)
    finished = [measurement for [measurement] in session.settle(ask).answers]
    groups: dict[tuple[str, ...], list[Measurement]] = {}
    for measurement in finished:
        groups.setdefault(measurement.design.stencil.parameters, []).append(measurement)
    indices = range(len(plan.experiment.outputs))
    rows = [row for i in indices for group in groups.values() for row in comparison_rows(group, i, wanted.spreads)]
    return _result(session, finished, pd.DataFrame(rows), _compared(session.plan.experiment, named))


def _controls_may_pay(plan: Plan) -> bool:
    small = len(plan.experiment.system.reactions) <= _MOST_REACTIONS_FOR_CONTROLS
    return small and can_control(plan.experiment) and (plan.goal.replicates or math.inf) >= _FEWEST_FOR_CONTROLS


def _compared(experiment: Experiment, given: Sequence[Coupler | str]) -> list[Coupler]:
    chosen: dict[str, Coupler] = {}
    for coupler in [c for one in (["independent", *given] if given else [None]) for c in couplers_of(experiment, one)]:
        first = chosen.setdefault(coupler.name, coupler)
        if type(first) is not type(coupler) or vars(first) != vars(coupler):
            raise InputError(f"{first!r} and {coupler!r} are both called {coupler.name!r}; give each its own `name`")
    return list(chosen.values())


def _result(
    session: Session, finished: list[Measurement], table: pd.DataFrame, couplers: Sequence[Coupler], **more: Any
) -> Result:
    session.review(finished)
    plan, leading = session.plan, finished[0].design
    if "rank" in table:  # the report looks closely at the parameter that matters most
        top = by_effect(table[table["replicates"] > 0])["parameter"].iloc[0]
        leading = next(m.design for m in finished if m.design.stencil.parameters == (top,))
    couplers = list({coupler.name: coupler for coupler in (*couplers, leading.coupler)}.values())
    quiet = session.stop is Stop.INTERRUPT or plan.experiment.deterministic or plan.experiment.numerics.at
    sweeps = None if quiet else functools.partial(explore, plan, leading, couplers)
    return session.result(table, samples_table(finished), _explorer=sweeps, **more)
