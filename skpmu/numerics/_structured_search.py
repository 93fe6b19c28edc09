"""The mode of the posterior of the swing equations in one band, and the spread around it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.numerics._structured_likelihood import (
    Evaluation,
    Parameters,
    SwingModel,
    colour_of,
    forcing_shapes,
)

_TRIAL_CORRELATION_TIMES = (0.0, 0.15, 0.6)
_MAX_ROUNDS = 25
_STEPS_A_ROUND = 6
_ASYMMETRY, _LOG_ASYMMETRY_SD = 0.2, 1.0  # the hyperprior, in the units of the contrasts


class Prior(NamedTuple):
    """A wide normal prior on each parameter, and one of zero mean on contrasts of K."""

    mean: Array
    precision: Array  # of each parameter alone
    contrasts: Array  # (r, q p), of unit variance

    def cost_and_gradient(self, vector: Array) -> tuple[float, Array]:
        size = self.contrasts.shape[1]
        gradient = self.precision * (vector - self.mean)
        asymmetry = self.contrasts @ vector[-size:]
        cost = (gradient @ (vector - self.mean) + asymmetry @ asymmetry) / 2
        gradient[-size:] += asymmetry @ self.contrasts
        return cost, gradient


class Posterior(NamedTuple):
    """The mode, and the lower Cholesky factor of the curvature there."""

    evaluation: Evaluation
    factor: Array
    converged: bool

    def covariance(self, size: int) -> Array:
        """The covariance of the last `size` parameters, whatever the others may be."""
        lower = np.tril(linalg.lapack.dpotri(self.factor[-size:, -size:], lower=True)[0])
        return lower + np.tril(lower, -1).T


def starting_point(model: SwingModel, fastest: float) -> Evaluation:
    """Least squares with equal damping, under the best of a few colours of the forcing."""
    trials = [_least_squares(model, fastest, colour_of(tau)) for tau in _TRIAL_CORRELATION_TIMES]
    return min(trials, key=lambda evaluation: evaluation.cost)


def _least_squares(model: SwingModel, fastest: float, colour: float) -> Evaluation:
    spectra = model.spectra
    p, q = spectra.n_angles, spectra.n_speeds
    shape = forcing_shapes(spectra.omega, colour)[0][0]
    # Above the modes there is mostly sensor noise, which least squares cannot allow for.
    weights = 1 / (1 + (spectra.omega / (1.2 * fastest)) ** 8)
    sums = np.tensordot(weights / shape, model.sums.real, 1) / (weights @ spectra.counts)
    stiffness = -np.linalg.solve(sums[:p, :p], sums[:p, p + q :]).T
    equation = np.hstack([stiffness, np.zeros((q, q)), np.eye(q)])
    forcing = equation @ sums @ equation.T
    # In the steady state, damping takes out the energy that the forcing puts in.
    bandwidth = weights @ spectra.counts / spectra.edge_weights.clip(0).sum()
    rate = np.pi * q / (2 * bandwidth * np.trace(np.linalg.solve(forcing, sums[p:-q, p:-q])))
    damping = model.pattern.closest(min(rate, spectra.omega[-1]) * np.eye(q))
    point = Parameters(forcing[None], model.ceilings.clip(0) / 2, colour, damping, stiffness)
    return Evaluation(model, point)


def wide_prior(start: Evaluation, contrasts: Array) -> Prior:
    """A prior that matters only for what the data leave open, and then shows as a large error."""
    point, highest = start.point, start.model.spectra.omega[-1]
    stiffness = max(highest**2 / 4, np.abs(point.stiffness).max())
    precision = Parameters(
        np.zeros_like(point.forcing),
        np.zeros_like(point.noise),
        1.0,
        np.full_like(point.damping, highest**-2),
        np.full_like(point.stiffness, stiffness**-2),
    )
    return Prior(point.vector(), precision.vector(), contrasts)


def maximise(start: Evaluation, prior: Prior, tolerance: float) -> Posterior:
    """Fisher scoring until less than `tolerance` is left to gain, in nats.

    The information costs far more than the gradient, so each one serves several steps, which
    correct it by the BFGS formula.
    """
    asymmetry = prior.contrasts.T @ prior.contrasts
    current, settled = start, False
    for _ in range(_MAX_ROUNDS):
        factor = _curvature(current, prior, asymmetry)
        latest, gain, settled = _descend(current, prior, factor, tolerance)
        current = latest
        # After a small gain the curvature is still that of the mode.
        if gain < max(tolerance, 0.01 * len(factor)) and settled:
            break
        if gain == 0:
            break
    return Posterior(current, factor, settled)


def _curvature(evaluation: Evaluation, prior: Prior, asymmetry: Array) -> Array:
    for coupling in (1.0, 0.7, 0.0):
        matrix = evaluation.information(coupling)
        matrix[np.diag_indices_from(matrix)] += prior.precision + 1e-10 * np.diag(matrix)
        matrix[-len(asymmetry) :, -len(asymmetry) :] += asymmetry
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The information matrix is singular.")


def _descend(
    current: Evaluation, prior: Prior, factor: Array, tolerance: float
) -> tuple[Evaluation, float, bool]:
    """A few quasi-Newton steps: where they end, what they gained, and whether that is the mode."""
    vector = current.point.vector()
    penalty, slope = prior.cost_and_gradient(vector)
    cost, gradient = current.cost + penalty, current.gradient + slope
    first_cost = cost
    history: list[tuple[Array, Array]] = []
    for _ in range(_STEPS_A_ROUND):
        step = -_solve_updated(factor, history, gradient)
        if -gradient @ step / 2 < tolerance:
            return current, first_cost - cost, True
        found = _line_search(current, prior, step, cost, gradient @ step)
        if found is None:
            break
        current, cost, new_gradient, step = found
        if step @ (new_gradient - gradient) > 0:
            history.append((step, new_gradient - gradient))
        gradient = new_gradient
    return current, first_cost - cost, False


def _line_search(
    start: Evaluation, prior: Prior, step: Array, cost: float, slope: float
) -> tuple[Evaluation, float, Array, Array] | None:
    """The first shortened step that gains enough, with the cost and gradient at its end."""
    origin = start.point.vector()
    for length in 0.5 ** np.arange(20):
        vector = origin + length * step
        try:
            trial = Evaluation(start.model, start.point.at(vector))
        except np.linalg.LinAlgError:
            continue
        penalty, gradient = prior.cost_and_gradient(vector)
        if trial.cost + penalty < cost + 0.1 * length * slope:
            return trial, trial.cost + penalty, trial.gradient + gradient, length * step
    return None


def _solve_updated(factor: Array, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """Apply the inverse of the curvature, after a BFGS update for each step and change."""
    if not history:
        return linalg.cho_solve((factor, True), gradient, check_finite=False)
    step, change = history[-1]
    along = step @ gradient / (step @ change)
    rest = _solve_updated(factor, history[:-1], gradient - along * change)
    return rest + (along - change @ rest / (step @ change)) * step


def asymmetry_scale(posterior: Posterior, prior: Prior, contrasts: Array) -> float:
    """The size of the contrasts that the data support, by their marginal likelihood.

    It is the posterior's root mean square, which unlike its mode is never zero.
    """
    size = contrasts.shape[1]
    # The data alone give K the precision of the posterior less that of the prior.
    tail = posterior.factor[-size:, -size:]
    precision = tail @ tail.T - prior.contrasts.T @ prior.contrasts
    stiffness = posterior.evaluation.point.stiffness.ravel()
    factor = linalg.cho_factor(precision, lower=True, overwrite_a=True, check_finite=False)
    pulled = prior.contrasts.T @ (prior.contrasts @ stiffness)
    unshrunk = stiffness + linalg.cho_solve(factor, pulled, check_finite=False)
    spread = linalg.solve_triangular(factor[0], contrasts.T, lower=True, check_finite=False)
    variances, vectors = np.linalg.eigh(spread.T @ spread)
    squares = (vectors.T @ (contrasts @ unshrunk)) ** 2

    deviations = np.linspace(-4, 4, 161)
    scales = _ASYMMETRY * np.exp(_LOG_ASYMMETRY_SD * deviations)
    totals = variances.clip(0) + scales[:, None] ** 2
    cost = (np.sum(squares / totals + np.log(totals), axis=1) + deviations**2) / 2
    return float(np.sqrt(np.average(scales**2, weights=np.exp(cost.min() - cost))))
