"""Which cell is to be simulated, with what inputs, at what temperature and for how long."""

from __future__ import annotations

import re
from typing import NamedTuple

from ...errors import InputError, at
from ..xmltree import Element
from .library import Library, kind_of, refuse_others
from .units import quantity

_CELLS = ("cell", "cell2CaPools")
_NETWORKS = ("network", "networkWithTemperature")
_SYNAPTIC = (
    "projection",
    "electricalProjection",
    "continuousProjection",
    "synapticConnection",
    "synapticConnectionWD",
    "explicitConnection",
)


class Input(NamedTuple):
    source: Element
    weight: float
    segment: str | None  # None for the first
    fraction: float


class Setup(NamedTuple):
    cell: Element  # or a channel alone
    inputs: list[Input]
    kelvin: float | None
    duration: float | None
    recorded: tuple[str, ...] = ()  # the segments whose variables the simulation writes


def find_setup(library: Library) -> Setup:
    if targets := library.root.all("Target"):
        simulation = library.component(targets[0], "component")
        columns = [column["quantity"] for file in simulation.all("OutputFile") for column in file.all("OutputColumn")]
        recorded = [match[1] for path in columns if (match := re.search(r"/\d+/[^/]+/(\d+)/", path))]
        setup = _of_target(library, library.component(simulation, "target"))
        return setup._replace(
            duration=library.quantity(simulation, "length", "time"), recorded=tuple(dict.fromkeys(recorded))
        )
    for elements in (library.root.children, library.elements):
        for kinds in (_NETWORKS, _CELLS):
            found = [element for element in elements if kind_of(element) in kinds]
            if len(found) > 1:
                raise InputError(f"the file holds both {found[0]} and {found[1]}; load a file that picks one")
            if found:
                return _of_target(library, found[0])
    channels = [element for element in library.root.children if kind_of(element).startswith("ionChannel")]
    if len(channels) > 1:
        raise InputError(
            f"the file holds no <cell>, and both {channels[0]} and {channels[1]}; a channel loads only alone"
        )
    if channels:
        return Setup(channels[0], [], None, None)
    others = [element for element in library.root.children if element.get("id")]
    raise InputError("the file holds no <cell>" + (f", only other things such as {others[0]}" if others else ""))


def _cell(element: Element) -> Element:
    if kind_of(element) not in _CELLS:
        raise InputError(f"{element} cannot be simulated: only a conductance-based <cell> can")
    return element


def _of_target(library: Library, network: Element) -> Setup:
    if kind_of(network) not in _NETWORKS:
        return Setup(_cell(network), [], None, None)
    for element in network.all(*_SYNAPTIC):
        raise InputError(f"{element}: synapses cannot be simulated; each cell's own file loads alone")
    refuse_others(network, "population", "populationList", "explicitInput", "inputList", "space", "region")
    populations = network.all("population", "populationList")
    if len(populations) != 1 or (len(populations[0].all("instance")) or populations[0].get("size")) not in (1, "1"):
        raise InputError(f"{(populations or [network])[-1]}: the network must hold exactly one cell")
    inputs = [(entry, library.component(entry, "input")) for entry in network.all("explicitInput")]
    for listing in network.all("inputList"):
        refuse_others(listing, "input", "inputW")
        inputs += [(entry, library.component(listing, "component")) for entry in listing.all("input", "inputW")]
    weighted = []
    for entry, source in inputs:
        index = next((instance["id"] for instance in populations[0].all("instance")), "0")
        if re.split(r"[/\[\]]", entry["target"].lstrip("./"))[:2] != [populations[0]["id"], index]:
            raise InputError(f"{entry}: its target, {entry['target']!r}, is not the network's cell")
        with at(str(entry)):
            weight, fraction = (
                quantity(entry.get(key, usual), "none") for key, usual in (("weight", "1"), ("fractionAlong", "0.5"))
            )
        weighted.append(Input(source, weight, entry.get("segmentId") or None, fraction))
    with at(str(network)):
        kelvin = quantity(network["temperature"], "temperature") if network.get("temperature") else None
    return Setup(_cell(library.component(populations[0], "component")), weighted, kelvin, None)
