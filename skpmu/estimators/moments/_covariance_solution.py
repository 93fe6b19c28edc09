"""The estimates of Wang, Bialek and Turitsyn from lagged moments."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.moments._angle_noise import AngleNoise
from skpmu.estimators.moments._lyapunov_equation import damping_weights, lyapunov_braking, stiffness
from skpmu.estimators.moments._solution import MomentSolution
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._channels import listed
from skpmu.numerics._linalg import real_logm, swing_matrix

# The measured noise level is itself low by up to a fifth with six frames to a cycle of a mode.
_LARGEST_NOISE_RATIO = 1.3


class _CovarianceSolution(MomentSolution):
    """Splits the working coordinates into relative angles z and speeds."""

    def __init__(self, stream: MomentStream) -> None:
        super().__init__(stream)
        d = len(self.layout.columns)
        n = d // 2
        n_relative = n - self.layout.is_absolute
        self.relative = self.working.forward[:n_relative, :n]
        self.rates = self.relative @ np.eye(n, d - n)

    @property
    def n_angles(self) -> int:
        return len(self.layout.columns) // 2

    @property
    def covariance(self) -> Array:
        r = self.working.n_regressors
        return self.moments.covariance[:r, :r]

    @cached_property
    def _free_matrix(self) -> Array:
        """The regression's state matrix over the regressors."""
        r = self.working.n_regressors
        return real_logm(self.regression.coefficients[:r]) / self.dt

    @cached_property
    def _angle_noise(self) -> AngleNoise:
        m, n_speeds = self.rates.shape
        rates = np.pad(self.rates, [(0, 0), (m, len(self.layout.columns) - m - n_speeds)])
        return AngleNoise(self.regression, self.sums.moments[1], rates, self.dt)

    @cached_property
    def _accelerations(self) -> Array:
        """The speeds' rows of the free matrix, less what noisy angles are known to add to them."""
        m, matrix = len(self.rates), self._free_matrix
        return matrix[m:] + matrix[m:, :m] @ self._angle_noise.slopes[:, : len(matrix)]

    def _balance(self, to_machines: Array, intensity: Array | float = 0.0) -> tuple[Array, Array]:
        """The covariance and the braking, for the speeds that `to_machines` makes of the columns.

        Noise on the sensors breaks the Lyapunov equation. The same balance then holds against
        the instruments, where the regression measures the braking.
        """
        lift = scipy.linalg.block_diag(np.eye(len(self.rates)), to_machines)
        covariance = lift @ self.covariance @ lift.T
        if self.is_corrected:
            return covariance, -to_machines @ self._accelerations @ self.covariance @ lift.T
        rates = self.rates @ np.linalg.inv(to_machines)
        return covariance, lyapunov_braking(covariance, rates, intensity)

    def _stiffness(self, friction: Array | None) -> Array:
        return stiffness(*self._balance(np.eye(self.rates.shape[1])), friction) @ self.relative

    def _damping_rates(self, to_machines: Array, intensity: Array) -> Array:
        """(43) for the speeds that `to_machines` makes of the speed columns."""
        covariance, braking = self._balance(to_machines, intensity)
        return np.vecdot(braking, damping_weights(covariance, len(braking)))

    def _speed_variances(self, to_machines: Array, covariance: Array) -> Array:
        speeds = slice(len(self.rates), self.working.n_regressors)
        return np.diag(to_machines @ covariance[speeds, speeds] @ to_machines.T)

    def _measured_intensity(self, to_machines: Array) -> Array:
        """(noise / M)² of those speeds, from the one-step errors of the regression."""
        return self._speed_variances(to_machines, self.regression.kick_covariance) / self.dt


def in_speed_columns(rates: Array, to_machines: Array) -> Array:
    """The speed block of -A, from each machine's D / M."""
    return np.linalg.solve(to_machines, rates[:, None] * to_machines)


class LyapunovSolution(_CovarianceSolution):
    """The Jacobian by (41), with the data's own damping if no `friction` is given; or by (12)."""

    def __init__(
        self,
        stream: MomentStream,
        inertia: Array,
        friction: Array | None,
        exact: bool,
        to_machines: Array,
    ) -> None:
        super().__init__(stream)
        self.inertia, self.friction, self.exact = inertia, friction, exact
        self.to_machines = to_machines

    @cached_property
    def stiffness(self) -> Array:
        if not self.exact:
            return self._stiffness(None)
        return self._stiffness(
            self._measured_friction() if self.friction is None else self.friction
        )

    def _measured_friction(self) -> Array | None:
        """By (43), with the noise intensity that the speeds' one-step errors show."""
        _ = self.regression
        if self.stream.settled.dt is None:
            voice(
                Doubt(
                    "no_period",
                    "Without a sampling period the damping cannot be taken from the data, so the "
                    "Jacobian is that of equation (12), which is biased.",
                    "Pass dt= or damping=, or exact=False to ask for it.",
                )
            )
            return None
        rates = self._damping_rates(self.to_machines, self._measured_intensity(self.to_machines))
        return in_speed_columns(rates, self.to_machines)

    @property
    def jacobian(self) -> Array:
        return self.inertia[:, None] * self.stiffness[: len(self.inertia)]

    def result(self) -> Array:
        return self.jacobian if self.friction is None else self.state_matrix

    @cached_property
    def state_matrix(self) -> Array:
        if self.friction is None:
            raise AttributeError(
                "Without damping= there is a Jacobian but no state matrix. Give the damping, "
                "which DampingEstimator can find, or use StructuredA."
            )
        return self.checked_for_stability(swing_matrix(self.stiffness, self.friction))

    @cached_property
    def transition(self) -> Array:
        if self.friction is not None:
            return super().transition
        # Predictions need some damping. Each speed's is read off what the lossless model
        # leaves unexplained of its next value.
        m, r = len(self.rates), self.working.n_regressors
        lossless = self._step(np.zeros(r - m))
        excess = self.moments.lagged_covariance[:r, :r] - lossless[:r, :r] @ self.covariance
        return self._step(-np.diag(excess)[m:] / np.diag(self.covariance)[m:] / self.dt)

    def _step(self, damping_rates: Array) -> Array:
        matrix = swing_matrix(self.stiffness, np.diag(damping_rates))
        return scipy.linalg.expm(self.working.from_states(matrix) * self.dt)


