"""The coordinates in which wandering angles are stationary."""

from functools import lru_cache

import numpy as np

from skpmu._typing import Array
from skpmu.frame._layout import StateLayout


class WorkingCoordinates:
    """u = (angles less the last, speeds, the last angle) for absolute angles, else the states.

    The dynamics do not depend on the common angle, so it is no regressor. Only its increments
    are kept, which makes a fit blind to its wandering and ramping.
    """

    def __init__(self, layout: StateLayout) -> None:
        self.layout = layout
        self.has_common_angle = layout.is_absolute
        d, n = len(layout.columns), layout.n_angles
        self.n_regressors = d - self.has_common_angle
        self.order = np.r_[0 : n - 1, n:d, n - 1] if self.has_common_angle else np.arange(d)
        self.forward = np.eye(d)[self.order]
        self.backward = self.forward.T.copy()
        if self.has_common_angle:
            self.forward[: n - 1, n - 1] = -1.0
            self.backward[:n, -1] = 1.0

    def series(self, states: Array, lag: int = 1) -> Array:
        """Rows of u, with the common angle's increment over `lag` rows in its place."""
        if not self.has_common_angle:
            return states
        n, channels = self.layout.n_angles, states.T
        series, common = np.empty(channels.shape), channels[n - 1]
        np.subtract(channels[: n - 1], common, out=series[: n - 1])
        series[n - 1 : -1] = channels[n:]
        series[-1, :lag] = 0.0
        np.subtract(common[lag:], common[:-lag], out=series[-1, lag:])
        # The row after a gap ends no pair, but must remain able to start one.
        series[-1, np.isnan(series[-1]) & ~np.isnan(common)] = 0.0
        return series.T

    def transition(self, coefficients: Array) -> Array:
        """The transition of u, from the coefficients of a regression of `series`; also stacked."""
        if not self.has_common_angle:
            return coefficients
        transition = np.zeros((*coefficients.shape[:-1], len(self.order)))
        transition[..., :-1] = coefficients
        transition[..., -1, -1] = 1.0
        return transition

    def to_states(self, matrix: Array) -> Array:
        """A linear map of u, as one of the states; also stacked."""
        return self.backward @ matrix @ self.forward if self.has_common_angle else matrix

    def from_states(self, matrix: Array) -> Array:
        return self.forward @ matrix @ self.backward if self.has_common_angle else matrix


@lru_cache(maxsize=16)
def working_coordinates(layout: StateLayout) -> WorkingCoordinates:
    return WorkingCoordinates(layout)
