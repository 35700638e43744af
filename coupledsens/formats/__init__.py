"""Model files. A reader is a module whose `read(text, path)` returns the sections of a model."""

from __future__ import annotations

import importlib
import os
from pathlib import Path

from ..errors import InputError, at, unknown
from ..model.description import Model
from .text import read_text
from .xmltree import root_tag

_BUILTIN = Path(__file__).with_name("builtin")
_READERS = {"<sbml>": ".sbml", "<neuroml>": ".neuroml", "<Lems>": ".neuroml", "text": ".toml"}  # by kind of content


def builtin_models() -> list[str]:
    """The names that `load_model` knows."""
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def load_model(source: str | os.PathLike[str]) -> Model:
    """Read a model.

    Args:
        source: A built-in model's name, or a TOML, SBML, NeuroML or LEMS file. The content decides the format.

    Example:
        >>> model = cs.load_model("morris-lecar").with_parameters(I_app=90)
    """
    path = _BUILTIN / f"{source}.toml" if source in builtin_models() else Path(source).expanduser()
    if not os.path.exists(path):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"{source}: no such file")
        raise unknown("model", str(source), builtin_models())
    with at(str(source)):
        text = read_text(path)
        kind = f"<{root_tag(text)}>" if text.lstrip().startswith("<") else "text"
        if kind not in _READERS:
            raise InputError(f"the root element is {kind}, not <sbml>, <neuroml> or <Lems>")
        sections = importlib.import_module(_READERS[kind], __name__).read(text, path)
        return Model(**{"name": path.stem} | sections)
