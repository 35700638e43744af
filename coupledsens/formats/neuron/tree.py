"""A live cell's sections as a morphology, and its values by segment as formulas with few parameters."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.evaluate import Floats
from ...model.expression import ONE, Expr, name, total
from ...model.morphology import Morphology
from ...model.schema import Document
from ..draft import Draft

_MOST_LEVELS = 6  # of a value that gets a parameter for each


def _short_name(section: Any) -> str:
    return str(section.name().rpartition(".")[2])


class Tree:
    def __init__(self, section: Any, draft: Draft) -> None:
        self._draft, self.segments = draft, list[Any]()  # in the order of each section's own compartments
        self.is_single = sum(own.nseg for own in section.wholetree()) == 1
        self._entries: list[Document] = []
        self._pieces: dict[Any, list[Document]] = {}
        self._regions: dict[bytes, Expr] = {}
        self.sites: Document = {}
        self.masks: dict[str, Any] = {}  # by region
        for own in section.wholetree():
            self._add(own)
        counts = [entry["compartments"] for entry in self._entries]
        self._entry_of = np.repeat(np.arange(len(counts)), counts)
        self._families = np.array([re.sub(r"[\W\d_]+$", "", _short_name(s.sec)) for s in self.segments])
        self._check_areas()

    def _add(self, section: Any) -> None:
        """A section without 3-d points is a row of cylinders; where they differ, each becomes a section."""
        way = -1 if section.orientation() else 1
        segments, label = list(section)[::way], re.sub(r"\W+", "_", _short_name(section)).strip("_")
        if section.n3d():
            points = [[section.x3d(i), section.y3d(i), section.z3d(i), section.diam3d(i)] for i in range(section.n3d())]
            shapes: list[Document] = [{"compartments": section.nseg, "points": points[::way]}]
        elif len({segment.diam for segment in segments}) == 1:
            shapes = [{"compartments": section.nseg, "length": section.L, "diameter": segments[0].diam}]
        else:
            shapes = [{"compartments": 1, "length": section.L / section.nseg, "diameter": s.diam} for s in segments]
        pieces = self._pieces[section] = [{"name": self._draft.fresh(label)} | shape for shape in shapes]
        for parent, piece in itertools.pairwise(pieces):
            piece["parent"] = parent["name"]
        if (joint := section.parentseg()) is not None:
            place = self._place(joint.sec, joint.x)
            pieces[0] |= {"parent": place["section"], "position": place["position"]}
        self._entries += pieces
        self.segments += segments

    def _place(self, section: Any, x: float) -> Document:
        pieces, x = self._pieces[section], 1 - x if section.orientation() else x
        if len(pieces) > 1 and 0 < x < 1:
            return {"section": pieces[int(x * len(pieces))]["name"], "position": 0.5}
        return {"section": pieces[-1 if x == 1 else 0]["name"], "position": x}

    def _check_areas(self) -> None:
        morphology = Morphology({"sections": self._entries})
        lengths, widths = (np.array([s.get(key, 1) for s in morphology.sections]) for key in ("length", "diameter"))
        areas = morphology.geometry(lengths, widths[morphology.section_of], np.ones(morphology.size)).area
        for segment in self.segments:
            place = self._place(segment.sec, segment.x)
            area = areas[morphology.compartment_at(place["section"], place["position"])]
            if abs(area / segment.area() - 1) > 1e-3:
                raise InputError(f"NEURON gives {segment} an area of {segment.area():g} um^2, and its shape {area:g}")

    def site(self, label: str, section: Any, x: float) -> Expr:
        self.sites[label] = self._place(section, x)
        return ONE if self.is_single else name(label)

    def _words_for(self, inside: Any) -> str:
        families = list(dict.fromkeys(self._families[inside]))
        return "_".join(families) if len(families) <= 3 else "rest"

    def region(self, inside: Any) -> Expr:
        """1 in those segments, which make up whole sections, and 0 elsewhere."""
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
        largest, profile = float(levels[abs(levels).argmax()]), draft.fresh(f"{label}_profile")
        for index, entry in enumerate(self._entries):
            own = np.nan_to_num(values[self._entry_of == index] / largest)
            if own.any():
                entry.setdefault("values", {})[profile] = own[: len(own) if np.ptp(own) else 1].tolist()
        return draft.plain_parameter(label, largest, unit) * name(profile)

    def morphology(self, resistivity: str | float) -> Document:
        return {"resistivity": resistivity, "sites": self.sites, "sections": self._entries}
