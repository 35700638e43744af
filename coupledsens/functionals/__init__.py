"""Functionals: from a path to a number."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ..errors import InputError, unknown
from .base import Functional
from .custom import PathFunction
from .features import Feature
from .paths import Path
from .reliability import Reliability
from .spikes import ISI, ISICV, FiringRate, FirstSpikeTime, ISIMean, ISIVariance, SpikeCount, SpikeTime
from .state import Average, Final, FirstTime, Maximum, Minimum
from .stationary import StationaryFiringRate, StationaryISICV, StationaryISIMean, StationaryISIVariance
from .trials import SPREADS, Probability, Spread

Output = str | Functional | Callable[[Path], float]

_SPIKES = (FiringRate, SpikeCount, ISIMean, ISIVariance, ISICV, FirstSpikeTime)
_BY_NAME = {
    kind.name: kind
    for kind in (*_SPIKES, StationaryFiringRate, StationaryISIMean, StationaryISIVariance, StationaryISICV)
}
_WITH_ARGUMENT: dict[str, Callable[[str], Functional]] = {
    "final": Final,
    "average": Average,
    "maximum": Maximum,
    "minimum": Minimum,
    "first_time": FirstTime,
    "spike_time": SpikeTime,
    "isi": ISI,
    "reliability": Reliability,
    "efel": Feature,
}


def as_functional(output: Any) -> Functional:
    if isinstance(output, Functional):
        return output
    if isinstance(output, type) and issubclass(output, Functional):
        raise InputError(f"pass an instance: {output.__name__}(), not {output.__name__}")
    if callable(output):
        return PathFunction(output)
    text = str(output).strip()
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text, re.DOTALL)
    if call and call[1] in _WITH_ARGUMENT:
        return _WITH_ARGUMENT[call[1]](call[2])
    if call and call[1] in SPREADS:
        return Spread(call[1], as_functional(call[2]))
    if call and call[1] == "probability":
        return Probability(call[2], "|".join([*_BY_NAME, *_WITH_ARGUMENT, *SPREADS]), as_functional)
    if text not in _BY_NAME:
        inside = call[2] if call else text if text.isidentifier() and len(text) < 6 else "EXPR"
        calls = [*_WITH_ARGUMENT, *SPREADS, "probability"] if call else ["final", "average"]
        raise unknown("output", text, [*_BY_NAME, *(f"{label}({inside})" for label in calls)])
    return _BY_NAME[text]()


def over_trials(statistic: str, output: Output) -> Functional:
    """How an output of one path varies from trial to trial. It serves where the output has no name to write.

    Args:
        statistic: "variance", "sd", "cv" or "fano".
        output: An output's name, a `Functional`, or a function of a path.

    Example:
        >>> jitter = cs.over_trials("sd", lambda path: path.spike_times[0])
    """
    if statistic not in SPREADS:
        raise unknown("statistic", statistic, SPREADS)
    return Spread(statistic, as_functional(output))
