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
_SHOWN = 0.4  # roughly the share of an error in the sensor noise that shows at lag one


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
    covariances, counts = lagged_covariances(errors, [0, 1])
    sensors, levels = _sensor_covariance(errors, transition, memory, n_angles, covariances, counts)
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

    def kalman(sensors: Array) -> tuple[FittedFilter, Array]:
        """The filter for this sensor noise, and the covariance of its errors at lag one."""
        gain = kalman_filter(system, noise, sensors)[0]
        predictor = Predictor(system, drift, gain, state_matrix, dt)
        errors = [states[1:] - predictor.predictions(states)[:-1] for states in records]
        covariance, lagged = lagged_covariances(errors, [0, 1])[0]
        return FittedFilter(predictor, covariance, levels), lagged

    first, lagged = kalman(sensors)
    filters = [best, first]
    if memory and sensors.any():
        # Under coloured loads the first estimate of the sensor noise is rough.
        corrected = _corrected(sensors, np.linalg.solve(transition, lagged), n_angles)
        filters.append(kalman(corrected)[0])
    return min(filters, key=lambda fitted: np.linalg.slogdet(fitted.step_covariance)[1])


def _corrected(sensors: Array, lagged: Array, n_angles: int) -> Array:
    """Sensor noise less its excess on the speeds, which shows in the filter's errors at lag one."""
    speeds = (sensors - lagged / _SHOWN)[n_angles:, n_angles:]
    values, vectors = np.linalg.eigh((speeds + speeds.T) / 2)
    return linalg.block_diag(sensors[:n_angles, :n_angles], (vectors * values.clip(0)) @ vectors.T)


def _mean_row(arrays: Sequence[Array]) -> Array:
    rows = np.concatenate(arrays)
    return rows[~np.isnan(rows[:, 0])].mean(axis=0)


def _sensor_covariance(
    errors: Sequence[Array],
    transition: Array,
    memory: float,
    n_angles: int,
    covariances: Array,
    counts: Array,
) -> tuple[Array, Array]:
    """The white noise R on the angles and on the speeds, where it stands out from sampling error.

    It gives x[t + 1] - F x[t] the covariance -F R at lag one, which white forcing leaves alone.
    Coloured forcing is whitened first, and R then shows at lag two. The second result judges
    each channel alone, and holds its standard deviation.
    """
    product = -covariances[1]
    if memory:
        whitened = [error[1:] - memory * error[:-1] for error in errors]
        covariances, counts = lagged_covariances(whitened, [0, 2])
        product = covariances[1] / memory
    estimate = np.linalg.solve(transition, product)
    sensors = np.zeros_like(estimate)
    chance = 1 / math.sqrt(max(counts[1].min(), 1)) / (memory or 1)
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
