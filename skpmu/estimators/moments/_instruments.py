"""The regression on earlier samples as instruments, which sensor noise does not bias.

With y = x + v measured, e[t] = y[t + 1] - F y[t] holds the noise of y[t], so least squares shrinks
F. But e[t] is unrelated to the rows `DELAY` frames back, and the part of y[t] that those foretell
gives F without bias. That is two-stage least squares.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg

from skpmu._typing import Array
from skpmu.estimators.moments._history import DELAY
from skpmu.numerics._moments import LaggedMoments

_ROUNDING = 1e-11  # of a variance


class Instruments:
    """What follows from `InstrumentSums.stretches`, for d states of which the first r regress.

    `coefficients` are those of a regression of the working series, with shape (d, r).
    """

    def __init__(self, rows: LaggedMoments, n_states: int, n_regressors: int, poles: Array) -> None:
        self.rows, self.d, self.r, self.poles = rows, n_states, n_regressors, poles
        self.covariance = rows.scatter / rows.weight
        self._averages = slice((DELAY + 1) * n_states, -1)

    def _back(self, frames: int) -> slice:
        """Where y[t - frames] stands in a row."""
        return slice((frames + 1) * self.d, (frames + 2) * self.d)

    @property
    def measured_covariance(self) -> Array:
        """Of the regressors, noise included."""
        return self.covariance[self._back(0), self._back(0)][: self.r, : self.r]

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
        seen = self.covariance[: self.d] - coefficients @ self.covariance[self._back(0)][: self.r]
        related = [seen[:, self._back(back)] for back in range(-1, DELAY)]
        related.append(np.zeros((self.d, self.d)))
        return [
            later - earlier[:, : self.r] @ coefficients.T for later, earlier in pairwise(related)
        ]

    def foretold_covariances(self) -> list[Array]:
        """E[ŷ[t] ŷ[t - j]ᵀ] for the same j, times the share of pairs that have both."""
        weights = self._first_stage[self.d : self.d + self.r]
        # The next values of the averages follow from a row.
        with_now = self.covariance[:, self._averages] @ weights.T
        averages, memory = with_now[self._averages], np.repeat(self.poles, self.r)[:, None]
        covariances = [weights @ averages]
        for ahead in range(1, DELAY + 1):
            entering = with_now[self._back(DELAY - ahead)][: self.r]
            averages = memory * averages + (1 - memory) * np.tile(entering, (2, 1))
            covariances.append(weights @ averages * self.rows.mean[-1] ** ahead)
        return covariances
