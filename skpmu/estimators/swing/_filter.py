"""The Kalman filter of a fitted swing model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.estimators._predictor import Predictor, kalman_filter
from skpmu.numerics._linalg import discretize
from skpmu.numerics._moments import lagged_covariances

_EXACT = 1e-5  # rad and rad/s; no PMU is so quiet
_MISMATCH = 1e-3  # of a machine's acceleration, in power: an error of 3 % in its row of K
_N_LAGS = 6


class FittedFilter(NamedTuple):
    """A predictor, the covariance of its errors, and the sensor noise that was found."""

    predictor: Predictor
    step_covariance: Array
    sensor_noise: Array  # the standard deviation on each channel


def fit_filter(
    records: Sequence[Array],
    state_matrix: Array,
    forcing: Array,
    correlation_time: float,
    n_angles: int,
    dt: float,
) -> FittedFilter:
    """The better on these records of the Kalman filter and the plain transition matrix.

    `forcing` holds the density at zero frequency of the white and of the coloured noise in the
    speeds' equations.
    """
    transition = linalg.expm(state_matrix * dt)
    errors = [states[1:] - states[:-1] @ transition.T for states in records]
    drift = _mean_row(errors)
    plain = Predictor(transition, drift, None, state_matrix, dt)
    memory = math.exp(-dt / correlation_time) if correlation_time else 0.0
    covariances, counts = lagged_covariances(errors, range(_N_LAGS if memory else 2))
    sensors, levels = _sensor_covariance(covariances, counts[1].min(), transition, memory, n_angles)
    best = FittedFilter(plain, covariances[0], levels)
    # On machines that no load drives, the matrix's own error passes for a trace of sensor noise.
    sensors *= levels.max() > _EXACT
    if not (memory or sensors.any()):
        return best

    # That error also acts like a further slow load, without which the filter would read the real
    # loads off those machines.
    accelerations = np.nanvar(np.diff(max(records, key=len)[:, n_angles:], axis=0), axis=0) / dt**2
    forcing = np.array(
        [forcing[0], forcing[1] + np.diag(2 * correlation_time * _MISMATCH * accelerations)]
    )
    system, noise = discretize(*_with_load_states(state_matrix, forcing, correlation_time), dt)
    drift = np.pad(drift, (0, len(system) - len(drift)))
    gain = kalman_filter(system, noise, sensors)[0]
    predictor = Predictor(system, drift, gain, state_matrix, dt)
    del errors  # as large as the records
    errors = [states[1:] - predictor.predictions(states)[:-1] for states in records]
    filtered = FittedFilter(predictor, lagged_covariances(errors, [0])[0][0], levels)
    return min(best, filtered, key=lambda fitted: np.linalg.slogdet(fitted.step_covariance)[1])


def _mean_row(arrays: Sequence[Array]) -> Array:
    known = [~np.isnan(rows[:, :1]) for rows in arrays]
    sums = (rows.sum(axis=0, where=own) for rows, own in zip(arrays, known, strict=True))
    return np.sum(list(sums), axis=0) / sum(map(np.sum, known))


def _sensor_covariance(
    covariances: Array, n_pairs: float, transition: Array, memory: float, n_angles: int
) -> tuple[Array, Array]:
    """The white noise R on the angles and on the speeds, where it stands out from sampling error.

    The likelihood knows only the noise of their blend. R gives x[t + 1] - F x[t] the covariance
    -F R at lag one, and what coloured forcing adds to that shows alone at the later lags. The
    second result judges each channel alone, and holds its standard deviation.
    """
    fading = np.sum(memory ** np.arange(1, len(covariances) - 1))
    by_forcing = covariances[2:].sum(axis=0) / (fading or 1.0)
    estimate = np.linalg.solve(transition, by_forcing - covariances[1])
    sensors = np.zeros_like(estimate)
    chance = 1 / math.sqrt(max(n_pairs, 1)) / (memory or 1)
    for block in (slice(n_angles), slice(n_angles, None)):
        total, part = covariances[0][block, block], estimate[block, block]
        total = total + np.diag(1e-9 * np.diag(total) + np.finfo(float).tiny)
        shares, vectors = linalg.eigh((part + part.T) / 2, total)
        root = math.sqrt(len(total))
        if shares.max() > (4 + 1.5 * root) * chance or shares.mean() > 4 * chance / root:
            sensors[block, block] = (total @ vectors * shares.clip(0)) @ (total @ vectors).T
    variances = np.diag(estimate)
    return sensors, np.sqrt(variances * (variances > 4 * chance * np.diag(covariances[0])) + 0.0)


def _with_load_states(
    state_matrix: Array, forcing: Array, correlation_time: float
) -> tuple[Array, Array]:
    """The state matrix and noise intensity, with a further state for each coloured forcing."""
    d, q = len(state_matrix), forcing.shape[1]
    white = np.pad(forcing[0], (d - q, 0))
    if not correlation_time:
        return state_matrix, white
    extended = linalg.block_diag(state_matrix, -np.eye(q) / correlation_time)
    extended[d - q : d, d:] = np.eye(q)
    return extended, linalg.block_diag(white, forcing[1] / correlation_time**2)
