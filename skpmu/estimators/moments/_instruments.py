"""The regression on earlier samples as instruments, which sensor noise does not bias.

With y = x + v measured, e[t] = y[t + 1] - F y[t] holds the noise of y[t], so least squares shrinks
F. But e[t] is unrelated to the rows `DELAY` frames back, and the part of y[t] that those foretell
gives F without bias. That is two-stage least squares.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.special import chdtri

from skpmu._typing import Array
from skpmu.estimators.moments._history import DELAY
from skpmu.estimators.moments._least_squares import cholesky_if_regular, regress
from skpmu.numerics._moments import LaggedMoments

_CERTAIN = 4.5  # standard deviations, which chance reaches on one channel in 300,000
_LEAST_SMOOTHING = 0.1  # a smaller positive correlation hardly biases the damping
_ROUNDING = 1e-11  # of a variance
_FEWEST_PAIRS = 1000  # fewer cost little, and may be the start of a stream
_BLOCK_ROWS, _SUMMED = 2000, 8
_OFTEN = 0.05


def shows_noise(correlations: Array, n_pairs: float, leniency: float = 1.0) -> bool:
    """Whether the one-step errors of least squares, so correlated at lag one, call for instruments.

    Noise on any sensor makes its correlation negative, and a PMU's filter makes all positive.
    """
    chance = _CERTAIN / np.sqrt(n_pairs)
    is_filtered = np.median(correlations) > leniency * max(chance, _LEAST_SMOOTHING)
    return bool(is_filtered or correlations.min() < -leniency * chance)


def is_plainly_sound(series: Array, moments: LaggedMoments, r: int) -> bool:
    """Whether instruments would surely find nothing in a working series with these moments.

    Its errors must be unrelated at lag one, and their sums over a few frames unrelated to the
    states before.
    """
    if moments.weight < _FEWEST_PAIRS:
        return False
    if (factor := cholesky_if_regular(moments.covariance[:r, :r])) is None:
        return False
    coefficients = regress(moments.lagged_covariance[:r, :r], factor)
    drift = moments.mean[moments.n_channels :][:r] - coefficients @ moments.mean[:r]
    squares, products, sums = np.full(r, np.finfo(float).tiny), np.zeros(r), []
    n_steps = (len(series) - 1) // _SUMMED * _SUMMED
    for start in range(0, n_steps, _BLOCK_ROWS):  # blocks that stay in the cache
        block = series[start : min(start + _BLOCK_ROWS, n_steps) + 1, :r].T
        errors = coefficients @ block[:, :-1]
        errors -= block[:, 1:]
        errors += drift[:, None]
        errors[:, np.isnan(errors[0])] = 0.0
        squares += np.vecdot(errors, errors)
        products += np.vecdot(errors[:, 1:], errors[:, :-1])
        sums.append(errors.reshape(r, -1, _SUMMED) @ np.ones(_SUMMED))
    if shows_noise(products / squares, moments.weight, leniency=0.8):
        return False

    states = series[:n_steps:_SUMMED, :r].T - moments.mean[:r, None]
    states[:, np.isnan(states[0])] = 0.0
    earlier = np.vstack([states[:, 1:], states[:, :-1]])  # the fit has used the first half
    if (factor := cholesky_if_regular(earlier @ earlier.T)) is None:
        return False
    related = np.hstack(sums)[:, 1:] @ earlier.T
    whitened = scipy.linalg.solve_triangular(factor, related.T, lower=True, check_finite=False)
    foretold = (whitened[r:] ** 2).sum(axis=0) / squares
    return bool(np.median(foretold) * earlier.shape[1] < chdtri(r, _OFTEN))


class Instruments:
    """What follows from `History.instrumented`, for d states of which the first r regress.

    `coefficients` are those of a regression of the working series, with shape (d, r).
    """

    def __init__(self, rows: LaggedMoments, n_states: int, n_regressors: int, poles: Array) -> None:
        self.rows, self.d, self.r, self.poles = rows, n_states, n_regressors, poles
        self.covariance = rows.scatter / rows.weight
        self._averages = slice((DELAY + 1) * n_states, -1)

    def _back(self, frames: int) -> slice:
        """Where y[t - frames] stands in a row."""
        return slice((frames + 1) * self.d, (frames + 2) * self.d)

    def _error(self, coefficients: Array, back: int = 0) -> Array:
        """The map from a row to e[t - back]."""
        contrast = np.zeros((self.d, len(self.covariance)))
        contrast[:, self._back(back - 1)] = np.eye(self.d)
        contrast[:, self._back(back)][:, : self.r] = -coefficients
        return contrast

    @property
    def measured_covariance(self) -> Array:
        """Of the regressors, noise included."""
        return self.covariance[self._back(0), self._back(0)][: self.r, : self.r]

    def correlations(self, coefficients: Array) -> Array:
        """Of each regressor's one-step error with the one before."""
        now, before = (self._error(coefficients, back)[: self.r] for back in (0, 1))
        seen = now @ self.covariance
        variances = (seen * now).sum(axis=1) * (before @ self.covariance * before).sum(axis=1)
        least = (_ROUNDING * np.diag(self.covariance)[: self.r]) ** 2
        return (seen * before).sum(axis=1) / np.sqrt(np.maximum(variances, least))

    @cached_property
    def _first_stage(self) -> Array:
        """The coefficients of y[t + lag] and y[t] on the averages."""
        among = self.covariance[self._averages, self._averages]
        # Exact angles follow from their speeds, so the averages may be dependent.
        factor = scipy.linalg.cho_factor(among + np.diag(_ROUNDING * np.diag(among)))
        return scipy.linalg.cho_solve(factor, self.covariance[self._averages, : 2 * self.d]).T

    @cached_property
    def foretold(self) -> LaggedMoments:
        """The moments of what the averages foretell of each pair, ready for least squares."""
        order = np.roll(np.arange(2 * self.d), self.d)
        scatter = self._first_stage[order] @ self.rows.scatter[self._averages, order]
        mean = self.rows.mean[order]
        return LaggedMoments(
            self.rows.weight, self.rows.weight_squares, mean, (scatter + scatter.T) / 2
        )

    def error_covariances(self, coefficients: Array) -> list[Array]:
        """E[e[t] e[t - j]ᵀ] for j = 0 to `DELAY`, beyond which it is zero."""
        now = self._error(coefficients)
        seen = now @ self.covariance
        related = [seen[:, self._back(back)] for back in range(-1, DELAY)]
        related.append(np.zeros((self.d, self.d)))
        return [
            later - earlier[:, : self.r] @ coefficients.T for later, earlier in pairwise(related)
        ]

    def foretold_covariances(self) -> list[Array]:
        """E[ŷ[t] ŷ[t - j]ᵀ] for the same j, times the share of pairs that have both."""
        return self._autocovariances(self._first_stage[self.d : self.d + self.r])

    def lingering(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """By regressor, how its error relates to an average of its errors before the instruments.

        Returns their covariance, its sampling variance if they are unrelated, and the variance of
        that average.
        """
        r, (fast, slow) = self.r, 1 / self.poles - 1
        # The two averages give the series smoothed by both in turn, and its last step.
        smooth = np.kron([-slow, fast], np.eye(r)) / (fast - slow)
        step = np.kron([1, -1], np.eye(r)) * fast * slow / (fast - slow)
        past = smooth - coefficients[:r] @ (smooth - step)
        related = np.vecdot(
            self._error(coefficients)[:r] @ self.covariance[:, self._averages], past
        )
        spreads = np.diagonal(self._autocovariances(past), axis1=1, axis2=2)
        return related, self._chance(coefficients, spreads), spreads[0]

    def foreseeable(self, coefficients: Array) -> tuple[Array, Array]:
        """By regressor, the variance of its error that the averages foretell, and that of chance.

        The fit has used up half of the averages' directions, and this is Sargan's test of the rest.
        """
        r, among = self.r, self.covariance[self._averages, self._averages]
        factor = np.linalg.cholesky(among + np.diag(_ROUNDING * np.diag(among)))
        unused = np.linalg.qr((self._first_stage[self.d :][:r] @ factor).T, "complete").Q[:, r:]
        weights = scipy.linalg.solve_triangular(factor.T, unused).T
        related = self._error(coefficients)[:r] @ self.covariance[:, self._averages] @ weights.T
        spreads = np.trace(self._autocovariances(weights), axis1=1, axis2=2)
        return np.vecdot(related, related), self._chance(coefficients, spreads[:, None])

    def _chance(self, coefficients: Array, spreads: Array) -> Array:
        """The variance of each error's mean product with a series of these autocovariances."""
        errors = np.diagonal(self.error_covariances(coefficients), axis1=1, axis2=2)[:, : self.r]
        # Sensor noise cancels over the lags, but only as far as their sampling error lets it.
        variance = np.abs(np.r_[1, [2] * DELAY] @ (errors * spreads))
        variance += np.abs(errors[0] * spreads[0]) / np.sqrt(self.rows.n_effective)
        return variance / self.rows.n_effective + np.finfo(float).tiny

    def _autocovariances(self, weights: Array) -> list[Array]:
        """Of these combinations of the averages, whose next values follow from a row."""
        with_now = self.covariance[:, self._averages] @ weights.T
        averages, memory = with_now[self._averages], np.repeat(self.poles, self.r)[:, None]
        covariances = [weights @ averages]
        for ahead in range(1, DELAY + 1):
            entering = with_now[self._back(DELAY - ahead)][: self.r]
            averages = memory * averages + (1 - memory) * np.tile(entering, (2, 1))
            covariances.append(weights @ averages * self.rows.mean[-1] ** ahead)
        return covariances
