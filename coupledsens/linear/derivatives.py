"""Derivatives of a mean from the adjoint, and those of a spread from differences of whole passes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..estimators.stencils import Stencil
from ..model.evaluate import Floats, Ints, tabulate
from .analysis import Analysis, Pass

STEP_SHARE = 0.01  # of a parameter's scale
_NUDGE = 1e-3  # of that step, for what a parameter makes of the layout's numbers
_NARROWINGS = 3  # of a step over which an output is not smooth, each by 4
_STRAIGHT = 0.05  # a second difference over the first: the quotient is then within about 0.5%
_AGREEMENT = 0.01  # of the two ways to a mean's derivative
_WIDEST_LOCAL = 10.0  # times the step, in one place of many, whose effect is so much smaller


class Slopes(NamedTuple):
    values: Floats  # by output, and by place if there are any
    stencil: Stencil
    by_adjoint: tuple[bool, ...]  # by output
    is_doubtful: bool = False
    seconds: float = 0.0


def slopes(analysis: Analysis, base: Pass, stencil: Stencil, is_given: bool) -> Slopes:
    """With a given step, or of second order, they are plain quotients."""
    if is_given or len(stencil.differences) > 1:
        found = _quotient(analysis, stencil, [analysis.near(base, point) for point in stencil.points])
        return Slopes(found, stencil, (False,) * len(found))
    local = _by_adjoint(analysis, base, stencil)
    exact = {label: own.sum() for label, own in (local or {}).items()}
    by_adjoint = tuple(local is not None and not own.variance_power for own in analysis.statistics)
    found, is_smooth = np.full(len(by_adjoint), np.nan), True
    if not all(by_adjoint):
        for narrowing in range(_NARROWINGS + 1):
            stencil = stencil.scaled(0.25) if narrowing else stencil
            found, is_smooth = _three_points(analysis, base, stencil, exact, 0.25**narrowing)
            if is_smooth or stencil.parameters[0] in analysis.whole_numbers:
                break
    found = np.where(by_adjoint, _of_means(analysis, base, exact) if local else 0.0, found)
    return Slopes(found, stencil, by_adjoint, not is_smooth)


def local_slopes(
    analysis: Analysis, base: Pass, whole: Slopes, places: Ints, each: Callable[..., list[Floats]]
) -> Slopes | None:
    """As the parameter changes in one place at a time. `places` are by compartment. None if it acts through none."""
    stencil, layout = whole.stencil, analysis.layout
    if (local := _by_adjoint(analysis, base, stencil)) is None:
        return None
    found = _of_means(analysis, base, {label: np.bincount(places, own) for label, own in local.items()})
    if all(whole.by_adjoint):
        return whole._replace(values=found)
    low, high = (layout.numbers({**base.parameters, **point}, base.rounding) for point in stencil.points)
    reached = np.unique(places[layout.owners[high != low]])
    widening, parts = min(len(reached) ** 0.5, _WIDEST_LOCAL), np.zeros_like(found)

    def part(place: int) -> Floats:
        change = np.where((places[layout.owners] == place) & (high != low), widening * (high - low) / 2, 0.0)
        passes = [analysis.near(base, {}, base.numbers + side * change) for side in (-1, 1)]
        return _quotient(analysis, stencil, passes) / widening

    parts[:, reached] = np.reshape(each(part, reached, "places"), (len(reached), len(parts))).T
    rest, sizes = whole.values[:, None] - parts.sum(axis=1, keepdims=True), abs(parts).sum(axis=1, keepdims=True)
    parts += rest * abs(parts) / (sizes + 1e-300)  # the quotients' own errors
    noise = _noise(analysis, base)[:, None] * len(reached) ** 0.5 / stencil.differences[0].step
    is_off = (abs(rest) > 3 * _AGREEMENT * sizes + noise)[~np.array(whole.by_adjoint)].any()
    values = np.where(np.array(whole.by_adjoint)[:, None], found, parts)
    return whole._replace(values=values, is_doubtful=whole.is_doubtful or bool(is_off))


def _quotient(analysis: Analysis, stencil: Stencil, passes: list[Pass]) -> Floats:
    return stencil.weights @ np.array([analysis.values(own) for own in passes])


def _of_means(analysis: Analysis, base: Pass, changes: Mapping[str, Any]) -> Floats:
    """Of each output, as far as it goes by its quantity's mean."""
    with np.errstate(all="ignore"):
        factors = [
            own.factor * own.mean_power * np.float64(base.findings[own.quantity.name].mean) ** (own.mean_power - 1)
            for own in analysis.statistics
        ]
        return np.array([x * changes[own.quantity.name] for x, own in zip(factors, analysis.statistics, strict=True)])


