"""What every command returns."""

from __future__ import annotations

import importlib.metadata
import json
import math
import platform
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..files import PathLike, check_writable, write_atomically
from ..model.description import Model
from ..version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .study import Study

FORMAT_VERSION = 1
SWEEPS = ("couplings", "step", "order", "length", "traces")

Explorer = Callable[[], dict[str, pd.DataFrame]]


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {"coupledsens": __version__, "python": platform.python_version()} | found


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The answer, and all that is needed to judge and to repeat it. Only the package builds these."""

    command: str
    model: Model
    table: pd.DataFrame
    samples: pd.DataFrame
    settings: dict[str, Any]
    seed: int | None
    warnings: list[str]
    notes: list[str]  # what was chosen, and why
    cpu_seconds: float  # pilots and bias checks included
    approximate: bool = False
    partial: bool = False
    versions: dict[str, str] = field(default_factory=versions)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    _command_line: str | None = None
    _explorer: Explorer | None = None

    def _table(self, label: str, hint: str) -> pd.DataFrame:
        if label not in self._tables:
            raise AttributeError(f"this result has no {label}; {hint}")
        return self._tables[label]

    @property
    def trajectories(self) -> pd.DataFrame:
        """A row for each recorded replicate and time."""
        return self._table("trajectories", "they come from simulate(..., record=N)")

    @property
    def spike_times(self) -> pd.DataFrame:
        """A row for each spike of the recorded replicates, after the burn-in."""
        return self._table("spike_times", "they come from simulate(..., record=N)")

    @property
    def density(self) -> pd.DataFrame:
        """A row for each discrete state and cell of the continuous variable."""
        return self._table("density", "it comes from density(...)")

    @property
    def levels(self) -> pd.DataFrame:
        """Each level's mean, variance and cost."""
        return self._table("levels", 'they come from simulate(..., method="multilevel")')

    def sweeps(self) -> dict[str, pd.DataFrame]:
        """The tables behind a report's pictures. The first call simulates; a loaded result has only those saved."""
        if self._explorer is not None:
            self._tables |= self._explorer()
            self._explorer = None
        return {label: self._tables[label] for label in SWEEPS if label in self._tables}

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        content = {
            "format_version": FORMAT_VERSION,
            "version": self.versions["coupledsens"],
            "versions": self.versions,
            "command": self.command,
            "model": self.model.to_dict(),
            "settings": self.settings,
            "seed": self.seed,
            "approximate": self.approximate,
            "partial": self.partial,
            "cpu_seconds": self.cpu_seconds,
            "warnings": self.warnings,
            "notes": self.notes,
            "results": self.table.to_dict("records"),
        }
        if "levels" in self._tables:
            content["levels"] = self.levels.to_dict("records")
        return _strict(content)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self, path: PathLike) -> None:
        write_csv(self.table.assign(partial=True) if self.partial else self.table, path)

    def save(self, path: PathLike) -> None:
        """Store the result for `load_result`, with its sweeps if they have been run."""
        from .storage import save

        save(self, path)

    def plot(self, kind: str | None = None) -> Figure:
        """A Matplotlib figure; `figure.savefig` writes PNG, SVG or PDF. docs/reports.md lists the kinds."""
        from ..report.figures import draw

        return draw(self, kind)

    def to_html(self, path: PathLike | None = None) -> str:
        """One page that works offline. It is also written to `path`, if there is one."""
        from ..report.page import render

        if path is not None:
            check_writable(path)
        page = render(self)
        if path is not None:
            write_atomically(path, page.encode())
        return page

    def __repr__(self) -> str:
        from ..report.text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from ..report.page import notebook_view

        return notebook_view(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explorer": None}  # it holds the user's functions, which may not pickle


def result_of(
    command: str,
    study: Study,
    table: pd.DataFrame,
    samples: pd.DataFrame,
    partial: bool,
    explorer: Explorer | None = None,
    tables: dict[str, pd.DataFrame] | None = None,
) -> Result:
    if partial:
        study.warnings.insert(
            0, "the run was stopped early: this is a partial result, from the replicates finished so far"
        )
    return Result(
        command=command,
        model=study.model,
        table=table,
        samples=samples,
        settings=_strict(study.settings),
        seed=study.seed,
        warnings=study.warnings,
        notes=study.notes,
        cpu_seconds=float(study.runner.cpu_seconds),
        approximate=study.approximate,
        partial=partial,
        _tables=tables or {},
        _explorer=explorer,
    )


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for whatever is not finite."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    safe = table.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(inert))
    write_atomically(path, safe.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode())
