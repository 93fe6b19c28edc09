"""What follows from the moments. Each part is worked out when it is first asked for."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators._base import warn_unstable
from skpmu.estimators.moments._least_squares import (
    cholesky_if_regular,
    dependent_channels,
    logarithm_variance,
    regress,
    regression_mode_errors,
)
from skpmu.estimators.moments._sums import MomentStream, MomentSums
from skpmu.frame._channels import listed
from skpmu.frame._time import NO_PERIOD
from skpmu.frame._working import working_coordinates
from skpmu.numerics._linalg import aliased_part, is_contraction, noise_intensity, real_logm
from skpmu.numerics._modal import decompose, mode_order, turns_freely
from skpmu.numerics._moments import LaggedMoments
from skpmu.numerics._unwrap import TURN, unwrap_states


class Solution:
    """A linear model of the states. Subclasses say how its matrix comes from the moments."""

    lag = 1

    def __init__(self, stream: MomentStream) -> None:
        self.stream = stream
        self.layout = stream.sums.layout
        self.working = working_coordinates(stream.sums.layout)

    @cached_property
    def state_matrix(self) -> Array:
        raise NotImplementedError

    def result(self) -> Array:
        """What the estimator is for; `fit` asks for it, so that any error comes at once."""
        return self.state_matrix

    @property
    def sums(self) -> MomentSums:
        return self.stream.settled.sums

    @property
    def dt(self) -> float:
        if (dt := self.stream.settled.dt) is None:
            raise ValueError(NO_PERIOD)
        return dt

    @property
    def moments(self) -> LaggedMoments:
        """The moments at `lag`, which are checked to be enough for a fit."""
        self.check()
        return self.sums.moments[self.lag]

    def check(self) -> Array:
        """Refuse data that cannot determine a matrix. Returns the Cholesky factor of C."""
        return self._factor

    @cached_property
    def _factor(self) -> Array:
        moments, columns = self.sums.moments[self.lag], self.layout.columns
        if moments.n_effective < len(columns) + 2 - 1e-9:
            n_pairs = round(moments.n_effective)
            raise ValueError(
                f"Too few rows: {len(columns)} states need at least {len(columns) + 2} pairs of "
                f"complete rows {self.lag} frame(s) apart, and minutes of them for any accuracy, "
                f"but the data amount to {n_pairs} (n_samples = {n_pairs + 1}). Use a longer "
                "record or window, a smaller alpha, or drop a channel that is mostly NaN."
            )
        self.layout.check_varying(self.sums.varies)
        r = self.working.n_regressors
        covariance = moments.covariance[:r, :r]
        factor = cholesky_if_regular(covariance)
        if factor is None:
            raise ValueError(self._dependence(covariance))
        if self.layout.machines and self.stream.settled.dt is not None:
            self._check_units(self.sums.moments[1])
        return factor

    def _check_units(self, moments: LaggedMoments) -> None:
        """Warn unless the angles' steps are about Δt times the speeds."""
        n, d = self.layout.n_angles, len(self.layout.columns)
        m = n - self.working.has_common_angle
        # The first relative angle and its speed stand for all, as units go by quantity.
        step, speed = np.zeros((2, 2 * d))
        step[[0, d]], speed[[m, d + m]] = (-1, 1), 0.5
        if self.working.has_common_angle:
            speed[[m + n - 1, d + m + n - 1]] = -0.5
        seen = moments.scatter @ speed
        # Heavy damping and noisy speeds lower the gain too, so only a tiny one is a fault.
        if speed @ seen > 0 and not 0.02 < abs(gain := step @ seen / (speed @ seen * self.dt)) < 3:
            voice(
                Doubt(
                    "speed_units",
                    f"{self.layout.columns[0]!r} turns at {gain:.3g} times its speed, so the "
                    "estimate is not to be trusted.",
                    "Angles must be in rad, speeds in electrical rad/s, and time in seconds.",
                )
            )

    def _dependence(self, covariance: Array) -> str:
        involved = list(self.working.order[dependent_channels(covariance)])
        if self.working.has_common_angle and len(involved) == 1:
            involved.append(self.working.order[-1])
        return (
            f"Columns {listed(self.layout.columns[at] for at in involved)} are duplicates or "
            "linearly dependent, so the covariance is singular. Drop a repeated machine; after "
            "referencing, drop the eliminated one and name the rest as in 'delta_G1@coi'."
        )

    def rotates(self, matrix: Array) -> bool:
        """Whether `matrix` has the zero eigenvalue of absolute angles, which is no mode."""
        return self.layout.is_absolute if self.layout.machines else turns_freely(matrix)

    def checked_for_stability(self, matrix: Array) -> Array:
        eigenvalues = np.linalg.eigvals(matrix).astype(complex)
        if eigenvalues[mode_order(eigenvalues, self.rotates(matrix))].real.max() > 0:
            warn_unstable()
        return matrix

    @cached_property
    def transition(self) -> Array:
        """The map over one frame, in working coordinates."""
        return scipy.linalg.expm(self.working.from_states(self.state_matrix) * self.dt)

    @cached_property
    def _coefficients(self) -> Array:
        """`transition` as it acts on the working series, whose common angle is an increment."""
        coefficients = self.transition.copy()
        coefficients[:, self.working.n_regressors :] = 0.0
        return coefficients

    @cached_property
    def step_covariance(self) -> Array:
        """The covariance of the one-step errors on the training data, over the states."""
        covariance = self.sums.moments[1].residual_covariance(self._coefficients)
        return self.working.backward @ covariance @ self.working.backward.T

    def expected_increments(self, states: Array) -> Array:
        """E[x[t + 1]] - x[t] for each row, whichever turn its angles are counted from."""
        coefficients = self._coefficients
        early, late = np.split(self.sums.moments[1].mean, 2)
        r = self.working.n_regressors
        unwrapped = unwrap_states(states, self.layout.n_angles)
        offsets = (self.working.series(unwrapped) - early)[:, :r]
        angles = offsets[:, : self.layout.n_angles - self.working.has_common_angle]
        complete = ~np.isnan(offsets).any(axis=1)
        if complete.any():
            angles -= TURN * np.rint(angles[complete].mean(axis=0) / TURN)
        drift = np.concatenate([late[:r] - early[:r], late[r:]])
        increments = offsets @ (coefficients - np.eye(len(early)))[:, :r].T + drift
        return increments @ self.working.backward.T


