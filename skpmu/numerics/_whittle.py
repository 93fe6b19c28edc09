"""Fourier coefficients of unbroken stretches, and the terms of Whittle's likelihood.

Frequencies are in rad/s and densities two-sided. See P. Whittle, "The analysis of multiple
stationary time series", Journal of the Royal Statistical Society B 15, 1953.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from skpmu._typing import Array


class Transform(NamedTuple):
    """Fourier coefficients above zero frequency, scaled so that their squares are densities."""

    omega: Array  # (f,)
    values: Array  # (f, channels)
    worth: float  # the independent complex observations that each amounts to, at most one


def cosine_taper(inward: Array, ramp: float) -> Array:
    """Tukey's window, from each sample's distance to the nearer end and the length of a ramp."""
    return np.sin(np.pi / 2 * np.minimum(inward / ramp, 1)) ** 2


def taper_worth(taper: Array, size: int) -> float:
    """The independent observations that each coefficient of a transform of this size amounts to."""
    return float((taper @ taper) ** 2 / np.sum(np.square(taper**2)) / size)


def tapered_transform(stretch: Array, dt: float, ramp: float) -> Transform:
    """Transform a gapless stretch, (n, channels), less its mean, tapered over `ramp` seconds."""
    n = len(stretch)
    taper = cosine_taper(np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) * dt, ramp)
    rows = np.subtract(stretch.T, (taper @ stretch / taper.sum())[:, None], order="C")
    rows *= taper * np.sqrt(dt / (taper @ taper))
    size = fft.next_fast_len(n, real=True)
    omega = 2 * np.pi * fft.rfftfreq(size, dt)[1:]
    return Transform(omega, fft.rfft(rows, size)[:, 1:].T, taper_worth(taper, size))


def whiteners(densities: Array) -> tuple[Array, Array]:
    """W with W S W* = I for each of the densities S, (b, q, q), and log det S."""
    roots = np.linalg.cholesky(densities)
    return np.linalg.inv(roots), 2 * np.log(roots.diagonal(axis1=1, axis2=2).real).sum(axis=1)


def inverse_densities(densities: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of Hermitian matrices, (b, q, q), which are overwritten.

    This costs a third of `whiteners`. It raises LinAlgError unless all are positive definite.
    """
    diagonals = np.empty(densities.shape[:2])
    upper = ~np.tri(densities.shape[1], dtype=bool)
    for density, diagonal in zip(densities, diagonals, strict=True):
        factor, failed = lapack.zpotrf(density.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A spectral density is not positive definite.")
        diagonal[:] = factor.diagonal().real
        density[:] = lapack.zpotri(factor, overwrite_c=True)[0].T
        np.copyto(density, density.T.conj(), where=upper)
    return densities, 2 * np.log(diagonals).sum(axis=1)
