"""Antimony, which its own library turns into SBML."""

from __future__ import annotations

import importlib
from pathlib import Path

from ...errors import missing_extra
from ...model.schema import Document
from .source import is_antimony

__all__ = ["is_antimony", "read"]


def read(text: str, path: Path, molecules_per_unit: float | None = None, split_by_sign: bool = False) -> Document:
    try:
        library, _ = map(importlib.import_module, ("antimony", "libsbml"))
    except ImportError:
        raise missing_extra("reading Antimony", "antimony", "antimony python-libsbml") from None
    from .translate import converted, translate

    return translate(converted(text, path, Path(library.__file__ or "").parents[1]), molecules_per_unit, split_by_sign)
