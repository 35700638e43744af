"""What the readers of morphologies share: named sections from rows of points, and the shapes of somas."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..model.schema import Document

Place = list[float]  # x, y, z and the diameter, in um

SOMA = 1
MIDDLE_OF_SOMA = {"parent": "soma", "position": 0.5}
_TYPES = {SOMA: "soma", 2: "axon", 3: "basal", 4: "apical"}
_TIP = 0.01  # of the diameter before it
_SLICES = 21  # of an outline, as in NEURON


def length_of(path: Sequence[Place]) -> float:
    return sum(math.dist(a[:3], b[:3]) for a, b in itertools.pairwise(path))


class Branches:
    """Sections such as basal_3, in regions such as basal. Types are numbered as in SWC."""

    def __init__(self) -> None:
        self.sections: list[Document] = []
        self._counts = Counter[str]()

    def add_soma(self, path: list[Place]) -> None:
        self.sections.append({"name": "soma", "points": path})

    def add(self, kind: int, path: list[Place], joint: Document, label: str = "") -> Document:
        """Returns the joint at its far end. An empty joint is the start of the tree; a path of no length is skipped."""
        if length_of(path) == 0:
            return joint
        region = _TYPES.get(kind, f"type{kind}")
        label = label or f"{region}_{self._counts[region]}"
        joint = joint or ({"parent": self.sections[0]["name"], "position": 0.0} if self.sections else {})
        self.sections.append({"name": label, **joint, "regions": [region], "points": path})
        self._counts[region] += 1
        return {"parent": label}


def pointed(tip: Place, before: Place) -> Place:
    """A tip of no width, made wide enough to have a finite resistance."""
    return [*tip[:3], _TIP * before[3]]


def note_on_tips(count: int, first: str) -> str:
    tips = f"{count:,} tips have no width (the first is {first})" if count > 1 else f"the tip {first} has no width"
    return f"{tips}; such a tip gets {_TIP:.0%} of the diameter of the point before it"


def sphere(centre: Place) -> list[Place]:
    """The cylinder of its area."""
    x, y, z, width = centre
    return [[x, y - width / 2, z, width], [x, y + width / 2, z, width]]


def revolved(outline: Sequence[Place]) -> list[Place]:
    """A body along the outline's long axis, which is everywhere as thick as the outline is wide."""
    corners = np.array([*outline, outline[0]])[:, :3]
    along = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    steps = np.linspace(0, along[-1], 400, endpoint=False)
    even = np.column_stack([np.interp(steps, along, column) for column in corners.T])
    centre = even.mean(axis=0)
    _, sizes, axes = np.linalg.svd(even - centre, full_matrices=False)
    if sizes[1] <= 1e-6 * sizes[0]:
        raise InputError("the soma's outline encloses nothing")
    x, y = axes[:2] @ (corners - centre).T
    stations, widths = np.linspace(x.min(), x.max(), _SLICES), np.zeros(_SLICES)
    for i, station in enumerate(stations[1:-1], start=1):
        edges = np.flatnonzero((x[:-1] < station) != (x[1:] < station))
        widths[i] = np.ptp(y[edges] + (station - x[edges]) * np.diff(y)[edges] / np.diff(x)[edges])
    widths[[0, -1]] = widths[[1, -2]] / 2  # the ends are blunt, so that they conduct
    return np.column_stack([centre + np.outer(stations, axes[0]), widths]).round(9).tolist()
