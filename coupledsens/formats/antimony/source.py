"""Antimony's text: how it is told from TOML, and how a file and its imports are laid out for the library."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, at
from ...text import read_text
from ..toml import PASTED
from ..xmltree import root_tag

_MOST_FILES = 100
_PROSE = re.compile(r'(```[\s\S]*?```|/\*[\s\S]*?\*/|"""[\s\S]*?"""|"[^"\n]*"|(?:#|//).*)')  # strings and comments
_OF_TOML = re.compile(r"""(?m)^[ \t]*\[[^=;\n]*$|=[ \t]*(?:\[\s*[{"']|\{\s*\w+\s*=|''')""")
_OF_ANTIMONY = re.compile(
    r"(?m)(?:^|;)(?:[^=;\n]*[-=]>|[ \t]*(?:(?:model|module|function|species|compartment)[ \t]+[*$]?\w|import[ \t]+\""
    r"|[\w.]+[ \t]*(?::=|'[ \t]*=)))"
)


def is_antimony(text: str, path: Path) -> bool:
    """By signs that a broken file still shows, so that it gets the message of its own language."""
    code = _PROSE.sub('""', text)
    if path.suffix.lower() in (".ant", ".antimony"):
        return not _OF_TOML.search(code) or bool(_OF_ANTIMONY.search(code))
    return not _OF_TOML.search(code) and bool(_OF_ANTIMONY.search(code))


class Original(NamedTuple):
    path: Path
    text: str
    lines: list[int]  # its number for each line of the copy


class Copies:
    """Plain copies of a file and of all that it imports, in one folder.

    Left to itself, the library reads only UTF-8, and prefers a file in the working folder to the importer's neighbour.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.originals: dict[str, Original] = {}  # by the name of the copy
        self._open: list[Path] = []

    def add(self, text: str, path: Path) -> str:
        """Returns the name of the copy."""
        name = f"file{len(self.originals)}.ant"
        self.originals[name] = Original(path, text, lines := [1])
        self._open.append(path.resolve())
        parts, line = _PROSE.split(text), 1
        for i, part in enumerate(parts):
            if i % 2 == 0:
                parts[i] = part.translate(PASTED)
                if odd := re.search(r"[^\x00-\x7f]", parts[i]):
                    line += odd.string.count("\n", 0, odd.start())
                    raise InputError(f"line {line}: Antimony takes {odd[0]!r} only in comments and in plain quotes")
            elif part.startswith('"') and re.search(r"\bimport\s*$", parts[i - 1]):
                with at(f"line {line}: import {part}"):
                    parts[i] = '"{}"'.format(self._imported(path.parent / part[1:-1].replace("\\", "/")))
            elif not part.startswith('"'):  # the library does not count the lines inside comments and notes
                parts[i] = "```notes```" if part.startswith("`") else " "
            lines += range(line + 1, line + 1 + parts[i].count("\n"))
            line += part.count("\n")
        self._open.pop()
        (self.folder / name).write_text("".join(parts) + "\n", encoding="utf-8", newline="\n")
        return name

    def _imported(self, path: Path) -> str:
        if path.resolve() in self._open:
            raise InputError("the file imports itself, directly or through others")
        for name, original in self.originals.items():
            if original.path.resolve() == path.resolve():
                return name
        if len(self.originals) >= _MOST_FILES:
            raise InputError(f"a model may have at most {_MOST_FILES} files")
        if not (text := read_text(path)).lstrip().startswith("<"):
            return self.add(text, path)
        if root_tag(text) != "sbml":
            raise InputError("it is neither Antimony nor SBML")
        return path.resolve().as_posix()
