"""What a right model still misses of the current, as a Kalman filter that makes it white.

The misses are far from white. The voltage's noise, and its path between two frames, drive the
model; the turbine's noise drives the unit; and any model errs more when the unit moves more.
"""

from itertools import product

import numpy as np

from skpmu._typing import Array
from skpmu.calibration.plant._replay import Replay
from skpmu.numerics._trapezoid import exponential_trapezoid

# Before any data: the sensors' and the turbine's noise, and the model's error as a share of the
# current's departure from its start.
START_LEVELS = np.log([1e-4, 1e-3, 0.1])
_LEAST_LEVELS = np.log([1e-5, 1e-5, 0.003])
_TURBINE_SECONDS, _ERROR_SECONDS = 1.0, 0.5
# The voltage's noise passes through the model, and would favour constants that pass less of it. So
# a fit does not count detail in the current within so many times that noise.
_BLUR = 6.0
_UNKNOWN_PATH = 0.3  # of the voltage's second difference; a jump at any instant gives 1 / √12


class Whitening:
    """The states are the unit's, the turbine's noise, and the model's error in the current."""

    def __init__(self, replay: Replay, errors: Array, size: float) -> None:
        (a, b, c, d), dt = replay.linear(errors), replay.play.dt
        n, times = len(a), np.array([_TURBINE_SECONDS, _ERROR_SECONDS, _ERROR_SECONDS])
        self._frame = np.exp(-1j * np.angle(replay.play.sensed[:, 0]))
        self._measured = replay.play.current
        matrix = np.diag(np.r_[np.zeros(n), -1 / times])
        matrix[:n, :n], matrix[:n, n] = a, b[:, -2]
        self._advance, *halves = exponential_trapezoid(matrix, dt)
        # An error in the voltage is one in all that the unit senses.
        by_voltage = b[:, 0:2] + (b[:, 2:4] if b.shape[1] > 4 else 0)
        self._input, self._direct = (halves[0] + halves[1])[:, :n] @ by_voltage, d[:, :2]
        self._output = np.c_[c, d[:, -2], np.eye(2)]
        self._renewed = 1 - np.exp(-2 * dt / times)
        bends = np.abs(np.diff(np.pad(replay.polar, [(1, 2), (0, 0)], "edge"), 2, axis=0))
        self._paths = _UNKNOWN_PATH * np.minimum(bends[:-1], bends[1:])
        own = self._measured * self._frame
        self._departure = np.nan_to_num(np.abs(own - np.nanmean(own[: replay.play.n_before + 1])))
        self._size, self._current = size, np.nanmax(np.abs(own))
        # The unit has wandered before the record as it does before the event.
        wander, self._start = self._input * replay.jitter, np.zeros(matrix.shape)
        for _ in range(round(1 / dt)):
            self._start = self._advance @ self._start @ self._advance.T + wander @ wander.T

    def misses(self, currents: Array) -> Array:
        """The measured current less each set's, in the voltage's frame: (n_frames, 2, n_sets)."""
        rows = slice(currents.shape[1])
        miss = ((self._measured[rows] - currents) * self._frame[rows]).T
        return np.stack([miss.real, miss.imag], axis=1)

    def whitened(self, misses: Array, levels: Array) -> Array:
        """The misses for a fit, (n, n_sets)."""
        return self.filtered(misses, levels[None], _BLUR)[0][0]

    def filtered(self, misses: Array, levels: Array, blur: float = 0.0) -> tuple[Array, Array]:
        """For each row of levels: the white misses, and the sum of their spreads' logarithms."""
        sensor, turbine, error = np.exp(2 * levels).T[:, :, None, None]
        advance, output, n = self._advance, self._output, len(self._advance)
        of_turbine, of_error = (
            np.diag(1.0 * np.isin(np.arange(n), at)) for at in (n - 3, [n - 2, n - 1])
        )
        of_turbine, of_error = (
            turbine * self._size**2 * of_turbine,
            error * self._renewed[1] * of_error,
        )
        noise = sensor * (
            (1 + blur**2) * self._direct @ self._direct.T + np.eye(2) * max(self._current, 1) ** 2
        )
        crossed = sensor * (self._input @ self._direct.T)
        steady = sensor * (self._input @ self._input.T) + self._renewed[0] * of_turbine
        covariance, state = self._start + of_turbine, np.zeros((len(levels), n, misses.shape[2]))
        white, spread = [], np.zeros(len(levels))
        for k, miss in enumerate(misses):
            path, later = self._input * self._paths[k], advance @ covariance
            following = later @ advance.T + steady + path @ path.T
            following += self._departure[min(k + 1, len(misses) - 1)] ** 2 * of_error
            moved = advance @ state
            if np.isfinite(self._measured[k]):
                root = np.linalg.cholesky(output @ covariance @ output.T + noise)
                inverse = np.linalg.inv(root)
                white.append(inverse @ (miss - output @ state))
                gain = (later @ output.T + crossed) @ inverse.mT
                moved += gain @ white[-1]
                following -= gain @ gain.mT
                spread += np.log(root[:, 0, 0] * root[:, 1, 1])
            covariance, state = (following + following.mT) / 2, moved
        return np.concatenate(white, axis=1), spread


def likelier_levels(parts: list[tuple[Whitening, Array]], levels: Array, reach: float) -> Array:
    """The best of the levels within a step of these, for the first set's misses in each event."""
    trials = np.maximum(
        levels + reach * np.array(list(product((0, -1, 1), repeat=3))), _LEAST_LEVELS
    )
    cost = np.zeros(len(trials))
    for whitening, misses in parts:
        white, spread = whitening.filtered(misses[..., :1], trials)
        cost += (white**2).sum(axis=(1, 2)) / 2 + spread
    return trials[cost.argmin()]
