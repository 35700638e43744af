from __future__ import annotations

from typing import ClassVar

from ..simulator.clocks import Clocks


class Coupler(Clocks):
    """A way to put the paths of one replicate on the same probability space.

    A subclass gives `name`, `clocks`, `intensities` and `tick`. Whatever they do, each path taken alone
    must fire each reaction at its own propensity.
    """

    name: ClassVar[str]

    joint: ClassVar[bool] = False
    """Whether one set of clocks drives all paths at once. If not, each path runs alone on its own set."""

    common: ClassVar[bool] = True
    """Whether paths that run alone use the same random streams, for their initial states too."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
