"""A basis of functions of a spiking model's state, placed where its paths go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, hstack

from ...model.evaluate import Floats, Ints
from ...model.system import System

Sparse = Any

_KNOTS, _COARSE_KNOTS = (24, 12), (10, 3)
_MOST_RESIDUALS = 12


def slow_coordinate(system: System, paths: Floats, spiking: int, lag: int) -> Floats:
    """The gate or variable that remembers longest what the spike variable does not tell, as a direction."""
    identity = np.eye(len(system.variables))
    candidates, covered = [], {system.variables[spiking]}
    for channel in system.channels:
        if channel.stochastic and channel.gates:
            states = [system.variables.index(state) for state in channel.states]
            candidates += [np.array(gate.open_in_state) @ identity[states] for gate in channel.gates.values()]
            covered |= set(channel.states)
    candidates += [identity[i] for i, label in enumerate(system.variables) if label not in covered]
    level = paths[..., spiking].ravel()
    band = np.searchsorted(np.linspace(level.min(), level.max(), 40), level)
    memory = []
    for direction in candidates:
        values = (paths @ direction).ravel()
        expected = np.bincount(band, values) / np.maximum(np.bincount(band), 1)
        surprise = (values - expected[band]).reshape(paths.shape[:2])
        memory.append(
            (surprise[:, lag:] * surprise[:, :-lag]).mean() / (surprise.var() + 1e-12 * values.var() + 1e-300)
        )
    return candidates[int(np.argmax(memory))] if candidates else identity[spiking]


class HatFunctions:
    """Hat functions of two coordinates, apart for armed and unarmed states; and hat functions times the
    residuals, the parts of the state that the two coordinates do not predict."""

    def __init__(self, states: Floats, armed: Ints, axes: Floats) -> None:
        self.axes, self._inverse_axes = axes, np.linalg.pinv(axes.T)
        coordinates = states @ axes.T
        self.whole = (coordinates % 1 == 0).all(axis=0)
        self.low, high = np.quantile(coordinates, [0.0005, 0.9995], axis=0)
        self.high = np.where(high > self.low, high, self.low + 1)
        self._knots = {
            shape: [self._place_knots(coordinates[::7, axis], axis, count) for axis, count in enumerate(shape)]
            for shape in (_KNOTS, _COARSE_KNOTS)
        }
        hats, self._centre = self._hats(coordinates, armed, _KNOTS), states.mean(axis=0)
        normal = (hats.T @ hats).toarray() + 0.1 * _roughness(_KNOTS) + 1e-6 * np.eye(hats.shape[1])
        self._expected = np.linalg.solve(normal, hats.T @ (states - self._centre))
        off_axes = np.eye(states.shape[1]) - axes.T @ self._inverse_axes
        spread = np.where(states.std(axis=0) > 0, states.std(axis=0), np.inf)
        residuals = (states - self._centre - hats @ self._expected) @ off_axes / spread
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.cov(residuals.T)))
        keep = np.flatnonzero(strengths > 1e-6)[-_MOST_RESIDUALS:]
        self._whitening = off_axes @ (directions[:, keep] / np.sqrt(strengths[keep]) / spread[:, None])
        self._residual_knots = _KNOTS if len(keep) == 1 else _COARSE_KNOTS

    def _place_knots(self, values: Floats, axis: int, count: int) -> Floats:
        """Half of the spacing follows the data, so that knots gather where the paths dwell."""
        low, high = self.low[axis], self.high[axis]
        shares = np.linspace(0, 1, count)
        return (np.quantile(values.clip(low, high), shares) + low + (high - low) * shares) / 2

    def _hats(self, coordinates: Floats, armed: Ints, shape: tuple[int, int], factors: Floats | None = None) -> Sparse:
        column, share = armed[:, None], np.ones((len(armed), 1))
        for axis, knots in enumerate(self._knots[shape]):
            left = np.clip(np.searchsorted(knots, coordinates[:, axis]) - 1, 0, len(knots) - 2)
            right = (coordinates[:, axis] - knots[left]) / np.diff(knots)[left]  # linear beyond the ends
            column = np.hstack([column * len(knots) + (left + side)[:, None] for side in (0, 1)])
            share = np.hstack([share * (1 - right)[:, None], share * right[:, None]])
        width = 2 * math.prod(shape)
        if factors is not None:
            column = (column[:, None, :] + width * np.arange(factors.shape[1])[:, None]).reshape(len(armed), -1)
            share, width = ((share[:, None, :] * factors[:, :, None]).reshape(len(armed), -1), width * factors.shape[1])
        return csr_array(
            (share.ravel(), column.ravel(), np.arange(len(armed) + 1) * column.shape[1]), (len(armed), width)
        )

    def __call__(self, states: Floats, armed: Ints) -> Sparse:
        coordinates = states @ self.axes.T
        hats = self._hats(coordinates, armed, _KNOTS)
        residuals = (states - self._centre - hats @ self._expected) @ self._whitening
        if not residuals.size:
            return hats
        return hstack([hats, self._hats(coordinates, armed, self._residual_knots, residuals)], format="csr")

    def typical_states(self, coordinates: Floats, armed: Ints) -> Floats:
        states = self._centre + self._hats(coordinates, armed, _KNOTS) @ self._expected
        return states + (coordinates - states @ self.axes.T) @ self._inverse_axes

    def roughness(self) -> Floats:
        """A quadratic penalty on coefficients. It decides their values where the paths seldom go."""
        return block_diag(_roughness(_KNOTS), *[_roughness(self._residual_knots)] * self._whitening.shape[1])


def _roughness(shape: tuple[int, int]) -> Floats:
    penalty = np.zeros((math.prod(shape),) * 2)
    for order, weight in ((1, 0.02), (2, 1.0)):
        a, b = (np.diff(np.eye(count), order, axis=0) for count in shape)
        penalty += weight * (np.kron(a.T @ a, np.eye(shape[1])) + np.kron(np.eye(shape[0]), b.T @ b))
    return block_diag(penalty, penalty)  # armed and unarmed
