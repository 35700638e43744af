"""NEURON's own electrodes. Each gives its current in nA, with the parameters that a user would look for."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.expression import ZERO, Expr, name, number, substitute
from ...model.parser import parse
from .fields import Fields
from .live import kind_of_point, variable
from .tree import is_at_an_end

CLAMPS = ("SEClamp", "VClamp")
ELECTRODES = ("IClamp", *CLAMPS)
_OLD_STYLE = re.compile(r"^\s*(\S+)?\s*(fstim|fsyn|fclamp)\(([^)]*)\)", re.MULTILINE)


class OldPulse(NamedTuple):
    """One made by `fstim`."""

    segment: Any
    delay: float
    dur: float
    amp: float


def old_pulses(sections: Sequence[Any]) -> list[OldPulse]:
    """Only `prstim` tells of them, to six digits."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        h.prstim()
    named, pulses = {section.name(): section for section in sections}, []
    for section, kind, numbers in _OLD_STYLE.findall(printed.getvalue()):
        if section in named and kind != "fstim":
            raise InputError(f"{section} has an {kind}; use {'SEClamp' if kind == 'fclamp' else 'AlphaSynapse'}")
        if section in named:
            _, x, *settings = map(float, numbers.split(","))
            pulses.append(OldPulse(named[section](x), *settings))
    return pulses


def is_in_use(clamp: Any) -> bool:
    return any(clamp.dur if kind_of_point(clamp) == "VClamp" else (clamp.dur1, clamp.dur2, clamp.dur3))


def segment_of(electrode: Any) -> Any:
    return electrode.segment if isinstance(electrode, OldPulse) else electrode.get_segment()


def _during(start: Expr, end: Expr) -> Expr:
    return substitute(parse("pulse(t, a, b)"), {"a": start, "b": end})


class Electrode:
    def __init__(self, source: Any, label: str, fields: Fields, size: int) -> None:
        self._source, self._label, self._fields, self._everywhere = source, label, fields, np.ones(size, bool)
        self.kind = "IClamp" if isinstance(source, OldPulse) else kind_of_point(source)
        self.title = "fstim" if isinstance(source, OldPulse) else source.hname()

    def _setting(self, attribute: str, label: str, unit: str) -> Expr:
        if isinstance(self._source, OldPulse):
            return self._fields.add(f"{self._label}_{label}", getattr(self._source, label), unit)
        owners, shown = [self._source] * len(self._everywhere), f"{self._source.hname()}.{attribute}"
        source = variable(attribute, owners, self._everywhere, shown)
        assert source is not None
        start = self._fields.read(f"{self._label}_{label}", source, unit)
        self._fields.fixed += [source] * (unit == "ms")
        return self._fields.later(start)

    def pulse(self) -> Expr:
        delay, duration = self._setting("del", "delay", "ms"), self._setting("dur", "dur", "ms")
        return self._setting("amp", "amp", "nA") * _during(delay, delay + duration)

    def clamp(self, is_single: bool) -> Expr:
        """A `VClamp` is its amplifier once that has settled, which takes a microsecond."""
        source, current, start, is_double = self._source, ZERO, ZERO, self.kind == "VClamp"
        for i in (1, 2, 3):
            which = f"[{i - 1}]" if is_double else str(i)
            duration, level = (
                self._setting(f"dur{which}", f"dur{i}", "ms"),
                self._setting(f"amp{which}", f"amp{i}", "mV"),
            )
            if (source.dur[i - 1] if is_double else getattr(source, f"dur{i}")) > 0:
                level *= number(source.gain / (source.gain + 2) if is_double else 1)
                current, start = current + (level - name("V")) * _during(start, start + duration), start + duration
        if is_double:
            resistance = self._setting("rstim", "rstim", "Mohm") / number(source.gain / 2 + 1)
        else:
            resistance = self._setting("rs", "rs", "Mohm")
        if is_single and is_at_an_end(segment := source.get_segment()):  # half of the section lies between
            resistance += number(segment.sec(max(segment.x, 0.5)).ri())
        return current / resistance

    def is_off_until(self, time: float) -> bool:
        """Then it does not matter what is played into its amplitude."""
        return self.kind == "IClamp" and (self._source.dur <= 0 or self._source.delay > time)

    @property
    def onset(self) -> tuple[float, float]:
        """How strongly it acts, in nA or as a clamp, and when it first changes."""
        source = self._source
        if self.kind == "IClamp":
            return abs(source.amp) * (source.dur > 0), source.delay
        first, second = list(source.dur)[:2] if self.kind == "VClamp" else (source.dur1, source.dur2)
        return 1e9 * is_in_use(source), first * (second > 0)
