"""SWC morphologies, by the rules of NEURON's Import3d. docs/morphologies.md states them."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError
from ..model.schema import Document
from .branches import MIDDLE_OF_SOMA, SOMA, Branches, length_of, note_on_tips, pointed, revolved, sphere
from .swc_points import Tree, read_tree

# Soma points go round if their ends are this near, as a share of the way between them,
_WIDEST_GAP = 0.4
# and they enclose this share of what a circle of that perimeter would.
_LEAST_ROUND = 0.3
_MOST_SLENDER = 10  # a soma's length over its mean diameter


def read(text: str, scale: float, notes: list[str]) -> list[Document]:
    return _Reader(read_tree(text, scale, notes), notes).sections()


class _Reader:
    def __init__(self, tree: Tree, notes: list[str]) -> None:
        (self.points, self.children, self.root), self.notes, self.branches = tree, notes, Branches()
        self.soma = [self.root] if self.points[self.root].kind == SOMA else []  # those of one piece with the root
        for label in self.soma:
            self.soma += self._alike(label)
        self.is_body = False  # whether the soma is one section with every branch at its middle

    def _alike(self, label: int) -> list[int]:
        return [child for child in self.children[label] if self.points[child].kind == self.points[label].kind]

    def sections(self) -> list[Document]:
        outline = self._outline()
        self._mend_widths(ignored=set(outline))
        places = [self.points[label].place for label in outline or self.soma]
        if outline:
            self.branches.add_soma(revolved(places))
        elif self.soma and (self._is_three_point_sphere() or length_of(places) == 0):
            self.branches.add_soma(sphere(max(places, key=lambda place: place[3])))
        self.is_body = bool(self.branches.sections)
        waiting: list[tuple[int, Document]]
        if self.is_body:
            stems = [child for label in self.soma for child in self.children[label] if self.points[child].kind != SOMA]
            waiting = [(stem, MIDDLE_OF_SOMA) for stem in stems]
        else:
            firsts = sorted(self.children[self.root], key=lambda label: bool(self.soma) and label not in self.soma)
            waiting = [(first, {}) for first in firsts]
        for first, joint in waiting:
            waiting += self._add_section(first, joint)
        self._note_odd_somas()
        return self.branches.sections

    def _add_section(self, first: int, joint: Document) -> list[tuple[int, Document]]:
        """Returns the first points of the sections that leave it, and where they do."""
        chain, kind = [first], self.points[first].kind
        while len(alike := self._alike(chain[-1])) == 1 and (kind == SOMA or len(self.children[chain[-1]]) == 1):
            chain += alike
        path, parent = [self.points[label].place for label in chain], self.points[self.points[first].parent]
        if kind == SOMA or parent.kind != SOMA:
            path.insert(0, parent.place)
        elif self._has_link(first):
            path.insert(0, [*parent.place[:3], path[0][3]])
        # Three points about the root give a section called soma, whether or not they are a sphere.
        is_main = len(self.soma) == 3 and len(self._alike(self.root)) == 2 and not self.branches.sections
        end = self.branches.add(kind, path, joint, "soma" * (is_main and kind == SOMA))
        middle = joint if end is joint else end | {"position": 0.5}
        sides = [(child, middle) for label in chain[:-1] for child in self.children[label]]
        return [side for side in sides if self.points[side[0]].kind != kind] + [
            (child, end) for child in self.children[chain[-1]]
        ]

    def _has_link(self, stem: int) -> bool:
        """Whether the way from a soma point to a branch's first point is membrane, or lies inside the soma."""
        start = self.points[stem].parent
        onward, goes_on = len(self._alike(start)), bool(self._alike(stem))
        if self.is_body and start in self.soma:
            forks_first = len(self.soma) == 1 and stem == self.children[start][0] and len(self.children[stem]) > 1
            return forks_first or not goes_on
        return onward < 2 if start == self.root else onward == 0 or not goes_on

    def _is_three_point_sphere(self) -> bool:
        """NeuroMorpho.org adds two bare points to a spherical soma, of its radius and at that distance."""
        if len(self.soma) != 3 or any(self.children[label] for label in self.soma[1:]):
            return False
        centre, one, other = (self.points[label].place for label in self.soma)
        return centre[3] == one[3] == other[3] and abs(length_of([one, centre, other]) / centre[3] - 1) < 0.01

    def _outline(self) -> list[int]:
        """The soma's points in order, if they trace its edge and not its axis."""
        arms = [[first] for first in self._alike(self.root)] if self.soma else []
        for arm in arms:
            while len(alike := self._alike(arm[-1])) == 1:
                arm += alike
        if len(self.soma) < 4 or len(arms) > 2 or 1 + sum(map(len, arms)) < len(self.soma):
            return []
        ring = [label for arm in arms[1:] for label in reversed(arm)] + [self.root, *arms[0]]
        places = [self.points[label].place for label in ring]
        way, gap, corners = length_of(places), length_of([places[0], places[-1]]), np.array(places)[:, :3]
        enclosed = float(np.linalg.norm(np.cross(corners, np.roll(corners, 1, axis=0)).sum(axis=0))) / 2
        if gap >= _WIDEST_GAP * way or 4 * math.pi * enclosed < _LEAST_ROUND * (way + gap) ** 2:
            return []
        if np.mean([place[3] for place in places]) > math.sqrt(enclosed / math.pi):
            self.notes.append(
                "the soma's points go round like an outline, but are too thick for one; they are read as a row of "
                "cones, so check the soma's area"
            )
            return []
        self.notes.append(
            f"the soma's {len(ring)} points trace an outline, so it is read as the body that fills it; "
            "NEURON's Import3d would make a thin tube of them"
        )
        return ring

    def _mend_widths(self, ignored: set[int]) -> None:
        tips = {}
        for label, point in self.points.items():
            if point.place[3] > 0 or label in ignored:
                continue
            if point.place[3] < 0:
                raise InputError(f"line {point.line}: point {label} has a negative radius")
            neighbours = self.children[label] + [point.parent] * (label != self.root)
            is_tip = len(neighbours) == 1 and (label != self.root or len(self.soma) != 1)
            if not is_tip or self.points[neighbours[0]].place[3] <= 0:
                raise InputError(f"line {point.line}: point {label} has no width; only a tip may have a radius of 0")
            tips[label] = point._replace(place=pointed(point.place, self.points[neighbours[0]].place))
        if tips:
            self.points |= tips
            self.notes.append(note_on_tips(len(tips), f"at line {min(point.line for point in tips.values())}"))

    def _note_odd_somas(self) -> None:
        joined = set(self.soma)
        if apart := [point for label, point in self.points.items() if point.kind == SOMA and label not in joined]:
            self.notes.append(
                f"line {apart[0].line}: this soma point hangs from a branch, so it is the end of a cone and not a "
                "sphere; check the soma's area"
            )
        elif joined and not self.is_body:
            points = [self.points[label] for label in self.soma]
            length = sum(length_of([point.place, self.points[point.parent].place]) for point in points[1:])
            if length > _MOST_SLENDER * (width := np.mean([point.place[3] for point in points])):
                self.notes.append(
                    f"the soma is read as a tube {length:.3g} um long and {width:.3g} um wide; if its points are "
                    "outlines, its area is wrong"
                )
