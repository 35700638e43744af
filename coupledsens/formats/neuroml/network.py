"""Which cell is to be simulated, with what inputs, at what temperature and for how long."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from ...errors import InputError, at, unknown
from ...model.schema import as_number
from ..xmltree import Element
from .library import Library, kind_of, refuse_others
from .sources import SYNAPTIC_INPUTS, Contact, is_source
from .units import quantity

_CELLS = ("cell", "cell2CaPools")
_NETWORKS = ("network", "networkWithTemperature")
_CHEMICAL = ("projection", "synapticConnection", "synapticConnectionWD")
_SYNAPTIC = (*_CHEMICAL, "electricalProjection", "continuousProjection", "explicitConnection")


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
    notes: tuple[str, ...] = ()  # on what is left out
    contacts: Sequence[Contact] = ()


class _Population(NamedTuple):
    network: Element
    element: Element
    members: Sequence[int]
    label: str  # with the network's id, if the file has several

    def __str__(self) -> str:
        ends = dict.fromkeys(f"{self.label}[{index}]" for index in (*self.members[:1], *self.members[-1:]))
        return f"{' to '.join(ends)} ({self.element['component']})"


def find_setup(library: Library, wanted: str | None = None) -> Setup:
    """`wanted` is the id of a cell or of a population, or a member such as pop[2]."""
    simulation = next((library.component(target, "component") for target in library.root.all("Target")), None)
    found = [library.component(simulation, "target")] if simulation else _outermost(library)
    if not found and wanted is None:
        return Setup(_lone_channel(library), [], None, None)
    networks = [element for element in found if kind_of(element) in _NETWORKS]
    populations = [own for network in networks for own in _populations(network, len(networks) > 1)]
    populations = [own for own in populations if not _only_emits(library, own)]
    chosen, paths = _choose(library, populations, wanted), []
    if simulation:
        paths = [column["quantity"] for file in simulation.all("OutputFile") for column in file.all("OutputColumn")]
    if chosen:
        population, index = chosen
        setup = _of_member(library, population, index, alone=wanted is None)
        paths = [path for path in paths if _member(path) == (population.element["id"], index)]
    elif wanted is not None:
        cells = {element["id"]: element for element in library.elements if kind_of(element) in _CELLS}
        if wanted not in cells:
            raise InputError(f"{unknown('cell', wanted, cells)}{_listing('. The network holds ', populations)}")
        setup = Setup(library.component(cells[wanted], "id"), [], None, None)
        if networks:
            note = f"no population holds the cell {wanted!r}, so it has no inputs"
            setup = setup._replace(kelvin=_kelvin(networks[0]) if len(networks) == 1 else None, notes=(note,))
        paths = []
    elif networks:
        raise InputError(f"{networks[0]}: the network must hold exactly one cell, and has none")
    elif len(found) > 1:
        raise InputError(_listing("the file holds several cells; pick one with --cell: ", [e["id"] for e in found]))
    else:
        setup = Setup(_cell(found[0]), [], None, None)
    recorded = [match[1] for path in paths if (match := re.search(r"/\d+/[^/]+/(\d+)/", path))]
    duration = library.quantity(simulation, "length", "time") if simulation else None
    return setup._replace(duration=duration, recorded=tuple(dict.fromkeys(recorded)))


def _listing(opening: str, items: Sequence[object]) -> str:
    return opening + ", ".join(map(str, items)) if items else ""


def _outermost(library: Library) -> list[Element]:
    """The file's own networks, or else its cells; failing both, those that it includes."""
    for elements in (library.root.children, library.elements):
        for kinds in (_NETWORKS, _CELLS):
            if found := [element for element in elements if kind_of(element) in kinds]:
                return found
    return []


