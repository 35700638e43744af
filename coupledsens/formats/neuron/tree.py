"""A live cell's sections as a morphology, and its values by compartment as formulas with few parameters."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.evaluate import Floats
from ...model.expression import ONE, Expr, name, number, total
from ...model.schema import Document
from ..draft import Draft

_MOST_LEVELS = 6  # of a value that gets a parameter for each
_THINNEST = 1e-6  # um, in place of 0, as in NEURON
_STUB = 1e-4  # um: the length of a compartment that stands for a point of no area


def _short_name(section: Any) -> str:
    return str(section.name().rpartition(".")[2])


def is_at_an_end(segment: Any) -> bool:
    """Whether it is a point of no area. A section's end is none if it is joined to the inside of another."""
    while segment.x == segment.sec.orientation() and segment.sec.parentseg() is not None:
        segment = segment.sec.parentseg()
    return segment.x in (0, 1)


class Tree:
    """Arrays have an item for each of our compartments, in the order of `segments`."""

    def __init__(self, section: Any, draft: Draft, sensed: Collection[Any], fed: Collection[Any]) -> None:
        """The segments whose voltage a point process reads, and those that one only feeds, need compartments."""
        self._draft, self.sections = draft, list(section.wholetree())
        self.segments: list[Any] = []  # whose values each has
        self.places: list[Document] = []
        self.sites: Document = {}
        self.masks: dict[str, Any] = {}  # by region or site
        self._entries: list[Document] = []
        self._lists: Document = {}
        self._regions: dict[bytes, Expr] = {}
        self._held: dict[int, list[int]] = defaultdict(list)  # the compartments at each of NEURON's nodes
        self._joints: dict[int, list[tuple[Document, int]]] = defaultdict(list)  # each with a compartment beside it
        self._add_all()
        self.nodes, inner = list(self.segments), len(self.segments)  # whose voltage each has
        self._add_stubs(sensed, fed)
        self.is_single, self.is_membrane = len(self.segments) == 1, np.arange(len(self.segments)) < inner
        self.areas = np.array([segment.area() for segment in self.segments])
        self.areas[inner:] = [np.pi * _STUB * segment.diam for segment in self.segments[inner:]]
        counts = [entry["compartments"] for entry in self._entries]
        self._entry_of = np.repeat(np.arange(len(counts)), counts)
        self._families = np.array([re.sub(r"[\W\d_]+$", "", _short_name(s.sec)) for s in self.segments])

    def _add_all(self) -> None:
        """A section with a `rallbranch` of n is there n times, with all that hangs on it."""
        places: dict[Any, list[dict[int, Document]]] = {}  # for each copy of a section, by node
        for section in self.sections:
            parent, copies = section.parentseg(), section.rallbranch
            if parent is None:
                places[section] = [self._add(section, {})]
                continue
            if copies % 1:
                raise InputError(f"the section {section} has a rallbranch of {copies:g}, which is not whole")
            joints = [own[parent.node_index()] for own in places[parent.sec]]
            places[section] = [self._add(section, joint) for joint in joints for _ in range(int(copies))]

    def _add(self, section: Any, joint: Document) -> dict[int, Document]:
        """A section without 3-d points is a row of cylinders; where they differ, each becomes a section."""
        near = section.orientation()
        segments, label = list(section)[:: -1 if near else 1], re.sub(r"\W+", "_", _short_name(section)).strip("_")
        if section.n3d() > 1 and section.arc3d(section.n3d() - 1) > 0:  # they start at the parent, at whichever end
            points = [
                [section.x3d(i), section.y3d(i), section.z3d(i), max(section.diam3d(i), _THINNEST)]
                for i in range(section.n3d())
            ]
            shapes: list[Document] = [{"compartments": section.nseg, "points": points}]
        elif len({segment.diam for segment in segments}) == 1:
            shapes = [{"compartments": section.nseg, "length": section.L, "diameter": segments[0].diam}]
        else:
            shapes = [{"compartments": 1, "length": section.L / section.nseg, "diameter": s.diam} for s in segments]
        pieces: list[Document] = [{"name": self._draft.fresh(label)} | shape for shape in shapes]
        for parent, piece in itertools.pairwise(pieces):
            piece["parent"] = parent["name"]
        pieces[0] |= {"parent": joint["section"], "position": joint["position"]} if joint else {}
        inside = [
            {"section": piece["name"], "position": (i + 0.5) / piece["compartments"]}
            for piece in pieces
            for i in range(piece["compartments"])
        ]
        first, start, end = len(self.segments), section(near).node_index(), section(1 - near).node_index()
        places = {segment.node_index(): place for segment, place in zip(segments, inside, strict=True)}
        for offset, node in enumerate(places):
            self._held[node].append(first + offset)
        places[start] = joint or {"section": pieces[0]["name"], "position": 0.0}
        places[end] = {"section": pieces[-1]["name"], "position": 1.0}
        self._joints[end].append((places[end], first + len(segments) - 1))
        self._joints[start] += [] if joint else [(places[start], first)]
        self._entries += pieces
        self.segments += segments
        self.places += inside
        return places

    def _add_stubs(self, sensed: Collection[Any], fed: Collection[Any]) -> None:
        """All that is fed into a dead end reaches the compartment beside it. Any other end in use gets its own."""
        meeting = Counter(section(end).node_index() for section in self.sections for end in (0, 1))
        for segment in (*sensed, *(own for own in fed if meeting[own.node_index()] > 1)):
            for place, beside in () if self._held[node := segment.node_index()] else self._joints[node]:
                label = self._draft.fresh(f"{place['section']}_end")
                shape = {"compartments": 1, "length": _STUB, "diameter": self.segments[beside].diam}
                self._entries.append({"name": label, "parent": place["section"], "position": place["position"]} | shape)
                self._held[node].append(len(self.segments))
                self.places.append({"section": label, "position": 0.5})
                self.segments.append(self.segments[beside])
                self.nodes.append(segment)

    def has(self, kind: str) -> Any:
        having = {section for section in self.sections if section.has_membrane(kind)}
        return np.array([segment.sec in having for segment in self.segments]) & self.is_membrane

    def at(self, segment: Any) -> Any:
        node = segment.node_index()
        return np.isin(np.arange(len(self.segments)), self._held[node] or [beside for _, beside in self._joints[node]])

    def site(self, label: str, segment: Any) -> Expr:
        """1 there, and 0 elsewhere."""
        labels = list[str]()
        for index in np.flatnonzero(self.at(segment)):
            labels.append(self._draft.fresh(label) if labels else label)
            self.sites[labels[-1]], self.masks[labels[-1]] = self.places[index], np.arange(len(self.places)) == index
        return ONE if self.is_single else total(map(name, labels))

    def place(self, wanted: str, inside: Any) -> Expr:
        """The same for any compartments."""
        if inside.all():
            return ONE
        if (key := b"place" + inside.tobytes()) not in self._regions:
            label = self._draft.fresh(f"at_{wanted}")
            self._regions[key], self.masks[label] = name(label), inside
            self._lists[label] = [self.places[index] for index in np.flatnonzero(inside)]
        return self._regions[key]

    def _words_for(self, inside: Any) -> str:
        families = list(dict.fromkeys(self._families[inside]))
        return "_".join(families) if len(families) <= 3 else "rest"

    def region(self, inside: Any) -> Expr:
        """1 in those compartments, which make up whole sections, and 0 elsewhere."""
        if inside.all():
            return ONE
        if inside.tobytes() not in self._regions:
            region = self._regions[inside.tobytes()] = name(self._draft.fresh(f"in_{self._words_for(inside)}"))
            self.masks[region.name] = inside
            for index in np.unique(self._entry_of[inside]):
                self._entries[index].setdefault("regions", []).append(region.name)
        return self._regions[inside.tobytes()]

    def field(self, label: str, values: Floats, unit: str) -> Expr:
        """One parameter, one for each region, or one that scales a profile. A value that does not matter is NaN."""
        levels, draft = np.unique(values[~np.isnan(values)]), self._draft
        if len(levels) == 1:
            return draft.plain_parameter(label, float(levels[0]), unit)
        within = np.diff(self._entry_of) == 0
        if np.array_equal(values[:-1][within], values[1:][within], equal_nan=True) and len(levels) <= _MOST_LEVELS:
            places = [(float(level), values == level) for level in levels if level]
            terms = [
                draft.plain_parameter(f"{label}_{self._words_for(own)}", x, unit) * self.region(own)
                for x, own in places
            ]
            return draft.expression(draft.fresh(label), total(terms))
        largest = float(levels[abs(levels).argmax()])
        return draft.plain_parameter(label, largest, unit) * self.numbers(f"{label}_profile", values / largest)

    def numbers(self, label: str, values: Floats) -> Expr:
        """The same with no parameter."""
        if len(levels := np.unique(values[~np.isnan(values)])) <= 1:
            return number(levels.sum())
        label = self._draft.fresh(label)
        for index, entry in enumerate(self._entries):
            own = np.nan_to_num(values[self._entry_of == index])
            if own.any():
                entry.setdefault("values", {})[label] = own[: len(own) if np.ptp(own) else 1].tolist()
        return name(label)

    def morphology(self, resistivity: str | float) -> Document:
        return {"resistivity": resistivity, "sites": self.sites, "sections": self._entries} | (
            {"places": self._lists} if self._lists else {}
        )
