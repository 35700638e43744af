"""Neurolucida's text files, which MorphIO parses."""

from __future__ import annotations

import re
from typing import Any

from ..errors import InputError, missing_extra
from ..model.schema import Document
from .branches import MIDDLE_OF_SOMA, Branches, Place, note_on_tips, pointed, revolved, sphere


def _plain(message: object) -> str:
    """MorphIO's message without its colours, and with its place in our words."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(message))
    return " ".join(re.sub(r"\$STRING\$:(\d+):\w+", r"line \1:", text).split()).removeprefix("line 0: ")


def _parsed(text: str, notes: list[str]) -> Any:
    try:
        import morphio
    except ImportError:
        raise missing_extra("reading a Neurolucida file", "morphio", "morphio") from None
    remarks = morphio.WarningHandlerCollector()
    try:
        cell = morphio.Morphology(text, "asc", warning_handler=remarks)
    except (morphio.MorphioError, RuntimeError, ValueError) as error:
        raise InputError(f"MorphIO cannot read it as a Neurolucida file: {_plain(error)}") from None
    handled = (morphio.Warning.zero_diameter, morphio.Warning.no_soma_found, morphio.Warning.only_child)
    if others := [own.warning for own in remarks.get_all() if own.warning.warning() not in handled]:
        notes.append(f"MorphIO has {len(others)} remark{'s' * (len(others) > 1)}, such as: {_plain(others[0].msg())}")
    return cell


def _places(part: Any, scale: float) -> list[Place]:
    """Text is the way from single precision back to the file's own digits."""
    rows = zip(part.points.astype(str), part.diameters.astype(str), strict=True)
    return [[scale * float(value) for value in (*point, width)] for point, width in rows]


def _where(place: Place, scale: float) -> str:
    return "at ({:g}, {:g}, {:g})".format(*(value / scale for value in place[:3]))


def read(text: str, scale: float, notes: list[str]) -> list[Document]:
    cell, branches, tips = _parsed(text, notes), Branches(), []
    soma = _places(cell.soma, scale)
    if len(soma) == 1 and soma[0][3] <= 0:
        raise InputError("the soma is one point of no width")
    if soma:
        branches.add_soma(sphere(soma[0]) if len(soma) == 1 else revolved(soma))
    elif len(cell.root_sections) > 1:
        raise InputError(f"the file has {len(cell.root_sections)} trees, and no CellBody outline to join them")
    else:
        notes.append("no outline is marked CellBody, so the cell has no soma")
    waiting = [(section, MIDDLE_OF_SOMA if soma else {}) for section in cell.root_sections]
    for section, joint in waiting:
        path = _places(section, scale)
        if len(path) > 1 and path[-1][3] == 0 < path[-2][3] and not section.children:
            path[-1] = pointed(path[-1], path[-2])
            tips.append(path[-1])
        for place in path:
            if place[3] <= 0:
                raise InputError(f"the point {_where(place, scale)} has no width; only a tip may have a diameter of 0")
        end = branches.add(int(section.type), path, joint)
        waiting += [(child, end) for child in section.children]
    if tips:
        notes.append(note_on_tips(len(tips), _where(tips[0], scale)))
    if spines := len(re.findall(r"<\s*\(", re.sub(r'"[^"\n]*"|;.*', "", text))):
        notes.append(f"the file marks {spines:,} spine{'s' * (spines > 1)}, whose membrane is left out")
    return branches.sections
