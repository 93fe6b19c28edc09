"""One-step prediction of any channels from their identified modes."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from skpmu._typing import Array
from skpmu.estimators.forced._separation import Separation
from skpmu.numerics._signals.steps import mean_of, zero_filled

_N_RECENT = 2
_MOST_ROWS = 12_000
_RIDGE = 1e-9
# In damping ratio. A resonator for a forced oscillation must forget, to follow its phase.
_LEAST_FORGETTING = 0.01


@dataclass(frozen=True)
class ModalPredictor:
    """The next step of each channel, from a resonator for each mode and the latest steps.

    The resonators carry the oscillations; the latest steps carry drift, filters and noise.
    """

    mean: Array
    scale: Array
    poles: Array
    pickups: Array
    coefficients: Array
    covariance: Array

    def predict(self, steps: Array) -> Array:
        """For each row of `steps`, the expected next row; a lost step counts as a usual one."""
        scaled = zero_filled((steps - self.mean) / self.scale)
        regressors = _regressors(scaled, self.poles, self.pickups, np.arange(len(steps)))
        return self.mean + regressors @ self.coefficients * self.scale


def with_history(steps: Array) -> Array:
    """Which rows of `steps` are known, together with all that their prediction needs."""
    complete = np.r_[np.zeros(_N_RECENT, bool), ~np.isnan(steps).any(axis=1)]
    return np.all([complete[k : k + len(steps)] for k in range(_N_RECENT + 1)], axis=0)


def _regressors(scaled: Array, poles: Array, pickups: Array, rows: Array) -> Array:
    n_channels, n_recent = scaled.shape[1], _N_RECENT * scaled.shape[1]
    columns = np.empty((len(rows), n_recent + 2 * len(poles)))
    for lag in range(_N_RECENT):
        columns[:, lag * n_channels : (lag + 1) * n_channels] = scaled[rows - lag]
        columns[rows < lag, lag * n_channels : (lag + 1) * n_channels] = 0.0
    states = columns[:, n_recent:].view(complex)
    drives = (scaled @ np.ascontiguousarray(pickups, complex).view(float)).view(complex)
    for state, pole, drive in zip(states.T, poles, drives.T, strict=True):
        state[:] = lfilter([1 - abs(pole)], [1, -pole], drive)[rows]
    return columns


def fit_predictor(
    record: Separation, channels: Array, eigenvalues: Array, shapes: Array
) -> ModalPredictor:
    """Fit to the latest measured steps of some `channels`, given the modes."""
    measured = np.flatnonzero(record.is_measured)[-_MOST_ROWS:]
    rows = slice(measured[0], measured[-1] + 1) if len(measured) else slice(0, 1)
    steps = record.steps[rows, channels] + record.drifts[channels]
    steps[~record.is_measured[rows]] = np.nan
    exponents, shapes = eigenvalues * record.dt, shapes[channels]
    mean = mean_of(steps)
    scale = np.sqrt(mean_of((steps - mean) ** 2))
    scale[scale == 0] = 1.0
    targets, scaled = np.flatnonzero(with_history(steps)), zero_filled((steps - mean) / scale)
    del steps
    decay = np.minimum(exponents.real, -_LEAST_FORGETTING * exponents.imag)
    poles = np.exp(decay + 1j * exponents.imag)
    pickups = (shapes / scale[:, None]).conj()
    pickups /= np.maximum(np.linalg.norm(pickups, axis=0), 1e-300)

    regressors = _regressors(scaled, poles, pickups, targets - 1)
    n_rows, n_regressors = regressors.shape
    if n_rows < 2 * n_regressors + 2:
        coefficients = np.zeros((n_regressors, len(mean)))
        return ModalPredictor(mean, scale, poles, pickups, coefficients, np.diag(scale**2))
    gram = regressors.T @ regressors + _RIDGE * n_rows * np.eye(n_regressors)
    coefficients = np.linalg.solve(gram, regressors.T @ scaled[targets])
    errors = regressors @ coefficients
    errors -= scaled[targets]
    errors *= scale
    # Errors on new data exceed those of the fit.
    inflation = (n_rows + n_regressors) / (n_rows - n_regressors)
    return ModalPredictor(
        mean, scale, poles, pickups, coefficients, inflation * errors.T @ errors / n_rows
    )
