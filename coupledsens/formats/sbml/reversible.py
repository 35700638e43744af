"""A net rate as two propensities. Their difference fixes the mean, but only their sum fixes the noise."""

from __future__ import annotations

from collections.abc import Collection

from ...errors import InputError
from ...model.algebra import factors
from ...model.expression import ZERO, Expr, number, product, total, walk

Term = tuple[bool, Expr]  # whether it is positive, and its size


def _is_reduced_count(node: Expr, species: Collection[str]) -> bool:
    """X - 1, as in mass action."""
    return node.op == "sub" and node.args[1].op == "number" and not node.args[0].names.isdisjoint(species)


def _terms(law: Expr, species: Collection[str]) -> list[Term]:
    if law.op in ("add", "sub") and not _is_reduced_count(law, species):
        left, right = (_terms(arg, species) for arg in law.args)
        return left + [(positive == (law.op == "add"), size) for positive, size in right]
    above, below = factors(law)
    positive = sum(factor.op == "number" and factor.value < 0 for factor in above + below) % 2 == 0
    above, below = ([number(abs(f.value)) if f.op == "number" else f for f in side] for side in (above, below))
    expanded = {f: _terms(f, species) for f in above if f.op in ("add", "sub") and f is not law}
    sums = {factor: terms for factor, terms in expanded.items() if not all(positive for positive, _ in terms)}
    if not sums:
        return [(positive, product(above) / product(below))]
    if len(sums) > 1 or above.count(next(iter(sums))) > 1:
        raise InputError("it multiplies two differences")
    [(difference, terms)] = sums.items()
    above.remove(difference)
    return [(sign == positive, product([*above, size]) / product(below)) for sign, size in terms]


def _needs(propensity: Expr, consumed: Collection[str]) -> bool:
    """Whether each consumed species is a factor, and none divides: then the rate is 0 without it."""
    above, below = factors(propensity)
    bases = [factor.args[0] if factor.op == "pow" else factor for factor in above]
    multiplied = {inner.name for base in bases for inner in factors(base)[0]}
    return set(consumed) <= multiplied and not any(factor.name in consumed for factor in below)


def split(
    law: Expr, reactants: Collection[str], products: Collection[str], species: Collection[str]
) -> tuple[Expr, Expr]:
    """The forward and backward propensities. A law with no negative term has a backward one of 0."""
    advice = "write each direction as an irreversible reaction"
    try:
        terms = _terms(law, species)
    except (InputError, RecursionError):
        raise InputError(
            f"it is reversible, and its rate does not plainly split into two directions; {advice}"
        ) from None
    forward, backward = ([size for positive, size in terms if positive == wanted] for wanted in (True, False))
    # Level 2 calls every reaction reversible unless told otherwise, so many one-way laws arrive here.
    if not backward and not any(
        node.op in ("sub", "neg", "log", "where") and not node.names.isdisjoint(products) for node in walk([law])
    ):
        return law, ZERO
    if not backward or not all(_needs(t, reactants) for t in forward) or not all(_needs(t, products) for t in backward):
        raise InputError(f"it is reversible, and its rate does not plainly split into two directions; {advice}")
    return total(forward), total(backward)
