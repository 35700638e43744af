"""Finite differences: where to put the paths, and how to weigh them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.evaluate import Floats
from ..model.roles import Roles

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


def problem_with(roles: Roles, stencil: Stencil) -> str | None:
    for point in stencil.points:
        if problem := roles.problem_at(point):
            return f"at {', '.join(f'{label} = {value:g}' for label, value in point.items())}, {problem}"
    return None


def is_smooth(roles: Roles, stencil: Stencil) -> bool:
    """Whether paths can run at its points, and between them no factor changes sign, nor an edge passes a feature."""
    factors = set(stencil.parameters) - roles.shifts
    if any(point[label] * roles.base[label] < 0 for point in stencil.points for label in factors):
        return False
    return not (problem_with(roles, stencil) or roles.has_kink(stencil.points) or roles.spans_a_wave(stencil.points))


def relative_step(roles: Roles, parameter: str, share: float) -> float:
    """A round step near that share of the parameter's scale."""
    step, unit = share * roles.scale(parameter), 2 * roles.grain(parameter)
    return unit * max(1, round(step / unit)) if unit else float(f"{step:.2g}")


def narrower(roles: Roles, stencil: Stencil) -> Stencil | None:
    """About half the step; None if only counts are varied, and they are at their least."""
    differences = []
    for difference in stencil.differences:
        unit = roles.grain(difference.parameter) * (2 if difference.scheme == "central" else 1)
        step = unit * max(1, (difference.step / 2 + 1e-9 * unit) // unit) if unit else difference.step / 2
        differences.append(replace(difference, step=step))
    return None if tuple(differences) == stencil.differences else replace(stencil, differences=tuple(differences))


def choose_stencil(
    roles: Roles, parameters: tuple[str, ...], steps: Mapping[str, float], scheme: str | None
) -> tuple[Stencil, list[str]]:
    """The stencil, and a note for each parameter that needs a one-sided difference."""
    differences, notes = {}, []
    for label in dict.fromkeys(parameters):
        if roles.base[label] + steps[label] / 2 == roles.base[label]:
            raise InputError(f"a step of {steps[label]:g} is too small to change {label} = {roles.base[label]:g}")
        problems = []
        for candidate in [scheme] if scheme else SCHEMES:
            differences[label] = Difference(label, steps[label], candidate)
            alone = Stencil((differences[label],) * parameters.count(label), roles.base)
            problem = problem_with(roles, alone)
            if not problem and not scheme and roles.has_kink(alone.scaled(1e-6).points):
                problem = "the edge of an input meets another, or an end of the window, so the two sides may differ"
            if not (problem or scheme or roles.base[label]) and candidate == "central" and roles.is_conductance(label):
                problem = "a conductance of 0 would turn negative"
            if not problem:
                break
            problems.append(problem)
        else:
            advice = "change --step or --scheme" if scheme else "change --step"
            raise InputError(
                f"no {scheme or 'finite'} difference in {label} with step {steps[label]:g}: {problems[0]}; {advice}"
            )
        if problems:
            notes.append(f"{label} gets a one-sided ({candidate}) difference, because {problems[0]}")
    stencil = Stencil(tuple(differences[label] for label in parameters), roles.base)
    if problem := problem_with(roles, stencil):
        raise InputError(f"no mixed difference in {' and '.join(parameters)}: {problem}; change --step")
    return stencil, notes


def default_stencil(
    roles: Roles, parameters: tuple[str, ...], given: Mapping[str, float], scheme: str | None, share: float, room: int
) -> tuple[Stencil, list[str]]:
    """At the given steps, or else at about that share of each parameter, or less if `room` times it would not do."""
    found, failure = [], None
    for halvings in range(1 if given.keys() >= set(parameters) else 24):
        steps = {label: given.get(label) or relative_step(roles, label, share / 2**halvings) for label in parameters}
        try:
            stencil, notes = choose_stencil(roles, parameters, steps, scheme)
        except InputError as error:
            failure = failure or error
            continue
        found.append((not is_smooth(roles, stencil.scaled(room)), bool(notes), halvings, stencil, notes))
        if not found[-1][0] and (not notes or halvings >= 3):  # a central difference is worth a narrower step
            break
    if not found:
        raise failure or InputError("no step will do")
    return min(found, key=lambda entry: entry[:3])[3:]
