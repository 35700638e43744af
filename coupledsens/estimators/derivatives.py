"""`sensitivity` and `compare`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from ..couplers import Coupler
from ..errors import InputError, Interrupted
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..simulator.run import NO_BASIS
from .bases import basis_for, can_control
from .measurement import Design, Measurement, measure_as_asked, measured_so_far
from .options import Options
from .pilot import Choices, choose_step, is_too_wide, narrower, race
from .request import Request, check_control_variates, couplers_of, request_of, stencil_for
from .result import Result, result_of
from .rows import comparison_rows, derivative_row, samples_table
from .stencils import Stencil, problem_with
from .study import Study, plan_study, running
from .sweeps import explore

Step = float | str | Mapping[str, float | str] | None

_FEWEST_FOR_CONTROLS = 200  # with fewer replicates, control variates are used only on request
_MOST_ATTEMPTS = 4


class _Progress:
    """What has been measured, and what is being measured, for a partial result."""

    def __init__(self, study: Study) -> None:
        self.study, self.finished = study, list[Measurement]()
        self._current: Design | None = None
        self.interrupted = False

    def measure(self, design: Design, confidence: float | None = None) -> Measurement:
        self._current = design
        label = f"{', '.join(design.stencil.parameters)} by {design.coupler.name}"
        measurement = measure_as_asked(self.study, design, label, confidence)
        self._current = None
        return measurement

    def interrupt(self) -> None:
        self.interrupted = True
        partial = self._current and measured_so_far(self.study, self._current)
        self.finished += [partial] if partial else []
        if not self.finished:
            raise Interrupted from None

    def deliver(self, result: Result) -> Result:
        if self.interrupted:
            raise Interrupted(result) from None
        return result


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
    **options: Unpack[Options],
) -> Result:
    """Derivatives of outputs with respect to parameters, with confidence intervals.

    With `precision="1%"` nothing else is needed: a pilot chooses the coupling, the control variates and
    the step, and the interval is for the derivative itself. With a given `step` or a number of
    `replicates`, it is for the difference quotient, whose bias is estimated beside it.

    parameters: names, or "all".
    coupler: a coupler or its name; by default a pilot chooses.
    step: the distance between the two values; a number, "5%", or a mapping by parameter.
    scheme: "central", "forward" or "backward"; by default central where the model allows it.
    order: 2 gives the second and mixed derivatives of the parameters.
    control_variates: by default, where no coupler is named and they pay.
    extrapolate: remove the leading bias with a run at twice the step; by default for an automatic step.
    bias_check: False skips that run where it would only feed a warning.
    simultaneous: widen the intervals so that all of them hold together (Bonferroni).
    options: see `Options`.
    """
    study = plan_study(model, outputs, options)
    request, couplers = request_of(study, parameters, step, scheme, order), couplers_of(study, coupler)
    check_control_variates(study, control_variates)
    study.settings |= request.settings | {
        "coupling": couplers[0].name if coupler not in (None, "auto") else "auto",
        "control_variates": control_variates,
        "extrapolate": extrapolate,
        "bias_check": bias_check,
        "simultaneous": simultaneous,
    }
    plans = _stencils(study, request, automatic=study.replicates is None and extrapolate is not False)
    for stencil, _ in plans if extrapolate else []:
        if problem := problem_with(study.model, stencil.scaled(2), study.numerics.method == "mean-field"):
            raise InputError(f"extrapolation needs twice the step, but {problem}; lower --step")
    intervals = len(plans) * len(study.functionals) if simultaneous else 1
    confidence, progress = 1 - (1 - study.confidence) / intervals, _Progress(study)
    try:
        with running(study, "sensitivity", options):
            study.warn_of_long_run(sum(len(stencil.points) for stencil, _ in plans))
            bases = [basis_for(study)] if control_variates else [NO_BASIS]
            if control_variates is None and len(couplers) > 1 and _controls_may_pay(study):
                bases.append(basis_for(study))
            for stencil, automatic in plans:
                choices = Choices(couplers, bases)
                if automatic:
                    measurement = _at_automatic_step(progress, stencil, choices, confidence)
                else:
                    design, reason = race(study, stencil, choices, attempt=0)
                    _explain(study, stencil, [reason])
                    checks = bool(extrapolate) or (bias_check and _has_double(study, stencil))
                    design = replace(design, pilot=False, checks_bias=checks, extrapolates=bool(extrapolate))
                    measurement = progress.measure(design, confidence)
                progress.finished.append(measurement)
    except KeyboardInterrupt:
        progress.interrupt()
    rows = [
        derivative_row(m, output, confidence) for output in range(len(study.functionals)) for m in progress.finished
    ]
    table = _ranked(pd.DataFrame(rows), reorder=request.everything)
    return progress.deliver(_result("sensitivity", progress, table))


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
    **options: Unpack[Options],
) -> Result:
    """The same finite difference under every coupling, and what each saves against independent paths.

    couplers: which to set beside the independent one; by default all.
    control_variates: add a row "NAME+cv" for each coupling; by default with 200 replicates or more.
    The rest is as for `sensitivity`.
    """
    study = plan_study(model, outputs, options)
    if study.deterministic:
        raise InputError("a deterministic run has no variance to compare; use `sensitivity`")
    request = request_of(study, parameters, step, scheme, order)
    named = [c for given in ["independent", *couplers] for c in couplers_of(study, given)] if couplers else None
    chosen = list({coupler.name: coupler for coupler in named or couplers_of(study, None)}.values())
    check_control_variates(study, control_variates)
    study.settings |= request.settings
    study.settings |= {
        "couplings": [c.name for c in chosen],
        "control_variates": control_variates,
        "bias_check": bias_check,
    }
    plans, progress = _stencils(study, request, automatic=False), _Progress(study)
    try:
        with running(study, "compare", options):
            study.warn_of_long_run(len(chosen) * sum(len(stencil.points) for stencil, _ in plans))
            controls = _controls_may_pay(study) if control_variates is None else control_variates
            bases = [NO_BASIS, basis_for(study)] if controls else [NO_BASIS]
            for stencil, _ in plans:
                designs = [Design(stencil, coupler, basis) for basis in bases for coupler in chosen]
                # The couplings share one bias, so one check is enough.
                designs[-1] = replace(designs[-1], checks_bias=bias_check and _has_double(study, stencil))
                for design in designs:
                    progress.finished.append(progress.measure(design))
    except KeyboardInterrupt:
        progress.interrupt()
    groups = [[m for m in progress.finished if m.design.stencil is stencil] for stencil, _ in plans]
    outputs_ = range(len(study.functionals))
    rows = [row for output in outputs_ for group in groups if group for row in comparison_rows(group, output)]
    return progress.deliver(_result("compare", progress, pd.DataFrame(rows)))


def _controls_may_pay(study: Study) -> bool:
    return can_control(study) and (study.replicates is None or study.replicates >= _FEWEST_FOR_CONTROLS)


def _has_double(study: Study, stencil: Stencil) -> bool:
    return problem_with(study.model, stencil.scaled(2), study.numerics.method == "mean-field") is None


def _stencils(study: Study, request: Request, automatic: bool) -> list[tuple[Stencil, bool]]:
    """Each derivative's stencil, and whether its step is left to the pilot."""
    plans = []
    for parameters in request.derivatives:
        free = automatic and not request.steps.keys() & set(parameters)
        try:
            stencil, notes = stencil_for(study, request, parameters, free)
        except InputError as error:
            if not request.everything:
                raise
            study.warn(f"{', '.join(parameters)} is left out: {error}")
            continue
        for note in notes:
            study.warn(note)
        plans.append((stencil, free and _has_double(study, stencil)))
    if not plans:
        raise InputError("no parameter of the model can be varied")
    return plans


