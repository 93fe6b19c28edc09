"""The estimates of Wang, Bialek and Turitsyn from lagged moments."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.moments._least_squares import regress
from skpmu.estimators.moments._lyapunov_equation import damping_rates, stiffness
from skpmu.estimators.moments._solution import Solution
from skpmu.estimators.moments._sums import MomentStream
from skpmu.frame._channels import listed
from skpmu.numerics._linalg import swing_matrix

# The measured noise level is itself low by up to a fifth with six frames to a cycle of a mode.
_LARGEST_NOISE_RATIO = 1.3


class _CovarianceSolution(Solution):
    """Splits the working coordinates into relative angles z and speeds."""

    def __init__(self, stream: MomentStream) -> None:
        super().__init__(stream)
        d = len(self.layout.columns)
        n = d // 2
        n_relative = n - self.layout.is_absolute
        self.relative = self.working.forward[:n_relative, :n]
        self.rates = self.relative @ np.eye(n, d - n)

    @property
    def covariance(self) -> Array:
        r = self.working.n_regressors
        return self.moments.covariance[:r, :r]

    def _stiffness(self, friction: Array | None) -> Array:
        return stiffness(self.covariance, self.rates, friction) @ self.relative

    def _damping_rates(self, to_machines: Array, intensity: Array) -> tuple[Array, Array]:
        """(43) for the speeds that `to_machines` makes of the speed columns."""
        lift = scipy.linalg.block_diag(np.eye(len(self.rates)), to_machines)
        rates = self.rates @ np.linalg.inv(to_machines)
        return damping_rates(lift @ self.covariance @ lift.T, rates, intensity)

    def _measured_intensity(self, to_machines: Array) -> Array:
        """(noise / M)² of those speeds, from the one-step errors of a VAR(1) fit."""
        m, r = len(self.rates), self.working.n_regressors
        coefficients = np.zeros((len(self.layout.columns),) * 2)
        coefficients[:, :r] = regress(self.moments.lagged_covariance[:, :r], self.check())
        errors = self.moments.residual_covariance(coefficients)[m:r, m:r]
        return np.diag(to_machines @ errors @ to_machines.T) / self.dt


def in_speed_columns(rates: Array, to_machines: Array) -> Array:
    """The speed block of -A, from each machine's D / M."""
    return np.linalg.solve(to_machines, rates[:, None] * to_machines)


class LyapunovSolution(_CovarianceSolution):
    """The Jacobian by (41), with the data's own damping if no `friction` is given; or by (12)."""

    to_machines: Array | None = None  # a solution stored by the first release has none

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
        self.check()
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
        n_speeds = self.rates.shape[1]
        to_machines = np.eye(n_speeds) if self.to_machines is None else self.to_machines
        intensity = self._measured_intensity(to_machines)
        return in_speed_columns(self._damping_rates(to_machines, intensity)[0], to_machines)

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
    def _rates_and_variances(self) -> tuple[Array, Array]:
        intensity = (self.noise / self.inertia) ** 2
        if self.exact:
            return self._damping_rates(self.to_machines, intensity)
        m = len(self.rates)
        variances = np.diag(self.to_machines @ self.covariance[m:, m:] @ self.to_machines.T)
        return intensity / (2 * variances), variances

    def result(self) -> Array:
        return self._damping

    @cached_property
    def _damping(self) -> Array:
        damping = self.inertia * self._rates_and_variances[0]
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
        given, seen = self.noise, self.measured_noise
        ratios = np.maximum(given, seen) / np.maximum(np.minimum(given, seen), np.finfo(float).eps)
        chance = 3 / np.sqrt(2 * self.moments.n_effective)  # three standard errors
        if (off := ratios > _LARGEST_NOISE_RATIO * (1 + chance)).any():
            worst = int(np.argmax(ratios))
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
    def measured_noise(self) -> Array:
        """The `noise` that the data show, if it is white and the sensors are exact."""
        return self.inertia * np.sqrt(self._measured_intensity(self.to_machines))

    @property
    def standard_errors(self) -> Array:
        """(43) regresses a speed's increments on it and the angles, up to end effects."""
        duration = self.moments.n_effective * self.dt
        return self.noise / np.sqrt(duration * self._rates_and_variances[1])

    @cached_property
    def state_matrix(self) -> Array:
        friction = in_speed_columns(self._rates_and_variances[0], self.to_machines)
        return swing_matrix(self._stiffness(friction), friction)
