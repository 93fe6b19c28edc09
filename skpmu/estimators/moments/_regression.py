"""The regression of the states on those of one frame before, with instruments where needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._typing import Array
from skpmu.estimators.moments._instruments import Instruments
from skpmu.estimators.moments._least_squares import cholesky_if_regular, regress
from skpmu.frame._working import WorkingCoordinates
from skpmu.numerics._moments import LaggedMoments


@dataclass(frozen=True)
class Regression:
    """The free fit to `moments`, which with `instruments` are those of the foretold pairs.

    `factor` is the Cholesky factor of their covariance. All is in working coordinates.
    """

    working: WorkingCoordinates
    moments: LaggedMoments
    factor: Array
    instruments: Instruments | None = None

    @classmethod
    def of(
        cls,
        working: WorkingCoordinates,
        moments: LaggedMoments,
        instruments: Instruments | None = None,
    ) -> "Regression | None":
        """None if some regressor follows from the others."""
        r = working.n_regressors
        factor = cholesky_if_regular(moments.covariance[:r, :r]) if moments.weight else None
        return None if factor is None else cls(working, moments, factor, instruments)

    @cached_property
    def coefficients(self) -> Array:
        """Of shape (n_states, n_regressors)."""
        return regress(self.moments.lagged_covariance[:, : self.working.n_regressors], self.factor)

    @cached_property
    def transition(self) -> Array:
        return self.working.transition(self.coefficients)

    @cached_property
    def error_covariances(self) -> list[Array]:
        """E[e[t] e[t - j]ᵀ] of the one-step errors for j = 0, 1 and so on, until it is zero."""
        if self.instruments is not None:
            return self.instruments.error_covariances(self.coefficients)
        (d, r), scatter = self.coefficients.shape, self.moments.scatter
        return [(scatter[d:, d:] - self.coefficients @ scatter[:r, d:]) / self.moments.weight]

    @cached_property
    def sampling_covariance(self) -> list[tuple[Array, Array]]:
        """Pairs (Ω, P) over the states: cov(F[a, b], F[c, d]) is the sum of Ω[a, c] P[b, d]."""
        lift, regressors = self.working.backward, self.working.forward[: self.working.n_regressors]
        weights = regress(regressors.T, self.factor)
        if self.instruments is None:
            precisions = [weights @ regressors]
        else:
            foretold = self.instruments.foretold_covariances()
            precisions = [weights @ covariance @ weights.T for covariance in foretold]
        covariances = list(self.error_covariances)
        if self.instruments is not None:
            # Sensor noise all but cancels in the sum, and chance must not leave less than nothing.
            covariances[0] = covariances[0] + self._at_least(0.0, -self.kick_covariance)
        terms = [
            (lift @ errors @ lift.T, precision / self.moments.n_effective)
            for errors, precision in zip(covariances, precisions, strict=True)
        ]
        return terms + [(errors.T, precision.T) for errors, precision in terms[1:]]

    @cached_property
    def kick_covariance(self) -> Array:
        """The part of the one-step errors that drives the states, and is no sensor's."""
        total, *lagged = self.error_covariances
        for frames, errors in enumerate(lagged, start=1):
            power = np.linalg.matrix_power(self.transition, frames)
            both = errors @ power.T + np.linalg.lstsq(power, errors, rcond=None)[0]
            total = total + (both + both.T) / 2
        return total

    @cached_property
    def sensor_covariance(self) -> Array:
        """The white noise R, which gives the errors the covariance -F R at lag one."""
        if self.instruments is None:
            return np.zeros_like(self.transition)
        noise = -np.linalg.lstsq(self.transition, self.error_covariances[1], rcond=None)[0]
        return self._at_least(0.0, noise)

    def noises_for_filter(self) -> tuple[Array, Array]:
        """The kicks, no smaller than the record can tell, and the sensor noise."""
        sensors, F = self.sensor_covariance, self.transition
        kicks = self.error_covariances[0] - sensors - F @ sensors @ F.T
        return self._at_least(1 / np.sqrt(self.moments.n_effective), kicks), sensors

    def _at_least(self, share: float, part: Array) -> Array:
        """The nearest covariance that is at least this share of the errors' in every direction."""
        total = self.error_covariances[0]
        total = (total + total.T) / 2 + np.diag(1e-9 * np.abs(np.diag(total)) + 1e-300)
        shares, vectors = scipy.linalg.eigh((part + part.T) / 2, total)
        return (total @ vectors * shares.clip(share)) @ (total @ vectors).T
