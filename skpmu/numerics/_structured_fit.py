"""The fit of the swing equations: in which band, with which model, and how well it explains."""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._structured_coordinates import Coordinates, asymmetry_contrasts, full_pattern
from skpmu.numerics._structured_likelihood import Evaluation, SwingModel
from skpmu.numerics._structured_search import (
    Posterior,
    asymmetry_scale,
    maximise,
    starting_point,
    wide_prior,
)
from skpmu.numerics._structured_spectra import LOWEST, Coefficients, binned_spectra, fastest_swing

_ROUGH, _FINE = 2.0, 0.005  # nats left to gain
_REACH = 2.2  # of the band, in multiples of the fastest mode
_NARROWEST_BAND = 10.0  # rad/s
_COSINES = 12
_SIGNIFICANT = 4.0
_NEAR = (0.7, 1.25)  # the relaxed band, in multiples of the slowest and of the fastest mode
_WIDE_DITHER = 0.03  # so that the peaks, not the weakly driven motion, decide the relaxed fit
_OVERTURNED = 3.0  # mean square change in standard errors; at two, bias and variance break even


class SwingFit(NamedTuple):
    """A posterior, with the coordinates that it is in."""

    posterior: Posterior
    coordinates: Coordinates
    misfit: float  # in standard deviations of a correct model's

    @property
    def explains(self) -> bool:
        return self.misfit < _SIGNIFICANT


def fit_swing(coefficients: Coefficients, coordinates: Coordinates) -> SwingFit:
    """Fit with one colour for all loads, and with a mixture of colours if that does not do."""
    fastest = fastest_swing(coefficients)
    high = min(max(_REACH * fastest, _NARROWEST_BAND), coefficients.highest)

    def start_below(high: float) -> Evaluation:
        model = SwingModel(binned_spectra(coefficients, LOWEST, high), coordinates.pattern)
        return starting_point(model, fastest)

    def wanted_by(evaluation: Evaluation) -> float:
        return min(_REACH * np.abs(evaluation.poles).max(), coefficients.highest)

    start = start_below(high)
    if wanted_by(start) > 1.2 * high:
        fastest, high = np.abs(start.poles).max(), wanted_by(start)
        start = start_below(high)
    fit = _fit_from(start, coordinates)
    if wanted_by(fit.posterior.evaluation) > 1.5 * high:
        fit = _fit_from(start_below(wanted_by(fit.posterior.evaluation)), coordinates)
    if fit.explains:
        return fit
    best = fit.posterior.evaluation
    mixed = _fit_from(_with_mixed_colours(best), coordinates)
    return mixed if mixed.explains else fit


def fit_relaxed(coefficients: Coefficients, strict: SwingFit) -> SwingFit | None:
    """Fit any K and any Γ near the modes only; None if that does not overturn the strict fit.

    Hidden states make stiffness and damping depend on frequency. Over a narrow band, constant
    matrices still place the modes.
    """
    best = strict.posterior.evaluation
    sizes = np.abs(best.poles[best.poles.imag > 0])
    if not len(sizes):
        return None
    low = max(min(_NEAR[0] * sizes.min(), sizes.min() - 1), LOWEST)
    high = min(max(_NEAR[1] * sizes.max(), sizes.max() + 2), coefficients.highest)
    coordinates = Coordinates(*strict.coordinates[:2], full_pattern(len(best.damping)))
    model = SwingModel(binned_spectra(coefficients, low, high), coordinates.pattern, _WIDE_DITHER)
    fit = _fit_from(starting_point(model, sizes.max()), coordinates)
    point = fit.posterior.evaluation.point
    change = np.r_[
        point.damping - best.damping.ravel(), np.ravel(point.stiffness - best.point.stiffness)
    ]
    distance = change @ fit.posterior.factor[-len(change) :, -len(change) :]
    return fit if fit.posterior.converged and np.mean(distance**2) > _OVERTURNED else None


def _with_mixed_colours(evaluation: Evaluation) -> Evaluation:
    forcing = evaluation.point.forcing
    point = evaluation.point._replace(forcing=np.concatenate([forcing, np.zeros_like(forcing)]))
    return Evaluation(evaluation.model, point)


def _fit_from(start: Evaluation, coordinates: Coordinates) -> SwingFit:
    contrasts = asymmetry_contrasts(coordinates, start.point.stiffness)
    prior = wide_prior(start, contrasts)
    if len(contrasts):
        rough = maximise(start, prior, _ROUGH)
        start = rough.evaluation
        contrasts = asymmetry_contrasts(coordinates, start.point.stiffness)
        prior = prior._replace(contrasts=contrasts / asymmetry_scale(rough, prior, contrasts))
    posterior = maximise(start, prior, _FINE)
    return SwingFit(posterior, coordinates, _misfit(posterior.evaluation))


def _misfit(evaluation: Evaluation) -> float:
    """How far the whitened equation errors are from white, by a chi-squared test across the band."""
    model, whitener, transfer = evaluation.model, evaluation.whitener, evaluation.transfer
    counts, q = model.spectra.counts, model.spectra.n_speeds
    excess = whitener @ evaluation.errors @ whitener.conj().mT - model.counts * np.eye(q)
    # Neighbouring bins overlap, but slow cosines across them are as good as independent.
    m = min(_COSINES, len(counts) // 2)
    cosines = np.cos(np.pi * np.outer(np.arange(len(counts)) + 0.5, np.arange(m)) / len(counts))
    root = np.sqrt(counts)[:, None]
    basis = np.linalg.qr(root * cosines)[0] / root
    statistic = np.sum(np.abs(np.tensordot(basis.T, excess, 1)) ** 2)
    # The dither fills some dimensions, and has no sampling error.
    dither = transfer @ model.dither @ transfer.conj().mT
    live = q - np.einsum("bij,bji->b", evaluation.precision, dither).real
    cells = np.sum(basis**2 * (counts * live**2)[:, None])
    freedom = max(cells * (1 - len(evaluation.gradient) / (m * q**2)), cells / 4, 1.0)
    # Wilson and Hilferty's normal approximation.
    variance = 2 / (9 * freedom)
    return float((np.cbrt(statistic / freedom) - 1 + variance) / np.sqrt(variance))
