"""The standard sources of spikes, as a model's inputs."""

from __future__ import annotations

from typing import NamedTuple

from ...errors import InputError
from ...model.expression import ONE, TIME, Expr, apply
from ...model.printer import unparse
from ...model.schema import Document
from ..xmltree import Element
from .builder import Builder
from .library import Library, kind_of, refuse_others

SYNAPTIC_INPUTS = ("poissonFiringSynapse", "transientPoissonFiringSynapse", "timedSynapticInput")
_LISTS = ("spikeArray", "timedSynapticInput")
_SOURCES = (
    "spikeArray",
    "spikeGenerator",
    "spikeGeneratorPoisson",
    "spikeGeneratorRefPoisson",
    "spikeGeneratorRandom",
    "SpikeSourcePoisson",
    "baseSpikeSource",
)


class Contact(NamedTuple):
    """One synapse on the cell, and what drives it."""

    synapse: Element
    source: Element
    group: Element  # the source's population; or the source itself, if it is an input
    member: int  # each member of a group has a train of its own
    weight: float
    delay: float
    segment: str | None  # None for the first
    fraction: float
    element: Element  # where the file says so


def is_source(library: Library, element: Element | None) -> bool:
    """Whether it only emits spikes, and so is no cell. Not every such type can be simulated."""
    kind, seen = kind_of(element) if element else "", set()
    while kind not in seen and (custom := library.custom_type(kind)):
        seen.add(kind)
        kind = custom.get("extends")
    return kind in _SOURCES


class Trains:
    """Numbers the trains of each input. All lists of times share one input, as a file may have thousands."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self.inputs: Document = {}
        self.last_listed = 0.0
        self._labels: dict[Element | None, str] = {}
        self._entries: dict[Element, Document] = {}
        self._numbers: dict[str, dict[object, int]] = {}

    def of(self, contact: Contact) -> tuple[str, int]:
        """The input and the train."""
        source = contact.source
        is_listed = self._builder.library.standard_kind(source) in _LISTS
        group = None if is_listed else contact.group
        if group not in self._labels:
            label = self._labels[group] = self._builder.fresh(group["id"] if group else "listed_spikes")
            if not is_listed and source not in self._entries:
                self._entries[source] = {key: unparse(own) for key, own in self._generator(source).items()}
            self.inputs[label] = {"kind": "spikes"} | self._entries.get(source, {"trains": []})
        label = self._labels[group]
        numbers, key = self._numbers.setdefault(label, {}), source if is_listed else contact.member
        if is_listed and key not in numbers:
            self.inputs[label]["trains"].append(self._times(source))
        return label, numbers.setdefault(key, len(numbers))

    def _times(self, source: Element) -> list[float]:
        refuse_others(source, "spike")
        times = [self._builder.library.bounded(spike, "time", "time") for spike in source.all("spike")]
        self.last_listed = max([self.last_listed, *times])
        return sorted(times)  # each <spike> fires at its own time, wherever it stands

    def _generator(self, source: Element) -> dict[str, Expr]:
        library, kind = self._builder.library, kind_of(source)

        def parameter(key: str, dimension: str = "time") -> Expr:
            library.bounded(source, key, dimension, may_be_zero=key != "period")
            shown = "Hz" if dimension == "per_time" else "ms"
            return self._builder.parameter(f"{source['id']}_{key}", source, key, dimension, shown)

        def during(rate: str, start: str) -> dict[str, Expr]:
            level, begin = parameter(rate, "per_time"), parameter(start)
            return {"rate": level * apply("ge", TIME, begin) * apply("lt", TIME, begin + parameter("duration"))}

        refuse_others(source)
        if kind == "spikeGenerator":  # it first fires after one period
            period = parameter("period")
            return {"rate": ONE / period, "start": period, "regularity": ONE}
        if kind in ("spikeGeneratorPoisson", "poissonFiringSynapse"):
            return {"rate": parameter("averageRate", "per_time")}
        if kind == "spikeGeneratorRefPoisson":  # it is refractory at the start too
            rate, least = parameter("averageRate", "per_time"), parameter("minimumISI")
            if library.quantity(source, "averageRate", "per_time") * library.quantity(source, "minimumISI", "time") > 1:
                raise InputError(f"{source}: minimumISI is longer than the mean interval, 1 / averageRate")
            return {"rate": rate, "start": least, "regularity": rate * least}
        if kind == "transientPoissonFiringSynapse":
            return during("averageRate", "delay")
        if kind == "SpikeSourcePoisson":
            return during("rate", "start")
        raise InputError(f"{source}: spikes of the type {kind!r} cannot be simulated")
