"""SBML levels 2 and 3, through python-libsbml. A species' name stands for its amount."""

from __future__ import annotations

from pathlib import Path

from ...errors import missing_extra
from ...model.schema import Document


def read(text: str, path: Path, molecules_per_unit: float | None = None, split_by_sign: bool = False) -> Document:
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise missing_extra("reading SBML", "sbml", "python-libsbml") from None
    from .translate import translate

    return translate(text, molecules_per_unit, split_by_sign)
