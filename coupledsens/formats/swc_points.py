"""The lines of an SWC file, as one tree of points."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from typing import NamedTuple

from ..errors import InputError, at
from ..model.schema import as_number
from .branches import SOMA, Place

MAX_POINTS = 500_000


class Point(NamedTuple):
    kind: int
    place: Place
    parent: int
    line: int


class Tree(NamedTuple):
    points: dict[int, Point]
    children: dict[int, list[int]]  # in the order of their ids
    root: int


def _numbers(fields: list[str], line: int) -> list[float]:
    try:  # the common case, at several times the speed
        numbers = list(map(float, fields))
        if len(numbers) == 7 and math.isfinite(sum(numbers)):
            return numbers
    except ValueError:
        pass
    with at(f"line {line}"):
        if len(fields) < 7:
            raise InputError(f"expected 7 numbers (id, type, x, y, z, radius, parent), not {len(fields)}")
        return list(map(as_number, fields))


def _points(text: str, scale: float) -> dict[int, Point]:
    if (count := len(re.findall(r"\n[ \t]*[^#\s]", "\n" + text))) > MAX_POINTS:
        raise InputError(f"the file has {count:,} points; the limit is {MAX_POINTS:,}")
    points: dict[int, Point] = {}
    for line, row in enumerate(text.split("\n"), start=1):
        if fields := row.partition("#")[0].replace(",", " ").split()[:7]:
            label, kind, x, y, z, radius, parent = _numbers(fields, line)
            if label % 1 or kind % 1 or parent % 1 or label < 0:
                raise InputError(f"line {line}: the id, type and parent must be whole numbers, and the id at least 0")
            if label in points:
                raise InputError(f"line {line}: point {label:.0f} is listed twice")
            place = [scale * x, scale * y, scale * z, scale * 2 * radius]
            points[int(label)] = Point(int(kind), place, int(parent), line)
    if not points:
        raise InputError("the file has no points")
    return points


def read_tree(text: str, scale: float, notes: list[str]) -> Tree:
    """The tree that holds the soma or, in a file with no soma, the most points."""
    points, children = _points(text, scale), defaultdict[int, list[int]](list)
    trees: list[list[int]] = []
    for label in sorted(points):
        if points[label].parent in points:
            children[points[label].parent].append(label)
        else:
            trees.append([label])
    for tree in trees:
        for label in tree:
            tree += children[label]
    for label in sorted(points.keys() - {label for tree in trees for label in tree}):
        raise InputError(f"line {points[label].line}: point {label} does not lead to a root: the points form a cycle")
    somas = {tree[0]: soma for tree in trees for soma in reversed(tree) if points[soma].kind == SOMA}
    if len(somas) > 1:
        first, second = (points[soma].line for soma in list(somas.values())[:2])
        raise InputError(f"lines {first} and {second}: these soma points are not joined; a file must hold one cell")
    kept = max(trees, key=lambda tree: (tree[0] in somas, len(tree)))
    if loose := [tree[0] for tree in trees if tree is not kept]:
        which = "tree that holds the soma" if somas else "largest tree"
        notes.append(
            f"only the {which} is read: {len(points) - len(kept):,} of "
            f"the {len(points):,} points are left out, in {len(loose):,} loose fragment{'s' * (len(loose) > 1)} "
            f"(the first starts at line {points[loose[0]].line})"
        )
    if (root := points[kept[0]]).parent > 0:
        notes.append(f"line {root.line}: there is no point {root.parent}, so point {kept[0]} is taken as the root")
    return Tree({label: points[label] for label in kept}, children, kept[0])
