"""A file and all that it includes, as components by id and component types by name."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from ...errors import InputError, at, unknown
from ...text import read_text
from ..xmltree import Element, parse_xml
from .dimensions import Dimensions
from .units import quantity

MAX_INCLUDE_DEPTH = 32
MAX_FILES = 1000

DESCRIPTIVE = ("notes", "annotation", "property")
_CORE_FILE = re.compile(r"(Cells|Channels|Inputs|Networks|Simulation|Synapses|PyNN|NeuroML2?Core\w+)\.xml")


def kind_of(element: Element) -> str:
    """LEMS lets a `type` attribute stand for the tag."""
    return element.get("type") or element.tag


def _content(element: Element) -> object:
    return element.tag, element.attributes, [_content(child) for child in element.children]


class Library:
    def __init__(self, text: str, path: Path) -> None:
        self.root = parse_xml(text, path.name)
        self.elements: list[Element] = []
        self._seen = {path.resolve()}
        self._add(self.root, path, depth=0)
        self._named: dict[tuple[bool, str], list[Element]] = defaultdict(list)
        for element in self.elements:
            is_type = element.tag == "ComponentType"
            self._named[is_type, element.get("name" if is_type else "id", "#")].append(element)
        self.dimensions = Dimensions(self.elements)

    def _add(self, root: Element, path: Path, depth: int) -> None:
        for element in root.children:
            if element.tag.lower() != "include":
                self.elements.append(element)
                continue
            target = (element.get("href") or element["file"]).replace("\\", "/")
            included = path.parent / target
            if _CORE_FILE.fullmatch(included.name):  # the standard's own types are built in
                continue
            with at(f"{element}: {target}"):
                if re.match(r"\w{2,}://|//", target):
                    raise InputError("includes are never fetched from a network; save the file beside the model")
                if included.resolve() in self._seen:
                    continue
                if depth >= MAX_INCLUDE_DEPTH or len(self._seen) >= MAX_FILES:
                    raise InputError(f"the limits are {MAX_INCLUDE_DEPTH} levels of includes and {MAX_FILES} files")
                if not included.is_file():
                    raise InputError("no such file")
                self._seen.add(included.resolve())
                content = parse_xml(read_text(included), included.name)
            self._add(content, included, depth + 1)

    def find(self, label: str, types: bool = False) -> Element | None:
        found = self._named.get((types, label), [])
        if any(_content(other) != _content(found[0]) for other in found[1:]):
            raise InputError(f"{label!r} is defined twice: {found[0]} and {found[-1]}")
        return found[0] if found else None

    def component(self, referrer: Element, attribute: str) -> Element:
        found = self.find(referrer[attribute])
        if found is None:
            raise InputError(
                f"{referrer}: "
                f"{unknown(attribute, referrer[attribute], (e['id'] for e in self.elements if e.get('id')))}"
            )
        return found

    def quantity(self, element: Element, key: str, dimension: str, in_unit: str = "") -> float:
        text = element[key]
        with at(f"{element}: {key}"):
            return quantity(text, dimension, in_unit, self.dimensions.units)

    def bounded(self, element: Element, key: str, dimension: str, may_be_zero: bool = True) -> float:
        value = self.quantity(element, key, dimension)
        if value < 0 or not (value or may_be_zero):
            raise InputError(
                f"{element}: {key} must be {'0 or more' if may_be_zero else 'above 0'}, not {element[key]}"
            )
        return value

    def custom_type(self, label: str) -> Element | None:
        return self.find(label, types=True)

    def standard_kind(self, element: Element) -> str:
        """For what is known by its type's name alone, which a file's own definition would belie."""
        if custom := self.custom_type(kind_of(element)):
            raise InputError(f"{element}: its type is the file's own, {custom}, and cannot be simulated")
        return kind_of(element)


def refuse_others(parent: Element, *known: str) -> None:
    for child in parent.children:
        if child.tag not in (*known, *DESCRIPTIVE):
            raise InputError(f"{child} cannot be simulated")