class LeastSquaresSolution(Solution):
    """A = log(G C⁻¹) / τ: (18) of Sheng and Wang, and (10) of Lokhov et al. with the logarithm."""

    def __init__(self, stream: MomentStream, lag: int = 1) -> None:
        super().__init__(stream)
        self.lag = lag

    @cached_property
    def lagged_transition(self) -> Array:
        return self._regression(self.moments, self.check())

    def _regression(self, moments: LaggedMoments, factor: Array) -> Array:
        cross = moments.lagged_covariance[:, : self.working.n_regressors]
        return self.working.transition(regress(cross, factor))

    @cached_property
    def transition(self) -> Array:
        return self.lagged_transition if self.lag == 1 else super().transition

    def logarithm(self) -> Array:
        logarithm = real_logm(self.lagged_transition)
        if self.lag > 1:
            logarithm = logarithm + self._lost_cycles()
        return self.working.to_states(logarithm) / (self.lag * self.dt)

    def _lost_cycles(self) -> Array | float:
        moments, r = self.sums.moments[1], self.working.n_regressors
        factor = cholesky_if_regular(moments.covariance[:r, :r]) if moments.weight else None
        if factor is None:
            return 0.0
        lost = aliased_part(self.lagged_transition, self._regression(moments, factor), self.lag)
        if lost is None:
            return 0.0
        voice(
            Doubt(
                "aliased_mode",
                f"A lag of {self.lag} frames is more than half the period of a mode, which "
                "aliases. Its frequency was restored from the one-frame lag, but the matrix may "
                "be poor.",
                "Use a shorter lag.",
            )
        )
        return lost

    @cached_property
    def noise_covariance(self) -> Array:
        return noise_intensity(self.state_matrix, self.step_covariance, self.dt)

    @cached_property
    def state_matrix(self) -> Array:
        matrix, r = self.logarithm(), self.working.n_regressors
        is_stable = is_contraction(self.lagged_transition[:r, :r])  # quicker than eigenvalues
        return matrix if is_stable else self.checked_for_stability(matrix)

    @property
    def has_standard_errors(self) -> bool:
        """Overlapping pairs have correlated errors, for which the formulas do not allow."""
        return self.lag == 1

    @cached_property
    def precision(self) -> Array:
        """C⁻¹ over the states, with nothing along the common angle."""
        regressors = self.working.forward[: self.working.n_regressors]
        return regress(regressors.T, self.check()) @ regressors

    @cached_property
    def standard_errors(self) -> Array:
        transition = self.working.to_states(self.lagged_transition)
        variance = logarithm_variance(transition, self.step_covariance, self.precision)
        return np.sqrt(np.maximum(variance, 0) / self.moments.n_effective) / self.dt

    def mode_columns(self) -> dict[str, Array]:
        if not self.has_standard_errors:
            return {}
        modes = decompose(self.state_matrix, self.rotates(self.state_matrix))
        precision = self.precision / self.moments.n_effective
        errors = regression_mode_errors(modes, self.step_covariance, precision, self.dt)
        return dict(zip(("frequency_se", "damping_se"), errors, strict=True))
