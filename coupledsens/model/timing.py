"""Epochs: the stretches of time between stimulus edges, within which a model's constants stay fixed."""

from __future__ import annotations

from collections.abc import Iterable

from .algebra import affine
from .expression import COMPARISONS, TIME, Expr, walk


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
