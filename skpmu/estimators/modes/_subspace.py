"""Stochastic subspace identification by canonical variate analysis.

The state is what the past of the channels tells of their future. With f the future, p the past,
and both projected onto their n most correlated directions, the transition matrix of order n is
E[f(t + 1) pᵀ] E[f(t) pᵀ]⁻¹. The past acts as an instrument, so sensor noise does not bias it.
See W. E. Larimore, "Canonical variate analysis in identification, filtering, and adaptive control",
29th IEEE Conference on Decision and Control, 1990.

To first order this solves the equations of the Gaussian likelihood, and its variance is the inverse
of Fisher's information: D. Bauer, "Comparing the CCA subspace method to pseudo maximum likelihood
methods in the case of no exogenous inputs", Journal of Time Series Analysis 26, 2005.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from skpmu._typing import Array
from skpmu.estimators.modes._moments import Summary, windows
from skpmu.numerics._signals.steps import zero_filled

# Directions below this share of a channel's roughness hold rounding errors and nonlinearity.
_RIDGE = 1e-6
_MOST_WINDOWS = 6000  # tell the errors and the shapes well enough
_SHAPE_LAGS = 10
_SPARE_STATES = 16  # beyond the significant ones, at the least


class Poles(NamedTuple):
    """Eigenvalues μ of one order's transition matrix A, one of each conjugate pair.

    The columns of `right` and `left` satisfy A r = μ r, lᵀ A = μ lᵀ and lᵀ r = 1.
    """

    values: Array
    right: Array
    left: Array

    def take(self, which: Array) -> "Poles":
        return Poles(*(part[..., which] for part in self))


class CanonicalStates:
    """The canonical variates of the past and the future.

    Attributes
    ----------
    n_significant : int
        The number of canonical correlations above those of chance.
    correlations : ndarray of shape (highest order,)
    n_windows : float
    """

    def __init__(self, summary: Summary):
        self._summary, self.n_windows = summary, summary.n_windows
        of_past, of_future, crossed, shifted = summary.sums / summary.weights[0]
        (past, past_rank), (future, future_rank) = _whitener(of_past), _whitener(of_future)
        hankel = future.T @ crossed @ past
        squares, right = scipy.linalg.eigh(hankel.T @ hankel, driver="evd", check_finite=False)
        correlations = np.sqrt(np.maximum(squares[::-1], 0))

        self.n_significant = _count_significant(
            correlations, past_rank, future_rank, self.n_windows, summary.view.weights.shape[1]
        )
        highest = self.n_significant + max(_SPARE_STATES, self.n_significant // 4)
        self.correlations = correlations[:highest][correlations[:highest] > 1e-5]
        right = right[:, ::-1][:, : len(self.correlations)] / np.sqrt(self.correlations)
        self._past, self._future = past @ right, future @ (hankel @ right) / self.correlations
        self._transition = self._future.T @ shifted @ self._past
        # The fit has shrunk its own residuals.
        self._n_free = self.n_windows * (1 - past_rank / self.n_windows) ** 2
        # The states of the windows, as their past, future and later future show them.
        sides = [side.astype(np.float32) for side in (self._past, self._future, self._future)]
        parts = [
            (
                starts,
                *(own.astype(np.float32) @ side for own, side in zip(rows, sides, strict=True)),
            )
            for starts, *rows in windows(summary.steps, summary.view, _MOST_WINDOWS)
        ]
        self._starts, *self._states = map(np.concatenate, zip(*parts, strict=True))

    def poles(self, order: int) -> Poles:
        """The oscillatory poles of the model with this many states."""
        values, right = np.linalg.eig(self._transition[:order, :order])
        return Poles(values + 0j, right + 0j, np.linalg.inv(right).T + 0j).take(values.imag > 0)

    def variances(self, poles: Poles) -> tuple[Array, Array]:
        """E|Δ|² and E[Δ²] of the error Δ in log μ.

        That error is the mean of z e / μ. With u the pole's coordinate as the future shows it,
        e = u(t + 1) − μ u(t), and z is the combination of the past that correlates with u alone.
        """
        instruments = _combined(self._states[0], poles.right)
        now, later = (_combined(states, poles.left) for states in self._states[1:])
        # Neighbouring products correlate, hence the sums over short batches.
        batch = max(round(np.sqrt(len(now)) / 3), 1)
        running = np.cumsum(instruments * (later / poles.values.astype(np.complex64) - now), axis=0)
        sums = running[batch:] - running[:-batch]
        # These windows may be only a sample, but the power of z is known over all.
        power = 1 / self.correlations[: len(poles.right)] @ np.abs(poles.right) ** 2
        scale = power / np.mean(np.abs(instruments) ** 2, axis=0) / batch / self._n_free
        return scale * np.mean(np.abs(sums) ** 2, axis=0), scale * np.mean(sums**2, axis=0)

    def step_amplitudes(self, poles: Poles, channels: Array) -> Array:
        """Complex root-mean-square amplitude of each pole in the steps of any `channels`.

        They have the rows of the summary's steps, and may have gaps of their own.
        """
        reach, instruments = self._summary.view.reach, _combined(self._states[0], poles.right)
        decays = poles.values ** np.arange(min(reach - 1, _SHAPE_LAGS))[:, None]
        rows, where = np.unique(self._starts + np.arange(len(decays))[:, None], return_inverse=True)
        weights = np.zeros((len(rows), len(poles.values)), np.complex64)
        shares = np.zeros(weights.shape, np.float32)
        for own, decay in zip(where, decays.astype(np.complex64), strict=True):
            weights[own] += decay.conj() * instruments
            shares[own] += np.abs(decay) ** 2
        later = channels[rows + reach].T
        total = (zero_filled(later) @ weights.view(np.float32)).astype(float).view(complex)
        norm = ~np.isnan(later) @ shares
        # In these coordinates the state's covariance is the diagonal of the correlations.
        spread = np.sqrt(2 * self.correlations[: len(poles.left)] @ np.abs(poles.left) ** 2)
        # E[u z] is one over all windows, but in a sample the pole may be stronger or weaker.
        strength = np.mean(_combined(self._states[1], poles.left) * instruments, axis=0)
        return total / np.maximum(norm, 1) * spread / strength


def _combined(states: Array, weights: Array) -> Array:
    """The complex sums of the leading states, by a real product."""
    parts = weights.astype(np.complex64, order="C").view(np.float32)
    return (states[:, : len(weights)] @ parts).view(np.complex64)


def _whitener(covariance: Array) -> tuple[Array, float]:
    """W with Wᵀ C W close to the identity, and the effective rank of C."""
    ridge = _RIDGE + 1e-13 * covariance.diagonal().max()
    root = scipy.linalg.cholesky(covariance + ridge * np.eye(len(covariance)), check_finite=False)
    inverse = scipy.linalg.lapack.dtrtri(root)[0]
    return inverse, len(inverse) - ridge * float(np.sum(inverse**2))


def _count_significant(
    correlations: Array, past_rank: float, future_rank: float, n_windows: float, n_channels: int
) -> int:
    """How many correlations exceed the largest that unrelated vectors show (Wachter's edge).

    This is the likelihood-ratio test of one more state, by Roy's largest root.
    """
    taken = np.arange(len(correlations))
    p, f = (
        np.clip((rank - taken) / n_windows, 1 / n_windows, 1) for rank in (past_rank, future_rank)
    )
    edge = np.sqrt(p * (1 - f)) + np.sqrt(f * (1 - p))
    # Lags of a few channels are less like independent variables than many channels are.
    margin = 1.1 + 0.4 / n_channels + 0.6 * max(min(past_rank, future_rank), 1) ** (-2 / 3)
    return int(np.argmin(np.r_[correlations > margin * edge, False]))
