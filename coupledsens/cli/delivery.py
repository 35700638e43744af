"""Printing a result and writing its files."""

from __future__ import annotations

import io
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, Interrupted
from ..files import check_writable, write_atomically

if TYPE_CHECKING:
    from ..api.result import Result

_TABLES = ("samples", "trajectories", "spike_times", "density")
_FIGURE_TYPES = (".png", ".svg", ".pdf")


class Delivery:
    """Takes its own options out of `options`, and checks the paths before anything runs."""

    def __init__(self, options: dict[str, Any], source: str) -> None:
        self._as_json, self._verbose = options.pop("as_json"), options.pop("verbose")
        paths = {label: options.pop(label, None) for label in ("csv", "report", "figure", "save", *_TABLES)}
        self.paths = {label: path for label, path in paths.items() if path is not None}
        taken = {Path(source).resolve(): "the input"} if Path(source).is_file() else {}
        for label, path in self.paths.items():
            check_writable(path)
            flag = "--" + label.replace("_", "-")
            if taken.setdefault(Path(path).resolve(), flag) != flag:
                raise InputError(f"{flag} would overwrite {path}, which is {taken[Path(path).resolve()]}")
        if "figure" in self.paths and Path(self.paths["figure"]).suffix.lower() not in _FIGURE_TYPES:
            raise InputError(f"--figure must end in one of {', '.join(_FIGURE_TYPES)}")

    def run(self, compute: Callable[[], Result]) -> None:
        try:
            result = compute()
        except Interrupted as stopped:
            if stopped.result is not None:
                self._print(stopped.result)
            raise
        if result._command_line is None:
            arguments = click.get_current_context().find_root().meta["arguments"]
            seeded = result.seed is None or any(word.startswith("--seed") for word in arguments)
            result._command_line = shlex.join(
                ["coupledsens", *arguments, *([] if seeded else ["--seed", str(result.seed)])]
            )
        self._print(result)
        self._write(result)

    def _print(self, result: Result) -> None:
        from ..report.terminal import as_text

        click.echo(result.to_json() if self._as_json else as_text(result, self._verbose, with_warnings=False))
        sys.stdout.flush()

    def _write(self, result: Result) -> None:
        from ..results.record import write_csv

        paths = self.paths
        if "csv" in paths:
            result.to_csv(paths["csv"])
        for label in paths.keys() & set(_TABLES):
            if not hasattr(result, label):
                raise InputError(f"this result has no {label} to write")
            write_csv(result.samples.reset_index() if label == "samples" else getattr(result, label), paths[label])
        if "save" in paths:  # before the report's own runs, which may be stopped
            result.save(paths["save"])
        if "report" in paths:
            result.to_html(paths["report"])
            click.echo(f"The report is in {paths['report']}", err=True)
            if "save" in paths:
                result.save(paths["save"])
        if "figure" in paths:
            buffer = io.BytesIO()
            result.plot().savefig(buffer, format=Path(paths["figure"]).suffix[1:].lower(), dpi=150)
            write_atomically(paths["figure"], buffer.getvalue())
