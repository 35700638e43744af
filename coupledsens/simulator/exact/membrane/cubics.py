"""Smooth functions of a membrane's voltage as tables of cubics, one for each bin of its range."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coupledsens.compiler.memory import aligned
from coupledsens.model.breakpoints import breakpoints
from coupledsens.model.evaluate import Floats, tabulate
from coupledsens.model.expression import Expr

from ...engine import Unsuited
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


class GatingTables(NamedTuple):
    cubics: Floats  # by table, bin, power and gating
    steepness: float  # no gating changes e-fold in less than 1 / steepness of voltage
    longest: float  # a step of their quadrature, in e-folding times
    short: float  # one that needs no middle


def _size(gatings: Floats) -> Floats:
    """A gating that reaches 0 gets no size, and so no fit: the kernels divide by it."""
    return (gatings[:, :1] + 1e-6 * np.median(gatings, axis=(0, 1))) * (gatings > 0).all()


def gating_tables(analysis: Analysis, gatings: list[Expr], tolerance: float) -> GatingTables:
    if analysis.curves:
        raise Unsuited(f"the derivative of {analysis.voltage} is not linear in it")
    fitted = fit(analysis, gatings, analysis.edges, tolerance, _size)
    if fitted is None:
        raise Unsuited("a rate reaches 0, or is too rough for a table")
    derivatives = {order: math.factorial(order) * abs(fitted.relative[:, :, order]).max() for order in (1, 2, 3)}
    steepness = max(value ** (1 / order) for order, value in derivatives.items()) / analysis.membrane.bin_width
    # With x = step * rate of change, the relative error is x^6 / 604800, or x^4 / 720 with no middle. 10 is a margin.
    longest, short = min(0.7, (604800 * tolerance / 10) ** (1 / 6)), (720 * tolerance / 10) ** (1 / 4)
    return GatingTables(aligned(fitted.coefficients), steepness, longest, short)
