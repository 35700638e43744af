"""The weights of the control martingales, built from the model."""

from __future__ import annotations

import numpy as np

from ...replicates.experiment import Experiment
from ...simulator.batch import NO_CONTROLS, ControlWeights
from ...simulator.problem import change_matrix

_SLICES = 96
_MOST_DIRECTIONS = 8
_MEMORIES = 4.0 ** -np.arange(-1, 4)  # as shares of the path's length


def can_control(experiment: Experiment) -> bool:
    return experiment.method.control_variates and bool(experiment.system.reactions) and not experiment.system.places


def time_controls(experiment: Experiment) -> ControlWeights:
    """The noise in each species, weighted by how long before the end of the path it comes.

    In a linear network a final count or a time average is such a sum, with exponential weights.
    """
    t_end, burn_in = experiment.numerics.t_end, experiment.numerics.burn_in
    changes = change_matrix(experiment.system)
    _, strengths, directions = np.linalg.svd(changes.T, full_matrices=False)
    if (strengths > 1e-9).sum() < changes.any(axis=0).sum() or changes.shape[1] > _MOST_DIRECTIONS:
        changes = directions[strengths > 1e-9][:_MOST_DIRECTIONS].T
    changes = changes[:, changes.any(axis=0)]
    edges = t_end * (1 - np.linspace(1, 0, _SLICES + 1) ** 2)  # finer towards the end
    middles = (edges[:-1] + edges[1:]) / 2
    kernels = [np.exp((middles - t_end) / (memory * t_end)) for memory in _MEMORIES]
    kernels.append(middles > burn_in)
    weights = np.einsum("mt,kd->tkdm", np.array(kernels), changes).reshape(_SLICES, len(changes), -1)
    return NO_CONTROLS._replace(table=np.ascontiguousarray(weights), start=0.0, slices=edges[1:-1].copy())
