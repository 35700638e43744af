"""NeuroML 2: a cell, from a cell, a network or a LEMS simulation file; or a channel alone."""

from __future__ import annotations

import warnings
from pathlib import Path

from ...errors import DiagnosticWarning
from ...model.schema import Document
from .cell import translate
from .clamp import clamped_patch
from .library import Library, kind_of
from .network import find_setup


def read(text: str, path: Path, cell: str | None = None) -> Document:
    library = Library(text, path)
    setup = find_setup(library, cell)
    for note in setup.notes:
        warnings.warn(note, DiagnosticWarning, stacklevel=3)
    return (
        clamped_patch(library, setup.cell)
        if kind_of(setup.cell).startswith("ionChannel")
        else translate(library, setup)
    )
