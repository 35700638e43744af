"""Run the docs' examples, and put their output and pictures in place."""

import contextlib
import io
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
PAGES = ("tutorial.md", "networks.md", "cells.md", "reliability.md", "linear-noise.md")
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)


def run(page, folder):
    """The page with each example's output under it, and the names that the examples define."""
    names = {"__name__": "docs"}

    def with_output(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.chdir(folder):
            exec(example[2], names)
        return example[1] + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")

    return _EXAMPLE.sub(with_output, (DOCS / page).read_text(encoding="utf-8")), names


def main(folder, quick):
    for page in () if quick else PAGES:  # the tests run them too
        (DOCS / page).write_text(run(page, DOCS / "images")[0], encoding="utf-8")
