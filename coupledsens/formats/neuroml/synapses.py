"""The standard synapses, as a model's. Conductances are in nS and currents in nA."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError
from ...model.expression import ONE, Expr, name, number, product, total
from ...model.printer import unparse
from ...model.schema import Document
from ..xmltree import Element
from .builder import Builder
from .components import Component, Context
from .library import DESCRIPTIVE, kind_of, refuse_others
from .morphology import Shape
from .sources import Contact, Trains


class _Type(NamedTuple):
    """The attributes that give each thing."""

    terms: tuple[tuple[str, str], ...]  # a peak and a decay
    rise: str = ""
    reversal: str = ""  # none for a current


_TYPES = {
    "expOneSynapse": _Type((("gbase", "tauDecay"),), "", "erev"),
    "expTwoSynapse": _Type((("gbase", "tauDecay"),), "tauRise", "erev"),
    "expThreeSynapse": _Type((("gbase1", "tauDecay1"), ("gbase2", "tauDecay2")), "tauRise", "erev"),
    "blockingPlasticSynapse": _Type((("gbase", "tauDecay"),), "tauRise", "erev"),
    "alphaSynapse": _Type((("gbase", "tau"),), "tau", "erev"),
    "alphaCurrentSynapse": _Type((("ibase", "tau"),), "tau"),
    # PyNN's have bare numbers in ms and mV, and a connection's weight is their peak, in uS or nA
    "expCondSynapse": _Type((("", "tau_syn"),), "", "e_rev"),
    "alphaCondSynapse": _Type((("", "tau_syn"),), "tau_syn", "e_rev"),
    "expCurrSynapse": _Type((("", "tau_syn"),)),
    "alphaCurrSynapse": _Type((("", "tau_syn"),), "tau_syn"),
}
_PLASTICITY = {
    "tsodyksMarkramDepMechanism": {"recovery": "tauRec"},
    "tsodyksMarkramDepFacMechanism": {"recovery": "tauRec", "facilitation": "tauFac"},
}
_DERIVED_NAMES = ("_rising", "_unblocked", "_count")  # that a model makes from its synapses' name

_Heard = list[tuple[Contact, int]]  # each with its train


class Synapses:
    """One entry for each synapse type and input, however many the connections."""

    def __init__(self, builder: Builder, shape: Shape, context: Context, voltage: Expr) -> None:
        self._builder, self._shape, self._context, self._voltage = builder, shape, context, voltage
        self.trains = Trains(builder)
        self.entries: Document = {}

    def current(self, contacts: Sequence[Contact]) -> Expr:
        """Inward, in uA."""
        found: dict[Element, dict[str, _Heard]] = defaultdict(lambda: defaultdict(list))
        for contact in contacts:
            source, train = self.trains.of(contact)
            for part in self._parts(contact.synapse):
                found[part][source].append((contact, train))
        return total([self._add(synapse, by_input) for synapse, by_input in found.items()])

    def _parts(self, synapse: Element, within: tuple[Element, ...] = ()) -> list[Element]:
        library = self._builder.library
        kind = library.standard_kind(synapse)
        if kind in _TYPES:
            return [synapse]
        if kind != "doubleSynapse":
            raise InputError(f"{synapse}: synapses of the type {kind!r} cannot be simulated")
        if synapse in within or len(within) > 8:
            raise InputError(f"{synapse} contains itself, or lies more than 8 double synapses deep")
        refuse_others(synapse)
        halves = (library.component(synapse, key) for key in ("synapse1", "synapse2"))
        return [part for half in halves for part in self._parts(half, (*within, synapse))]

    def _add(self, synapse: Element, by_input: dict[str, _Heard]) -> Expr:
        builder, own = self._builder, _TYPES[kind_of(synapse)]
        letter, dimension, unit = ("g", "conductance", "nS") if own.reversal else ("i", "current", "nA")
        is_pynn = not own.terms[0][0]

        def parameter(key: str, dimension: str, shown: str) -> Expr:
            value = builder.library.quantity(synapse, key, *(("none",) if is_pynn else (dimension, shown)))
            if dimension == "time" and value <= 0:
                raise InputError(f"{synapse}: {key} must be above 0, not {synapse[key]}")
            return builder.plain_parameter(f"{synapse['id']}_{key}", value, shown)

        keys = dict.fromkeys(key for key in (own.rise, *(decay for _, decay in own.terms)) if key)
        times = {key: parameter(key, "time", "ms") for key in keys}
        factor, shared = self._mechanisms(synapse)
        shared |= {"rise": times[own.rise]} if own.rise else {}
        sums = []
        for term, (peak, decay) in enumerate(own.terms, 1):
            size = factor * (number(1000 if own.reversal else 1) if is_pynn else parameter(peak, dimension, unit))
            for source, heard in by_input.items():
                wanted = f"{letter}{term if len(own.terms) > 1 else ''}_{synapse['id']}"
                label = builder.fresh_stem(wanted + f"_{source}" * (len(by_input) > 1), _DERIVED_NAMES)
                formulas = {key: unparse(formula) for key, formula in (shared | {"decay": times[decay]}).items()}
                self.entries[label] = formulas | self._wiring(source, heard, size)
                builder.sections["units"][label] = unit
                sums.append(name(label))
        if not own.reversal:
            return number(1e-3) * total(sums)
        return number(1e-6) * total(sums) * (parameter(own.reversal, "voltage", "mV") - self._voltage)

    def _mechanisms(self, synapse: Element) -> tuple[Expr, dict[str, Expr]]:
        """The share of the peak that a first event has, and the keys for block and plasticity."""
        builder, first, keys, blocks = self._builder, ONE, dict[str, Expr](), []
        if kind_of(synapse) != "blockingPlasticSynapse":
            refuse_others(synapse)
        children = [child for child in synapse.children if child.tag not in DESCRIPTIVE]
        for child in children:
            if child.tag == "blockMechanism" or kind_of(child) == "voltageConcDepBlockMechanism":
                block = Component(builder, child, self._context, prefix=synapse["id"])
                if block.states:
                    raise InputError(f"{child}: a block with state variables of its own cannot be simulated")
                blocks.append(block.exposure("blockFactor"))
                continue
            if builder.library.standard_kind(child) not in _PLASTICITY:
                raise InputError(f"{child}: a mechanism of the type {kind_of(child)!r} cannot be simulated")
            if keys:
                raise InputError(f"{child}: only one plasticity mechanism in a synapse can be simulated")
            if not 0 < builder.library.quantity(child, "initReleaseProb", "none") <= 1:
                raise InputError(f"{child}: initReleaseProb must be above 0 and at most 1")
            first = keys["utilisation"] = builder.parameter(
                f"{synapse['id']}_initReleaseProb", child, "initReleaseProb", "none"
            )
            for key, attribute in _PLASTICITY[kind_of(child)].items():
                builder.library.bounded(child, attribute, "time")
                keys[key] = builder.parameter(f"{synapse['id']}_{attribute}", child, attribute, "time")
        return first, keys | ({"block": product(blocks)} if blocks else {})

    def _wiring(self, source: str, heard: _Heard, size: Expr) -> Document:
        """It lists only what differs between synapses: a mean field needs them alike, with a train each."""
        heard = sorted(heard, key=lambda pair: pair[1])
        contacts, trains = [contact for contact, _ in heard], [train for _, train in heard]
        sites = [self._shape.position(own.segment, own.fraction, own.element) for own in contacts]
        entry: Document = {"sites": sites} if self._shape.is_tree else {"count": len(contacts)}
        if trains == list(range(len(trains))):
            entry["input"] = source
        else:
            entry["connections"] = [{"synapse": k, "input": source, "train": own} for k, own in enumerate(trains)]
        columns = {"weight": [own.weight for own in contacts], "delay": [own.delay for own in contacts]}
        values = {key: column for key, column in columns.items() if len(set(column)) > 1}
        weight, delay = (name(key) if key in values else number(column[0]) for key, column in columns.items())
        entry["weight"] = unparse(size * weight)
        entry |= {"delay": unparse(delay)} if any(columns["delay"]) else {}
        return entry | ({"values": values} if values else {})
