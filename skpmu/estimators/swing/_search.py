"""The mode of the posterior of the swing equations in one band."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.estimators.swing._coordinates import Coordinates
from skpmu.estimators.swing._information import NoiseInformation, information_at
from skpmu.estimators.swing._likelihood import Evaluation, Parameters, colour_of, forcing_shapes
from skpmu.estimators.swing._posterior import Curvature, EquationPrior, learn_prior
from skpmu.estimators.swing._spectra import Spectra

_TRIAL_CORRELATION_TIMES = (0.0, 0.2, 1.0)  # s
_LEAST_SIGNAL = 0.05  # of the power in any direction, that a start does not put down to noise
_MOST_STEPS = 60  # a model that fits takes about ten
_MEMORY = 8  # steps that correct the curvature
_STALE = 0.5  # nats gained for each unknown, after which the information is renewed
_ROUGH, _FINE = 0.02, 0.001  # nats left for each unknown: a fifth and a twentieth of an error
_SWEEPS = (8, 4)  # of the prior: about the likelihood's maximum, and again about the posterior's


class SwingPosterior(NamedTuple):
    """A point, and the curvature near it."""

    evaluation: Evaluation
    noise: NoiseInformation
    curvature: Curvature
    converged: bool = False

    @classmethod
    def at(cls, evaluation: Evaluation, prior: EquationPrior) -> "SwingPosterior":
        noise, equation = information_at(evaluation)
        return cls(evaluation, noise, Curvature(equation, prior))


def starting_point(
    spectra: Spectra, coordinates: Coordinates, fastest: float, earlier: Parameters | None = None
) -> Evaluation:
    """An earlier fit if it suits these spectra, or least squares under the best of some colours."""
    if earlier is not None:  # least squares misplaces weak modes in a wide band of much noise
        with suppress(np.linalg.LinAlgError):
            sensors = spectra.ceilings + spectra.regularisation
            return Evaluation(spectra, coordinates, earlier._replace(sensors=sensors))
    # Where the frame rate cuts the band short, the ceiling may be mostly the swings themselves.
    shares = (1.0,) if spectra.omega[-1] > 2 * fastest else (1.0, _LEAST_SIGNAL)
    trials: list[Evaluation] = []
    for share in shares:
        for colour in map(colour_of, _TRIAL_CORRELATION_TIMES):
            trials.append(_least_squares(spectra, coordinates, fastest, colour, share))
            if colour and trials[-1].cost > trials[-2].cost:
                break
    return min(trials, key=lambda evaluation: evaluation.cost)


def _least_squares(
    spectra: Spectra, coordinates: Coordinates, fastest: float, colour: float, noise_share: float
) -> Evaluation:
    p, q = spectra.n_angles, len(spectra.directions)
    # Above the modes there is mostly sensor noise, which least squares cannot allow for.
    window = 1 / (1 + (spectra.omega / (1.2 * fastest)) ** 8)
    weights = window / forcing_shapes(spectra.omega, colour)[0][0] / (window @ spectra.counts)
    rows = (spectra.roots * np.repeat(np.sqrt(weights), spectra.sizes)).view(float)
    sums, noise = rows @ rows.T, np.zeros((p + 2 * q, p + 2 * q))
    sensors = noise_share * spectra.ceilings + spectra.regularisation
    ceiling = (spectra.directions * sensors) @ spectra.directions.T
    gains = np.tensordot(weights * spectra.counts, spectra.gain_products.real, 1)
    for (u, v), gain in np.ndenumerate(gains):
        (first, its), (second, other) = spectra.terms[u], spectra.terms[v]
        noise[first, second] = gain * ceiling[its, other]
    # Noise on the angles would pull K towards its own frequency, so it is taken out. Where that
    # leaves nothing, a swing in the middle of the others stands in.
    clean = sums - noise
    # A ridge does the same for angles that hardly move, which would get huge couplings.
    ridge = np.diag(sums)[-q:].mean() / (spectra.counts.sum() * fastest**4)
    filling = _shortfall(clean[:p, :p], sums[:p, :p]) + ridge * np.eye(p)
    pull = np.eye(q, p) @ filling * (fastest / 2) ** 2 - clean[p + q :, :p]
    stiffness = np.linalg.solve(clean[:p, :p] + filling, pull.T).T
    equation = np.hstack([stiffness, np.zeros((q, q)), np.eye(q)])
    forcing, errors = equation @ clean @ equation.T, equation @ sums @ equation.T
    forcing += _shortfall(forcing, errors)
    speeds = clean[p:-q, p:-q] + _shortfall(clean[p:-q, p:-q], sums[p:-q, p:-q])
    # Damping γ takes out the energy that the forcing Q puts in. Over a band B the speeds' mean
    # density is then C = Q (π / 2γ − 1 / B) / B, and the errors above have Q − γ² C.
    band = window @ spectra.counts / spectra.edge_weights.clip(0).sum()
    ratio, rate = np.median(linalg.eigvalsh(forcing, speeds)), 0.0
    for _ in range(5):
        rate = np.pi / 2 / (band / (ratio + rate**2) + 1 / band)
    forcing += rate**2 * speeds
    friction = rate * np.eye(q)
    damping = coordinates.pattern.closest(friction)
    free = stiffness if len(damping) else np.hstack([stiffness, friction])
    free = np.linalg.lstsq(coordinates.rows, free)[0]
    return Evaluation(
        spectra, coordinates, Parameters(forcing[None], sensors, colour, damping, free)
    )


def _shortfall(signal: Array, total: Array) -> Array:
    """What a covariance lacks to be the least share of the total in every direction."""
    shares, vectors = linalg.eigh(signal, total)
    return (total @ vectors * (_LEAST_SIGNAL - shares).clip(0)) @ (total @ vectors).T


def most_likely(start: Evaluation) -> SwingPosterior:
    """Near the maximum of the likelihood, where the prior on the couplings can be learnt."""
    return _maximise(SwingPosterior.at(start, EquationPrior.wide(start)), _ROUGH)


def most_probable(posterior: SwingPosterior) -> SwingPosterior:
    """From there, learn that prior and climb to the posterior's mode, by turns."""
    if posterior.evaluation.coordinates.from_machines is not None:
        for sweeps in _SWEEPS:
            at = posterior.evaluation
            curvature, mode = learn_prior(posterior.curvature, at, sweeps)
            step = np.r_[at.vector[: -len(mode)], mode] - at.vector
            at, _ = _line_search(at, curvature.prior, step)
            posterior = _maximise(SwingPosterior(at, posterior.noise, curvature), _ROUGH)
    return _maximise(posterior, _FINE)


