"""Generalised least squares on sparse equations, and low-rank changes to them.

The equations are c + H dx = D ε, with independent normal errors ε and a flat prior on the state
x. Hachtel's augmented matrix [[R, H], [Hᵀ, 0]], with R the covariance of D ε, keeps them sparse
(Gjelsvik, Aam and Holten, IEEE Trans. PAS 104(11), 1985). Its multipliers λ are the scores of any
input added to the equations, and the blocks of its inverse are their information.
"""

from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import splu

from skpmu._typing import Array


class Entries:
    """A sparse real matrix, gathered piece by piece. Complex row k is real rows 2k and 2k + 1."""

    def __init__(self) -> None:
        self._pieces: list[list[Array]] = []

    def add_real(self, rows: Any, columns: Any, values: Any) -> None:
        self._pieces.append([part.ravel() for part in np.broadcast_arrays(values, rows, columns)])

    def add(self, rows: Array, columns: Any, values: Any) -> None:
        rows, columns, values = np.broadcast_arrays(2 * rows, columns, values)
        rows, columns, values = rows.ravel(), columns.ravel(), values.ravel()
        self._pieces += [[values.real, rows, columns], [values.imag, rows + 1, columns]]

    def matrix(self, shape: tuple[int, int]) -> sparse.csr_array:
        values, rows, columns = map(np.concatenate, zip(*self._pieces, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=shape)


class Solution:
    """The weighted least-squares step. A singular system raises a RuntimeError."""

    def __init__(
        self,
        residual: Array,
        jacobian: sparse.sparray,
        errors: sparse.sparray,
        given: "Solution | None" = None,
    ) -> None:
        """`errors` is D for ε of unit variance. The figures are conditional on the part `given`."""
        self.errors = errors
        self.n_rows, n_states = jacobian.shape
        self.size = self.n_rows + n_states
        R, H = (errors @ errors.T).tocoo(), jacobian.tocoo()
        rows = np.concatenate([R.row, H.row, H.col + self.n_rows])
        columns = np.concatenate([R.col, H.col + self.n_rows, H.row])
        values = np.concatenate([R.data, H.data, H.data])
        self.matrix = sparse.csc_array((values, (rows, columns)), shape=(self.size,) * 2)
        factors = splu(self.matrix)
        self.vector = factors.solve(np.r_[residual, np.zeros(n_states)])  # λ, then −dx
        self._log_determinant = np.log(np.abs(factors.U.diagonal())).sum()
        self.step = -self.vector[self.n_rows :]
        self.chi_square = float(residual @ self.vector[: self.n_rows])
        self.degrees = self.n_rows - n_states
        if given is not None:
            self.chi_square = max(self.chi_square - given.chi_square, 0)
            self._log_determinant -= given._log_determinant
            self.degrees -= given.degrees

    @property
    def evidence(self) -> float:
        """The log-likelihood with the state integrated out, up to a constant."""
        return -float(self.chi_square + self._log_determinant) / 2

    def misfit(self, margin: float = 1.0) -> float:
        """−log of the p-value of the residuals, were their variance `margin` times the assumed."""
        return -float(stats.chi2.logsf(self.chi_square / margin, max(self.degrees, 1)))


def added_variance_evidence(scores: Array, information: Array) -> Array:
    """The log Bayes factor of each group of further errors of unit variance."""
    precision = information + np.eye(information.shape[-1])
    fitted = np.linalg.solve(precision, scores[..., None])[..., 0]
    return (np.sum(scores * fitted, axis=-1) - np.linalg.slogdet(precision)[1]) / 2
