"""XML as a small tree that remembers places. Entities are refused, so nothing expands or is fetched."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from ..errors import InputError

MAX_DEPTH = 200


@dataclass(eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list[Element] = field(default_factory=list)

    def __str__(self) -> str:
        label = self.attributes.get("id") or self.attributes.get("name")
        tag = f"<{self.tag}> {label!r}" if label else f"<{self.tag}>"
        return f"{tag} ({self.file}, line {self.line})"

    def __getitem__(self, key: str) -> str:
        if key not in self.attributes:
            raise InputError(f"{self} has no {key!r} attribute")
        return self.attributes[key]

    def get(self, key: str, default: str = "") -> str:
        return self.attributes.get(key, default)

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def one(self, *tags: str) -> Element:
        found = self.all(*tags)
        if len(found) != 1:
            raise InputError(f"{self} must have one <{tags[0]}>, and has {len(found)}")
        return found[0]


def without_declaration(text: str) -> str:
    """Decoded text no longer has the encoding that it declares. Line numbers are kept."""
    return re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)


def parse_xml(text: str, file: str) -> Element:
    parser = expat.ParserCreate()
    stack = [Element("", {}, file, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > MAX_DEPTH:
            raise InputError(f"line {parser.CurrentLineNumber}: elements are nested more than {MAX_DEPTH} deep")
        trimmed = {key: value.strip() for key, value in attributes.items()}
        element = Element(tag.rpartition(":")[2], trimmed, file, parser.CurrentLineNumber)
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_entity(entity: str, *_: object) -> None:
        raise InputError(f"line {parser.CurrentLineNumber}: XML entities ({entity!r}) are not expanded")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(without_declaration(text), True)
    except expat.ExpatError as error:
        raise InputError(f"not well-formed XML: {error}") from None
    return stack[0].children[0]


def root_tag(text: str) -> str:
    return parse_xml(text, "").tag
