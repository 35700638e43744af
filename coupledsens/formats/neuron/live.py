"""NEURON's variables and clock, read and driven from Python."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from neuron import h

from ...errors import InputError
from ...model.evaluate import Floats
from .apart import is_from_neuron

USUAL_STEP = 0.025  # ms
_INSTANTS = (1e-6, 1e-5, 1e-4)  # ms. Rounding stops NEURON's Newton method on steps that are too short for a model
_RIGID = 1e18  # uF/cm^2: a membrane whose voltage no current moves


class Variable:
    """One of NEURON's variables, in those of our compartments that have it. Elsewhere its value is NaN."""

    def __init__(self, label: str, pointers: Sequence[Any], inside: Any) -> None:
        self.label, self.inside, self.pointers = label, inside, pointers
        self._pointers, self._buffer = h.PtrVector(len(pointers)), h.Vector(len(pointers))
        for index, pointer in enumerate(pointers):
            self._pointers.pset(index, pointer)

    def read(self) -> Floats:
        self._pointers.gather(self._buffer)
        values = np.full(len(self.inside), np.nan)
        values[self.inside] = self._buffer.as_numpy()
        return values

    def pointer(self, where: Any) -> Any:
        """At the first of those places."""
        return self.pointers[int(where[self.inside].argmax())]

    def write(self, values: Floats) -> None:
        self._buffer.as_numpy()[:] = values[self.inside]
        self._pointers.scatter(self._buffer)


def joined(variables: Sequence[Variable]) -> Variable:
    """Their places end to end, which is faster to read."""
    pointers = [pointer for own in variables for pointer in own.pointers]
    return Variable("", pointers, np.ones(len(pointers), bool))


def variable(label: str, owners: Sequence[Any], inside: Any, shown: str = "") -> Variable | None:
    """`label` is spelt as in hoc, such as `ca[2]_pump`. There is an owner for each compartment that is `inside`."""
    found = re.fullmatch(r"(\w+)(?:\[(\d+)\])?(\w*)", label)
    if found is None or not owners or not hasattr(owners[0], attribute := f"_ref_{found[1]}{found[3]}"):
        return None
    is_one = all(owner is owners[0] for owner in owners)  # as for a global, which is slow to look up
    pointers = [getattr(owners[0], attribute)] * len(owners) if is_one else [getattr(own, attribute) for own in owners]
    return Variable(shown or label, [own[int(found[2])] if found[2] else own for own in pointers], inside)


def point_processes(sections: Iterable[Any]) -> list[Any]:
    """A section's end is a node of its parent too, so NEURON can list one twice."""
    found = {point.hname(): point for own in sections for node in own.allseg() for point in node.point_processes()}
    return list(found.values())


def kind_of_point(point: Any) -> str:
    return str(point.hname().partition("[")[0])


_elsewhere: list[Any] = []  # NEURON deletes what Python forgets


def take_out(sections: Iterable[Any], kinds: Iterable[str] = (), points: Iterable[Any] = ()) -> None:
    for kind in kinds:
        for section in (own for own in sections if own.has_membrane(kind)):
            section.uninsert(kind)
    for point in points:
        _elsewhere.extend([] if _elsewhere else [h.Section(name="elsewhere")])
        point.loc(_elsewhere[0](0.5))


def hold_voltages(sections: Iterable[Any]) -> None:
    for section in sections:
        section.cm = _RIGID


def instant(count: int = 1) -> float:
    """Take steps that are as short as NEURON can make them. Returns their length."""
    for h.dt in _INSTANTS:
        try:
            for _ in range(count):
                h.fadvance()
            return float(h.dt)
        except RuntimeError as error:
            if h.dt == _INSTANTS[-1] or not is_from_neuron(error):
                raise
    raise AssertionError


def advance(duration: float, step: float) -> None:
    steps = max(round(duration / step), 1)
    h.dt = duration / steps
    for _ in range(steps):
        h.fadvance()


def tables_in_use(kinds: Iterable[str]) -> list[str]:
    return [kind for kind in kinds if getattr(h, f"usetable_{kind}", 0)]


def use_tables(kinds: Iterable[str], on: bool) -> None:
    for kind in kinds:
        setattr(h, f"usetable_{kind}", int(on))


@contextlib.contextmanager
def plainly(tabled: Sequence[str]) -> Iterator[None]:
    """With fixed steps of the first order, and with formulas in place of these mechanisms' tables."""
    solver = h.CVode()
    was_adaptive, order, step = solver.active(), h.secondorder, h.dt
    solver.active(0)
    h.secondorder, h.dt = 0, USUAL_STEP if was_adaptive else step
    use_tables(tabled, False)
    try:
        yield
    finally:
        use_tables(tabled, True)
        h.secondorder, h.dt = order, step
        solver.active(was_adaptive)


def initialise(v_init: float, init: Callable[[], object] | bool) -> None:
    """As `run()` would begin."""
    if hasattr(h, "v_init"):
        h.v_init = v_init
    if callable(init):
        init()
    elif init and hasattr(h, "init"):
        getattr(h, "setdt", lambda: None)()
        h.init()
    else:
        h.finitialize(v_init)
    h.CVode().active(0)
    if h.t > 1e-9:
        raise InputError(f"init() ends at t = {h.t:g} ms; let it set t = 0, or pass init=False and a time to settle")


def settle(duration: float) -> None:
    """Run up to time 0: for that long, and for as long as init() left to go."""
    step, h.t = h.dt, h.t - duration
    if h.t < -1e-9:
        advance(-h.t, min(step, USUAL_STEP))
    h.t, h.dt = 0.0, step
