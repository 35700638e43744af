"""A cell's segments and their groups. Lengths are in um."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ...errors import InputError, at, unknown
from ...model.evaluate import Floats
from ...model.schema import as_number, as_whole
from ..xmltree import Element
from .library import refuse_others

_CABLE = "sao864921383"  # the mark of a group that is an unbranched section


class Segments:
    def __init__(self, morphology: Element) -> None:
        refuse_others(morphology, "segment", "segmentGroup")
        self._elements: dict[str, Element] = {}
        self._children: dict[str | None, list[str]] = defaultdict(list)
        for segment in morphology.all("segment"):
            if self._elements.setdefault(segment["id"], segment) is not segment:
                raise InputError(f"{segment}: another segment has its id")
            self._children[self.parent_of(segment["id"])[0]].append(segment["id"])
        self.order = self._parents_first(morphology)
        self.ends: dict[str, tuple[Floats, Floats]] = {}  # x, y, z and the diameter
        for label in self.order:
            with at(str(self._elements[label])):
                self.ends[label] = self._ends(label)
        self.groups = {group["id"]: group for group in morphology.all("segmentGroup")}
        self._members: dict[str, frozenset[str]] = {}

    def parent_of(self, label: str) -> tuple[str | None, float]:
        for parent in self._elements[label].all("parent"):
            with at(str(parent)):
                return parent["segment"], as_number(parent.get("fractionAlong", "1"))
        return None, 1.0

    def _parents_first(self, morphology: Element) -> list[str]:
        for parent, children in self._children.items():
            if parent is not None and parent not in self._elements:
                raise InputError(f"{self._elements[children[0]]} is detached: the cell has no segment {parent}")
        for label in self._children[None][1:]:
            raise InputError(f"{self._elements[label]} is detached: only one segment may have no parent")
        order = list(self._children[None])
        for label in order:
            order += self._children[label]
        for label in sorted(self._elements.keys() - set(order)):
            for _ in self._elements:
                label = str(self.parent_of(label)[0])
            raise InputError(f"{self._elements[label]} is its own ancestor: the segments form a cycle")
        if not order:
            raise InputError(f"{morphology} has no segment")
        return order

    def _ends(self, label: str) -> tuple[Floats, Floats]:
        def point(tag: str) -> Floats:
            return np.array([as_number(self._elements[label].one(tag)[key]) for key in ("x", "y", "z", "diameter")])

        parent, fraction = self.parent_of(label)
        if parent is None or self._elements[label].all("proximal"):
            near = point("proximal")
        else:
            near = (1 - fraction) * self.ends[parent][0] + fraction * self.ends[parent][1]
        far = point("distal")
        if min(near[3], far[3]) <= 0:
            raise InputError("its diameters must be above 0")
        return near, far

    def length(self, label: str) -> float:
        return math.dist(*(end[:3] for end in self.ends[label]))

    def area(self, label: str) -> float:
        """That of a sphere, or of the side of a truncated cone."""
        first, last = (float(end[3]) for end in self.ends[label])
        side = (first + last) / 2 * math.hypot(self.length(label), (first - last) / 2)
        return math.pi * (last**2 if self._is_sphere(label) else side)

    def _is_sphere(self, label: str) -> bool:
        return np.array_equal(*self.ends[label])

    def known(self, label: str, referrer: object) -> str:
        if label not in self._elements:
            raise InputError(f"{referrer}: the cell has no segment {label}")
        return label

    def under(self, element: Element) -> frozenset[str]:
        """The segments on which a property lies. A group can be empty."""
        if element.get("segment"):
            return frozenset([self.known(element["segment"], element)])
        with at(str(element)):
            return self.members(element.get("segmentGroup", "all"))

    def members(self, group: str) -> frozenset[str]:
        if group not in self._members:
            found, waiting, seen = set[str](), [group], {group}
            for label in waiting:
                if label == "all":
                    found.update(self.order)
                elif label not in self.groups:
                    raise unknown("segment group", label, self.groups)
                else:
                    found.update(*map(self._listed, self.groups[label].all("member", "path", "subTree")))
                    waiting += (new := {entry["segmentGroup"] for entry in self.groups[label].all("include")} - seen)
                    seen |= new
            self._members[group] = frozenset(found)
        return self._members[group]

    def _listed(self, entry: Element) -> list[str]:
        if entry.tag == "member":
            return [self.known(entry["segment"], entry)]
        first, last = ([self.known(end["segment"], end) for end in entry.all(tag)] for tag in ("from", "to"))
        if not last:
            found = first or [self.order[0]]
            for label in found:
                found += self._children[label]
            return found
        up, down = self._to_root((first or self.order)[0]), self._to_root(last[0])
        common = set(up) & set(down)
        return [label for label in up + down if label not in common] + [next(s for s in up if s in common)]

    def _to_root(self, label: str) -> list[str]:
        found = [label]
        while (parent := self.parent_of(found[-1])[0]) is not None:
            found.append(parent)
        return found

    def cables(self, regions: Iterable[frozenset[str]]) -> list[tuple[str, list[str], int]]:
        """The name, the segments and the compartments of each section. No region begins or ends inside one."""
        place, regions, found = {label: i for i, label in enumerate(self.order)}, set(regions), []
        free = dict.fromkeys(self.order)
        for label, group in self.groups.items():
            counts = [
                entry["value"] for entry in group.all("property") if entry.get("tag") == "numberInternalDivisions"
            ]
            if not counts and group.get("neuroLexId") != _CABLE:
                continue
            with at(str(group)):
                count = as_whole(counts[0]) if counts else 1
            chain = sorted(self.members(label), key=place.__getitem__)
            unbranched = all(self.parent_of(child) == (parent, 1.0) for parent, child in itertools.pairwise(chain))
            whole = all(region.issuperset(chain) or region.isdisjoint(chain) for region in regions)
            if not chain or not free.keys() >= set(chain):
                continue
            if unbranched and whole:
                found.append((label, chain, count))
            else:
                share = count / (sum(map(self.length, chain)) or 1)
                found += [(f"{label}_{own}", [own], max(1, round(share * self.length(own)))) for own in chain]
            for own in chain:
                del free[own]
        found += [(self._elements[label].get("name") or f"segment_{label}", [label], 1) for label in free]
        for _, chain, _ in found:
            if not any(map(self.length, chain)) and not self._is_sphere(chain[-1]):
                raise InputError(f"{self._elements[chain[-1]]}: its diameters must be equal, as it is a sphere")
        return sorted(found, key=lambda cable: place[cable[1][0]])

    def smooth_pieces(self, chain: Sequence[str], count: int) -> list[tuple[list[str], int]]:
        """A cable and its compartments, cut at each sphere and each step in diameter.

        A row of points cannot hold a sphere, and would put a ring of membrane on a step.
        """
        pieces = [[chain[0]]]
        for before, label in itertools.pairwise(chain):
            is_step = not math.isclose(self.ends[before][1][3], self.ends[label][0][3], rel_tol=1e-6)
            if is_step or self._is_sphere(before) or self._is_sphere(label):
                pieces.append([])
            pieces[-1].append(label)
        if len(pieces) == 1:
            return [(pieces[0], count)]
        share = count / (sum(map(self.length, chain)) or 1)
        return [(piece, max(1, round(share * sum(map(self.length, piece))))) for piece in pieces]

    def points(self, chain: Sequence[str]) -> list[list[float]]:
        """A gap between segments has no length. A sphere becomes a cylinder of its area."""
        points = [self.ends[chain[0]][0]]
        for near, far in (self.ends[label] for label in chain):
            shift = np.append(points[-1][:3] - near[:3], 0.0)
            points += [near + shift] * int(near[3] != points[-1][3]) + [far + shift]
        if not any(map(self.length, chain)):
            width = math.sqrt(sum(map(self.area, chain)) / math.pi)
            points = [np.array([*points[0][:3] + np.array([0, side * width, 0]), width]) for side in (-0.5, 0.5)]
        return [[float(f"{value:.12g}") for value in point] for point in points]
