"""How many channels a mechanism's currents imply."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...model.algebra import affine, factors
from ...model.calculus import derivative_along
from ...model.expression import ONE, Expr, apply, name, number, product, substitute, total
from ...model.schema import as_number
from .carrier import Density
from .populations import Population

_DEFAULT_CONDUCTANCE = 20.0  # pS
_SLOPE_VOLTAGE = -50.0  # mV: where a current that is not ohmic shows its conductance
_V = name("V")


def _density(carrier: Density, current: Expr) -> tuple[Expr, bool]:
    """The conductance behind a current, and whether that is ohmic."""
    above, below = factors(carrier.cell.fields.at_the_start(current))
    fixed = [[f for f in side if carrier.cell.fields.is_fixed(f)] for side in (above, below)]
    density, rest = product(fixed[0]) / product(fixed[1]), [f for f in above if f not in fixed[0]]
    if any((line := affine(factor, [_V])) and line.slopes.get(_V) is ONE for factor in rest):
        return apply("abs", density), True
    slope = derivative_along(product(rest) / product(f for f in below if f not in fixed[1]), {"V": ONE})
    at_voltage = carrier.probe([substitute(slope, {"V": number(_SLOPE_VOLTAGE)})])[0, 0]
    return apply("abs", density) * number(abs(at_voltage)), False


def count_of(carrier: Density, channel: Population, given: Any, factor: Expr, area: Expr) -> tuple[Expr, str]:
    """With the words for its single-channel conductance. The mechanism's `factor` adds channels, and enlarges none."""
    fields = carrier.cell.fields
    given = given.get(channel.label, given.get(carrier.kind)) if isinstance(given, Mapping) else given
    single = _DEFAULT_CONDUCTANCE if given is None else as_number(given)
    densities, are_ohmic = zip(*(_density(carrier, own) for own in channel.full_currents), strict=True)
    words = f"{single:g} pS" + ", the default" * (given is None)
    words += f", as a slope at {_SLOPE_VOLTAGE:g} mV" * (not all(are_ohmic))
    whole = number(1e4) * total(densities) * area  # in pS
    if not carrier.cell.tree.is_single:
        return carrier.only_here(whole / fields.add(f"gamma_{channel.label}", single, "pS")), words
    nearest = round(carrier.probe([whole])[0, 0] / single)
    count = fields.add(f"N_{channel.label}", max(1, nearest))
    more = apply("max", apply("floor", count * (factor - ONE) + number(0.5)), apply("floor", ONE - count))
    return count + more, words + f"; N_{channel.label} is 1 for want of any, so set it with the conductance" * (
        not nearest
    )
