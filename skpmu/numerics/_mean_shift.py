"""The time at which the mean of a correlated series stepped."""

import numpy as np
from scipy import stats

from skpmu._typing import Array

_LEVEL = 1e-6


def mean_shift(values: Array, block: int) -> int | None:
    """Return the first row after the likeliest step, or None if there is no clear one.

    Parameters
    ----------
    values : ndarray of shape (n_samples, p)
        Rows with a NaN are left out.
    block : int
        Rows after which the fluctuations are about independent.
    """
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    n, count = len(rows), len(rows) // block
    if count < 6:
        return None
    centred = values[rows] - values[rows].mean(axis=0)
    means = centred[: count * block].reshape(count, block, -1).mean(axis=1)
    # Differences of neighbouring blocks measure the noise, and their median ignores the step.
    noise = (np.median(np.abs(np.diff(means, axis=0)), axis=0) / stats.norm.isf(0.25)) ** 2 / 2
    before = np.arange(1, n)[:, None]
    contrasts = np.cumsum(centred, axis=0)[:-1] ** 2 * n / (before * (n - before))
    # The channels move together, so their average is no rarer than one of them.
    evidence = (contrasts / np.maximum(noise * block, 1e-300)).mean(axis=1)
    best = int(evidence.argmax())
    return int(rows[best + 1]) if evidence[best] > stats.chi2.isf(_LEVEL, 1) else None
