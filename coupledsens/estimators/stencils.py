"""Finite differences: where to put the paths, and how to weigh them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.dependence import count_formulas, divisors
from ..model.description import Model, system_of
from ..model.evaluate import Floats, tabulate
from ..model.initial import initial_law

SCHEMES = ("central", "forward", "backward")
_OFFSETS = {"central": (-0.5, 0.5), "forward": (0.0, 1.0), "backward": (-1.0, 0.0)}


@dataclass(frozen=True)
class Difference:
    parameter: str
    step: float
    scheme: str


@dataclass(frozen=True)
class Stencil:
    """One first difference, or two applied in turn."""

    differences: tuple[Difference, ...]
    base: Mapping[str, float]

    def _terms(self) -> dict[tuple[tuple[str, float], ...], float]:
        terms: dict[tuple[tuple[str, float], ...], float] = {}
        for sides in itertools.product((0, 1), repeat=len(self.differences)):
            shifts, weight = dict.fromkeys(self.parameters, 0.0), 1.0
            for side, difference in zip(sides, self.differences, strict=True):
                shifts[difference.parameter] += _OFFSETS[difference.scheme][side] * difference.step
                weight *= (2 * side - 1) / difference.step
            terms[tuple(shifts.items())] = terms.get(tuple(shifts.items()), 0.0) + weight
        return terms

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(difference.parameter for difference in self.differences)

    @property
    def points(self) -> list[dict[str, float]]:
        return [{label: self.base[label] + shift for label, shift in shifts} for shifts in self._terms()]

    @property
    def weights(self) -> Floats:
        return np.array(list(self._terms().values()))

    @property
    def accuracy(self) -> int:
        """The bias is proportional to this power of the step."""
        return 2 if all(difference.scheme == "central" for difference in self.differences) else 1

    def scaled(self, factor: float) -> Stencil:
        return replace(self, differences=tuple(replace(d, step=d.step * factor) for d in self.differences))

    def symbol(self, output: str) -> str:
        power = "2" if len(self.differences) == 2 else ""
        return f"d{power}({output})/" + "".join(f"d({label})" for label in self.parameters)


def is_count(model: Model, parameter: str) -> bool:
    """Whether the parameter is a number of channels or molecules, which moves in whole steps."""
    value = model.parameters[parameter]
    if value % 1 or not any(parameter in formula.names for formula in count_formulas(system_of(model))):
        return False
    return (
        problem_at(model, {parameter: value + 1}) is None and problem_at(model, {parameter: value + 0.371}) is not None
    )


def problem_at(model: Model, point: Mapping[str, float], mean_field: bool = False) -> str | None:
    """Why paths cannot run at these parameter values; None if nothing speaks against it."""
    system, values = system_of(model, mean_field), {**model.parameters, **point}
    try:
        start = initial_law(system, values).mean
    except InputError as error:
        return str(error)
    # Counts that start at 0 would hide a negative rate constant, so look at a fuller state too.
    system = system_of(model)
    if mean_field:
        start = (
            initial_law(system, model.parameters).mean
            if problem_at(model, {}) is None
            else np.ones(len(system.variables))
        )
    states = np.stack([start, start + 3.0 * (np.arange(len(start)) >= len(system.derivatives))], axis=1)
    probe = {"t": np.array([[0.0], [1.0], [1e3]]), **dict(zip(system.variables, states, strict=True))}
    propensities = [reaction.propensity for reaction in system.reactions]
    before, after = (tabulate(propensities, {**given, **probe}, (3, 2)) for given in (model.parameters, values))
    for k in np.flatnonzero(((before >= 0) & ~(after >= 0)).any(axis=(0, 1))):
        return f"the propensity of {system.reactions[k].name!r} would be negative"
    for label in point.keys() & divisors(system):
        if model.parameters[label] != 0 and values[label] / model.parameters[label] <= 0:
            return f"{label} divides, so it cannot reach or cross 0"
    return None


def problem_with(model: Model, stencil: Stencil, mean_field: bool = False) -> str | None:
    for point in stencil.points:
        if problem := problem_at(model, point, mean_field):
            return f"at {', '.join(f'{label} = {value:g}' for label, value in point.items())}, {problem}"
    return None


def relative_step(model: Model, parameter: str, share: float, mean_field: bool = False) -> float:
    """A round step near that share of the parameter. A parameter of 0 is given a scale of 1."""
    step = share * (abs(model.parameters[parameter]) or 1.0)
    if not mean_field and is_count(model, parameter):
        return 2.0 * max(1, round(step / 2))
    return float(f"{step:.2g}")


def choose_stencil(
    model: Model, parameters: tuple[str, ...], steps: Mapping[str, float], scheme: str | None, mean_field: bool
) -> tuple[Stencil, list[str]]:
    """The stencil, and a note for each parameter that needs a one-sided difference."""
    differences, notes = {}, []
    for label in dict.fromkeys(parameters):
        if model.parameters[label] + steps[label] / 2 == model.parameters[label]:
            raise InputError(f"a step of {steps[label]:g} is too small to change {label} = {model.parameters[label]:g}")
        problems = []
        for candidate in [scheme] if scheme else SCHEMES:
            differences[label] = Difference(label, steps[label], candidate)
            alone = Stencil((differences[label],) * parameters.count(label), model.parameters)
            if (problem := problem_with(model, alone, mean_field)) is None:
                break
            problems.append(problem)
        else:
            advice = "change --step or --scheme" if scheme else "change --step"
            raise InputError(
                f"no {scheme or 'finite'} difference in {label} with step {steps[label]:g}: {problems[0]}; {advice}"
            )
        if problems:
            notes.append(f"{label} gets a one-sided ({candidate}) difference, because {problems[0]}")
    stencil = Stencil(tuple(differences[label] for label in parameters), model.parameters)
    if problem := problem_with(model, stencil, mean_field):
        raise InputError(f"no mixed difference in {' and '.join(parameters)}: {problem}; change --step")
    return stencil, notes
