"""Epochs: the stretches of time between stimulus edges, within which a model's constants stay fixed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..errors import InputError
from .algebra import affine
from .evaluate import Floats
from .expression import TIME, Expr, walk
from .intervals import enclose
from .operations import COMPARISONS


class Timing:
    """Which parts of some expressions are steady within an epoch, and when the epochs end."""

    def __init__(self, expressions: Iterable[Expr], variables: Iterable[str]) -> None:
        changing = frozenset(variables)
        self.steady: set[Expr] = set()
        self.timed: set[Expr] = set()  # depend on t other than through an edge
        self.edges: list[Expr] = []
        for node in walk(expressions):
            if node.op in COMPARISONS and "t" in node.names and not node.names & changing:
                line = affine(node.args[0] - node.args[1], [TIME])
                if line is not None and line.slopes:
                    self.edges.append(-line.constant / line.slopes[TIME])
                    self.steady.add(node)
                    continue
            if node is TIME or any(arg in self.timed for arg in node.args):
                self.timed.add(node)
            elif not node.names & changing:
                self.steady.add(node)


_MOST_SWITCHES = 200_000


def time_switches(expressions: Iterable[Expr], variables: Iterable[str]) -> list[Expr]:
    """The comparisons and roundings of time alone whose edges have no formula, as in a train of pulses."""
    expressions, changing = list(expressions), frozenset(variables)
    timed = Timing(expressions, changing).timed
    steps = (*COMPARISONS, "floor", "ceil")
    return [node for node in walk(expressions) if node.op in steps and node in timed and not node.names & changing]


def switch_times(switch: Expr, parameters: Mapping[str, float], t_end: float) -> Floats:
    """When it changes. Interval arithmetic rules out the stretches between, so that no short pulse is missed."""
    ranges = {label: (value, value) for label, value in parameters.items()}
    starts, width = np.zeros(1), t_end
    for _ in range(44):
        [(low, high)] = enclose([switch], ranges | {"t": (starts, starts + width)})
        starts, width = starts[~(high - low < 0.5)], width / 2
        if len(starts) > _MOST_SWITCHES:
            raise InputError(
                f"an input switches more than {_MOST_SWITCHES:,} times, too often for a grid of time steps"
            )
        starts = np.column_stack([starts, starts + width]).ravel()
    return starts[np.diff(starts, prepend=-np.inf) > 1.5 * width] + width
