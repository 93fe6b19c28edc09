"""Newton's steps, from an approximate curvature."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skpmu._typing import Array

_ROUNDING = 1e-5  # of an information that was summed in single precision


class StepCurvature:
    """The likelihood's second derivatives, among the free unknowns that it feels."""

    def __init__(self, information: Array, free: Array) -> None:
        self._free, self._felt = free, np.flatnonzero(free & (information.diagonal() > 0))
        self._matrix = information[np.ix_(self._felt, self._felt)]
        self._matrix[np.diag_indices(len(self._felt))] *= 1 + _ROUNDING

    def stiffen(self, step: Array, change: Array, precision: Array) -> bool:
        """Add what a step's change of the gradient shows to be missing, if that is much.

        This is the symmetric update of rank one. It never takes curvature away, since what a bent
        valley shows is not to be trusted.
        """
        step, change = step[self._felt], change[self._felt]
        known = self._matrix @ step
        missing = change - known
        if is_much := step @ missing > step @ (known + precision[self._felt] * step) / 2:
            self._matrix += np.outer(missing, missing / (step @ missing))
        return bool(is_much)

    def solver(self, precision: Array) -> Callable[[Array], Array]:
        """From a gradient to its step, given the priors."""
        felt, matrix = self._felt, self._matrix.copy()
        matrix[np.diag_indices(len(felt))] += precision[felt]
        factors = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

        def step_for(gradient: Array) -> Array:
            step = -gradient / precision * self._free
            step[felt] = -cho_solve(factors, gradient[felt], check_finite=False)
            return step

        return step_for
