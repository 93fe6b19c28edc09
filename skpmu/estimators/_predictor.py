"""One-step prediction of noisy states: a steady-state Kalman filter."""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._gaps import gap_neighbours, interpolated, stretch_slices
from skpmu.numerics._recursion import propagate

_ROWS_AT_ONCE = 20_000


class Predictor(NamedTuple):
    """z[t + 1] = transition z[t] + drift + gain (x[t] - z[t][:d]), where z starts with x.

    Without a gain the measured state is taken as exact, and z is x.
    """

    transition: Array
    drift: Array
    gain: Array | None
    state_matrix: Array
    dt: float

    def predictions(self, states: Array) -> Array:
        """For each row, the expected next one given the rows so far; NaN for a lost row."""
        if self.gain is None:
            return states @ self.transition.T + self.drift
        d = states.shape[1]
        feedback = self.transition - self.gain @ np.eye(d, len(self.transition))
        lost = np.isnan(states.sum(axis=1))
        expected = np.empty_like(states)
        for rows in stretch_slices(states, self.dt):
            measured = self._filled(states[rows], lost[rows])
            start = np.pad(measured[0], (0, len(feedback) - d))
            for first in range(0, len(measured), _ROWS_AT_ONCE):
                some = slice(first, first + _ROWS_AT_ONCE)
                path = propagate(feedback, start, measured[some] @ self.gain.T + self.drift)
                expected[rows][some], start = path[1:, :d], path[-1]
        expected[lost] = np.nan
        return expected

    def _filled(self, stretch: Array, lost: Array) -> Array:
        """Each gap crossed from its two ends alone, so that no prediction sees its future."""
        if not lost.any():
            return stretch
        filled = interpolated(stretch)
        rows, before, after = gap_neighbours(lost)
        bend = (rows - before) * (after - rows) / (after - before) * self.dt / 2
        filled[rows] += bend[:, None] * (stretch[before] - stretch[after]) @ self.state_matrix.T
        return filled


def kalman_filter(transition: Array, noise: Array, sensors: Array) -> tuple[Array, Array]:
    """The steady predictor's gain and error covariance, when the leading states are measured.

    The Riccati equation is solved by doubling, which has no trouble with the common angle's unit
    eigenvalue or with a singular noise.
    """
    d, identity = len(sensors), np.eye(len(transition))
    sizes = np.diag(noise)[:d] + np.diag(sensors)
    sensors = sensors + np.diag(1e-6 * (sizes + 1e-9 * sizes.max()))
    A, P = transition.T, noise
    G = np.pad(np.linalg.inv(sensors), (0, len(transition) - d))
    for _ in range(12):
        by_A, by_G = np.hsplit(np.linalg.solve(identity + G @ P, np.hstack([A, G])), 2)
        A, G, P = A @ by_A, G + A @ by_G @ A.T, P + A.T @ P @ by_A
    errors = P[:d, :d] + sensors
    return transition @ np.linalg.solve(errors, P[:d]).T, (errors + errors.T) / 2
