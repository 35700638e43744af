"""A script that converts an Antimony file, and writes what the library says of it as JSON.

The library keeps its models and settings in globals, which threads and the user's own code would share with us, and a
fault in it would end the interpreter. So it gets a process of its own. This imports nothing of ours, to start quickly.
"""

import importlib
import json
import sys
from pathlib import Path
from typing import Any


def _convert(source: str) -> dict[str, Any]:
    library = importlib.import_module("antimony")
    if library.loadAntimonyFile(source) < 0:
        return {"error": library.getLastError()}
    main = library.getMainModuleName()
    found = {"main": main, "models": library.getModuleNames(), "warnings": library.getWarnings()}
    found["has_loose_lines"] = library.getNumSymbolsOfType("__main", 0) > 0  # symbols of any type
    sbml = library.getSBMLString(main)
    return found | {"sbml": sbml} if sbml else {"error": library.getLastError()}


if __name__ == "__main__":
    source, target, packages = sys.argv[1:]
    sys.path.append(packages)
    Path(target).write_text(json.dumps(_convert(source)), encoding="utf-8")
