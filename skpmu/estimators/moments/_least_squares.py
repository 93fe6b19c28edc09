"""Least squares on lagged moments, and its sampling error."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from skpmu._typing import Array
from skpmu.numerics._modal import Modes, mode_standard_errors

# The least share of its variance that a channel must not have in common with the others. With
# less, rounding in the moments would leave its coefficients under five digits.
_MIN_OWN_VARIANCE = 1e-11


def cholesky_if_regular(covariance: Array) -> Array | None:
    """The lower factor of `covariance`, or None if some channel follows from the others."""
    factor, failed = dpotrf(covariance, lower=True)
    if failed or not (factor.diagonal() ** 2 > _MIN_OWN_VARIANCE * covariance.diagonal()).all():
        return None
    return factor


def regress(lagged_covariance: Array, factor: Array) -> Array:
    """G C⁻¹, given the Cholesky factor of C."""
    return dpotrs(factor, lagged_covariance.T, lower=True)[0].T


def dependent_channels(covariance: Array) -> Array:
    """The channels in the combination that varies least, for a singular `covariance`."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    if (spread == 0).any():
        return np.flatnonzero(spread == 0)
    _, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3)


def logarithm_variance(transition: Array, terms: Sequence[tuple[Array, Array]]) -> Array:
    """The variance of each entry of log F, when cov(vec F) is the sum of P ⊗ Ω over `terms` (Ω, P).

    The derivative of the logarithm is the integral of R(s) dF R(s) over 0..1, with
    R(s) = (I + s (F - I))⁻¹, which Gauss-Legendre nodes turn into a short sum.
    """
    nodes, weights = np.polynomial.legendre.leggauss(8)
    identity = np.eye(len(transition))
    R = np.linalg.inv(identity + (nodes[:, None, None] + 1) / 2 * (transition - identity))
    variance = np.zeros_like(transition)
    for residual, precision in terms:
        rows = np.einsum("sik,tik->sti", R @ residual, R)
        columns = np.einsum("skj,tkj->stj", R, precision @ R)
        weighted = rows * np.outer(weights, weights)[:, :, None] / 4
        variance += np.tensordot(weighted, columns, axes=([0, 1], [0, 1]))
    return variance


def regression_mode_errors(
    modes: Modes, terms: Sequence[tuple[Array, Array]], dt: float | None
) -> tuple[Array, Array]:
    """Standard errors of frequency and damping, for the `terms` of `logarithm_variance`.

    With a `dt` of None, that is the covariance of A itself.
    """
    eigenvalues, right, left = modes
    gain = 1.0 if dt is None else 1 / (dt * np.exp(eigenvalues * dt))
    variance, pseudo_variance = np.zeros((2, len(eigenvalues)), dtype=complex)
    for residual, precision in terms:
        driven, seen = residual @ left, precision @ right
        variance += (left.conj() * driven).sum(axis=0) * (right.conj() * seen).sum(axis=0)
        pseudo_variance += (left * driven).sum(axis=0) * (right * seen).sum(axis=0)
    return mode_standard_errors(
        eigenvalues, variance.real * np.abs(gain) ** 2, pseudo_variance * gain**2
    )
