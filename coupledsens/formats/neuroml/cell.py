"""A cell and its inputs as the sections of a model file. Currents are densities, in uA/cm^2, inward positive."""

from __future__ import annotations

from collections import defaultdict

from ...errors import InputError, at
from ...model.expression import ONE, ZERO, Expr, apply, name, number, total
from ...model.schema import Document
from ..xmltree import Element
from .components import Builder, Component, Context, attribute
from .core import FARADAY, GAS_CONSTANT
from .gates import add_channel
from .library import Library, kind_of, refuse_others
from .morphology import Compartment
from .network import Setup
from .units import ZERO_CELSIUS

_DEFAULT_CELSIUS, _DEFAULT_PICOSIEMENS = 6.3, 10.0
_OHMIC = ("channelDensity", "channelDensityVShift", "channelPopulation")
_NERNST = {"channelDensityNernst": "ca", "channelPopulationNernst": "ca", "channelDensityNernstCa2": "ca2"}
_CURRENTS = (*_OHMIC, *_NERNST, "channelDensityGHK", "channelDensityGHK2")
_SUFFIX = {"ca": "", "ca2": "2"}  # of the names by which LEMS knows each pool


def translate(library: Library, setup: Setup) -> Document:
    return _Cell(library, setup).sections()


class _Cell:
    def __init__(self, library: Library, setup: Setup) -> None:
        self.library, self.setup, self.builder = library, setup, Builder(library)
        cell = setup.cell
        refuse_others(cell, "morphology", "biophysicalProperties", "biophysicalProperties2CaPools")
        self.compartment = Compartment(self._part(cell, "morphology"))
        properties = self._part(cell, "biophysicalProperties")
        membranes, insides = (
            (f"{part}Properties", f"{part}Properties2CaPools") for part in ("membrane", "intracellular")
        )
        refuse_others(properties, *membranes, *insides, "extracellularProperties")
        for outside in properties.all("extracellularProperties"):
            refuse_others(outside)
        self.membrane = properties.one(*membranes)
        refuse_others(self.membrane, *_CURRENTS, "spikeThresh", "specificCapacitance", "initMembPotential")
        self.pools: dict[str, Element] = {}
        for inside in properties.all(*insides):
            refuse_others(inside, "species", "resistivity")
            for species in self._present(inside, "species"):
                ion = species.get("ion") or species["id"]
                if ion not in _SUFFIX or self.pools.setdefault(ion, species) is not species:
                    raise InputError(f"{species}: only one pool each of the ions ca and ca2 can be simulated")
        self.voltage = name(self.builder.fresh("V"))
        self.area = self.builder.expression(self.builder.fresh("area"), number(self.compartment.area)) * number(1e-8)
        self.builder.sections["units"] |= {"V": "mV", "area": "um^2"}
        self.inside = {ion: name(self.builder.fresh(f"{ion}_conc")) for ion in self.pools}
        self.outside = {ion: name(self.builder.fresh(f"{ion}_outside")) for ion in self.pools}
        self.context: Context = {"v": self.voltage, "temperature": self._temperature, "surfaceArea": self.area}
        for ion, suffix in _SUFFIX.items():
            if ion in self.pools:
                self.context = {
                    **self.context,
                    f"caConc{suffix}": self.inside[ion],
                    f"caConcExt{suffix}": self.outside[ion],
                }

    def _part(self, cell: Element, tag: str) -> Element:
        return self.library.component(cell, tag) if cell.get(tag) else cell.one(tag, f"{tag}2CaPools")

    def _present(self, parent: Element, *tags: str) -> list[Element]:
        return [element for element in parent.all(*tags) if self.compartment.has(element)]

    def _only(self, tag: str) -> Element:
        found = self._present(self.membrane, tag)
        if len(found) != 1:
            raise InputError(f"{self.membrane} must give the compartment one <{tag}>, and gives {len(found)}")
        return found[0]

    def _temperature(self) -> Expr:
        sections, kelvin = self.builder.sections, self.setup.kelvin
        if "temperature" not in sections["parameters"]:
            sections["parameters"]["temperature"] = (
                _DEFAULT_CELSIUS if kelvin is None else round(kelvin - ZERO_CELSIUS, 10)
            )
            sections["units"]["temperature"] = "degC"
            if kelvin is None:
                sections["notes"].append(
                    "the file gives no temperature, so the parameter `temperature` starts at "
                    f"{_DEFAULT_CELSIUS} C; change it with --set"
                )
        return name("temperature") + number(ZERO_CELSIUS)

    def sections(self) -> Document:
        builder, cell = self.builder, self.setup.cell
        capacitance = builder.parameter("C_m", self._only("specificCapacitance"), "value", "specificCapacitance")
        start = number(attribute(self._only("initMembPotential"), "value", "voltage"))
        builder.variable("V", start, ZERO)  # first among the variables; its derivative follows
        by_ion = defaultdict(list)
        for density in self._present(self.membrane, *_CURRENTS):
            by_ion[density.get("ion")].append(self._current(density))
        for ion, species in self.pools.items():
            self._pool(ion, species, {f"iCa{_SUFFIX[pool]}": total(by_ion[pool]) * self.area for pool in _SUFFIX})
        sources = {source: self._input(source) for source in dict.fromkeys(source for source, _ in self.setup.inputs)}
        injected = total(number(weight) * sources[source] for source, weight in self.setup.inputs) / self.area
        currents = [current for same in by_ion.values() for current in same]
        currents += [builder.expression(builder.fresh("I_input"), injected)] * bool(sources)
        builder.variable("V", start, total(currents) / capacitance)

        parameters = builder.sections["parameters"]
        ends = [
            value + parameters.get(label.removesuffix("delay") + "duration", 0)
            for label, value in parameters.items()
            if label.endswith("_delay")
        ]
        defaults = {
            "t_end": self.setup.duration or (1.2 * max(ends, default=0) or 1000),
            "outputs": ["firing_rate"],
            "replicates": 20,
        }
        spikes = (
            {"threshold": attribute(self._only("spikeThresh"), "value", "voltage")}
            if self.membrane.all("spikeThresh")
            else {}
        )
        description = f"A NeuroML cell of {self.compartment.area:.5g} um^2"
        sections = {
            "name": cell["id"],
            "description": description,
            "time_unit": "ms",
            "spikes": spikes,
            "defaults": defaults,
        }
        return {key: content for key, content in (sections | builder.sections).items() if content}

    def _current(self, density: Element) -> Expr:
        builder, kind = self.builder, density.tag
        refuse_others(density)
        channel = self.library.component(density, "ionChannel")
        label = builder.fresh(density["id"].removesuffix("_all"))
        shifted = next((element for element in (density, channel) if element.get("vShift")), None)
        shift = builder.parameter(f"shift_{label}", shifted, "vShift", "voltage") if shifted else ZERO
        opened, entry = add_channel(builder, channel, label, {**self.context, "vShift": shift})
        single = attribute(channel, "conductance", "conductance") if channel.get("conductance") else 0.0
        area, count = self.compartment.area * 1e-8, None
        if "Population" in kind:
            if not single:
                raise InputError(f"{channel} needs a conductance, since {density} counts its channels")
            count = attribute(density, "number", "none")
            strength = name(builder.fresh(f"g_{label}"))
            builder.sections["parameters"][strength.name], builder.sections["units"][strength.name] = (
                count * single / area,
                "mS/cm^2",
            )
        elif kind == "channelDensityGHK":
            strength = builder.parameter(f"P_{label}", density, "permeability", "permeability")
        else:
            strength = builder.parameter(f"g_{label}", density, "condDensity", "conductanceDensity")
        if entry is not None:
            if count is None and kind != "channelDensityGHK":
                count = (
                    attribute(density, "condDensity", "conductanceDensity")
                    * area
                    / (single or 1e-9 * _DEFAULT_PICOSIEMENS)
                )
            if count is None or not single:
                builder.sections["notes"].append(
                    f"the file does not fix the number of {label} channels, so N_{label} is a placeholder; "
                    "change it with --set"
                )
            size = builder.fresh(f"N_{label}")
            builder.sections["parameters"][size] = max(1, round(self.compartment.area if count is None else count))
            builder.sections["channels"][label] = {"count": size, **entry}
            opened *= name(f"{label}_fraction")
        return builder.expression(builder.fresh(f"I_{label}"), strength * opened * self._driving_force(density, label))

    def _driving_force(self, density: Element, label: str) -> Expr:
        if density.tag in _OHMIC:
            return self.builder.parameter(f"E_{label}", density, "erev", "voltage") - self.voltage
        ion = _NERNST.get(density.tag, "ca")
        if ion not in self.pools or density.get("ion", ion) != ion:
            raise InputError(f"{density} needs the ion {ion!r}, and a <species> that gives its concentrations")
        inside, outside = self.inside[ion], self.outside[ion]
        if attribute(self.pools[ion], "initialExtConcentration", "concentration") <= 0:
            return ZERO  # the standard switches the current off
        thermal = (
            number(25 / 293.15 / 2 if density.tag == "channelDensityGHK2" else GAS_CONSTANT / (2 * FARADAY))
            * self._temperature()
        )
        if density.tag in _NERNST:
            return thermal * apply("log", outside / inside) - self.voltage
        x = self.voltage / thermal
        if density.tag == "channelDensityGHK":
            return number(2 * FARADAY) * (outside * apply("exp", -x) - inside) / apply("exprel", -x)
        return thermal * (ONE - inside / outside * apply("exp", x)) / apply("exprel", x)

    def _pool(self, ion: str, species: Element, currents: Context) -> None:
        starts = {
            key: number(attribute(species, key, "concentration"))
            for key in ("initialConcentration", "initialExtConcentration")
        }
        pool = Component(
            self.builder,
            self.library.component(species, "concentrationModel"),
            {**self.context, **currents, **starts},
            ion,
        )
        wanted = {"concentration": self.inside[ion].name, "extConcentration": self.outside[ion].name}
        own = {pool.definition.exposed.get(exposure, exposure): label for exposure, label in wanted.items()}
        pool.add_states(own, ion)
        for exposure, label in wanted.items():
            if (value := pool.exposure(exposure)) is not name(label):
                self.builder.expression(label, value)
            self.builder.sections["units"][label] = "mM"

    def _input(self, source: Element) -> Expr:
        if kind_of(source) == "compoundInput":
            return total(self._input(part) for part in source.children if part.tag not in ("notes", "annotation"))
        with at("the input cannot be simulated"):
            component = Component(self.builder, source, self.context, prefix=source["id"])
            component.add_states({}, source["id"])
            return component.exposure("i")
