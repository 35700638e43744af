"""Stationary and transient laws of a chain, and its spike statistics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu
from scipy.stats import poisson

from ..errors import InputError, RunError
from ..model.evaluate import Floats
from .chain import Chain, Sparse

_MOST_PRODUCTS = 5e10  # nonzeros times matrix-vector products


class Intervals(NamedTuple):
    mean: float
    variance: float
    law: Floats  # the stationary probabilities come with them


def _outflow_minus(rates: Sparse, kept: Sparse) -> Sparse:
    """Minus the transposed generator, of which only the `kept` transitions arrive."""
    return (sparse.diags_array(rates.sum(axis=1)) - kept.T).tocsc()


def _factorise(matrix: Sparse, banded: bool) -> Sparse:
    """The matrix is diagonally dominant, so it needs no pivoting, and a band stays a band."""
    return splu(matrix, permc_spec="NATURAL" if banded else "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)


def _recurrent(rates: Sparse, start: Floats) -> NDArray[np.intp]:
    """The nodes of the one closed class that the start leads to."""
    _, classes = connected_components(rates, connection="strong")
    source, target = rates.nonzero()
    leaves = np.unique(classes[source[classes[source] != classes[target]]])
    reached = breadth_first_order(rates, int(start.argmax()), return_predecessors=False)
    closed = np.setdiff1d(classes[reached], leaves)
    if len(closed) != 1:
        raise InputError("the model has more than one stationary state; solve for the density at a --time")
    return np.flatnonzero(classes == closed[0])


def stationary(chain: Chain) -> Floats:
    """By inverse iteration, which needs no guess of a likely node."""
    rates = chain.rates(0.0)
    nodes, law = _recurrent(rates, chain.start()), np.zeros(chain.nodes.size)
    rates = rates[nodes][:, nodes]
    shift = 1e-11 * (rates.sum(axis=1).max() or 1.0)
    factors = _factorise(_outflow_minus(rates, rates) + shift * sparse.eye_array(len(nodes)), chain.shape[0] > 1)
    vector = np.full(len(nodes), 1 / len(nodes))
    for _ in range(200):
        previous, vector = vector, factors.solve(vector)
        vector /= vector.sum()
        if abs(vector - previous).sum() < 1e-12:
            law[nodes] = vector
            return law
    raise RunError("the stationary density did not converge: the model mixes too slowly")


def interspike_intervals(chain: Chain, threshold: float, rearm: float) -> Intervals:
    """Moments of the time from one spike to the next.

    After a spike, probability moves among the cells above the re-arm level until it falls through that
    level, then among those below the threshold until it rises through it. Repeating this passage gives the
    stationary law of the state at a spike; each further solve with the same factors gives a moment.
    """
    rates, level = chain.rates(0.0), np.repeat(chain.centres, chain.shape[1])
    regions = np.flatnonzero(level > rearm), np.flatnonzero(level < threshold)
    silent = InputError(
        f"the variable does not keep passing between {rearm:g} and {threshold:g}, so it has no interspike intervals"
    )
    recurrent = level[_recurrent(rates, chain.start())]
    if not (recurrent.min() < rearm and recurrent.max() > threshold):
        raise silent
    factors, exits = [], []
    for own, other in (regions, regions[::-1]):
        factors.append(_factorise(_outflow_minus(rates[own], rates[own][:, own]), banded=True))
        exits.append((rates[own][:, other] @ sparse.diags_array(1.0 - np.isin(other, own))).T.tocsr())

    def dwell(unarmed: Floats, armed: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The time that these sources spend in each node before the next spike."""
        first = factors[0].solve(unarmed)
        return first, factors[1].solve(armed + exits[0] @ first)

    entry = exits[1] @ np.ones(len(regions[1]))
    for _ in range(2000):
        entry /= entry.sum()
        times = dwell(entry)
        previous, entry = entry, exits[1] @ times[1]
        if abs(entry / entry.sum() - previous).sum() < 1e-11:
            break
    else:
        raise RunError("the law of the state at a spike did not converge")
    mean, law = sum(part.sum() for part in times), np.zeros(len(level))
    if not abs(entry.sum() - 1) < 1e-6:
        raise RunError("spikes are too rare for the master equation to time them in double precision")
    for region, part in zip(regions, times, strict=True):
        law[region] += part / mean
    return Intervals(mean, 2 * sum(part.sum() for part in dwell(*times)) - mean**2, law)


def evolve(chain: Chain, ends: Floats) -> Floats:
    """The law at the last of `ends`, by uniformisation in each epoch."""
    law = chain.start()
    for start, end in zip([0.0, *ends], ends, strict=False):
        rates = chain.rates((start + end) / 2)
        outflow = rates.sum(axis=1)
        fastest = outflow.max()
        ticks = fastest * (end - start)
        if ticks * rates.nnz > _MOST_PRODUCTS:
            raise InputError(
                f"the density at that time needs {ticks:.1e} products with a matrix of {len(law):,} rows; ask "
                "for an earlier --time, fewer --cells, or the stationary density"
            )
        if ticks > 0:
            step = (sparse.diags_array(1 - outflow / fastest) + rates.T / fastest).tocsr()
            weights = poisson.pmf(np.arange(math.ceil(ticks + 9 * math.sqrt(ticks) + 30)), ticks)
            vector, law = law, np.zeros(len(law))
            for weight in weights / weights.sum():
                if weight > 1e-18:
                    law += weight * vector
                vector = step @ vector
    return law
