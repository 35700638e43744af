"""Model files. A reader is a module whose `read(text, path)` returns the sections of a model."""

from __future__ import annotations

import importlib
import os
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import InputError, at, unknown
from ..files import PathLike
from ..model.description import Model
from ..model.schema import as_number
from ..text import read_text
from .antimony import is_antimony
from .xmltree import root_tag

_BUILTIN = resources.files(__name__) / "builtin"
# By kind of content.
_READERS = {"<sbml>": ".sbml", "<neuroml>": ".neuroml", "<Lems>": ".neuroml", "antimony": ".antimony", "text": ".toml"}


def builtin_models() -> list[str]:
    """The names that `load_model` knows."""
    return sorted(file.name.removesuffix(".toml") for file in _BUILTIN.iterdir() if file.name.endswith(".toml"))


def load_model(
    source: PathLike, *, cell: str | None = None, molecules_per_unit: float | None = None, split_by_sign: bool = False
) -> Model:
    """Read a model.

    Args:
        source: A built-in model's name, or a TOML, SBML, Antimony, NeuroML or LEMS file. The content decides which.
        cell: For NeuroML with several cells: the id of a cell or of its population, or a member such as "pop[2]".
        molecules_per_unit: For SBML and Antimony: one unit of amount is this many molecules. A species' name is then
            its count.
        split_by_sign: For SBML and Antimony: a rate that can be negative, and splits no other way, runs backwards
            where it is.

    Example:
        >>> model = cs.load_model("morris-lecar").with_parameters(I_app=90)
    """
    path, builtin = Path(source).expanduser(), _BUILTIN / f"{source}.toml" if source in builtin_models() else None
    if not builtin and not os.path.exists(path):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"{source}: no such file")
        raise unknown("model", str(source), builtin_models())
    options: dict[str, Any] = {"split_by_sign": True} if split_by_sign else {}
    if molecules_per_unit is not None:
        with at("molecules per unit"):
            options["molecules_per_unit"] = as_number(molecules_per_unit)
            if options["molecules_per_unit"] <= 0:
                raise InputError(f"it must be above 0, not {molecules_per_unit}")
    with at(str(source)):
        text = builtin.read_text(encoding="utf-8") if builtin else read_text(path)
        kind = f"<{root_tag(text)}>" if text.lstrip().startswith("<") else "text"
        kind = "antimony" if kind == "text" and is_antimony(text, path) else kind
        if kind not in _READERS:
            raise InputError(f"the root element is {kind}, not <sbml>, <neuroml> or <Lems>")
        if options and kind not in ("<sbml>", "antimony"):
            raise InputError(f"--{next(iter(options)).replace('_', '-')} is for SBML files only, and for Antimony")
        if cell is not None:
            if _READERS[kind] != ".neuroml":
                raise InputError("--cell is for NeuroML and LEMS files only")
            options["cell"] = str(cell)
        sections = importlib.import_module(_READERS[kind], __name__).read(text, path, **options)
        return Model(**{"name": path.stem} | sections)