class DampingSolution(_CovarianceSolution):
    """The damping by (43), or by (13) without `exact`.

    `to_machines` turns the speed columns into the absolute speed of each of `machines`.
    """

    def __init__(
        self,
        stream: MomentStream,
        machines: tuple[str, ...],
        to_machines: Array,
        inertia: Array,
        noise: Array,
        exact: bool,
    ) -> None:
        super().__init__(stream)
        self.machines, self.to_machines = machines, to_machines
        self.inertia, self.noise, self.exact = inertia, noise, exact

    @cached_property
    def _rates(self) -> Array:
        intensity = (self.noise / self.inertia) ** 2
        if self.exact:
            rates = self._damping_rates(self.to_machines, intensity)
            # The two draw on different parts of the record, and their mean beats either.
            return (rates + self._from_energy(intensity)) / 2 if self.is_corrected else rates
        covariance = self.sums.moments[1].covariance - self.regression.sensor_covariance
        return intensity / (2 * self._speed_variances(self.to_machines, covariance))

    def _from_energy(self, intensity: Array) -> Array:
        """(43) on the covariance less the sensors' part, with the instruments' stiffness."""
        m, r, to_machines = len(self.rates), self.working.n_regressors, self.to_machines
        foretold, braking = self._balance(to_machines)
        measured = self.sums.moments[1].covariance
        crossed = (measured[:m] - self._angle_noise.slopes @ measured)[:, m:r] @ to_machines.T
        slopes = np.linalg.solve(foretold[:m, :m], crossed).T
        variances = self._speed_variances(to_machines, measured - self.regression.sensor_covariance)
        supplied = intensity / 2 - np.vecdot(braking[:, :m], slopes)
        return supplied / (variances - np.vecdot(foretold[m:, :m], slopes))

    def result(self) -> Array:
        return self._damping

    @cached_property
    def _damping(self) -> Array:
        damping = self.inertia * self._rates
        if (damping < 0).any():
            names = np.array(self.machines)[damping < 0].tolist()
            voice(
                Doubt(
                    "negative_damping",
                    f"The damping of {listed(names)} came out negative.",
                    "The record is too short for it, or noise= is wrong.",
                    figures={"machines": names},
                )
            )
        if self.stream.settled.dt is not None:
            self._check_noise()
        return damping

    def _check_noise(self) -> None:
        """Doubt a noise level that is not the one that drives the speeds."""
        given, fit = self.noise, self.regression
        intensity = self._measured_intensity(self.to_machines)
        # Four standard errors, for which sensor noise counts at each lag that it reaches.
        errors = self._speed_variances(self.to_machines, fit.error_covariances[0]) / self.dt
        chance = 4 * errors * np.sqrt(2 * len(fit.error_covariances) ** 2 / fit.moments.n_effective)
        low, seen, high = (
            self.inertia * np.sqrt((intensity + c).clip(0)) for c in (-chance, 0, chance)
        )
        if (
            off := (given > _LARGEST_NOISE_RATIO * high) | (_LARGEST_NOISE_RATIO * given < low)
        ).any():
            worst = int(np.argmax(np.abs(given - seen) / (given + seen + 1e-300) * off))
            voice(
                Doubt(
                    "noise_level",
                    "The noise level given contradicts the speeds of "
                    f"{listed(np.array(self.machines)[off])}: it is {given[worst]:.3g} for "
                    f"{self.machines[worst]!r}, whose speed shows about {seen[worst]:.3g}.",
                    "noise= must be the power noise E²Gσ in p.u. √s (a simulation's data.noise), "
                    "not the relative σ. StructuredA needs no noise level.",
                    site=self.machines[worst],
                    figures={"given": given[worst], "seen": seen[worst]},
                )
            )

    @property
    def standard_errors(self) -> Array:
        """(43) regresses a speed's increments on it and the angles, up to end effects."""
        m, r, n = len(self.rates), self.working.n_regressors, len(self.machines)
        weights = damping_weights(self._balance(self.to_machines)[0], n)
        if not self.is_corrected:
            return self.noise * np.sqrt(
                np.diag(weights[:, m:]) / (self.moments.n_effective * self.dt)
            )
        # Each rate is -lᵀ A r, and an error in F passes into A half a frame before and after.
        half_back = scipy.linalg.expm(-self._free_matrix * self.dt / 2)
        along = weights @ scipy.linalg.block_diag(np.eye(m), self.to_machines) @ self.covariance
        left = self.to_machines @ half_back[m:] @ self.working.forward[:r]
        right = along @ (self.working.backward[:, :r] @ half_back).T
        variances = sum(
            np.vecdot(left @ errors, left) * np.vecdot(right @ precision, right) / self.dt**2
            for errors, precision in self.regression.sampling_covariance
        )
        explained = self._angle_noise.explained_variances(
            self.to_machines @ self._free_matrix[m:, :m],
            np.pad(along, [(0, 0), (0, len(self.layout.columns) - r)]),
        )
        return self.inertia * np.sqrt(np.abs(variances - explained))

    @cached_property
    def state_matrix(self) -> Array:
        friction = in_speed_columns(self._rates, self.to_machines)
        return swing_matrix(self._stiffness(friction), friction)
