"""Checking the options that only derivatives have."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..control.start import first_step_share
from ..couplers import BUILTIN, Coupler
from ..errors import InputError, unknown
from ..estimators.controls.weights import can_control
from ..estimators.goal import Amount
from ..estimators.stencils import SCHEMES, Stencil, default_stencil, problem_with
from ..model.description import Model, section
from ..model.expression import ZERO
from ..model.printer import unparse
from ..replicates.experiment import Experiment
from .options import amount, choice, parameter_names
from .plan import Plan

DEFAULT_STEP_SHARE = 0.05


@dataclass(frozen=True)
class Differences:
    parameters: tuple[str, ...]
    everything: bool
    steps: Mapping[str, Amount]
    scheme: str | None
    order: int
    spreads: Mapping[str, Amount]  # those that the user gave

    @property
    def derivatives(self) -> list[tuple[str, ...]]:
        return list(itertools.combinations_with_replacement(self.parameters, self.order))

    @property
    def settings(self) -> dict[str, Any]:
        steps, spreads = (
            {label: f"{100 * one.value!r}%" if one.relative else one.value for label, one in given.items()} or None
            for given in (self.steps, self.spreads)
        )
        found = {"parameters": list(self.parameters), "step": steps, "scheme": self.scheme, "order": self.order}
        return found | {"spread": spreads}


def differences_of(plan: Plan, parameters: Any, step: Any, scheme: Any, spread: Any, order: int = 1) -> Differences:
    experiment, goal, model = plan.experiment, plan.goal, plan.experiment.model
    if experiment.method.levels:
        raise InputError("the multilevel method estimates means, not derivatives; use it with `simulate`")
    if goal.replicates == 1 and not experiment.deterministic:
        raise InputError("an interval needs at least 2 replicates")
    defaults, given = section(model, "defaults"), parameter_names(parameters)
    names = given or defaults.get("parameters", [])
    everything = "all" in names and "all" not in model.parameters
    names = list(model.parameters) if everything else list(dict.fromkeys(names))
    everything |= not given and defaults.get("rank", False)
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
    steps, spreads = (
        {k: amount("step", v) for k, v in steps.items()},
        _spreads(model, names, spread, order),
    )
    return Differences(tuple(names), everything, steps, scheme, int(order), spreads)


def _spreads(model: Model, names: list[str], given: Any, order: int) -> dict[str, Amount]:
    if given is None:
        return {}
    if order != 1:
        raise InputError("a spread gives the effect of a first derivative; leave it out with --order 2")
    spreads = dict(given.items()) if hasattr(given, "items") else dict.fromkeys(names, given)
    for label in spreads:
        if label not in model.parameters:
            raise unknown("parameter", label, model.parameters)
        if label not in names:
            raise InputError(f"there is a spread for {label}, which is not among the parameters asked for")
    amounts = {label: amount(f"the spread of {label}", spread) for label, spread in spreads.items()}
    for label in (label for label, one in amounts.items() if one.relative and not model.parameters[label]):
        if hasattr(given, "items"):
            raise InputError(f"{label} is 0, so a spread of {amounts[label]} means nothing; give an absolute spread")
    return amounts


def couplers_of(experiment: Experiment, given: Any) -> list[Coupler]:
    """The coupler that was named; or all that the method allows."""
    method = experiment.method
    if method.is_linear and given not in (None, "auto"):
        raise InputError("the linear-noise method samples nothing, so it takes no coupling")
    if given is None or given == "auto":
        spiking = any(output.uses_spikes for output in experiment.outputs)
        names = ["independent"] if experiment.deterministic else method.couplings
        return [BUILTIN[name] for name in names if spiking or not BUILTIN[name].realigns]
    if isinstance(given, type):
        raise InputError(f"pass an instance: {given.__name__}(), not {given.__name__}")
    coupler = (
        given if isinstance(given, Coupler) else BUILTIN[choice("coupling", str(given).lower(), ["auto", *BUILTIN])]
    )
    if (
        not method.side_by_side
        and not experiment.deterministic
        and coupler.name in BUILTIN.keys() - set(method.couplings)
    ):
        raise InputError(
            f"{coupler.name} does not run with --method {method.name}; use {' or '.join(method.couplings)}"
        )
    if coupler.realigns and experiment.numerics.spike_variable is None:
        raise InputError(
            f"{coupler.name} paths restart at spikes, and the model has no V; name one with --spike-variable"
        )
    return [coupler]


def check_control_variates(experiment: Experiment, wanted: bool | None) -> None:
    if wanted and not can_control(experiment):
        raise InputError("control variates need an exact method and a model with jumps")


def is_smooth_path(experiment: Experiment) -> bool:
    """Whether a narrow step costs nothing."""
    return experiment.deterministic and not any(output._resolution(experiment, 1.0) for output in experiment.outputs)


def _stencil(
    plan: Plan, wanted: Differences, parameters: tuple[str, ...], automatic: bool
) -> tuple[Stencil, list[str]]:
    """At the given steps, or at default ones. An automatic step leaves room for its checks."""
    roles, steps = plan.experiment.roles, {}
    for label in wanted.steps.keys() & set(parameters):
        if wanted.steps[label].relative and roles.base[label] == 0:
            raise InputError(f"{label} is 0, so a step of {wanted.steps[label]} means nothing; give an absolute step")
        steps[label] = wanted.steps[label].of(roles.base[label])
    share = first_step_share(plan.goal, wanted.order) if automatic else DEFAULT_STEP_SHARE
    share /= 5 if is_smooth_path(plan.experiment) else 1
    stencil, notes = default_stencil(roles, parameters, steps, wanted.scheme, share, room=4 if automatic else 1)
    for difference in stencil.differences:
        if len(corners := roles.times_on_an_edge(difference.parameter)):
            notes.append(
                f"{difference.parameter} moves an edge that lies on the time {corners[0]:g} of --at; an output may "
                "have a corner or a jump there, and then that row is not a derivative"
            )
        formula, stairs = roles.rounding(difference.parameter, difference.step) or (ZERO, math.inf)
        if stairs < 1000:
            cause = f"the model rounds {difference.parameter} in {unparse(formula)}, so its outputs move in stairs"
            if automatic:
                raise InputError(
                    f"{cause} and have no derivative; remove the rounding, or give --step for a plain quotient"
                )
            notes.append(f"{cause}; the quotient may be off from their trend by {1 / max(stairs, 1):.1%} or more")
    return stencil, notes


def stencils_of(plan: Plan, wanted: Differences, automatic: bool) -> tuple[list[tuple[Stencil, bool]], list[str]]:
    """Each derivative's stencil with whether its step is ours to choose; and warnings."""
    stencils, messages = [], []
    for parameters in wanted.derivatives:
        free = automatic and not wanted.steps.keys() & set(parameters)
        try:
            stencil, notes = _stencil(plan, wanted, parameters, free)
        except InputError as error:
            if not wanted.everything:
                raise
            messages.append(f"{', '.join(parameters)} is left out: {error}")
            continue
        messages += notes
        stencils.append((stencil, free and has_double(plan.experiment, stencil)))
    if not stencils:
        raise InputError("no parameter of the model can be varied")
    return stencils, messages


def has_double(experiment: Experiment, stencil: Stencil) -> bool:
    return problem_with(experiment.roles, stencil.scaled(2)) is None
