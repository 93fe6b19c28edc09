"""The held-out log-likelihood that every estimator's score is."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from skpmu._typing import Array

_BLOCK = 500
_OUTLIER_SHARE = 1e-4


def held_out_score(
    residuals: Sequence[Array], covariance: Array, increments: Sequence[Array]
) -> float:
    """The mean log-density of one-step prediction errors, in nats a frame.

    Two things keep it a score of the dynamics. The errors are taken about their local mean, so
    a moved operating point costs nothing. And the density has a small broad component that
    depends on the data alone, so the frames of a disturbance cost every model the same.

    Parameters
    ----------
    residuals : list of ndarray of shape (n_steps, d)
        For each record, x[t + 1] less its prediction; NaN where there is none.
    covariance : ndarray of shape (d, d)
        The covariance that the model expects of them.
    increments : list of ndarray of shape (n_steps, d)
        x[t + 1] - x[t], row for row.
    """
    errors, steps = [], []
    for residual, increment in zip(residuals, increments, strict=True):
        usable = ~np.isnan(residual + increment).any(axis=1)
        if usable.sum() > 1:
            errors.append(_about_local_mean(residual[usable]))
            steps.append(_about_local_mean(increment[usable]))
    if not errors:
        raise ValueError("Too few rows to score: a record needs three consecutive complete frames.")
    error, step = np.vstack(errors), np.vstack(steps)
    spread = step.T @ step / len(step)
    scale = np.diag(spread) + np.diag(covariance)
    # A state that another determines exactly (Euler-simulated angles) has no error at all.
    model = _log_density(error, covariance + np.diag(1e-9 * scale))
    broad = _log_density(step, spread + np.diag(1e-3 * np.diag(spread) + 1e-9 * scale))
    mixture = np.logaddexp(model + np.log1p(-_OUTLIER_SHARE), broad + np.log(_OUTLIER_SHARE))
    return float(mixture.mean())


def _about_local_mean(rows: Array) -> Array:
    blocks = np.array_split(rows, max(len(rows) // _BLOCK, 1))
    return np.vstack([(b - b.mean(axis=0)) * np.sqrt(len(b) / (len(b) - 1)) for b in blocks])


def _log_density(rows: Array, covariance: Array) -> Array:
    factor = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(factor, rows.T, lower=True, check_finite=False)
    constant = np.log(np.diag(factor)).sum() + len(factor) * np.log(2 * np.pi) / 2
    return -np.einsum("ij,ij->j", white, white) / 2 - constant
