"""What every verb returns: a record that can store and show itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..files import PathLike, check_writable, write_atomically
from ..report.methods import paragraph
from ..report.terminal import as_text
from ..results import storage
from ..results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SWEPT = (None, "estimates", "savings", "step", "length", "pairs")  # the plots that may show a sweep


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Record):
    """An answer, with all that is needed to judge and to repeat it. Only the package builds these.

    Attributes:
        table: A pandas table with a row for each estimate; docs/reference.md lists the columns.
        samples: A pandas table with a row for each replicate.
        warnings: Signs that an interval may mislead, each with what to change.
        notes: What was chosen for you, and why.
        seed, settings, model, versions: What repeats the run.
    """

    _explorer: Callable[[], dict[str, pd.DataFrame]] | None = None

    def sweeps(self) -> dict[str, pd.DataFrame]:
        """The tables behind a report's pictures. The first call simulates; a loaded result has only those saved."""
        if self._explorer is not None:
            self._tables |= self._explorer()
            self._explorer = None
        return self._sweeps

    def save(self, path: PathLike) -> None:
        """Store the result for `load_result`, with its sweeps if they have been run."""
        storage.save(self, path)

    def plot(self, kind: str | None = None) -> Figure:
        """A Matplotlib figure; `figure.savefig` writes PNG, SVG or PDF. docs/reports.md lists the kinds."""
        from ..report.figures import draw

        ranks = kind is None and "elasticity" in self.table and self.table["parameter"].nunique() > 1
        if kind in _SWEPT and not ranks:
            self.sweeps()
        return draw(self, kind)

    def to_html(self, path: PathLike | None = None) -> str:
        """One page that works offline, after running the `sweeps`. It is also written to `path`, if there is one."""
        from ..report.page import render

        if path is not None:
            check_writable(path)
        self.sweeps()
        page = render(self)
        if path is not None:
            write_atomically(path, page.encode())
        return page

    def to_text(self, verbose: bool = False) -> str:
        """What `print` shows, within 120 columns. With `verbose`, every row and note, and how each row was found."""
        return as_text(self, verbose)

    def methods_paragraph(self) -> str:
        """How this result was found, in plain prose for the methods section of a paper."""
        return paragraph(self)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        from ..report.page import notebook_view

        return notebook_view(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explorer": None}  # it holds the user's functions, which may not pickle


def load_result(path: PathLike) -> Result:
    """Open a stored result. Nothing is simulated.

    Args:
        path: A file from `Result.save` or `--save`, of this or an earlier release.

    Example:
        >>> cs.load_result("run.npz").to_html("report.html")
    """
    return storage.load(path, Result)
