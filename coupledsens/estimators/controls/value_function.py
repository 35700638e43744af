"""Control martingales for spike statistics, from fitted value functions.

If u(state) is the expected future of an output, the output's noise is the compensated sum of the changes
in u at the jumps. Three such functions are fitted: the first two moments of the wait for the next spike,
and the phase (how far ahead the spike count will end up). Each solves a backward equation such as
L u = -1. Galerkin's method solves it on the states of some training paths, with the model's own generator
L, so the fit sees no sampling noise of jumps. A poor fit costs variance, never bias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from ...model.evaluate import Floats, Ints, tabulate
from ...replicates.experiment import Experiment
from ...replicates.samples import Samples
from ...simulator.batch import ControlWeights
from ...simulator.problem import change_matrix
from .hat_functions import HatFunctions, slow_coordinate

_FLOW_STEP = 0.01  # in mean intervals
_SMOOTHING = 3.0
_BINS = 80


class _Training(NamedTuple):
    paths: Floats  # by path, time and variable
    times: Floats
    armed: Ints
    interval: float


def trained_controls(experiment: Experiment, samples: Samples, times: Floats) -> ControlWeights | None:
    """From paths recorded at those times. None if they spike too seldom to learn from."""
    system, training = experiment.system, _with_arming(experiment, samples, times)
    if training is None:
        return None
    spiking = system.variables.index(str(experiment.numerics.spike_variable))
    lag = max(1, round(0.1 * training.interval / training.times[1]))
    axes = np.stack([np.eye(len(system.variables))[spiking], slow_coordinate(system, training.paths, spiking, lag)])
    hats = HatFunctions(training.paths.reshape(-1, len(system.variables)), training.armed, axes)
    controls = _tabulate(
        hats, _fit(experiment, hats, training, spiking), change_matrix(system), experiment.numerics.burn_in
    )
    return controls if np.isfinite(controls.table).all() else None


def _with_arming(experiment: Experiment, samples: Samples, times: Floats) -> _Training | None:
    paths, found = samples["trajectories"][:, 0], samples["spike_times"]
    by_path = np.split(found[:, 2], np.searchsorted(found[:, 0], np.arange(1, len(paths))))
    spikes = np.array([np.searchsorted(own, times, side="right") for own in by_path])
    level = paths[..., experiment.system.variables.index(str(experiment.numerics.spike_variable))]
    # Armed: seen below the re-arm level since the last spike.
    armed = np.maximum.accumulate(np.where(level < experiment.spike_levels[1], spikes, 0), axis=1) == spikes
    if len(found) < len(paths):
        return None
    return _Training(paths, times, armed.astype(np.int64).ravel(), len(paths) * times[-1] / len(found))


def _fit(experiment: Experiment, hats: HatFunctions, training: _Training, spiking: int) -> Floats:
    """Coefficients of the mean wait, the mean squared wait and the phase, with time in mean intervals."""
    system, (threshold, rearm), armed = experiment.system, experiment.spike_levels, training.armed
    states, flowing = training.paths.reshape(len(armed), -1), len(system.derivatives)
    values = {**experiment.model.parameters, **dict(zip(system.variables, states.T, strict=True))}
    values["t"] = np.tile(training.times, len(training.paths))
    rates = np.nan_to_num(tabulate(system.rates(), values, armed.shape)) * training.interval
    # No variable may move more than a few percent of its range in the step that stands in for its derivative.
    reach = 0.08 * np.ptp(states[:, :flowing], axis=0) / (abs(rates[:, :flowing]) + 1e-300)
    step = np.min(reach, axis=1, initial=_FLOW_STEP, where=reach > 0)
    now, flowed = hats(states, armed), states.copy()
    flowed[:, :flowing] += step[:, None] * rates[:, :flowing]
    moves = [(1 / step, flowed)]
    moves += [(rates[:, flowing + k], states + change) for k, change in enumerate(change_matrix(system))]

    generator, at_spikes, spike_rate = 0 * now, 0 * now, np.zeros(len(armed))
    for rate, later in moves:
        spikes = (armed == 1) & (later[:, spiking] >= threshold)
        after = hats(later, np.where(spikes, 0, armed | (later[:, spiking] < rearm)))
        generator += diags_array(rate) @ (after - now)
        at_spikes += diags_array(rate * spikes) @ after
        spike_rate += rate * spikes
    tests = now.T.tocsr()
    mass = (tests @ now).toarray()
    penalty = np.trace(mass) / len(mass) * (_SMOOTHING * hats.roughness() + 1e-6 * np.eye(len(mass)))
    onward = penalty - (tests @ generator).toarray()
    until_spike = onward + (tests @ at_spikes).toarray()
    first = np.linalg.solve(until_spike, tests @ np.ones(len(armed)))
    second = np.linalg.solve(until_spike, 2 * mass @ first)
    phase = np.linalg.solve(onward + 0.02 * mass, tests @ (spike_rate - 1))  # forgets over 50 spikes
    return np.column_stack([first, second, phase])


def _tabulate(hats: HatFunctions, coefficients: Floats, changes: Floats, start: float) -> ControlWeights:
    """Each reaction's effect on the value functions, at a typical state of each zone."""
    spans = hats.high - hats.low
    widths = np.where(hats.whole, np.ceil((spans + 1) / (_BINS / 2)), spans / _BINS)
    origins = np.where(hats.whole, np.floor(hats.low) - 0.5, hats.low)
    bins = np.ceil((hats.high - origins) / widths - 1e-9).astype(np.int64)
    armed, *indices = np.indices((2, *bins)).reshape(3, -1)
    states = hats.typical_states(origins + (np.column_stack(indices) + 0.5) * widths, armed)
    here = hats(states, armed) @ coefficients
    weights = np.stack([hats(states + change, armed) @ coefficients - here for change in changes], axis=1)
    return ControlWeights(
        np.ascontiguousarray(weights), 1, start, np.zeros(0), hats.axes / widths[:, None], origins / widths, bins
    )
