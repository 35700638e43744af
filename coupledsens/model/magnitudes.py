"""How large things are likely to get, in their own units, so that no tolerance needs a unit of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .calculus import derivative_along
from .evaluate import Floats, tabulate
from .expression import ONE, Expr
from .initial import initial_law
from .system import System

_PROBES = 24


def magnitudes(system: System, values: Mapping[str, float], times: Floats, others: Sequence[Expr] = ()) -> Floats:
    """Of each continuous variable, and then of the `others`; 0 where nothing tells.

    A variable that starts at 0 gets its slope at nearby states, times the time over which that can act.
    """
    start, flowing = initial_law(system, values).mean, len(system.derivatives)
    sizes = np.append(start[:flowing], np.maximum(start[flowing:], 1.0))
    draws = np.random.default_rng(0)
    wobble, t = (
        draws.uniform(0.7, 1.3, (len(sizes), _PROBES)),
        draws.choice(times, _PROBES) * draws.uniform(1, 1.001, _PROBES),
    )

    def typical(expressions: Sequence[Expr]) -> Floats:
        probe = {**values, "t": t, **dict(zip(system.variables, sizes[:, None] * wobble, strict=True))}
        seen = [column[(column > 0) & (column < np.inf)] for column in abs(tabulate(expressions, probe, t.shape)).T]
        return np.array([np.median(column) if len(column) else 0.0 for column in seen])

    while unknown := [label for label, size in zip(system.derivatives, sizes, strict=False) if size == 0]:
        slopes = typical([system.derivatives[label] for label in unknown])
        if not slopes.any():
            break
        decays = typical([derivative_along(system.derivatives[label], {label: ONE}) for label in unknown])
        sizes[sizes == 0] = slopes / np.maximum(decays, 1 / times.max())
    return np.append(abs(sizes[:flowing]), typical(others))
