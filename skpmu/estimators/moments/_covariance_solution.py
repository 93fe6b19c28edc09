"""The estimates of Wang, Bialek and Turitsyn from lagged moments."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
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
    def _half_back(self) -> Array:
        """An error in F passes into A half a frame before and after."""
        return scipy.linalg.expm(-self._free_matrix * self.dt / 2)

    @cached_property
    def _noise_gain(self) -> Array:
        """From the angles' rows of the free matrix, less their true value, to `_angle_noise`.

        Those rows err by the slopes of the rate of the angles' noise, and of the speeds' noise.
        """
        m, fit, C, dt = len(self.rates), self.regression, self.covariance, self.dt
        assert fit.instruments is not None
        now, next_ = fit.instruments.foretold_covariances()[:2]
        turning, roughness = (next_ - next_.T) / (2 * dt), (2 * now - next_ - next_.T) / dt**2
        on_angles = np.trace(fit.sensor_covariance[:m, :m])
        on_speeds = self._speed_variances(self.rates, fit.sensor_covariance).sum() + 1e-100
        gain = C @ np.linalg.solve(on_angles * roughness + on_speeds * C, -on_angles * turning)
        return np.linalg.solve(self._half_back, gain @ np.linalg.solve(C, self._half_back))

    @property
    def _angle_noise(self) -> Array:
        """The slopes of the angles' noise on the states.

        They are mere chance, but a machine's stiffness turns them into an error of its damping.
        """
        m = len(self.rates)
        return (self._free_matrix[:m] - np.pad(self.rates, [(0, 0), (m, 0)])) @ self._noise_gain

    @cached_property
    def _accelerations(self) -> Array:
        """The speeds' rows of the free matrix, less what noisy angles are known to add to them."""
        m, matrix = len(self.rates), self._free_matrix
        return matrix[m:] + matrix[m:, :m] @ self._angle_noise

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
        crossed = (measured[:m, :r] - self._angle_noise @ self.covariance)[:, m:] @ to_machines.T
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
        lift = scipy.linalg.block_diag(np.eye(m), self.to_machines)
        weights, on_clean = (
            damping_weights(lift @ covariance[:r, :r] @ lift.T, n)
            for covariance in (self.covariance, self.sums.moments[1].covariance)
        )
        by_kicks = (self.noise / self.inertia) ** 2 / (self.moments.n_effective * self.dt)
        if not self.is_corrected:
            return self.inertia * np.sqrt(by_kicks * np.diag(weights[:, m:]))
        # A rate of the regression is -lᵀ A r, plus a like term that corrects for the angles' noise.
        back, working = self._half_back, self.working
        along = weights @ lift @ self.covariance
        lefts = self.to_machines @ np.array([back[m:], self._free_matrix[m:, :m] @ back[:m]])
        rights = np.array([along, along @ self._noise_gain.T]) @ back.T
        lefts, rights = lefts @ working.forward[:r], rights @ working.backward[:, :r].T
        variances = sum(
            np.vecdot(lefts[:, None] @ errors, lefts)
            * np.vecdot(rights[:, None] @ precision, rights)
            for errors, precision in self.regression.sampling_covariance
        )
        # The energy balance lacks what instruments lose, so the mean has a quarter of that.
        total, lost = np.sum(variances, (0, 1)) / self.dt**2, np.diag((weights - on_clean)[:, m:])
        return self.inertia * np.sqrt(np.maximum(total - 0.75 * by_kicks * lost, np.abs(total) / 4))

    @cached_property
    def state_matrix(self) -> Array:
        friction = in_speed_columns(self._rates, self.to_machines)
        return swing_matrix(self._stiffness(friction), friction)
