"""A net rate as two propensities. Their difference fixes the mean, but only their sum fixes the noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np

from ...errors import InputError
from ...model.algebra import affine, factors
from ...model.evaluate import Floats, tabulate
from ...model.expression import ZERO, Expr, apply, name, product, substitute, total, walk
from ...model.scope import in_dependency_order

Term = tuple[bool, Expr]  # whether it is positive, and its size

_MOST_TERMS, _PROBES = 64, 48


class Splitter:
    """Signs are judged at random whole states, with the parameters at their values."""

    def __init__(
        self, parameters: Mapping[str, float], definitions: Mapping[str, Expr], species: Collection[str]
    ) -> None:
        self._parameters, self._species, self._definitions = parameters, frozenset(species), dict[str, Expr]()
        for label in in_dependency_order(definitions, "assignment rules"):
            self._definitions[label] = substitute(definitions[label], self._definitions)

    def _probe(self, formula: Expr, absent: str = "") -> Floats:
        draws, formula = np.random.default_rng(0), substitute(formula, self._definitions)
        free = sorted(formula.names - self._parameters.keys())
        values = {label: np.ceil(10 ** draws.uniform(0, 7, _PROBES)) for label in free}
        return tabulate([formula], {**self._parameters, **values, absent: 0.0}, (_PROBES,))[:, 0]

    def can_be_negative(self, law: Expr) -> bool:
        return bool((self._probe(law) < 0).any())

    def _is_remainder(self, node: Expr) -> bool:
        """X - 1 as in mass action, or total - X: a count, which the model keeps from going below 0."""
        form = affine(node, {name(label) for label in self._species}) if node.op in ("add", "sub") else None
        return bool(form and form.slopes and form.constant is not ZERO) and all(
            slope.op == "number" and slope.value % 1 == 0 for slope in (form.slopes.values() if form else ())
        )

    def _terms(self, law: Expr, remainders: bool) -> list[Term]:
        whole = remainders and self._is_remainder(law)
        if whole or not self.can_be_negative(law):
            return [(True, law)]
        if law.op in ("add", "sub"):
            left, right = (self._terms(arg, remainders) for arg in law.args)
            return left + [(positive == (law.op == "add"), size) for positive, size in right]
        if law.name in self._definitions:
            return self._terms(self._definitions[law.name], remainders)
        above, below = factors(law)
        if above == [law] and not below:
            if (self._probe(law) > 0).any():
                raise InputError("a factor changes sign")
            return [(False, -law)]
        expansions = [self._terms(factor, remainders) for factor in above]
        divisors = [self._terms(factor, remainders) for factor in below]
        if math.prod(map(len, expansions)) > _MOST_TERMS or any(len({s for s, _ in terms}) > 1 for terms in divisors):
            raise InputError("it has too many terms, or a divisor that changes sign")
        divisor = product(total(size for _, size in terms) for terms in divisors)
        flips = sum(not terms[0][0] for terms in divisors)
        return [
            (
                (flips + sum(not positive for positive, _ in terms)) % 2 == 0,
                product(size for _, size in terms) / divisor,
            )
            for terms in itertools.product(*expansions)
        ]

    def _needs(self, propensity: Expr, consumed: Collection[str]) -> bool:
        return all((self._probe(propensity, absent=label) == 0).all() for label in consumed)

    def split(
        self, law: Expr, reactants: Collection[str], products: Collection[str], reversible: bool
    ) -> tuple[Expr, Expr] | None:
        """The forward and backward propensities, each 0 without what it consumes; None if there are no such.

        Level 2 calls every reaction reversible unless told otherwise, so many one-way laws arrive here too.
        """
        for remainders in (True, False):
            try:
                terms = self._terms(law, remainders)
            except (InputError, RecursionError):
                return None
            forward, backward = (
                total(size for positive, size in terms if positive == wanted) for wanted in (True, False)
            )
            if backward is ZERO and not (reversible and remainders and self._turns_on(law, products)):
                return law, ZERO
            if self._needs(forward, reactants) and self._needs(backward, products) and backward is not ZERO:
                return forward, backward
        return None

    def _turns_on(self, law: Expr, products: Collection[str]) -> bool:
        """Whether a reversible law subtracts its products, as in k (total - P), which is then no mere remainder."""
        differences = (node for node in walk([substitute(law, self._definitions)]) if node.op == "sub")
        return any(node.args[1].names & set(products) for node in differences)


def by_sign(law: Expr) -> tuple[Expr, Expr]:
    """Its positive and negative parts. They have its mean, and the least noise that any split could have."""
    return apply("max", law, ZERO), apply("max", -law, ZERO)