def _lone_channel(library: Library) -> Element:
    channels = [element for element in library.root.children if kind_of(element).startswith("ionChannel")]
    if len(channels) > 1:
        raise InputError(
            f"the file holds no <cell>, and both {channels[0]} and {channels[1]}; a channel loads only alone"
        )
    if channels:
        return channels[0]
    others = [element for element in library.root.children if element.get("id")]
    raise InputError("the file holds no <cell>" + (f", only other things such as {others[0]}" if others else ""))


def _cell(element: Element) -> Element:
    if kind_of(element) not in _CELLS:
        raise InputError(f"{element} cannot be simulated: only a conductance-based <cell> can")
    return element


def _populations(network: Element, qualified: bool = False) -> list[_Population]:
    found = []
    for element in network.all("population", "populationList"):
        with at(str(element)):
            listed = [int(as_number(instance["id"])) for instance in element.all("instance")]
            members = listed or range(int(min(as_number(element.get("size", "0")), 1e15)))
        found.append(_Population(network, element, members, f"{network['id']}/" * qualified + element["id"]))
    return [population for population in found if population.members]


def _only_emits(library: Library, population: _Population) -> bool:
    return is_source(library, library.find(population.element["component"]))


def _links(library: Library, network: Element) -> tuple[list[Element], list[Element]]:
    """The projections and connections from sources of spikes, and the others."""
    sources = {own.element["id"] for own in _populations(network) if _only_emits(library, own)}
    driven, others = list[Element](), list[Element]()
    for link in network.all(*_SYNAPTIC):
        origin = (_member(link.get("from")) or [link.get("presynapticPopulation")])[0]
        (driven if link.tag in _CHEMICAL and origin in sources else others).append(link)
    return driven, others


def _choose(library: Library, populations: list[_Population], wanted: str | None) -> tuple[_Population, int] | None:
    if wanted is not None and (member := re.fullmatch(r"(.+)\[([0-9]{1,15})\]", wanted)):
        index = int(member[2])
        return next(((own, index) for own in populations if own.label == member[1] and index in own.members), None)
    found = [own for own in populations if wanted in (None, own.label)]
    found = found or [own for own in populations if own.element["component"] == wanted]
    if sum(len(own.members) for own in found) > 1:
        what = "the file holds" if wanted is None else f"{wanted!r} stands for"
        is_joined = any(_links(library, network)[1] for network in {own.network for own in found})
        joined = ", and the synapses between them cannot be simulated" * is_joined
        raise InputError(_listing(f"{what} several cells{joined}; pick exactly one cell with --cell: ", found))
    return (found[0], found[0].members[0]) if found else None


def _member(path: str) -> tuple[str, int] | None:
    """The population and the index in pop[0] or ../pop/0/cell."""
    match = re.match(r"[./]*([^/\[]+)[/\[]([0-9]{1,15})(?:[/\]]|$)", path)
    return (match[1], int(match[2])) if match else None


def _reaches(link: Element, population: str, index: int) -> bool:
    """Whether a projection or a connection may act on that cell. A gap junction acts on both of its ends."""
    if link.get("to"):
        return _member(link["to"]) in (None, (population, index))
    for side in ("post",) if link.tag == "projection" else ("pre", "post"):
        if link.get(f"{side}synapticPopulation", population) == population:
            for connection in link.children:
                end = connection.get(f"{side}CellId") or connection.get(f"{side}Cell")
                if end and _member(f"{population}/{end}" if end.isdigit() else end) in (None, (population, index)):
                    return True
    return False


def _kelvin(network: Element) -> float | None:
    with at(str(network)):
        return quantity(network["temperature"], "temperature") if network.get("temperature") else None