def _at_automatic_step(progress: _Progress, stencil: Stencil, choices: Choices, confidence: float) -> Measurement:
    """If the run itself shows far more bias than the pilot did, it becomes a pilot for a narrower step."""
    study = progress.study
    for attempt in range(_MOST_ATTEMPTS):
        design, reasons = choose_step(study, stencil, choices, attempt)
        measurement = progress.measure(replace(design, pilot=False), confidence)
        smaller = narrower(study, design.stencil)
        if smaller is None or not is_too_wide(measurement, sureness=2, margin=1.3):
            break
        stencil = smaller
    _explain(study, stencil, reasons)
    return measurement


def _explain(study: Study, stencil: Stencil, reasons: list[str]) -> None:
    study.notes += [f"{', '.join(stencil.parameters)}: {reason}" for reason in reasons if reason]


def _ranked(table: pd.DataFrame, reorder: bool) -> pd.DataFrame:
    if "elasticity" not in table:
        return table
    size = table["elasticity"].abs().groupby(table["output"], sort=False)
    table["rank"] = size.rank(ascending=False, method="first", na_option="bottom").astype(int)
    order = table.assign(group=size.ngroup()).sort_values(["group", "rank"]).index
    return table.loc[order].reset_index(drop=True) if reorder else table


def _result(command: str, progress: _Progress, table: Any) -> Result:
    study, measurements = progress.study, progress.finished
    leading = measurements[0]
    if "rank" in table:  # the report looks closely at the parameter that matters most
        top = table[(table["rank"] == 1)]["parameter"].iloc[0]
        leading = next(m for m in measurements if m.design.stencil.parameters == (top,))
    couplers = [m.design.coupler for m in measurements] if command == "compare" else couplers_of(study, None)
    couplers = list({coupler.name: coupler for coupler in (*couplers, leading.design.coupler)}.values())
    sweeps = functools.partial(explore, study, leading.design, couplers, command == "sensitivity")
    quiet = progress.interrupted or study.deterministic
    return result_of(
        command, study, table, samples_table(measurements), progress.interrupted, None if quiet else sweeps
    )
