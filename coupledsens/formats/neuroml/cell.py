"""A cell and its inputs as the sections of a model file. Currents are densities, in uA/cm^2, inward positive."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ...errors import InputError, at, unknown
from ...model.cable import AXIAL, MAX_KINDS
from ...model.description import PLACEHOLDER
from ...model.evaluate import tabulate
from ...model.expression import ONE, ZERO, Expr, apply, name, number, substitute, total
from ...model.parser import MAX_NESTING
from ...model.printer import unparse
from ...model.schema import Document
from ..xmltree import Element
from .builder import Builder
from .components import Component, Context, parse_lems
from .core import FARADAY, GAS_CONSTANT
from .gates import add_channel
from .library import DESCRIPTIVE, Library, kind_of, refuse_others
from .morphology import Shape
from .network import Setup
from .segments import Segments
from .synapses import Synapses
from .units import pretty

_DEFAULT_PICOSIEMENS, _MOST_PICOSIEMENS = 10.0, 500.0
_OHMIC = ("channelDensity", "channelDensityVShift", "channelPopulation", "channelDensityNonUniform")
_NERNST = {
    **dict.fromkeys(("channelDensityNernst", "channelPopulationNernst", "channelDensityNonUniformNernst"), "ca"),
    "channelDensityNernstCa2": "ca2",
}
_CURRENTS = (*_OHMIC, *_NERNST, "channelDensityGHK", "channelDensityGHK2")
_SUFFIX = {"ca": "", "ca2": "2"}  # of the names by which LEMS knows each pool
_FEW_REGIONS = 8  # in a crowded cell, a property with more becomes a profile
_DEEPEST_CHOICE = MAX_NESTING - 10
_PARTS = ("soma", "dendrite", "axon")


def translate(library: Library, setup: Setup) -> Document:
    return _Cell(library, setup).sections()


class _Cell:
    def __init__(self, library: Library, setup: Setup) -> None:
        self.library, self.setup, self.builder = library, setup, Builder(library)
        refuse_others(setup.cell, "morphology", "biophysicalProperties", "biophysicalProperties2CaPools")
        segments, properties = Segments(self._part("morphology")), self._part("biophysicalProperties")
        membranes, insides = (
            (f"{part}Properties", f"{part}Properties2CaPools") for part in ("membrane", "intracellular")
        )
        refuse_others(properties, *membranes, *insides, "extracellularProperties")
        for outside in properties.all("extracellularProperties"):
            refuse_others(outside)
        refuse_others(properties.one(*membranes), *_CURRENTS, "spikeThresh", "specificCapacitance", "initMembPotential")
        for inside in properties.all(*insides):
            refuse_others(inside, "species", "resistivity")
        self.placed = [
            e for part in properties.all(*membranes, *insides) for e in part.children if e.tag not in DESCRIPTIVE
        ]
        self.voltage, area = name(self.builder.fresh("V")), self.builder.fresh("area")
        for label in ("diameter", "distance", AXIAL) if len(segments.order) > 1 else ():
            self.builder.fresh(label)
        self.shape = Shape(
            segments, [*self.placed, *(v for e in self.placed for v in e.all("variableParameter"))], self.builder.fresh
        )
        self.size = sum(map(segments.area, segments.order))
        fed = {(entry.segment, entry.fraction) for entry in setup.inputs}
        self.is_crowded = self.shape.is_tree and self.shape.kinds + len(fed) > MAX_KINDS
        self.builder.sections["notes"] += setup.notes
        self.area = (name(area) if self.shape.is_tree else self.builder.expression(area, number(self.size))) * number(
            1e-8
        )
        self.builder.sections["units"] |= {"V": "mV", "area": "um^2"}
        self.pools: dict[str, list[Element]] = defaultdict(list)
        for species in self._present("species"):
            ion = species.get("ion") or species["id"]
            if ion not in _SUFFIX or any(segments.under(species) & segments.under(other) for other in self.pools[ion]):
                raise InputError(f"{species}: only one pool each of the ions ca and ca2 can be simulated in a place")
            self.pools[ion].append(species)
        self.inside = {ion: name(self.builder.fresh(f"{ion}_conc")) for ion in self.pools}
        self.outside = {ion: name(self.builder.fresh(f"{ion}_outside")) for ion in self.pools}
        self.temperature = functools.partial(self.builder.temperature, setup.kelvin)
        self.context: Context = {"v": self.voltage, "temperature": self.temperature, "surfaceArea": self.area}
        for ion in self.pools:
            concentrations = {f"caConc{_SUFFIX[ion]}": self.inside[ion], f"caConcExt{_SUFFIX[ion]}": self.outside[ion]}
            self.context = {**self.context, **concentrations}

    def _part(self, tag: str) -> Element:
        cell = self.setup.cell
        return self.library.component(cell, tag) if cell.get(tag) else cell.one(tag, f"{tag}2CaPools")

    def _present(self, *tags: str) -> list[Element]:
        return [element for element in self.placed if element.tag in tags and self.shape.segments.under(element)]

    def _profile(self, label: str, by_segment: Mapping[str, float], regions: int) -> Expr:
        """One factor and a number for each section, where a parameter for each region would be too many."""
        factor = self.builder.plain_parameter(f"{label}_factor", 1.0)
        self.builder.sections["notes"].append(
            f"the file gives {label} in {regions} regions, so the one parameter `{factor.name}` scales them all"
        )
        return factor * self.shape.profile(f"{label}_profile", by_segment)

    def _everywhere(self, tag: str, label: str, dimension: str, shown: str, fixed: bool = False) -> Expr:
        """A property that each segment must have; a later one overrides. It is a parameter unless it is `fixed`."""
        found, segments = self._present(tag), self.shape.segments
        for segment in sorted(set(segments.order).difference(*map(segments.under, found))):
            raise InputError(f"{self.setup.cell} gives segment {segment} no <{tag}>")
        values = {element: self.library.quantity(element, "value", dimension, shown) for element in found}
        if self.is_crowded and len(found) > _FEW_REGIONS:
            by_segment = {segment: value for e, value in values.items() for segment in segments.under(e)}
            return self.shape.profile(label, by_segment) if fixed else self._profile(label, by_segment, len(found))
        result, unit = ZERO, pretty(shown).replace("_", " ")
        for depth, (element, value) in enumerate(values.items()):
            wanted = label + f"_{element.get('segmentGroup', 'all')}" * (len(found) > 1)
            own = number(value) if fixed else self.builder.plain_parameter(wanted, value, unit)
            if depth and depth % _DEEPEST_CHOICE == 0:  # a name for the choices so far keeps the text shallow
                result = self.builder.expression(self.builder.fresh(f"{label}_first_{depth}"), result)
            result = apply("where", self.shape.under(element), own, result) if depth else own
        return result

    def sections(self) -> Document:
        builder, shape = self.builder, self.shape
        capacitance = self._everywhere("specificCapacitance", "C_m", "specificCapacitance", "uF_per_cm2")
        if any(element.tag == "initMembPotential" for element in self.placed):
            start = self._everywhere("initMembPotential", "V_start", "voltage", "mV", fixed=True)
        else:
            start = builder.plain_parameter("V_start", -65, "mV")
            builder.sections["notes"].append("the file gives no initial voltage, so the parameter `V_start` is -65 mV")
        builder.variable("V", start, ZERO)  # first among the variables; its derivative follows
        by_ion, alike = defaultdict(list), defaultdict(list)
        for density in self._present(*_CURRENTS):  # in a tree, a channel's kinetics stand once for all of its regions
            same = (
                [density.get(key) for key in ("ionChannel", "ion", "erev", "vShift")],
                density.tag.replace("NonUniform", ""),
            )
            alike[repr(same) if shape.is_tree else density].append(density)
        for densities in alike.values():
            by_ion[_NERNST.get(densities[0].tag) or densities[0].get("ion")].append(self._current(densities))
        for ion in self.pools:
            self._pools(ion, {f"iCa{_SUFFIX[pool]}": total(by_ion[pool]) * self.area for pool in _SUFFIX})
        sources = {source: self._input(source) for source in dict.fromkeys(entry.source for entry in self.setup.inputs)}
        injected = total(
            number(weight) * sources[source] * shape.site(f"{source['id']}_site", segment, fraction)
            for source, weight, segment, fraction in self.setup.inputs
        )
        currents = [current for same in by_ion.values() for current in same]
        currents += [builder.expression(builder.fresh("I_input"), injected / self.area)] * bool(sources)
        synapses = Synapses(builder, shape, self.context, self.voltage)
        if self.setup.contacts:
            synaptic = synapses.current(self.setup.contacts) / self.area
            currents.append(builder.expression(builder.fresh("I_synapses"), synaptic))
        builder.variable("V", start, total(currents + [name(AXIAL)] * shape.is_tree) / capacitance)
        parameters = builder.sections["parameters"]
        ends = [
            v + parameters.get(k.removesuffix("delay") + "duration", 0)
            for k, v in parameters.items()
            if k.endswith("_delay")
        ]
        compartments = sum(section["compartments"] for section in shape.sections)
        size = f"{compartments:,} compartments" if shape.is_tree else f"{self.size:.5g} um^2"
        sections = {
            "name": self.setup.cell["id"],
            "description": f"A NeuroML cell of {size}",
            "time_unit": "ms",
            "morphology": shape.is_tree and self._morphology(),
            "inputs": synapses.trains.inputs,
            "synapses": synapses.entries,
            "spikes": self._spikes(start),
            "defaults": {
                "t_end": self.setup.duration
                or max(1.2 * max(ends, default=0) or 1000, 1.2 * synapses.trains.last_listed),
                "outputs": ["firing_rate"],
                "replicates": 20,
            },
        }
        return {key: content for key, content in (sections | builder.sections).items() if content}

    def _spikes(self, start: Expr) -> Document:
        """The standard re-arms at the threshold itself, where noise would count one spike many times."""
        found = [e for e in self._present("spikeThresh") if self.shape.first in self.shape.segments.under(e)]
        if not found:
            return {}
        threshold = self.library.quantity(found[-1], "value", "voltage")
        margin = min(max((threshold - (-65 if start.names else start.value)) / 4, 1), 10)
        return {"threshold": threshold, "rearm": threshold - margin * bool(self.builder.sections["channels"])}

    def _morphology(self) -> Document:
        builder, shape, segments = self.builder, self.shape, self.shape.segments
        groups = {part: segments.members(f"{part}_group") for part in _PARTS if f"{part}_group" in segments.groups}
        parts = {part: members for part, members in groups.items() if members and shape.follows_sections(members)}
        factor = ONE if parts else builder.plain_parameter("diameter_factor", 1.0)
        for part, members in parts.items():
            own = builder.plain_parameter(f"diameter_factor_{part}", 1.0)
            factor = apply("where", shape.region(f"{part}_group", members), own, factor)
        shape.site("soma", None)
        for segment in self.setup.recorded:
            shape.site(f"segment{segment}", segment)
        formulas = {
            "resistivity": unparse(self._everywhere("resistivity", "R_a", "resistivity", "ohm_cm")),
            "diameter_factor": unparse(factor),
        }
        return formulas | {"sites": shape.sites, "sections": shape.sections}

    def _current(self, densities: Sequence[Element]) -> Expr:
        builder, density = self.builder, densities[0]
        channel = self.library.component(density, "ionChannel")
        label = builder.fresh(channel["id"] if len(densities) > 1 else density["id"].removesuffix("_all"))
        shifted = next((element for element in (channel, density) if element.get("vShift")), None)
        shift = builder.parameter(f"shift_{label}", shifted, "vShift", "voltage") if shifted else ZERO
        opened, entry = add_channel(builder, channel, label, {**self.context, "vShift": shift})
        single = self.library.quantity(channel, "conductance", "conductance") if channel.get("conductance") else 0.0
        if "Population" in density.tag and not single:
            raise InputError(f"{channel} needs a conductance, since {density} counts its channels")
        strength = self._total_strength(densities, label, single)
        if entry is not None:
            builder.sections["channels"][label] = {"count": self._count(density, label, strength, single), **entry}
            opened *= name(f"{label}_fraction")
        return builder.expression(builder.fresh(f"I_{label}"), strength * opened * self._driving_force(density, label))

    def _total_strength(self, densities: Sequence[Element], label: str, single: float) -> Expr:
        uniform = [own for own in densities if own.get("condDensity") and "NonUniform" not in own.tag]
        strength = ZERO
        if self.is_crowded and len(uniform) > _FEW_REGIONS:
            by_segment: dict[str, float] = defaultdict(float)
            for own in uniform:
                refuse_others(own)
                value = self.library.quantity(own, "condDensity", "conductanceDensity", "mS_per_cm2")
                for segment in self.shape.segments.under(own):
                    by_segment[segment] += value
            strength = self._profile(f"g_{label}", by_segment, len(uniform))
            strength *= self.shape.region(f"with_{label}", frozenset(by_segment))
        rest = [own for own in densities if strength is ZERO or own not in uniform]
        names = [own["id"].removesuffix("_all") if len(densities) > 1 else label for own in rest]
        return strength + total(self._strength(own, text, single) for own, text in zip(rest, names, strict=True))

    def _strength(self, density: Element, label: str, single: float) -> Expr:
        builder, where = self.builder, self.shape.under
        refuse_others(density, *["variableParameter"] * ("NonUniform" in density.tag))
        if "Population" in density.tag:
            segments = self.shape.segments
            conductance = self.library.quantity(density, "number", "none") * single
            area = sum(map(segments.area, segments.under(density))) * 1e-8
            return builder.plain_parameter(f"g_{label}", conductance / area, "mS/cm^2") * where(density)
        if density.tag == "channelDensityGHK":
            return builder.parameter(f"P_{label}", density, "permeability", "permeability") * where(density)
        if "NonUniform" not in density.tag:
            return builder.parameter(f"g_{label}", density, "condDensity", "conductanceDensity") * where(density)
        profile = ZERO
        for varied in density.all("variableParameter"):
            with at(str(varied)):
                if varied["parameter"] != "condDensity":
                    raise InputError("only condDensity can vary along a cell")
                value = varied.one("inhomogeneousValue")
                variable, distance = self.shape.path_length(value["inhomogeneousParameter"])
                formula = parse_lems(value["value"])
                for other in sorted(formula.names - {variable}):
                    raise unknown("name", other, [variable])
            profile += where(varied) * substitute(formula, {variable: distance}) * number(0.1)  # from S/m^2
        return builder.plain_parameter(f"g_{label}_factor", 1.0) * profile

    def _count(self, density: Element, label: str, strength: Expr, single: float) -> str | float:
        """In one compartment it is a parameter of its own; in a tree it follows from the single-channel conductance."""
        builder, permeable, picosiemens = (
            self.builder,
            density.tag == "channelDensityGHK",
            1e9 * single or _DEFAULT_PICOSIEMENS,
        )
        if not self.shape.is_tree:
            conductance = tabulate([strength], builder.sections["parameters"])[0] * (self.size * 1e-8)
            count = self.size if permeable else conductance / (single or 1e-9 * picosiemens)
            parameter = formula = builder.plain_parameter(f"N_{label}", max(1, round(count)))
        elif permeable:
            parameter = builder.plain_parameter(f"N_{label}", 1.0, "1/um^2")
            formula = parameter * name("area") * apply("where", strength, ONE, ZERO)
        else:
            parameter = builder.plain_parameter(f"gamma_{label}", float(f"{picosiemens:.12g}"), "pS")
            formula = number(10) * strength * name("area") / parameter
        value = builder.sections["parameters"][parameter.name]
        if permeable or not single:
            builder.sections["notes"].append(
                f"the file does not fix the number of {label} channels, so {parameter.name} is a placeholder; "
                "change it with --set"
            )
        elif picosiemens > _MOST_PICOSIEMENS:
            real = _DEFAULT_PICOSIEMENS if self.shape.is_tree else round(count * picosiemens / _DEFAULT_PICOSIEMENS)
            builder.sections["notes"].append(
                PLACEHOLDER.format(parameter.name, value)
                + f"the file's single-channel conductance, {picosiemens / 1e3:g} nS, "
                f"is far above any real channel's, and so is the noise; for 10 pS channels, "
                f"use --set {parameter.name}={real:g}"
            )
        return unparse(formula)

    def _driving_force(self, density: Element, label: str) -> Expr:
        if density.tag in _OHMIC:
            return self.builder.parameter(f"E_{label}", density, "erev", "voltage") - self.voltage
        ion = _NERNST.get(density.tag, "ca")
        if ion not in self.pools or density.get("ion", ion) not in (ion, "ca"):
            raise InputError(f"{density} needs the ion {ion!r}, and a <species> that gives its concentrations")
        inside, outside = self.inside[ion], self.outside[ion]
        if self.library.quantity(self.pools[ion][0], "initialExtConcentration", "concentration") <= 0:
            return ZERO  # the standard switches the current off
        per_kelvin = 25 / 293.15 / 2 if density.tag == "channelDensityGHK2" else GAS_CONSTANT / (2 * FARADAY)
        thermal = number(per_kelvin) * self.temperature()
        if density.tag in _NERNST:
            return thermal * apply("log", outside / inside) - self.voltage
        x = self.voltage / thermal
        if density.tag == "channelDensityGHK":
            return number(2 * FARADAY) * (outside * apply("exp", -x) - inside) / apply("exprel", -x)
        return thermal * (ONE - inside / outside * apply("exp", x)) / apply("exprel", x)

    def _pools(self, ion: str, currents: Context) -> None:
        """Where the cell has no pool, the concentrations stay at their first values."""
        builder, wanted = (
            self.builder,
            {"concentration": self.inside[ion].name, "extConcentration": self.outside[ion].name},
        )
        for species in self.pools[ion]:
            starts = {
                key: number(self.library.quantity(species, key, "concentration"))
                for key in ("initialConcentration", "initialExtConcentration")
            }
            prefix = ion + f"_{species.get('segmentGroup')}" * (len(self.pools[ion]) > 1)
            with builder.only_in(self.shape.under(species), dict(zip(wanted.values(), starts.values(), strict=True))):
                pool = Component(
                    builder,
                    self.library.component(species, "concentrationModel"),
                    {**self.context, **currents, **starts},
                    prefix,
                )
                pool.add_states({pool.definition.exposed.get(key, key): label for key, label in wanted.items()}, prefix)
                for exposure, label in wanted.items():
                    if (value := pool.exposure(exposure)) is not name(label):
                        builder.expression(label, value)
                    builder.sections["units"][label] = "mM"

    def _input(self, source: Element) -> Expr:
        if kind_of(source) == "compoundInput":
            return total(self._input(part) for part in source.children if part.tag not in ("notes", "annotation"))
        with at("the input cannot be simulated"):
            component = Component(self.builder, source, self.context, prefix=source["id"])
            component.add_states({}, source["id"])
            return component.exposure("i")
