"""A cell with a morphology: one set of equations for its membrane, read in each compartment.

Compartments that lie in the same regions are of one kind, and share a system. The system of the whole cell holds
copies of these, with names such as V@tip: one for each site, or one for every compartment if it is expanded.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, at, unknown
from .algebra import affine
from .evaluate import Floats, Ints, tabulate
from .expression import ZERO, Expr, name, number, substitute, total
from .morphology import Morphology
from .point_currents import as_site, with_point_currents
from .schema import Document
from .scope import Scope
from .synapses import COUNT, Synapses, count_of
from .system import Place, System, build_system, merged

AXIAL = "I_axial"
MAX_EXPANDED = 30  # compartments
_MEASURES = ("area", "diameter", "distance")
MAX_KINDS = 200
_MOST_WITH_EVENTS = 100  # compartments
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill an interval evenly, however many they are


def _names(system: System) -> set[str]:
    return {label for formula in system.formulas() for label in formula.names}


class Cable:
    def __init__(self, document: Document, mean_field: bool) -> None:
        entry = document["morphology"]
        with at("morphology"):
            self.morphology = morphology = Morphology(entry)
            somas = [s for s in entry["sections"] if s["name"] == "soma"]
            somas += [s for s in entry["sections"] if "soma" in s.get("regions", [])]
            root = (somas or morphology.sections)[0]["name"]
            self.sites = {}
            for label, site in ({"soma": {"section": root}} | entry.get("sites", {})).items():
                with at(f"sites.{label}"):
                    self.sites[label] = morphology.compartment_at(site["section"], site.get("position", 0.5))
            self.indicators = {label: np.arange(morphology.size) == i for label, i in self.sites.items()}
            shared = {
                label: site
                for label, site in self.indicators.items()
                if not np.array_equal(site, morphology.regions.get(label, site))
            }
            self.indicators |= morphology.regions
            for label, places in entry.get("places", {}).items():
                with at(f"places.{label}"):
                    if label in self.indicators:
                        raise InputError("a section, region or site has that name")
                    self.indicators[label] = np.isin(np.arange(morphology.size), self._compartments(places))
            for label in set(entry.get("stochastic_regions", [])) - set(self.indicators):
                raise unknown("region", label, self.indicators)
        self.voltage, self._entry = entry.get("voltage", "V"), entry
        self._synapses = document.get("synapses", {})
        self._local = [*_MEASURES, *morphology.values, *(label + COUNT for label in self._synapses)]
        measures = {label: name(label) for label in (*self._local, AXIAL)}
        self.anywhere = build_system(
            document, mean_field, Place(measures | {k: name(k) for k in self.indicators}, is_anywhere=True)
        )
        mentioned = _names(self.anywhere)
        if mentioned & shared.keys():
            document = with_point_currents(document, shared, self.anywhere.channels)
            self.indicators |= {as_site(label): site for label, site in shared.items()}
            self.anywhere = build_system(
                document, mean_field, Place(measures | {k: name(k) for k in self.indicators}, is_anywhere=True)
            )
            mentioned |= _names(self.anywhere)
        self._resolve, self._measured = functools.cache(self.anywhere.resolve), functools.lru_cache(8)(self._measure)
        self._check(self.anywhere)
        used = sorted(self.indicators.keys() & mentioned)
        noisy = np.any([self.indicators[r] for r in entry.get("stochastic_regions", morphology.regions)], axis=0)
        table = np.column_stack([np.broadcast_to(noisy, morphology.size), *(self.indicators[label] for label in used)])
        kinds, self.kind_of = np.unique(table, axis=0, return_inverse=True)
        if len(kinds) > MAX_KINDS:
            raise InputError(f"the equations tell {len(kinds):,} kinds of compartment apart; the limit is {MAX_KINDS}")
        written = str([entry for key, entry in document.items() if key != "morphology"])
        cancelled = {label: ZERO for label in self.indicators if label in written}  # as in `tip * 0`
        self.kinds = []
        for is_noisy, *inside in kinds:
            fixed = cancelled | {label: number(value) for label, value in zip(used, inside, strict=True)}
            absent = [c.name for c in self.anywhere.channels if substitute(c.nominal_count, fixed) is ZERO]
            self.kinds.append(
                build_system(document, mean_field, Place(measures | fixed, frozenset(absent), bool(is_noisy)))
            )

    @property
    def is_noisy(self) -> bool:
        return any(kind.reactions for kind in self.kinds)

    def _compartments(self, sites: Sequence[Document]) -> Ints:
        return np.array([self.morphology.compartment_at(s["section"], s.get("position", 0.5)) for s in sites], int)

    def hosts(self, synapses: Synapses, parameters: Mapping[str, float], areas: Floats) -> Ints:
        """The compartment of each. In a region they are spread by area, in a way that one more leaves as it is."""
        entry = self._synapses[synapses.name]
        with at(f"synapses.{synapses.name}"):
            if "sites" in entry:
                return self._compartments(entry["sites"])
            count = count_of(synapses.count, parameters)
            if "region" not in entry:
                if entry.get("site", "soma") not in self.sites:
                    raise unknown("site", entry["site"], self.sites)
                return np.full(count, self.sites[entry.get("site", "soma")])
            if entry["region"] not in self.indicators:
                raise unknown("region", entry["region"], self.indicators)
        reached = np.cumsum(areas * self.indicators[entry["region"]])
        return np.searchsorted(reached, reached[-1] * ((0.5 + _GOLDEN * np.arange(count)) % 1), side="right")

    def _check(self, system: System) -> None:
        line = affine(system.derivatives.get(self.voltage, ZERO), [name(AXIAL)])
        if not line or not line.slopes or line.slopes[name(AXIAL)].names & {"t", *system.variables}:
            raise InputError(
                f"the derivative of {self.voltage} must add the axial current, as in ({AXIAL} - I_leak) / C"
            )
        others = [slope for label, slope in system.derivatives.items() if label != self.voltage]
        others += [formula for event in system.events for formula in (event.trigger, *event.assignments.values())]
        if any(AXIAL in formula.names for formula in (*others, *(r.propensity for r in system.reactions))):
            raise InputError(f"only the derivative of {self.voltage} can use {AXIAL}")

    def _positive(self, formulas: Sequence[str | float], what: str, values: Mapping[str, Any], section: Ints) -> Floats:
        """One formula for each section, or one for all compartments."""
        with at(f"morphology: the {what}"):
            resolved = list(map(self._resolve, formulas))
            for label in sorted({label for formula in resolved for label in formula.names} - values.keys()):
                raise InputError(f"it cannot depend on {label!r}")
        found = tabulate(resolved, values, () if len(resolved) == len(section) > 1 else section.shape).ravel()
        for i in np.flatnonzero(~((found > 0) & (found < np.inf))):
            label = self.morphology.sections[section[i]]["name"]
            raise InputError(f"morphology: section {label!r}: its {what} must be above 0, not {found[i]:g}")
        return found

    def measures(self, parameters: Mapping[str, float]) -> tuple[dict[str, Floats], Floats]:
        """The names that differ between compartments; and each node's conductance to its parent. They are shared."""
        return self._measured(tuple((label, parameters[label]) for label in self.shaping))

    @functools.cached_property
    def shaping(self) -> list[str]:
        """The parameters that the measures depend on."""
        texts = {own.get(key, 1) for own in self.morphology.sections for key in ("length", "diameter")}
        texts |= {self._entry.get(key, 1) for key in ("diameter_factor", "resistivity")}
        with at("morphology"):
            formulas = [*map(self._resolve, texts), *(own.count for own in self.anywhere.inputs.synapses)]
        return sorted({label for formula in formulas for label in formula.names} & {*self.anywhere.parameters})

    def _measure(self, given: tuple[tuple[str, float], ...]) -> tuple[dict[str, Floats], Floats]:
        morphology, entry, parameters = self.morphology, self._entry, dict(given)
        lengths, widths = (
            self._positive(
                [s.get(key, 1) for s in morphology.sections], key, parameters, np.arange(len(morphology.sections))
            )
            for key in ("length", "diameter")
        )
        local = {**parameters, **self.indicators, **morphology.values}
        factor, resistivity = (
            self._positive([entry.get(key, 1)], key, local, morphology.section_of)
            for key in ("diameter_factor", "resistivity")
        )
        *measures, conductance = morphology.geometry(lengths, widths[morphology.section_of] * factor, resistivity)
        counts = {
            own.name + COUNT: np.bincount(self.hosts(own, parameters, measures[0]), None, morphology.size).astype(float)
            for own in self.anywhere.inputs.synapses
        }
        return dict(zip(_MEASURES, measures, strict=True)) | morphology.values | counts, conductance

    def system(self, expanded: bool) -> System:
        size = self.morphology.size
        if expanded and size > MAX_EXPANDED:
            raise InputError(
                f"this method takes up to {MAX_EXPANDED} compartments, and the cell has {size:,}; use --method stepped"
            )
        suffixes = {self.sites["soma"]: ""}
        held = [i for i, kind in enumerate(self.kind_of) if expanded or self.kinds[kind].events]
        if len(held) > _MOST_WITH_EVENTS:
            raise InputError(
                f"events can act in up to {_MOST_WITH_EVENTS} compartments, and these act in {len(held):,}; name the "
                'place in the condition, as in "soma and V > 0", or use a waveform for what only the time decides'
            )
        for label, compartment in [*self.sites.items(), *((str(i), i) for i in held)]:
            suffixes.setdefault(compartment, f"@{label}")
        axial = self._axial_currents(suffixes) if expanded else {}
        local = self._local
        copies = {
            i: self.kinds[self.kind_of[i]].renamed(suffix, local, {AXIAL: axial.get(i, name(AXIAL))})
            for i, suffix in suffixes.items()
        }
        scope = Scope()
        for suffix, i in [("", self.sites["soma"]), *((f"@{label}", i) for label, i in self.sites.items())]:
            scope.adopt(copies[i].scope, suffix, without=AXIAL)

        def complete(parameters: Mapping[str, float]) -> dict[str, float]:
            measures, conductance = self.measures(parameters)
            derived = {label + suffix: measures[label][i] for label in local for i, suffix in suffixes.items()}
            return {**parameters, **derived, AXIAL: 0.0} | {
                f"#link{i}": g for i, g in enumerate(conductance) if expanded
            }

        whole = replace(merged(list(copies.values()), scope), complete=complete, places=suffixes)
        return replace(whole, cable=None if expanded else self, tree=self, inputs=self.anywhere.inputs)

    def _axial_currents(self, suffixes: Mapping[int, str]) -> dict[int, Expr]:
        links: dict[int, list[tuple[Expr, int]]] = defaultdict(list)
        for node, parent in enumerate(self.morphology.parents[1:], start=1):
            links[node].append((name(f"#link{node}"), parent))
            links[parent].append((name(f"#link{node}"), node))
        voltage = {i: name(self.voltage + suffix) for i, suffix in suffixes.items()}
        for joint in links.keys() - suffixes.keys():  # it holds no charge
            voltage[joint] = total(g * voltage[i] for g, i in links[joint]) / total(g for g, _ in links[joint])
        return {
            i: total(g * (voltage[other] - voltage[i]) for g, other in links[i]) / name(f"area{suffix}")
            for i, suffix in suffixes.items()
        }
