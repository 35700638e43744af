"""The content of a result."""

from __future__ import annotations

import importlib.metadata
import json
import math
import platform
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..files import PathLike, write_atomically
from ..model.description import Model
from ..version import __version__

FORMAT_VERSION = 1
SWEEPS = ("couplings", "step", "order", "length", "traces")


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba", "llvmlite")}
    return {"coupledsens": __version__, "python": platform.python_version()} | found


@dataclass(eq=False, repr=False, kw_only=True)
class Record:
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

    @property
    def _sweeps(self) -> dict[str, pd.DataFrame]:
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
        return strict(content)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self, path: PathLike) -> None:
        write_csv(self.table.assign(partial=True) if self.partial else self.table, path)


def by_effect(table: pd.DataFrame) -> pd.DataFrame:
    """Derivatives by output: the model's parameters and then the protocol's, each from the largest effect down.

    A result from before there were effects goes by its elasticities.
    """
    keys = pd.DataFrame({"output": table.groupby("output", sort=False).ngroup(), "group": table.get("group", "")})
    keys["size"] = -table["effect" if "effect" in table else "elasticity"].abs()
    return table.loc[keys.sort_values(list(keys), kind="stable").index]


def strict(value: Any) -> Any:
    """Plain JSON values, with null for whatever is not finite."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    safe = table.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(inert))
    write_atomically(path, safe.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode())
