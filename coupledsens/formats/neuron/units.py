"""NMODL's unit constants, such as `FARADAY = (faraday) (kilocoulombs)`, from NEURON's own table of units."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from pathlib import Path

from neuron import h

from ...errors import InputError

_PREFIXES = {"atto": 1e-18, "femto": 1e-15, "pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2}
_PREFIXES |= {"deci": 1e-1, "deka": 1e1, "hecto": 1e2, "kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_TOKEN = re.compile(
    r"(?P<number>[\d.]+)(?:e?(?P<exponent>[-+]?\d+))?(?:\|(?P<under>[\d.]+))?|(?P<word>[^\W\d]+)(\d?)|/"
)


@functools.cache
def _table() -> dict[str, str]:
    lines = Path(h.neuronhome(), "lib", "nrnunits.lib").read_text().splitlines()
    return dict(line.split(None, 1) for line in lines if len(line.split()) > 1 and not line.startswith("/"))


def size_of(unit: str, own: Mapping[str, str]) -> float:
    """In SI units. `own` are the file's definitions. All that follows a / divides."""
    size, sign = 1.0, 1
    for token in _TOKEN.finditer(unit):
        if token["number"]:
            size *= (float(f"{token['number']}e{token['exponent'] or 0}") / float(token["under"] or 1)) ** sign
        elif token["word"]:
            size *= _size_of_word(token["word"], own) ** (sign * int(token[5] or 1))
        else:
            sign = -1
    return size


def _size_of_word(word: str, own: Mapping[str, str]) -> float:
    for spelling in (word, word.removesuffix("s")):
        if definition := _table().get(spelling) or own.get(spelling):
            return 1.0 if definition.startswith("*") else size_of(definition, own)  # a star marks a base unit
    for prefix, size in _PREFIXES.items():
        if word.startswith(prefix):
            return size * size_of(word.removeprefix(prefix), own)
    raise InputError(f"the unit {word!r} is not known")
