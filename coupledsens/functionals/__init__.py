"""Functionals: from a path to a number."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ..errors import InputError, unknown
from .base import Functional
from .custom import PathFunction
from .paths import Path, Paths
from .spikes import ISICV, FiringRate, FirstSpikeTime, ISIMean, ISIVariance, SpikeCount
from .state import Average, Final
from .stationary import StationaryFiringRate, StationaryISICV, StationaryISIMean, StationaryISIVariance

Output = str | Functional | Callable[[Path], float]

_SPIKES = (FiringRate, SpikeCount, ISIMean, ISIVariance, ISICV, FirstSpikeTime)
_BY_NAME = {
    kind.name: kind
    for kind in (*_SPIKES, StationaryFiringRate, StationaryISIMean, StationaryISIVariance, StationaryISICV)
}
_OF_EXPRESSION: dict[str, Callable[[str], Functional]] = {"final": Final, "average": Average}


def as_functional(output: Any) -> Functional:
    if isinstance(output, Functional):
        return output
    if isinstance(output, type) and issubclass(output, Functional):
        raise InputError(f"pass an instance: {output.__name__}(), not {output.__name__}")
    if callable(output):
        return PathFunction(output)
    text = str(output).strip()
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text, re.DOTALL)
    if call and call[1] in _OF_EXPRESSION:
        return _OF_EXPRESSION[call[1]](call[2])
    if text not in _BY_NAME:
        inside = call[2] if call else text if text.isidentifier() and len(text) < 6 else "EXPR"
        raise unknown("output", text, [*_BY_NAME, f"final({inside})", f"average({inside})"])
    return _BY_NAME[text]()


__all__ = [
    "ISICV",
    "Average",
    "Final",
    "FiringRate",
    "FirstSpikeTime",
    "Functional",
    "ISIMean",
    "ISIVariance",
    "Output",
    "Path",
    "PathFunction",
    "Paths",
    "SpikeCount",
    "StationaryFiringRate",
    "StationaryISICV",
    "StationaryISIMean",
    "StationaryISIVariance",
    "as_functional",
]
