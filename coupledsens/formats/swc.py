"""SWC morphologies: a table of points, each with a type, a radius and a parent."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, at
from ..files import PathLike
from ..model.schema import Document, as_number
from .text import read_text

_TYPES = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}


class _Point(NamedTuple):
    kind: int
    place: list[float]  # x, y, z and the diameter
    parent: int
    line: int


def _points(text: str) -> dict[int, _Point]:
    points: dict[int, _Point] = {}
    for line, row in enumerate(text.split("\n"), start=1):
        if not (fields := row.partition("#")[0].replace(",", " ").split()):
            continue
        with at(f"line {line}"):
            if len(fields) != 7:
                raise InputError(f"expected 7 numbers (id, type, x, y, z, radius, parent), not {len(fields)}")
            label, kind, x, y, z, radius, parent = map(as_number, fields)
            if radius <= 0 or label in points:
                raise InputError(f"point {label:g} {'has no width' if radius <= 0 else 'is listed twice'}")
        points[int(label)] = _Point(int(kind), [x, y, z, 2 * radius], int(parent), line)
    for label, point in points.items():
        if point.parent >= 0 and point.parent not in points:
            raise InputError(f"line {point.line}: point {label} is detached: there is no point {point.parent}")
    return points


def read_sections(text: str, longest: float) -> list[Document]:
    """Sections such as basal_3, in regions such as basal, with no compartment longer than `longest`.

    A soma of one point, or of NeuroMorpho's three, becomes a cylinder with the sphere's area, and branches
    start at their own first points, joined to its middle.
    """
    points, children = _points(text), defaultdict(list)
    for label, point in points.items():
        children[max(point.parent, -1)].append(label)
    if len(children[-1]) != 1:
        raise InputError(
            f"line {points[children[-1][1]].line}: this point is detached" if children[-1] else "no point is the root"
        )
    [root], soma = children[-1], [label for label, point in points.items() if point.kind == 1]
    is_sphere = soma == [root] or (
        len(soma) == 3 and root in soma and all(points[s].parent == root for s in soma if s != root)
    )
    sections: list[Document] = []
    counts, reached = Counter[str](), {root}
    waiting: list[tuple[int, Document]] = [(child, {}) for child in children[root]]
    if is_sphere:
        x, y, z, width = points[root].place
        sections.append({"name": "soma", "points": [[x, y - width / 2, z, width], [x, y + width / 2, z, width]]})
        reached |= set(soma)
        waiting = [
            (child, {"parent": "soma", "position": 0.5}) for s in soma for child in children[s] if child not in soma
        ]
    for first, joint in waiting:
        chain, kind = [first], points[first].kind
        while len(children[chain[-1]]) == 1 and points[children[chain[-1]][0]].kind == kind:
            chain += children[chain[-1]]
        reached |= set(chain)
        parent = points[points[first].parent]
        path = [parent.place] * (kind == 1 or parent.kind != 1) + [points[label].place for label in chain]
        length, region = (
            sum(math.dist(a[:3], b[:3]) for a, b in itertools.pairwise(path)),
            _TYPES.get(kind, f"type{kind}"),
        )
        if length > 0:
            joint = joint or ({"parent": sections[0]["name"], "position": 0.0} if sections else {})
            section = {"name": f"{region}_{counts[region]}", **joint, "regions": [region]}
            sections.append(section | {"compartments": math.ceil(length / longest), "points": path})
            counts[region] += 1
            joint = {"parent": section["name"]}
        waiting += [(child, joint) for child in children[chain[-1]]]
    for label in sorted(points.keys() - reached):
        raise InputError(f"line {points[label].line}: point {label} does not lead to the root: the points form a cycle")
    return sections


def with_swc(morphology: Document, folder: Path) -> Document:
    """A model file's morphology, with its `swc` and `compartment_length` replaced by sections."""
    entry = dict(morphology)
    name_of_file, longest = entry.pop("swc"), entry.pop("compartment_length", 20)
    with at(f"morphology.swc: {name_of_file}"):
        sections = read_swc(folder / str(name_of_file), compartment_length=longest)
    return entry | {"sections": [*sections, *entry.get("sections", [])]}


def read_swc(path: PathLike, *, compartment_length: float = 20.0) -> list[Document]:
    """Read an SWC morphology, as the `sections` of a model's morphology.

    Args:
        path: The file.
        compartment_length: No compartment is longer than this, in um.

    Returns:
        Sections in the regions soma, axon, basal and apical.

    Example:
        >>> cs.Model(morphology={"resistivity": 100, "sections": cs.read_swc("cell.swc")}, **membrane)
    """
    with at("compartment_length"):
        if as_number(compartment_length) <= 0:
            raise InputError("it must be above 0")
    return read_sections(read_text(Path(path)), as_number(compartment_length))
