"""Checking the options that only derivatives have."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..couplers import BUILTIN, Coupler
from ..errors import InputError, unknown
from ..estimators.controls.weights import can_control
from ..estimators.experiment import Amount, Experiment
from ..estimators.pilot import first_step_share
from ..estimators.stencils import SCHEMES, Stencil, choose_stencil, problem_with, relative_step
from ..model.description import section
from .options import amount, as_list, choice
from .plan import Plan

DEFAULT_STEP_SHARE = 0.05


@dataclass(frozen=True)
class Differences:
    parameters: tuple[str, ...]
    everything: bool
    steps: Mapping[str, Amount]
    scheme: str | None
    order: int

    @property
    def derivatives(self) -> list[tuple[str, ...]]:
        return list(itertools.combinations_with_replacement(self.parameters, self.order))

    @property
    def settings(self) -> dict[str, Any]:
        steps = {label: f"{100 * step.value!r}%" if step.relative else step.value for label, step in self.steps.items()}
        return {"parameters": list(self.parameters), "step": steps or None, "scheme": self.scheme, "order": self.order}


def differences_of(plan: Plan, parameters: Any, step: Any, scheme: str | None, order: Any) -> Differences:
    experiment, goal, model = plan.experiment, plan.goal, plan.experiment.model
    if experiment.method.levels:
        raise InputError("the multilevel method estimates means, not derivatives; use it with `simulate`")
    if goal.replicates == 1 and not experiment.deterministic:
        raise InputError("an interval needs at least 2 replicates")
    names = as_list(parameters) or section(model, "defaults").get("parameters", [])
    everything = "all" in names and "all" not in model.parameters
    names = list(model.parameters) if everything else list(dict.fromkeys(names))
    if not names:
        if not model.parameters:
            raise InputError("the model has no parameters to vary")
        raise InputError(f"name a parameter with --parameter: one of {', '.join(model.parameters)}, or all")
    steps = step if isinstance(step, Mapping) else dict.fromkeys(names if step is not None else [], step)
    for label in (*names, *steps):
        if label not in model.parameters:
            raise unknown("parameter", label, model.parameters)
    for label in steps.keys() - set(names):
        raise InputError(f"there is a step for {label}, which is not among the parameters asked for")
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order}")
    scheme = None if scheme is None else choice("scheme", scheme, SCHEMES)
    return Differences(tuple(names), everything, {k: amount("step", v) for k, v in steps.items()}, scheme, int(order))


def couplers_of(experiment: Experiment, given: Any) -> list[Coupler]:
    """The coupler that was named; or all that the method allows."""
    method = experiment.method
    if given is None or given == "auto":
        return [BUILTIN[name] for name in (["independent"] if experiment.deterministic else method.couplings)]
    if isinstance(given, type):
        raise InputError(f"pass an instance: {given.__name__}(), not {given.__name__}")
    coupler = (
        given if isinstance(given, Coupler) else BUILTIN[choice("coupling", str(given).lower(), ["auto", *BUILTIN])]
    )
    if method.clocked and not experiment.deterministic and coupler.name in BUILTIN.keys() - set(method.couplings):
        raise InputError(
            f"{coupler.name} does not run with --method {method.name}; use {' or '.join(method.couplings)}"
        )
    return [coupler]


def check_control_variates(experiment: Experiment, wanted: bool | None) -> None:
    if wanted and not can_control(experiment):
        raise InputError("control variates need an exact method and a model with jumps")


def stencil_for(
    plan: Plan, wanted: Differences, parameters: tuple[str, ...], automatic: bool
) -> tuple[Stencil, list[str]]:
    """The stencil at the given steps, or at default ones. An automatic step leaves room for its double."""
    experiment = plan.experiment
    model, mean_field = experiment.model, not experiment.method.noisy
    share = (
        first_step_share(plan.goal, wanted.order)
        if automatic
        else DEFAULT_STEP_SHARE / (5 if experiment.deterministic else 1)
    )

    def at_share(share: float) -> tuple[Stencil, list[str]]:
        steps = {}
        for label in parameters:
            given = wanted.steps.get(label)
            if given and given.relative and model.parameters[label] == 0:
                raise InputError(f"{label} is 0, so a step of {given} means nothing; give an absolute step")
            steps[label] = (
                given.of(model.parameters[label]) if given else relative_step(model, label, share, mean_field)
            )
        return choose_stencil(model, parameters, steps, wanted.scheme, mean_field)

    for halvings in range(4 if automatic else 0):
        try:
            stencil, notes = at_share(share / 2**halvings)
        except InputError:
            continue
        if not notes and not problem_with(model, stencil.scaled(2), mean_field):
            return stencil, notes
    return at_share(share / 2 if automatic else share)
