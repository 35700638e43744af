"""The weights of the control martingales, built from the model."""

from __future__ import annotations

import numpy as np

from ..model.description import system_of
from ..simulator.problem import change_matrix
from ..simulator.run import NO_BASIS, Basis
from .options import EXACT_METHODS
from .study import Study
from .value_function import trained_basis

_SLICES = 96
_MOST_DIRECTIONS = 8
_MEMORIES = 4.0 ** -np.arange(-1, 4)  # as shares of the path's length


def can_control(study: Study) -> bool:
    return study.numerics.method in EXACT_METHODS and not study.deterministic


def basis_for(study: Study) -> Basis:
    """A fitted value function for spike statistics; otherwise, or with too few spikes, functions of time."""
    fitted = trained_basis(study) if any(output.uses_spikes for output in study.functionals) else None
    return fitted or _time_basis(study)


def _time_basis(study: Study) -> Basis:
    """The noise in each species, weighted by how long before the end of the path it comes.

    In a linear network a final count or a time average is such a sum, with exponential weights.
    """
    t_end, burn_in = study.numerics.t_end, study.numerics.burn_in
    changes = change_matrix(system_of(study.model))
    _, strengths, directions = np.linalg.svd(changes.T, full_matrices=False)
    if (strengths > 1e-9).sum() < changes.any(axis=0).sum() or changes.shape[1] > _MOST_DIRECTIONS:
        changes = directions[strengths > 1e-9][:_MOST_DIRECTIONS].T
    changes = changes[:, changes.any(axis=0)]
    edges = t_end * (1 - np.linspace(1, 0, _SLICES + 1) ** 2)  # finer towards the end
    middles = (edges[:-1] + edges[1:]) / 2
    kernels = [np.exp((middles - t_end) / (memory * t_end)) for memory in _MEMORIES]
    kernels.append(middles > burn_in)
    weights = np.einsum("mt,kd->tkdm", np.array(kernels), changes).reshape(_SLICES, len(changes), -1)
    return NO_BASIS._replace(weights=np.ascontiguousarray(weights), start=0.0, slices=edges[1:-1].copy())
