"""LEMS quantities, in one coherent system: ms, mV, cm, uA, umol and K.

It makes conductances mS, capacitances uF and concentrations mM, and any formula that is right in SI is
right in it too.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ...errors import InputError
from ...model.parser import plain
from ..constants import ELEMENTARY_CHARGE, ZERO_CELSIUS


class Unit(NamedTuple):
    size: Fraction
    powers: tuple[int, ...]  # of time, voltage, length, current, amount and temperature


def _unit(size: str, **powers: int) -> Unit:
    return Unit(Fraction(size), tuple(powers.get(base, 0) for base in "tvlink"))


_BASES = {
    "s": _unit("1e3", t=1),
    "min": _unit("6e4", t=1),
    "hour": _unit("3.6e6", t=1),
    "Hz": _unit("1e-3", t=-1),
    "V": _unit("1e3", v=1),
    "m": _unit("1e2", l=1),
    "litre": _unit("1e3", l=3),
    "A": _unit("1e6", i=1),
    "S": _unit("1e3", i=1, v=-1),
    "ohm": _unit("1e-3", v=1, i=-1),
    "F": _unit("1e6", i=1, t=1, v=-1),
    "C": _unit("1e9", i=1, t=1),
    "e": _unit(f"{ELEMENTARY_CHARGE * 1e9:.10g}", i=1, t=1),
    "J": _unit("1e12", i=1, t=1, v=1),
    "mol": _unit("1e6", n=1),
    "M": _unit("1e3", n=1, l=-3),
    "K": _unit("1", k=1),
    "degC": _unit("1", k=1),
}
_PREFIXES = {
    "": 0,
    "G": 9,
    "M": 6,
    "k": 3,
    "c": -2,
    "m": -3,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
    "a": -18,
}
_PART = re.compile(
    rf"(per_)?([{''.join(_PREFIXES)}]??)({'|'.join(sorted(_BASES, key=len, reverse=True))})([23]?)(?:_|$)"
)
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)")

# The unit in which a parameter of each dimension is shown.
SHOWN = {
    "none": "",
    "time": "ms",
    "per_time": "per_ms",
    "voltage": "mV",
    "per_voltage": "per_mV",
    "current": "nA",
    "currentDensity": "uA_per_cm2",
    "conductance": "pS",
    "conductanceDensity": "mS_per_cm2",
    "specificCapacitance": "uF_per_cm2",
    "capacitance": "pF",
    "resistance": "Mohm",
    "resistivity": "ohm_cm",
    "concentration": "mM",
    "length": "um",
    "area": "um2",
    "volume": "um3",
    "temperature": "K",
    "charge_per_mole": "C_per_mol",
    "idealGasConstantDims": "J_per_K_per_mol",
    "permeability": "cm_per_s",
    "rho_factor": "mol_per_m_per_A_per_s",
}


def unit(symbol: str) -> Unit:
    size, powers, rest = Fraction(1), _unit("1").powers, symbol
    while rest:
        part = _PART.match(rest)
        if part is None:
            raise InputError(f"unknown unit {symbol!r}")
        base, power = _BASES[part[3]], int(part[4] or 1) * (-1 if part[1] else 1)
        size *= (base.size * Fraction(10) ** _PREFIXES[part[2]]) ** power
        powers = tuple(total + power * own for total, own in zip(powers, base.powers, strict=True))
        rest = rest[part.end() :]
    return Unit(size, powers)


def si_unit(powers: Sequence[int]) -> Unit:
    sizes = (
        _BASES[symbol].size ** power for symbol, power in zip(("s", "V", "m", "A", "mol", "K"), powers, strict=True)
    )
    return Unit(math.prod(sizes, start=Fraction(1)), tuple(powers))


def quantity(
    text: str, dimension: str, in_unit: str = "", own: Mapping[str, tuple[Unit, Fraction]] | None = None
) -> float:
    """The value in the coherent system, or in `in_unit`. It is rounded once, so 0.1 stays 0.1.

    `own` holds the units that the file defines, each with its offset.
    """
    found = _QUANTITY.fullmatch(plain(text).strip())
    if found is None:
        raise InputError(f"cannot read {text!r} as a number with a unit")
    value, celsius = Fraction(found[1]), Fraction(str(ZERO_CELSIUS)) * (found[2] == "degC")
    given, offset = own[found[2]] if own and found[2] in own else (unit(found[2]), celsius)
    if dimension in SHOWN and given.powers != unit(SHOWN[dimension]).powers and (value or found[2]):
        example = f"a {dimension}, in a unit such as {SHOWN[dimension]}" if SHOWN[dimension] else "a plain number"
        raise InputError(f"{text!r} should be {example}")
    if dimension not in SHOWN and value and not found[2]:
        raise InputError(f"{text!r} needs a unit, since the dimension {dimension!r} is not a standard one")
    if abs(value) > 1e200:
        raise InputError(f"{text!r} is too large")
    return float((value * given.size + offset) / unit(in_unit).size)


def pretty(symbol: str) -> str:
    return re.sub(r"(\d)", r"^\1", symbol).replace("_per_", "/").replace("per_", "1/")
