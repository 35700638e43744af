"""The kernels' source, read once, as they are imported.

Both the translator and the cache's key use this copy. So a package that is upgraded under a running process, or that
is zipped, never pairs one release's key with another's machine code.
"""

from __future__ import annotations

import ast
import functools
import inspect
import textwrap
from collections.abc import Iterator
from importlib import resources
from typing import Any


def _read(folder: Any, package: str) -> Iterator[tuple[str, str]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _read(entry, f"{package}.{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{package}.{entry.name[:-3]}", entry.read_text(encoding="utf-8")


SOURCES = {
    module: text
    for part in ("compiler", "simulator", "couplers", "linear")
    for module, text in sorted(_read(resources.files("coupledsens") / part, f"coupledsens.{part}"))
}
_module = functools.cache(lambda name: ast.parse(SOURCES[name]))


def definition(function: Any) -> ast.FunctionDef:
    """A generated function carries its own `source`, and one from outside the package is looked up."""
    node: Any
    if hasattr(function, "source"):
        return ast.parse(function.source).body[0]
    if function.__module__ not in SOURCES:
        lines, first = inspect.getsourcelines(function)
        [node] = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first - 1).body
        return node
    node = _module(function.__module__)
    for name in function.__qualname__.split("."):
        node = next(child for child in node.body if getattr(child, "name", None) == name)
    return node
