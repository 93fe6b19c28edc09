"""What follows from the moments. Each part is worked out when it is first asked for."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators._base import warn_unstable
from skpmu.estimators._predictor import Predictor, kalman_filter
from skpmu.estimators.moments._assumptions import check_completeness, check_strength, check_units
from skpmu.estimators.moments._history import InstrumentSums, poles_at
from skpmu.estimators.moments._instruments import Instruments
from skpmu.estimators.moments._least_squares import (
    dependent_channels,
    logarithm_variance,
    regress,
    regression_mode_errors,
)
from skpmu.estimators.moments._regression import Regression
from skpmu.estimators.moments._sums import MomentSums
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._channels import listed
from skpmu.frame._time import NO_PERIOD
from skpmu.frame._working import working_coordinates
from skpmu.numerics._linalg import aliased_part, is_contraction, noise_intensity, real_logm
from skpmu.numerics._modal import decompose, mode_order, turns_freely
from skpmu.numerics._moments import LaggedMoments
from skpmu.numerics._unwrap import TURN, unwrap_states

_PAIRS_A_REGRESSOR = 8  # the instruments are twice as many, and must not fit the noise
_LEAST_INSTRUMENTED = 0.1  # of the weight


class MomentSolution:
    """A linear model of the states. Subclasses say how its matrix comes from the moments."""

    lag = 1
    allows_hidden_states = False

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
    def n_angles(self) -> int:
        """How many leading columns are taken for angles, with their speeds after them."""
        return self.layout.n_angles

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
        """The moments at `lag` that least squares may use."""
        return self.regression.moments

    @cached_property
    def regression(self) -> Regression:
        """The free fit at `lag`. It refuses data that cannot give a matrix worth having."""
        fit, one_step = self._least_squares(), self.one_step
        if one_step is None:
            return fit
        self._check_assumptions(one_step)
        if self.lag == 1:
            return one_step
        return fit if one_step.instruments is None else self._instrumented(self.lag)

    def _check_assumptions(self, one_step: Regression) -> None:
        sketch, dt = self.sums.sketch, self.stream.settled.dt
        if self.n_angles:
            check_units(one_step, self.n_angles, dt, plain=sketch is None)
        if sketch:
            check_completeness(one_step, sketch, dt, self.allows_hidden_states)
        check_strength(one_step)

    @cached_property
    def one_step(self) -> Regression | None:
        """The free fit at one frame, with instruments if it shows noise. Gaps may leave none."""
        if not self.sums.is_noisy:
            return self.sums.one_step
        # A first record that was clean has no instruments, and outweighs a few noisy rows.
        if self._instrument_rows(1).weight < _LEAST_INSTRUMENTED * self.sums.moments[1].weight:
            return self.sums.one_step
        return self._instrumented(1)

    @cached_property
    def _instrument_sums(self) -> InstrumentSums:
        assert self.sums.instruments is not None
        return self.sums.instruments.settled

    def _instrument_rows(self, lag: int) -> LaggedMoments:
        return self._instrument_sums.stretches[lag].pooled(self.sums.apart[lag])

    def _instrumented(self, lag: int) -> Regression:
        rows, r = self._instrument_rows(lag), self.working.n_regressors
        if rows.n_effective > _PAIRS_A_REGRESSOR * r:
            poles = poles_at(self.stream.settled.dt)
            instruments = Instruments(rows, len(self.layout.columns), r, poles)
            if fit := Regression.of(self.working, instruments.foretold, instruments):
                return fit
        raise ValueError(
            "The sensors are noisy, and too few rows tell the states from the noise. Use a longer "
            "record or window, a smaller alpha, or StructuredA."
        )

    def _least_squares(self) -> Regression:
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
        if fit := self.sums.one_step if self.lag == 1 else Regression.of(self.working, moments):
            return fit
        r = self.working.n_regressors
        raise ValueError(self._dependence(moments.covariance[:r, :r]))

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

    @property
    def is_corrected(self) -> bool:
        return self.regression.instruments is not None

    @cached_property
    def _filter(self) -> tuple[Array, Array] | None:
        """Under sensor noise, the Kalman gain and the covariance of its errors, over the states."""
        if not self.is_corrected or self.one_step is None:
            return None
        lift = self.working.backward
        kicks, sensors = (lift @ part @ lift.T for part in self.one_step.noises_for_filter())
        return kalman_filter(self.working.to_states(self.transition), kicks, sensors)

    @cached_property
    def step_covariance(self) -> Array:
        """The covariance of the errors of `expected_increments` on the training data."""
        if self._filter is not None:
            return self._filter[1]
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
        increments = increments @ self.working.backward.T
        if self._filter is None or not complete.any():
            return increments
        transition, dt = self.working.to_states(self.transition), self.stream.settled.dt or 1.0
        first, step = np.argmax(complete), transition - np.eye(len(transition))
        predictor = Predictor(
            transition, increments[first] - step @ unwrapped[first], self._filter[0], step / dt, dt
        )
        return predictor.predictions(unwrapped) - unwrapped


class LeastSquaresSolution(MomentSolution):
    """A = log(G C⁻¹) / τ: (18) of Sheng and Wang, and (10) of Lokhov et al. with the logarithm."""

    def __init__(self, stream: MomentStream, lag: int = 1) -> None:
        super().__init__(stream)
        self.lag = lag

    @property
    def lagged_transition(self) -> Array:
        return self.regression.transition

    @cached_property
    def transition(self) -> Array:
        return self.lagged_transition if self.lag == 1 else super().transition

    def logarithm(self) -> Array:
        logarithm = real_logm(self.lagged_transition)
        if self.lag > 1:
            logarithm = logarithm + self._lost_cycles()
        return self.working.to_states(logarithm) / (self.lag * self.dt)

    def _lost_cycles(self) -> Array | float:
        if self.one_step is None:
            return 0.0
        lost = aliased_part(self.lagged_transition, self.one_step.transition, self.lag)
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

    @property
    def kick_covariance(self) -> Array:
        """The part of the one-step errors that is no sensor's, over the states."""
        if not self.is_corrected or self.one_step is None:
            return self.step_covariance
        return self.working.backward @ self.one_step.kick_covariance @ self.working.backward.T

    @cached_property
    def noise_covariance(self) -> Array:
        return noise_intensity(self.state_matrix, self.kick_covariance, self.dt)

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
        return regress(regressors.T, self.regression.factor) @ regressors

    @cached_property
    def standard_errors(self) -> Array:
        transition = self.working.to_states(self.lagged_transition)
        variance = logarithm_variance(transition, self.regression.sampling_covariance)
        return np.sqrt(np.maximum(variance, 0)) / self.dt

    def mode_columns(self) -> dict[str, Array]:
        if not self.has_standard_errors:
            return {}
        modes = decompose(self.state_matrix, self.rotates(self.state_matrix))
        errors = regression_mode_errors(modes, self.regression.sampling_covariance, self.dt)
        return dict(zip(("frequency_se", "damping_se"), errors, strict=True))
