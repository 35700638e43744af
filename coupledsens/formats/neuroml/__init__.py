"""NeuroML 2 single-compartment cells, from a cell, a network or a LEMS simulation file."""

from __future__ import annotations

from pathlib import Path

from ...model.schema import Document
from .cell import translate
from .library import Library
from .network import find_setup


def read(text: str, path: Path) -> Document:
    library = Library(text, path)
    return translate(library, find_setup(library))
