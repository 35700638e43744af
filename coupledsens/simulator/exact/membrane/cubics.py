"""Smooth functions of a membrane's voltage as tables of cubics, one for each bin of its range."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coupledsens.model.breakpoints import breakpoints
from coupledsens.model.evaluate import Floats, tabulate
from coupledsens.model.expression import Expr

from .analysis import Analysis

_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, in a bin
_CHECKS = np.array([0.0, 0.5, 1.0])


class Cubics(NamedTuple):
    coefficients: Floats  # by table, bin, power and function
    relative: Floats  # the same over the function's size
    sweep: float  # the most that a breakpoint changes for each unit of voltage


def fit(
    analysis: Analysis, functions: list[Expr], edges: Floats, tolerance: float, size_of: Callable[[Floats], Floats]
) -> Cubics | None:
    """None unless they are good to a tenth of the tolerance, relative to `size_of` the values by bin and point."""
    sharp, smooth = breakpoints(functions, lambda node: analysis.voltage in node.names)
    points, width = np.concatenate([_NODES, _CHECKS]), (edges[-1] - edges[0]) / (len(edges) - 1)
    voltages, powers = edges[:-1, None] + width * points, np.vander(points, 4, increasing=True)
    tables, relative, sweep = [], [], 0.0
    for values in analysis.table_values:
        sweeps = abs(np.diff(tabulate(sharp + smooth, values | {analysis.voltage: edges}, edges.shape), axis=0))
        exact = tabulate(functions, values | {analysis.voltage: voltages}, voltages.shape)
        if not ((sweeps < 0.1).all() and np.isfinite(exact).all()):
            return None
        cubics, size = np.linalg.inv(powers[:4]) @ exact[:, :4], size_of(exact)
        if not (abs(powers[4:] @ cubics - exact[:, 4:]) < 0.1 * tolerance * size).all():
            return None
        tables.append(cubics)
        relative.append(cubics / size)
        sweep = max(sweep, sweeps.max(initial=0.0) / width)
    return Cubics(np.array(tables), np.array(relative), sweep)
