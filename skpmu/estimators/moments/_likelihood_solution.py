"""The estimates of Lokhov et al. from lagged moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.moments._penalized import sparse_plus_low_rank, thresholded, with_known_zeros
from skpmu.estimators.moments._solution import LeastSquaresSolution
from skpmu.estimators.moments._window import MomentStream
from skpmu.numerics._linalg import noise_intensity


@dataclass(frozen=True)
class Knowledge:
    """What is known beforehand, as arrays over the states."""

    zeros: Array | None = None
    threshold: bool = False
    prior: Array | None = None
    prior_weight: float = 0.0
    l1: float = 0.0
    nuclear: float | None = None
    own_speeds: bool = False  # whether the last state is first added to the other speeds

    @property
    def is_empty(self) -> bool:
        return self.zeros is None and self.prior is None and not self.l1 and self.nuclear is None


class LikelihoodSolution(LeastSquaresSolution):
    """The free estimate, regularised by what is known in the metric of the likelihood.

    With the Euler step that is the paper's own problem. With the logarithm, the zeros are put
    where they belong, in A: the sampled transition has none, as its speed block holds -K Δt² / 2.
    """

    def __init__(self, stream: MomentStream, lag: int, euler: bool, knowledge: Knowledge) -> None:
        super().__init__(stream, lag)
        self.euler, self.knowledge = euler, knowledge
        self.allows_hidden_states = knowledge.nuclear is not None

    @property
    def has_standard_errors(self) -> bool:
        return super().has_standard_errors and self._is_plain

    @property
    def _is_plain(self) -> bool:
        return self.knowledge.is_empty and not self.euler

    def _free_estimate(self) -> Array:
        if not self.euler:
            return self.logarithm()
        step = self.lagged_transition - np.eye(len(self.layout.columns))
        return self.working.to_states(step) / (self.lag * self.dt)

    @cached_property
    def _regressor_covariance(self) -> Array:
        """C over the states, with nothing along the common angle."""
        r = self.working.n_regressors
        lift = self.working.backward[:, :r]
        return lift @ self.moments.covariance[:r, :r] @ lift.T

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The state matrix, and the low-rank effect of hidden states."""
        free, known = self._free_estimate(), self.knowledge
        d, nothing = len(free), np.zeros_like(free)
        if known.is_empty:
            return free, nothing
        own = np.eye(d)
        own[d // 2 : -1, -1] = known.own_speeds
        back = 2 * np.eye(d) - own
        free, covariance = own @ free @ back, own @ self._regressor_covariance @ own.T
        balanced = np.arange(d) < self.layout.n_angles * self.layout.is_absolute
        # Rows that sum to zero see the angles about their mean, whichever was the reference.
        centring = np.eye(d) - np.outer(balanced, balanced) / max(balanced.sum(), 1)
        metric = centring @ covariance @ centring
        metric /= np.trace(metric) / d
        target = free @ metric
        if known.prior is not None:
            metric = metric + known.prior_weight * np.eye(d)
            target = target + known.prior_weight * own @ known.prior @ back
        enforced = known.zeros is not None and not known.threshold
        zeros = known.zeros if known.zeros is not None and enforced else nothing.astype(bool)
        if known.l1 or known.nuclear is not None:
            matrix, hidden = sparse_plus_low_rank(
                metric, target, zeros, balanced, known.l1, known.nuclear
            )
        else:
            matrix, hidden = with_known_zeros(metric, target, zeros, balanced), nothing
        if known.zeros is not None and known.threshold:
            matrix = thresholded(matrix, known.zeros, balanced)
        return back @ matrix @ own, back @ hidden @ own

    @cached_property
    def state_matrix(self) -> Array:
        if self._is_plain:
            return super().state_matrix
        matrix = self.parts[0]
        if not matrix.any(axis=1).all():
            voice(
                Doubt(
                    "empty_rows",
                    "The penalties have set whole rows of the state matrix to zero.",
                    "Lower l1, or raise nuclear.",
                )
            )
            return matrix
        return self.checked_for_stability(matrix)

    @cached_property
    def transition(self) -> Array:
        if self.knowledge.is_empty and self.lag == 1:
            return self.lagged_transition
        step = self.working.from_states(self.parts[0] + self.parts[1]) * self.dt
        return np.eye(len(step)) + step if self.euler else scipy.linalg.expm(step)

    @cached_property
    def noise_covariance(self) -> Array:
        if self.euler:
            return self.kick_covariance / self.dt
        return noise_intensity(self.parts[0] + self.parts[1], self.kick_covariance, self.dt)

    def error_bound(self, epsilon: float) -> float:
        """Corollary 2, with the sample moments in place of their expectations."""
        r, moments = self.working.n_regressors, self.moments
        spread = np.trace(moments.covariance[:r, :r]) * (self.precision**2).sum()
        duration = moments.n_effective * self.dt
        return float(np.sqrt(np.trace(self.noise_covariance) * spread / duration) / epsilon)
