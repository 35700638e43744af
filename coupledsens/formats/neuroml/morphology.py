"""Segments as the sections, regions and sites of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from ...errors import InputError
from ...model.expression import ONE, ZERO, Expr, name, number
from ...model.schema import Document, as_number
from ..xmltree import Element
from .segments import Segments


class Shape:
    """Where things lie on the cell, as expressions that are 1 there and 0 elsewhere."""

    def __init__(self, segments: Segments, placed: Iterable[Element], fresh: Callable[[str], str]) -> None:
        self.segments, self._fresh = segments, fresh
        self._placed = set(map(segments.under, placed))
        self._cables = whole = segments.cables(self._placed)
        self.is_tree = sum(count for _, _, count in whole) > 1
        if self.is_tree:
            self._cables = [
                (label if piece == chain else f"{label}_{piece[0]}", piece, own)
                for label, chain, count in whole
                for piece, own in segments.smooth_pieces(chain, count)
            ]
        self.sections: list[Document] = []
        self.sites: Document = {}
        self._regions: dict[frozenset[str], str] = {}
        self._cable_of = {label: i for i, (_, chain, _) in enumerate(self._cables) for label in chain}
        for label, chain, count in self._cables if self.is_tree else ():
            section: Document = {"name": fresh(label)}
            parent, fraction = segments.parent_of(chain[0])
            if parent is not None:
                site = self._place(parent, fraction)
                section |= {"parent": site["section"]} | (
                    {"position": site["position"]} if site["position"] != 1 else {}
                )
            self.sections.append(section | {"compartments": count, "points": segments.points(chain)})
            self._regions[frozenset(chain)] = section["name"]
        for label, chain, _ in whole:  # one that was cut keeps its name, as a region
            self.region(label, frozenset(chain))

    @property
    def kinds(self) -> int:
        """How many sets of sections the cell's properties tell apart."""
        return len({tuple(chain[0] in region for region in self._placed) for _, chain, _ in self._cables})

    def profile(self, label: str, by_segment: Mapping[str, float]) -> Expr:
        """A name for a number that is the same all along each section, and 0 where none is given."""
        label = self._fresh(label)
        for section, (_, chain, _) in zip(self.sections, self._cables, strict=True):
            section.setdefault("values", {})[label] = [by_segment.get(chain[0], 0.0)]
        return name(label)

    @property
    def first(self) -> str:
        return "0" if "0" in self._cable_of else self.segments.order[0]

    def _place(self, segment: str, fraction: float) -> Document:
        chain = self._cables[self._cable_of[segment]][1]
        lengths, index = [self.segments.length(label) for label in chain], chain.index(segment)
        along = (sum(lengths[:index]) + fraction * lengths[index]) / sum(lengths) if any(lengths) else fraction
        return {"section": self.sections[self._cable_of[segment]]["name"], "position": round(along, 12)}

    def site(self, label: str, segment: str | None, fraction: float = 0.5) -> Expr:
        segment = self.segments.known(segment or self.first, label)
        if not self.is_tree:
            return ONE
        label = label if label == "soma" else self._fresh(label)
        self.sites[label] = self._place(segment, fraction)
        return name(label)

    def position(self, segment: str | None, fraction: float, referrer: Element) -> Document | None:
        """As a site without a name; None in one compartment."""
        segment = self.segments.known(segment or self.first, referrer)
        if not 0 <= fraction <= 1:
            raise InputError(f"{referrer}: the fraction along a segment must be from 0 to 1, not {fraction:g}")
        return self._place(segment, fraction) if self.is_tree else None

    def region(self, label: str, members: frozenset[str]) -> Expr:
        if not members or len(members) == len(self._cable_of):
            return ONE if members else ZERO
        if members not in self._regions:
            self._regions[members] = self._fresh(label)
            for i in {self._cable_of[member] for member in members}:
                self.sections[i].setdefault("regions", []).append(self._regions[members])
        return name(self._regions[members])

    def follows_sections(self, members: frozenset[str]) -> bool:
        return all(members.issuperset(chain) or members.isdisjoint(chain) for _, chain, _ in self._cables)

    def under(self, element: Element) -> Expr:
        return self.region(
            element.get("segmentGroup") or f"segment_{element.get('segment')}", self.segments.under(element)
        )

    def path_length(self, identifier: str) -> tuple[str, Expr]:
        """An inhomogeneous parameter's name in formulas, and its value."""
        found = [
            (label, e)
            for label, g in self.segments.groups.items()
            for e in g.all("inhomogeneousParameter")
            if e["id"] == identifier
        ]
        if not found or found[0][1]["metric"].lower() != "path length from root":
            raise InputError(
                f"the inhomogeneous parameter {identifier!r} must be defined, as the path length from the root"
            )
        (group, element), starts = found[0], dict[str, float]()
        for label in self.segments.order:
            parent, fraction = self.segments.parent_of(label)
            starts[label] = starts[parent] + fraction * self._span(parent) if parent else 0.0
        members = self.segments.members(group) or self.segments.order  # nothing reads it in an empty group
        near, far = min(starts[m] for m in members), max(starts[m] + self._span(m) for m in members)
        value, origin = name("distance") if self.is_tree else number(far / 2), near
        for proximal in element.all("proximal"):
            origin = as_number(proximal["translationStart"])
            value += number(origin - near)
        for distal in element.all("distal"):
            value = number(origin) + (value - number(origin)) * number(
                (as_number(distal["normalizationEnd"]) - origin) / (far - near)
            )
        return element["variable"], value

    def _span(self, label: str) -> float:
        alone = len(self._cables[self._cable_of[label]][1]) == 1
        return self.segments.length(label) or alone * float(self.segments.ends[label][1][3])
