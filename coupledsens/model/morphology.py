"""The shape of a cell: unbranched sections, cut into compartments, as a tree of resistances. Lengths are in um."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..errors import InputError, at, unknown
from .evaluate import Floats
from .schema import Document

MAX_COMPARTMENTS = 50_000


class Geometry(NamedTuple):
    area: Floats  # by compartment, like the next two
    diameter: Floats
    distance: Floats  # along the tree, from the start of the first section
    conductance: Floats  # by node, to its parent; in mS/cm^2 times um^2


class Morphology:
    """The nodes of the tree are the compartments, and then the points of no area at which sections meet."""

    def __init__(self, entry: Document) -> None:
        self.sections = _parents_first(entry["sections"])
        counts = [section.get("compartments", 1) for section in self.sections]
        if sum(counts) > MAX_COMPARTMENTS:
            largest = self.sections[int(np.argmax(counts))]["name"]
            raise InputError(
                f"the cell has {sum(counts):,} compartments, {max(counts):,} of them in {largest!r}; the limit is "
                f"{MAX_COMPARTMENTS:,}"
            )
        self.size, self._counts, self._first = sum(counts), np.array(counts), np.cumsum([0, *counts])
        self.section_of = np.repeat(np.arange(len(counts)), counts)
        self._index = {section["name"]: i for i, section in enumerate(self.sections)}
        self.regions = {label: self.section_of == i for label, i in self._index.items()}
        self.values: dict[str, Floats] = {}
        cones = []
        for i, section in enumerate(self.sections):
            with at(f"section {section['name']!r}"):
                cones.append(_cones(section, self._first[i]))
                self._read_labels(section, slice(*self._first[i : i + 2]))
        self._cones = np.concatenate(cones).T
        self._connect()

    def _read_labels(self, section: Document, own: slice) -> None:
        for label in section.get("regions", []):
            self.regions.setdefault(label, np.zeros(self.size, bool))[own] = True
        for label, values in section.get("values", {}).items():
            if len(values) not in (1, own.stop - own.start):
                raise InputError(f"values.{label} needs one number, or one for each compartment")
            self.values.setdefault(label, np.zeros(self.size))[own] = values

    def compartment_at(self, section: str, position: float) -> int:
        if section not in self._index:
            raise unknown("section", section, self._index)
        if not 0 <= position <= 1:
            raise InputError(f"a position along a section runs from 0 to 1, not {position:g}")
        count = self._counts[self._index[section]]
        return int(self._first[self._index[section]] + min(int(position * count), count - 1))

    def _connect(self) -> None:
        """A link to a parent crosses one or two half compartments; `halves` lists them, with -1 for none."""
        parents, halves = [*range(-1, self.size - 1)], [(2 * i, 2 * i - 1) for i in range(self.size)]
        halves[0], self.order = (-1, -1), [*range(self._first[1])]
        joints: dict[tuple[str, float], int] = {}
        for section, first, stop in zip(self.sections[1:], self._first[1:], self._first[2:], strict=False):
            parent, position = section["parent"], section.get("position", 1.0)
            with at(f"section {section['name']!r}"):
                node = self.compartment_at(parent, position)
            if position == 0 and node > 0:
                node = parents[node]
            elif position in (0, 1):
                if (parent, position) not in joints:
                    joints[parent, position] = len(parents)
                    self.order.append(len(parents))
                    parents.append(node)
                    halves.append((2 * node + int(position), -1))
                node = joints[parent, position]
            parents[first], halves[first] = node, (2 * first, -1)
            self.order += range(first, stop)
        self.parents, self._halves = np.array(parents), np.array(halves)

    def geometry(self, lengths: Floats, widths: Floats, resistivity: Floats) -> Geometry:
        """`lengths` scale each section, and `widths` each compartment. The resistivity is in ohm cm."""
        half = self._cones[0].astype(int)
        length, (near, far) = self._cones[1] * lengths[self.section_of][half // 2], self._cones[2:] * widths[half // 2]
        area = np.bincount(half // 2, np.pi * (near + far) / 2 * np.hypot(length, (near - far) / 2))
        reach = np.bincount(half // 2, length)
        ohms = np.bincount(half, 4e4 * resistivity[half // 2] * length / (np.pi * near * far))
        conductance = 1e11 / np.append(np.inf, np.append(ohms, 0.0)[self._halves[1:]].sum(axis=1))
        spans, starts = np.bincount(self.section_of, reach), np.zeros(len(self.sections))
        for i, section in enumerate(self.sections[1:], start=1):
            parent = self._index[section["parent"]]
            starts[i] = starts[parent] + section.get("position", 1.0) * spans[parent]
        within = (np.arange(self.size) - self._first[self.section_of] + 0.5) * reach
        diameter = np.bincount(half // 2, length * (near + far) / 2) / reach
        return Geometry(area.astype(float), diameter, starts[self.section_of] + within, conductance)


def _parents_first(sections: list[Document]) -> list[Document]:
    children: dict[str | None, list[Document]] = {section["name"]: [] for section in sections} | {None: []}
    if len(children) <= len(sections):
        raise InputError(f"two sections are called {Counter(s['name'] for s in sections).most_common(1)[0][0]!r}")
    for section in sections:
        if section.get("parent") not in children:
            raise InputError(
                f"section {section['name']!r}: {unknown('parent', section['parent'], filter(None, children))}"
            )
        children[section.get("parent")].append(section)
    if len(children[None]) > 1:
        first, second = (section["name"] for section in children[None][:2])
        raise InputError(f"section {second!r} is detached: only one section, such as {first!r}, may have no parent")
    ordered = list(children[None])
    for section in ordered:
        ordered += children[section["name"]]
    if not sections or len(ordered) < len(sections):
        reached, parents = {section["name"] for section in ordered}, {s["name"]: s.get("parent") for s in sections}
        label = next((label for label in parents if label not in reached), None)
        for _ in sections:
            label = parents[label]
        raise InputError(
            f"section {label!r} is its own ancestor: the sections form a cycle" if label else "it has no sections"
        )
    return ordered


def _cones(section: Document, first: int) -> Floats:
    """Rows of a half compartment, a length and two diameters. A plain cylinder has length and diameter 1."""
    given = section.keys() & {"length", "diameter", "points"}
    if given not in ({"length", "diameter"}, {"points"}):
        raise InputError("give length and diameter, or points")
    points = section.get("points", [[0, 0, 0, 1], [1, 0, 0, 1]])
    if len(points) < 2 or any(len(point) != 4 for point in points):
        raise InputError("points must be two or more of [x, y, z, diameter]")
    points = np.array(points, dtype=float)
    along = np.append(0.0, np.linalg.norm(np.diff(points[:, :3], axis=0), axis=1).cumsum())
    if points[:, 3].min() <= 0 or along[-1] == 0:
        raise InputError(
            f"its {'length' if along[-1] == 0 else f'diameter at point {points[:, 3].argmin() + 1}'} must be above 0"
        )
    cuts = np.linspace(0, along[-1], 2 * section.get("compartments", 1) + 1)[1:-1]
    order = np.argsort(np.append(along, cuts), kind="stable")
    ends, widths = np.append(along, cuts)[order], np.append(points[:, 3], np.interp(cuts, along, points[:, 3]))[order]
    return np.column_stack([2 * first + np.cumsum(order >= len(along))[:-1], np.diff(ends), widths[:-1], widths[1:]])
