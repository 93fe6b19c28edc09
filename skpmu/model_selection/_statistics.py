"""Statistics that tell whether a record and its residuals are as the estimators assume.

All take arrays with a row for every frame and NaN in the gaps.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from skpmu._typing import Array
from skpmu.numerics._moments import lagged_covariances, lagged_moments


def serial_correlation(residuals: Sequence[Array], n_lags: int) -> tuple[Array, Array]:
    """For each channel, the autocorrelations at lags 1 to `n_lags`, and a p-value for none.

    The p-value joins the portmanteau test with that of the first lag alone, where sensor noise
    shows.
    """
    covariances, counts = (
        part.diagonal(axis1=1, axis2=2) for part in lagged_covariances(residuals, range(n_lags + 1))
    )
    correlations = covariances[1:] / np.maximum(covariances[0], np.finfo(float).tiny)
    squares = counts[1:] * correlations**2
    p_values = 2 * np.minimum(chdtrc(n_lags, squares.sum(axis=0)), chdtrc(1, squares[0]))
    return correlations, p_values


def angle_rate_fit(angles: Array, speeds: Array, dt: float, span: int) -> tuple[float, float]:
    """The gain g and delay s in dδ/dt (t) = g ω(t + s), from all machines together.

    Both sides are averaged over `span` frames, so that sensor noise does not shrink the gain.
    """
    products = np.zeros((3, 3))
    for angle, speed in zip(angles.T, speeds.T, strict=True):
        mean_speed = np.convolve(speed, np.r_[0.5, np.ones(span - 1), 0.5] / span)[span:-span]
        rates = [(x[span:] - x[:-span]) / (span * dt) for x in (speed, angle)]
        table = np.array([mean_speed, *rates])
        if (table := table[:, ~np.isnan(table.sum(axis=0))]).shape[1] >= 10:
            products += np.cov(table) * table.shape[1]
    if not products.any():
        return np.nan, np.nan
    gain, lead = np.linalg.lstsq(products[:2, :2], products[:2, 2])[0]
    return float(gain), float(lead / gain) if gain else np.nan


def level_shift(values: Array, dt: float) -> tuple[float, float, int]:
    """How far the mean of the channels moves, along the combination that moves most.

    Returns
    -------
    shift : float
        The range of the means of blocks of 20 s or more, over the usual spread within a block.
        NaN if the record is too short to tell.
    slowness : float
        How much more the combination changes in ten seconds than in two: 0 for swings, and up
        to 1 for slow ambient wandering, which moves the means too.
    channel : int
        The channel that follows the combination most closely.
    """
    rows = values[~np.isnan(values).any(axis=1)]
    n_blocks = min(int(len(rows) * dt / 20), 10)
    if n_blocks < 2:
        return np.nan, 0.0, 0
    blocks = np.array_split(rows, n_blocks)
    means = np.array([block.mean(axis=0) for block in blocks])
    means -= means.mean(axis=0)
    within = np.array([lagged_moments(block).covariance for block in blocks])
    whitener = np.linalg.pinv(within.mean(axis=0), hermitian=True)
    pattern = np.linalg.eigh(means @ whitener @ means.T)[1][:, -1] @ means
    direction = whitener @ pattern
    shift = np.ptp(means @ direction) / np.sqrt(np.median(within @ direction @ direction))

    combination = rows @ direction
    lags = (max(round(seconds / dt), 1) for seconds in (2, 10))
    near, far = (np.median(np.abs(combination[lag:] - combination[:-lag])) for lag in lags)
    channel = np.argmax(np.abs(pattern) / rows.std(axis=0))
    return float(shift), float(np.clip(far / near - 1, 0, 1)), int(channel)