def _of_member(library: Library, population: _Population, index: int, alone: bool) -> Setup:
    network, label = population.network, population.element["id"]
    driven, others = _links(library, network)
    for element in others if alone else ():
        raise InputError(
            f"{element}: only chemical synapses from sources of spikes can be simulated; "
            f"--cell {label} loads the cell without the others"
        )
    refuse_others(network, "population", "populationList", "explicitInput", "inputList", "space", "region", *_SYNAPTIC)
    inputs = [(entry, entry, "input") for entry in network.all("explicitInput")]
    for listing in network.all("inputList"):
        refuse_others(listing, "input", "inputW")
        inputs += [(entry, listing, "component") for entry in listing.all("input", "inputW")]
    weighted, populations = [], {own.element["id"]: own for own in _populations(network)}
    members = {
        key: own.members if isinstance(own.members, range) else {*own.members} for key, own in populations.items()
    }
    contacts = [own for link in driven for own in _contacts(library, link, populations, members, (label, index))]
    for serial, (entry, referrer, key) in enumerate(inputs):
        target = _member(entry["target"])
        if target is None or target[1] not in members.get(target[0], ()):
            raise InputError(f"{entry}: its target, {entry['target']!r}, is not the network's cell")
        if target == (label, index):
            weight, fraction = _numbers(entry, weight="1", fractionAlong="0.5")
            source, segment = library.component(referrer, key), entry.get("segmentId") or None
            if kind_of(source) in SYNAPTIC_INPUTS:
                synapse = _synapse_of(library, source)
                contacts.append(Contact(synapse, source, source, serial, weight, 0.0, segment, fraction, entry))
            else:
                weighted.append(Input(source, weight, segment, fraction))
    lost = [link for link in others if _reaches(link, label, index)]
    note = f"{label}[{index}] is simulated alone, without the synapses of " + ", ".join(map(str, lost[:3]))
    notes = (note + f" and {len(lost) - 3} more" * (len(lost) > 3),) if lost else ()
    cell = _cell(library.component(population.element, "component"))
    return Setup(cell, weighted, _kelvin(network), None, notes=notes, contacts=contacts)


def _numbers(element: Element, **usual: str) -> list[float]:
    with at(str(element)):
        return [quantity(element.get(key, text), "none") for key, text in usual.items()]


def _synapse_of(library: Library, source: Element) -> Element:
    """Its events go to its `spikeTarget`, and its current comes from its `synapse`."""
    if source.get("spikeTarget", source["synapse"]).removeprefix("./") not in (source["synapse"], "synapse"):
        raise InputError(f"{source}: its spikeTarget must be its own synapse, './{source['synapse']}'")
    return library.component(source, "synapse")


def _contacts(
    library: Library,
    link: Element,
    populations: Mapping[str, _Population],
    members: Mapping[str, Container[int]],
    cell: tuple[str, int],
) -> Iterator[Contact]:
    """Those of a projection or a connection from sources of spikes that end on the cell."""

    def end(connection: Element, key: str, declared: str) -> tuple[str, int]:
        found = _member(connection[key])
        if found is None or found[1] not in members.get(found[0], ()) or link.get(declared, found[0]) != found[0]:
            where = f"the population {link[declared]!r}" if link.get(declared) else "a population"
            raise InputError(f"{connection}: its {key}, {connection[key]!r}, is not a member of {where}")
        if connection[key].strip("./").count("/") > 2:
            raise InputError(f"{connection}: its {key}, {connection[key]!r}, must name a whole cell")
        return found

    is_projection = link.tag == "projection"
    refuse_others(link, *("connection", "connectionWD") * is_projection)
    pre, post = ("preCellId", "postCellId") if is_projection else ("from", "to")
    for own in link.all("connection", "connectionWD") if is_projection else [link]:
        if end(own, post, "postsynapticPopulation") == cell:
            origin, member = end(own, pre, "presynapticPopulation")
            group, (weight, fraction) = populations[origin].element, _numbers(own, weight="1", postFractionAlong="0.5")
            synapse, source = library.component(link, "synapse"), library.component(group, "component")
            delay = library.bounded(own, "delay", "time") if own.get("delay") else 0.0
            yield Contact(
                synapse, source, group, member, weight, delay, own.get("postSegmentId") or None, fraction, own
            )
