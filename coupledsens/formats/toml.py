"""The package's own model files."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

from ..errors import InputError
from ..model.schema import Document
from .morphology import with_morphology_file

PASTED = str.maketrans(dict.fromkeys("−–", "-") | dict.fromkeys("\u00a0\u2009\u202f", " ") | {"\u200b": None})
_QUOTES = str.maketrans(dict.fromkeys("“”„", '"') | dict.fromkeys("‘’", "'"))
_STRING = re.compile(r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)''')


def read(text: str, path: Path) -> Document:
    # Outside strings and comments, typographic signs can only stand for their plain forms.
    parts = _STRING.split(text)
    parts[::2] = [part.translate(PASTED).translate(_QUOTES) for part in parts[::2]]
    try:
        document = tomllib.loads("".join(parts))
    except RecursionError:
        raise InputError("the file is nested too deeply") from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = ": " + repr(text.split("\n")[int(line[1]) - 1].strip()[:100]) if line else ""
        raise InputError(f"not valid TOML: {error}{shown}") from None
    inputs = document.get("inputs")
    for entry in inputs.values() if isinstance(inputs, dict) else ():
        if isinstance(entry, dict) and isinstance(entry.get("file"), str):
            entry["file"] = path.parent / Path(entry["file"].replace("\\", "/")).expanduser()
    return with_morphology_file(document, path.parent)
