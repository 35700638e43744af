"""The shape of a model document: which keys exist, and what kind of value each takes."""

from __future__ import annotations

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError, at, unknown
from .parser import parse, plain

FORMAT_VERSION = 3
SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

Document = dict[str, Any]
Check = Callable[[Any, str], Any]


def _scalar(convert: Callable[[Any], Any]) -> Check:
    def check(value: Any, place: str) -> Any:
        with at(place):
            return convert(value)

    return check


def as_number(value: Any) -> float:
    """A finite number, from a number or from its text."""
    try:
        result = float(plain(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if isinstance(value, bool) or not math.isfinite(result):
        raise InputError(f"expected a finite number, not {value!r}")
    return result


def _as_formula(value: Any) -> str | float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else as_number(value)
    parse(value)
    return plain(value)


def as_level(value: Any) -> str | float:
    """A number, also from its text; or else an expression."""
    formula = _as_formula(value)
    return parse(formula).value if parse(formula).op == "number" else formula


def as_whole(value: Any) -> int:
    if as_number(value) < 1 or as_number(value) % 1:
        raise InputError(f"expected a whole number of at least 1, not {value!r}")
    return int(as_number(value))


def _as_name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable() or set(value) & set("'\"`\\"):
        raise InputError(f"{value!r} cannot be a name: it must be one line, with no quotes or backslashes")
    return plain(value).strip()


def _as_time_unit(value: Any) -> str:
    unit = unicodedata.normalize("NFKC", _as_name(value)).lower().replace("μ", "u")
    if unit not in SECONDS:
        raise unknown("time unit", value, SECONDS)
    return unit


def _as_version(value: Any) -> int:
    if as_whole(value) > FORMAT_VERSION:
        raise InputError(f"this release reads model files up to version {FORMAT_VERSION}; upgrade coupledsens")
    return FORMAT_VERSION


def _of_type(kind: type, description: str) -> Check:
    def convert(value: Any) -> Any:
        if not isinstance(value, kind):
            raise InputError(f"expected {description}, not {value!r}")
        return unicodedata.normalize("NFC", value) if isinstance(value, str) else value

    return _scalar(convert)


def _entries(value: Any, place: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, not {value!r}")
    return value


def _named(item: Check) -> Check:
    def check(value: Any, place: str) -> Document:
        result: Document = {}
        for key, entry in _entries(value, place).items():
            label = _NAME(key, place)
            if label in result:
                raise InputError(f"{place}: {label!r} is defined twice")
            result[label] = item(entry, f"{place}.{label}")
        return result

    return check


def _listed(item: Check) -> Check:
    def check(value: Any, place: str) -> list[Any]:
        if not isinstance(value, list | tuple):
            raise InputError(f"{place}: expected a list (in TOML, [...] or [[{place}]]), not {value!r}")
        return [item(entry, f"{place}[{index}]") for index, entry in enumerate(value, start=1)]

    return check


def _table(fields: Mapping[str, Check], *required: str) -> Check:
    def check(value: Any, place: str) -> Document:
        for key in _entries(value, place):
            if key not in fields:
                raise InputError(f"{place or 'top level'}: {unknown('key', key, fields)}")
        for key in required:
            if key not in value:
                raise InputError(f"{place}: the key {key!r} is missing")
        return {key: fields[key](value[key], f"{place}.{key}".lstrip(".")) for key in fields if key in value}

    return check


def _initial_occupancy(value: Any, place: str) -> Any:
    if isinstance(value, str) and value != "equilibrium":
        raise InputError(f'{place}: expected "equilibrium" or a table of counts by state, not {value!r}')
    return value if value == "equilibrium" else _named(_FORMULA)(value, place)


_NUMBER, _FORMULA, _WHOLE, _NAME = map(_scalar, (as_number, _as_formula, as_whole, _as_name))
_LEVEL = _scalar(as_level)
_TEXT, _FLAG = _of_type(str, "text in quotes"), _of_type(bool, "true or false")

_GATE = {"power": _WHOLE} | dict.fromkeys(("opening", "closing", "steady_state", "time_constant"), _FORMULA)
_TRANSITION = {"from": _NAME, "to": _NAME, "rate": _FORMULA, "reverse": _FORMULA}
_CHANNEL = {
    "count": _FORMULA,
    "stochastic": _FLAG,
    "initial": _initial_occupancy,
    "initial_shares": _named(_FORMULA),
    "states": _listed(_NAME),
    "conducting": _listed(_NAME),
    "transitions": _listed(_table(_TRANSITION, "from", "to", "rate")),
    "gates": _named(_table(_GATE)),
}
_REACTION = {"name": _NAME, "equation": _TEXT, "propensity": _FORMULA, "rate_constant": _FORMULA}
_EVENT = {
    "name": _NAME,
    "when": _FORMULA,
    "set": _named(_FORMULA),
    "at_start": _FLAG,
    "persistent": _FLAG,
    "values_from_trigger": _FLAG,
}
_DEFAULTS = {"t_end": _NUMBER, "outputs": _listed(_TEXT), "parameters": _listed(_NAME), "replicates": _WHOLE}
_DEFAULTS |= {"rank": _FLAG}
_SECTION = {
    "name": _NAME,
    "parent": _NAME,
    "position": _NUMBER,
    "compartments": _WHOLE,
    "regions": _listed(_NAME),
    "length": _FORMULA,
    "diameter": _FORMULA,
    "points": _listed(_listed(_NUMBER)),
    "values": _named(_listed(_NUMBER)),
}
_MORPHOLOGY = {
    "voltage": _NAME,
    "resistivity": _FORMULA,
    "diameter_factor": _FORMULA,
    "stochastic_regions": _listed(_NAME),
    "sites": _named(_table({"section": _NAME, "position": _NUMBER}, "section")),
    "sections": _listed(_table(_SECTION, "name")),
}
_MODEL = _table(
    {
        "format_version": _scalar(_as_version),
        "name": _TEXT,
        "description": _TEXT,
        "notes": _listed(_TEXT),
        "time_unit": _scalar(_as_time_unit),
        "parameters": _named(_NUMBER),
        "units": _named(_TEXT),
        "expressions": _named(_FORMULA),
        "species": _named(_FORMULA),
        "continuous": _named(_table({"initial": _FORMULA, "derivative": _FORMULA}, "initial", "derivative")),
        "channels": _named(_table(_CHANNEL, "count")),
        "reactions": _listed(_table(_REACTION, "equation")),
        "events": _listed(_table(_EVENT, "when", "set")),
        "morphology": _table(_MORPHOLOGY, "resistivity", "sections"),
        "spikes": _table({"variable": _NAME, "threshold": _LEVEL, "rearm": _LEVEL}),
        "defaults": _table(_DEFAULTS),
    }
)


def checked(document: Mapping[str, Any]) -> Document:
    """A private, normalised copy of the document, or an error that names the faulty key."""
    result = _MODEL(document, "")
    levels = [value for key, value in result.get("spikes", {}).items() if key != "variable"]
    needs_2 = "morphology" in result or any(isinstance(level, str) for level in levels)
    needs_2 |= any("initial_shares" in entry for entry in result.get("channels", {}).values())
    needs_3 = "rank" in result.get("defaults", {})
    return result | {"format_version": 3 if needs_3 else 2 if needs_2 else 1}  # the earliest that can read it
