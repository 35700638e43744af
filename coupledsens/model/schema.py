"""The shape of a model document: which keys exist, and what kind of value each takes."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, at, unknown
from .columns import read_input
from .parser import parse, plain
from .series import Series

FORMAT_VERSION = 3
MAX_POINTS = 2_000_000  # in a waveform or a train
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


def _series(value: Any, place: str) -> Series:
    if isinstance(value, Series):
        return value
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) != 1:
        raise InputError(f"{place}: expected a list of numbers, not {value!r:.60}")
    if len(value) > MAX_POINTS:
        raise InputError(f"{place}: it has {len(value):,} points; the limit is {MAX_POINTS:,}")
    if getattr(value, "dtype", np.dtype(object)).kind in "iuf" or {*map(type, value)} <= {int, float}:
        numbers = np.array(value, float)
        for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise InputError(f"{place}[{index + 1}]: expected a finite number, not {numbers[index]}")
        return Series(numbers, {})
    items = _listed(_LEVEL)(list(value), place)
    formulas = {index: item for index, item in enumerate(items) if isinstance(item, str)}
    return Series(np.array([math.nan if isinstance(item, str) else item for item in items]), formulas)


def _as_index(value: Any) -> int:
    if as_number(value) < 0 or as_number(value) % 1:
        raise InputError(f"expected a whole number of at least 0, not {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(as_number(value))


def _as_seed(value: Any) -> int:
    if isinstance(value, bool | np.bool_):
        raise InputError("it wants a seed, not true or false: write frozen = 1, or leave it out for fresh draws")
    return _as_index(value)


def _one_of(what: str, *choices: str) -> Check:
    def convert(value: Any) -> str:
        if (word := re.sub(r"[ _]", "-", _as_name(value).lower())) not in choices:
            raise unknown(what, value, choices)
        return word

    return _scalar(convert)


def _exactly_one(entry: Document, place: str, *keys: str) -> None:
    if len(entry.keys() & keys) != 1:
        raise InputError(f"{place}: give one of {', '.join(keys[:-1])} or {keys[-1]}")


def _input(value: Any, place: str) -> Document:
    """A `file` is read here, so that the model holds its numbers."""
    kind = _one_of("kind", *_INPUTS)(_entries(value, place).get("kind", ""), f"{place}.kind")
    entry = {**value, "kind": kind}
    if "file" in entry and kind != "ornstein-uhlenbeck":
        path, column = entry.pop("file"), entry.pop("column", None)
        with at(f"{place}: {path}"):
            if entry.keys() & {"times", "values"}:
                raise InputError("give a file or the numbers, not both")
            column = column if column is None or isinstance(column, str) else as_whole(column)
            entry |= read_input(Path(str(path)).expanduser(), kind == "waveform", "interval" in entry, column)
    fields, required = _INPUTS[kind]
    entry = _table({"kind": _TEXT, "until": _NUMBER} | fields, *required)(entry, place)
    if kind == "waveform":
        _exactly_one(entry, place, "times", "interval")
        if not 0 < len(entry["values"]) == len(entry.get("times", entry["values"])):
            raise InputError(f"{place}: it needs a value for each time, and has {len(entry['values']):,} values")
    elif kind == "spikes":
        _exactly_one(entry, place, "rate", "times", "trains", "trials")
        for key in entry.keys() & {"start", "number", "regularity"} if "rate" not in entry else ():
            raise InputError(f"{place}: {key} is for a train with a rate")
        if len({len(trial) for trial in entry.get("trials", [[]])}) != 1:
            raise InputError(f"{place}: each of the trials needs the same number of trains")
    return entry


def _synapses(value: Any, place: str) -> Document:
    is_machine = "on_event" in _entries(value, place)
    entry = _table(_SYNAPSES | (_MACHINE if is_machine else _SHAPE), *["decay"] * (not is_machine))(value, place)
    if not is_machine or "input" in entry:
        _exactly_one(entry, place, "input", "connections")
    if len(entry.keys() & {"site", "region", "sites"}) > 1 or {"sites", "count"} <= entry.keys():
        raise InputError(f"{place}: give a count with one of site and region, or the list of sites")
    if ("utilisation" in entry) != bool(entry.keys() & {"recovery", "facilitation"}):
        raise InputError(f"{place}: plasticity needs utilisation, and recovery or facilitation")
    return {key: own for key, own in entry.items() if (key, own) != ("rise", 0)}


_INDEX = _scalar(_as_index)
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
_SITE = _table({"section": _NAME, "position": _NUMBER}, "section")
_RANDOM = {"frozen": _scalar(_as_seed), "stochastic": _FLAG}
_WAVEFORM = {"times": _series, "interval": _FORMULA, "values": _series}
_WAVEFORM |= {"interpolation": _one_of("interpolation", "linear", "step")}
_NOISE = dict.fromkeys(("mean", "sd", "time_constant", "initial", "resolution"), _FORMULA)
_SPIKES = dict.fromkeys(("rate", "start", "number", "regularity"), _FORMULA)
_SPIKES |= {"times": _series, "trains": _listed(_series), "trials": _listed(_listed(_series))}
_INPUTS = {
    "waveform": (_WAVEFORM, ["values"]),
    "ornstein-uhlenbeck": (_NOISE | _RANDOM, ["sd", "time_constant"]),
    "spikes": (_SPIKES | _RANDOM, []),
}
_CONNECTION = _table({"synapse": _INDEX, "input": _NAME, "train": _INDEX, "values": _named(_NUMBER)}, "input")
_SYNAPSES = {"input": _NAME, "count": _FORMULA, "site": _NAME, "region": _NAME, "sites": _listed(_SITE)}
_SYNAPSES |= {"delay": _FORMULA, "values": _named(_series), "connections": _listed(_CONNECTION)}
_SHAPE = dict.fromkeys(("weight", "decay", "rise", "block", "release_probability"), _FORMULA) | _RANDOM
_SHAPE |= dict.fromkeys(("utilisation", "recovery", "facilitation"), _FORMULA)
_SENDS = _listed(_table(dict.fromkeys(("when", "delay", "flag"), _FORMULA)))
_MACHINE = dict.fromkeys(("memory", "connection_memory", "on_event"), _named(_FORMULA))
_MACHINE |= {"send": _SENDS, "first_events": _SENDS}
_MORPHOLOGY = {
    "voltage": _NAME,
    "resistivity": _FORMULA,
    "diameter_factor": _FORMULA,
    "stochastic_regions": _listed(_NAME),
    "sites": _named(_SITE),
    "places": _named(_listed(_SITE)),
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
        "inputs": _named(_input),
        "synapses": _named(_synapses),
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
    needs_3 = "rank" in result.get("defaults", {}) or "places" in result.get("morphology", {})
    needs_3 |= bool(result.keys() & {"inputs", "synapses"}) or ("morphology" in result and bool(result.get("events")))
    return result | {"format_version": 3 if needs_3 else 2 if needs_2 else 1}  # the earliest that can read it
