"""Constrained and penalised least squares for a state matrix.

Equations (15) to (18) of Lokhov et al., "Online Learning of Power Transmission Dynamics". Their
sum of squares is a constant plus a multiple of tr((A - Â) C (A - Â)ᵀ), where Â is the free
estimate and C the covariance of the states, so each problem here is

    minimise  ½ tr(A W Aᵀ) - tr(A Bᵀ) + penalties

with the `metric` W and the `target` B; without a prior, W ∝ C and B = Â W. `balanced` marks the
columns (absolute angles) over which each row must sum to zero.
"""

import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array

_MAX_ITERATIONS = 50_000  # a guard against nearly dependent states, which converge slowly
_TOLERANCE = 1e-9  # relative to the free estimate; far below any sampling error


def _basis(free: Array, balanced: Array) -> Array:
    """Orthonormal columns that span the rows allowed."""
    basis = np.eye(len(free))[:, free]
    return basis @ scipy.linalg.null_space(balanced[free][None] * 1.0) if free.any() else basis


def with_known_zeros(metric: Array, target: Array, zeros: Array, balanced: Array) -> Array:
    """The minimum with the entries `zeros` held at zero, in closed form: a solve for each row."""
    matrix = np.zeros_like(target)
    patterns, pattern_of_row = np.unique(zeros, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        basis, rows = _basis(~pattern, balanced), pattern_of_row.ravel() == number
        matrix[rows] = target[rows] @ basis @ np.linalg.solve(basis.T @ metric @ basis, basis.T)
    return matrix


def thresholded(matrix: Array, zeros: Array, balanced: Array) -> Array:
    """The known zeros set after the fit; a row's largest angle entry keeps its sum at zero."""
    result = np.where(zeros, 0.0, matrix)
    rows = np.arange(len(matrix))
    result[rows, np.abs(result * balanced).argmax(axis=1)] -= result @ balanced
    return result


def _soft_threshold(matrix: Array, amount: float) -> Array:
    return np.sign(matrix) * np.maximum(np.abs(matrix) - amount, 0.0)


def _shrink_singular_values(matrix: Array, amount: float) -> Array:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - amount, 0.0) @ right


def sparse_plus_low_rank(
    metric: Array, target: Array, zeros: Array, balanced: Array, l1: float, nuclear: float | None
) -> tuple[Array, Array]:
    """S and L that minimise the loss of S + L plus l1 ‖S‖₁ + nuclear ‖L‖*; no `nuclear`, no L.

    The alternating direction method of multipliers solves the quadratic part exactly in each
    step, which matters since angles and speeds differ in variance by orders of magnitude.
    """
    basis = _basis(np.ones(len(metric), dtype=bool), balanced)
    curvatures, rotation = np.linalg.eigh(basis.T @ metric @ basis)
    basis = basis @ rotation
    target = target @ basis
    n_parts = 1 if nuclear is None else 2
    parts, duals = np.zeros((2, n_parts, *metric.shape))
    rho = float(np.sqrt(curvatures[0] * curvatures[-1]))
    scale = np.linalg.norm(target / curvatures)

    for iteration in range(_MAX_ITERATIONS):
        aims = (parts - duals) @ basis
        correction = (target - aims.sum(axis=0) * curvatures) / (rho + n_parts * curvatures)
        # Only the sum is balanced: L gives back the visible machines' ties to the hidden ones.
        unbalanced = parts - duals - aims @ basis.T
        smooth = (aims + correction) @ basis.T + unbalanced - unbalanced.mean(axis=0)
        # Over-relaxation by 1.6, within the range that usually speeds the method up.
        previous, parts = parts, 1.6 * smooth - 0.6 * parts + duals
        duals = parts.copy()
        parts[0] = np.where(zeros, 0.0, _soft_threshold(parts[0], l1 / rho))
        if nuclear is not None:
            parts[1] = _shrink_singular_values(parts[1], nuclear / rho)
        duals -= parts

        mismatch, motion = np.linalg.norm(smooth - parts), np.linalg.norm(parts - previous)
        if max(mismatch, motion * max(1.0, np.sqrt(rho / curvatures[0]))) < _TOLERANCE * scale:
            break
        # Residual balancing, which stops in time for the fixed-rho proof of convergence to hold.
        if iteration % 50 == 49 and iteration < 5000:
            factor = 2.0 if mismatch > 5 * motion else 0.5 if motion > 5 * mismatch else 1.0
            rho, duals = rho * factor, duals / factor
    else:
        voice(
            Doubt(
                "not_converged",
                f"The penalised fit did not converge in {_MAX_ITERATIONS} iterations; the states "
                "are nearly dependent.",
                "Use a longer record or larger penalties.",
                ConvergenceWarning,
            )
        )
    return parts[0], parts[1] if nuclear is not None else np.zeros_like(metric)
