"""The one compartment: its area, and which properties apply to it."""

from __future__ import annotations

import math

from ...errors import InputError, at, unknown
from ...model.schema import as_number
from ..xmltree import Element
from .library import refuse_others


class Compartment:
    def __init__(self, morphology: Element) -> None:
        refuse_others(morphology, "segment", "segmentGroup")
        for extra in morphology.all("segment")[1:]:
            raise InputError(f"{extra}: a cell with several compartments cannot be simulated")
        self._segment = morphology.one("segment")
        self._groups = {group["id"]: group for group in morphology.all("segmentGroup")}
        for group in self._groups.values():
            for entry in group.all("property"):
                if entry.get("tag") == "numberInternalDivisions" and entry.get("value") != "1":
                    raise InputError(f"{group}: a cell divided into several compartments cannot be simulated")

    @property
    def area(self) -> float:
        """In um^2: a sphere if the ends coincide, otherwise the side of a truncated cone."""
        ends = [
            [end[key] for key in ("x", "y", "z", "diameter")] for end in map(self._segment.one, ("proximal", "distal"))
        ]
        with at(str(self._segment)):
            (*start, first), (*stop, last) = ([as_number(text) for text in end] for end in ends)
            length = math.dist(start, stop)
            if min(first, last) <= 0 or (length == 0 and first != last):
                raise InputError("its diameters must be above 0, and equal if it is a sphere")
        return math.pi * (last**2 if length == 0 else (first + last) / 2 * math.hypot(length, (first - last) / 2))

    def has(self, element: Element) -> bool:
        """Whether the property lies on the segment. A group can be empty."""
        if element.get("segment"):
            if element["segment"] != self._segment["id"]:
                raise InputError(f"{element}: the cell has no segment {element['segment']}")
            return True
        waiting, seen = [element.get("segmentGroup", "all")], set()
        while waiting:
            seen.add(label := waiting.pop())
            if label not in self._groups and label != "all":
                raise InputError(f"{element}: {unknown('segment group', label, self._groups)}")
            if label == "all" or self._groups[label].all("member", "path", "subTree"):
                return True
            waiting += [
                entry["segmentGroup"]
                for entry in self._groups[label].all("include")
                if entry["segmentGroup"] not in seen
            ]
        return False
