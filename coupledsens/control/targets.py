"""The half-width that each number must reach. This is all that sets one kind of question apart from another."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimators.budget import Budget
from ..estimators.goal import Amount
from ..model.evaluate import Floats
from ..replicates.experiment import Experiment

Budgets = Sequence[Sequence[Budget]]  # by question and number
Targets = Callable[[Amount, Budgets], list[Floats]]

MOSTLY = 0.5  # of the paths: if more leave an output undefined, a ranking seeks no precision for it
FAINTEST = 0.01  # of the protocol's largest effect: the model's own effects need not be told apart below this


def each_its_own(precision: Amount, budgets: Budgets) -> list[Floats]:
    return [np.array([precision.of(budget.estimate) for budget in own]) for own in budgets]


def of_one(precision: Amount, budgets: Budgets) -> list[Floats]:
    """For shares: 2% means 0.02."""
    return [np.full(len(own), precision.value) for own in budgets]


@dataclass(frozen=True)
class OfLargest:
    """For a curve, which may pass through 0: its points' loosest target. Its numbers are by point and output."""

    outputs: int
    at_a_point: Targets = field(default_factory=lambda: each_its_own)

    def __call__(self, precision: Amount, budgets: Budgets) -> list[Floats]:
        tables = [own.reshape(-1, self.outputs) for own in self.at_a_point(precision, budgets)]
        loosest = [np.where(np.isfinite(table), table, 0.0).max(axis=0) for table in tables]
        return [np.where(np.isinf(table), table, own).ravel() for table, own in zip(tables, loosest, strict=True)]


def over_time(experiment: Experiment, targets: Targets) -> Targets:
    times = experiment.numerics.at
    return OfLargest(len(experiment.outputs) // len(times), targets) if times else targets


def mostly_undefined(budgets: Budgets) -> Floats:
    """By output, the share of paths that leave it undefined if that is most of them; otherwise 0."""
    shares = np.nanmedian([[budget.undefined for budget in own] for own in budgets], axis=0)
    return shares * (shares > MOSTLY)


@dataclass(frozen=True)
class OfLargestEffect:
    """For a ranking, with a question for each parameter. An effect is a derivative times the parameter's spread."""

    spreads: Sequence[float]
    in_protocol: Sequence[bool]

    def __call__(self, precision: Amount, budgets: Budgets) -> list[Floats]:
        spreads, apart = np.array(self.spreads)[:, None], np.array(self.in_protocol)[:, None]
        sizes = spreads * np.nan_to_num([[abs(budget.estimate) for budget in own] for own in budgets])
        overall = sizes.max(axis=0)
        largest = np.where(apart, overall, np.maximum((sizes * ~apart).max(axis=0), FAINTEST * overall))
        targets = np.divide(precision.value * largest, spreads, out=np.full(sizes.shape, math.inf), where=spreads > 0)
        return list(np.where(mostly_undefined(budgets) > 0, math.inf, targets))