def _by_adjoint(analysis: Analysis, base: Pass, stencil: Stencil) -> dict[str, Floats] | None:
    """The derivative of each quantity's mean, by compartment. None where the adjoint cannot tell."""
    [(label, step, scheme)] = [(own.parameter, _NUDGE * own.step, own.scheme) for own in stencil.differences]
    layout, found = analysis.layout, {}
    sides = [{**base.parameters, label: base.parameters[label] + side * step} for side in (-1, 1)]
    if label in analysis.beyond_the_gradient or (
        scheme != "central" and analysis.experiment.roles.moves_an_edge(label)
    ):
        return None
    with np.errstate(all="ignore"):
        changes = [(layout.numbers(own, base.rounding) - base.numbers) for own in sides]
    for quantity, finding in base.findings.items():
        if finding.problem:
            found[quantity] = np.full(layout.size, np.nan)
            continue
        down, up = (finding.gradient * np.where(finding.gradient != 0, own, 0.0) for own in changes)
        direct = [_direct(analysis, base, quantity, own) for own in sides]
        bend, size = abs((up + down).sum()), abs(up - down).sum()
        if (
            not bend
            <= _STRAIGHT * size + 1e-9 * abs(finding.gradient * np.nan_to_num(base.numbers, posinf=0, neginf=0)).sum()
        ):
            return None
        found[quantity] = np.bincount(layout.owners, up - down, layout.size) / (2 * step)
        found[quantity][analysis.site_of(finding)] += (direct[1] - direct[0]) / (2 * step)
    return found


def _direct(analysis: Analysis, base: Pass, quantity: str, parameters: Mapping[str, float]) -> float:
    """What the parameters add through the output's own formula."""
    values = {**analysis.layout.system.complete(parameters), **base.site_rounding}
    terms = base.findings[quantity].terms
    return sum(term.factor * float(tabulate([term.formula], {**values, **term.state})[0]) for term in terms)


def _noise(analysis: Analysis, base: Pass) -> Floats:
    """What integration may leave in each output."""
    tolerance = analysis.experiment.numerics.tolerance
    return abs(analysis.values(base)) * [(1e3 if own.variance_power else 10) * tolerance for own in analysis.statistics]


def _three_points(
    analysis: Analysis, base: Pass, stencil: Stencil, exact: Mapping[str, float], leniency: float
) -> tuple[Floats, bool]:
    """The slopes of a parabola; and whether that is nearly straight, and has the adjoint's slope for each mean.

    What is put down to integration shrinks with the step, or a corner would pass at a narrow one.
    """
    [difference] = stencil.differences
    label, step, side = difference.parameter, difference.step, {"forward": -1, "backward": 1}.get(difference.scheme, 0)
    ends = [{label: base.parameters[label] + step * (offset - side / 2)} for offset in (-0.5, 0.0, 0.5)]
    if side and label in analysis.whole_numbers:
        return _quotient(analysis, stencil, [analysis.near(base, point) for point in stencil.points]), True
    passes = [base if i == 1 + side else analysis.near(base, point) for i, point in enumerate(ends)]
    low, middle, high = map(analysis.values, passes)
    bends, weights = low + high - 2 * middle, (np.array([-1, 0, 1]) + 2 * side * np.array([1, -2, 1])) / step
    is_straight = abs(bends) <= _STRAIGHT * abs(high - low) + leniency * _noise(analysis, base)
    verdicts = [*(is_straight | np.isnan(analysis.values(base)))]
    for quantity, slope in exact.items():
        finding, found = base.findings[quantity], weights @ [own.findings[quantity].mean for own in passes]
        noise = 100 * analysis.experiment.numerics.tolerance * (abs(finding.mean) + finding.variance**0.5)
        verdicts.append(bool(finding.problem) or abs(found - slope) <= _AGREEMENT * abs(found) + noise / step)
    return (high - low + 2 * side * bends) / step, all(verdicts)