def _maximise(posterior: SwingPosterior, tolerance: float) -> SwingPosterior:
    """Fisher scoring, corrected by the last few steps as in L-BFGS.

    Sensor noise is held while it lies on its floor and would fall further.
    """
    current, prior = posterior.evaluation, posterior.curvature.prior
    size, renewed = len(prior.centre), current.cost
    gradient, floor = _gradient(current, prior), current.spectra.regularisation
    sensors = current.point.forcing.size + np.arange(len(current.point.sensors))
    history: list[tuple[Array, Array]] = []
    for _ in with_progress(range(_MOST_STEPS), _MOST_STEPS, "Steps, at most", None):
        moving = np.ones(len(gradient), bool)
        moving[sensors] = (current.point.sensors > floor) | (gradient[sensors] < 0)
        pairs = [(moving * step, moving * change) for step, change in history]
        pairs = [(step, change) for step, change in pairs if step @ change > 0]
        step = -_corrected_solve(posterior, pairs, moving * gradient, moving)
        left = -gradient @ step / 2
        if left < tolerance * size:
            break
        found, length = _line_search(current, prior, step)
        if not length and not history:
            break
        new_gradient = _gradient(found, prior)
        step, change = found.vector - current.vector, new_gradient - gradient
        history = [*history[1 - _MEMORY :], (step, change)]
        current, gradient = found, new_gradient
        if length < 0.5 or renewed - current.cost > _STALE * size:
            posterior, renewed, history = SwingPosterior.at(current, prior), current.cost, []
    return posterior._replace(evaluation=current, converged=left < _ROUGH * size)


def _feasible(start: Evaluation, step: Array) -> Parameters:
    point = start.point.at(start.vector + step)
    return point._replace(sensors=point.sensors.clip(start.spectra.regularisation))


def _gradient(evaluation: Evaluation, prior: EquationPrior) -> Array:
    gradient, equation = evaluation.gradient.copy(), evaluation.point.equation
    gradient[equation] += prior.gradient(evaluation.vector[equation])
    return gradient


def _corrected_solve(
    posterior: SwingPosterior, history: list[tuple[Array, Array]], gradient: Array, moving: Array
) -> Array:
    """Apply the inverse of the curvature, after a BFGS update for each step and change."""
    if not history:
        noise, equation = np.split(gradient, [posterior.evaluation.point.equation.start])
        noise = posterior.noise.solve(noise, moving[: len(noise)])
        return np.r_[noise, posterior.curvature.solve(equation, _FINE)]
    step, change = history[-1]
    along = step @ gradient / (step @ change)
    rest = _corrected_solve(posterior, history[:-1], gradient - along * change, moving)
    return rest + (along - change @ rest / (step @ change)) * step


def _line_search(start: Evaluation, prior: EquationPrior, step: Array) -> tuple[Evaluation, float]:
    """The end of the first shortened step that gains, and its length; zero if none does."""
    equation = start.point.equation
    linear = step[equation] @ prior.gradient(start.vector[equation])
    quadratic = step[equation] @ prior.product(step[equation]) / 2
    for length in 0.5 ** np.arange(12):
        try:
            trial = start.moved_to(_feasible(start, length * step))
        except np.linalg.LinAlgError:
            continue
        if trial.cost - start.cost + length * (linear + length * quadratic) < 0:
            return trial, length
    return start, 0.0
