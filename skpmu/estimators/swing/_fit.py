"""The fit of the swing equations: in which band, with which model, and how well it explains."""

from functools import cached_property

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.swing._coordinates import Coordinates
from skpmu.estimators.swing._likelihood import Evaluation, correlation_time_of
from skpmu.estimators.swing._search import (
    SwingPosterior,
    most_likely,
    most_probable,
    starting_point,
)
from skpmu.estimators.swing._spectra import (
    LOWEST,
    Motion,
    SpeedCoefficients,
    binned_spectra,
    fastest_motion,
    fourier_coefficients,
)
from skpmu.numerics._whittle import whiteners

_REACH, _LEAST_REACH = 2.2, 1.4  # of the band, in multiples of the fastest mode
_NARROWEST_BAND = 16.0  # rad/s
_ALIASED = 0.7  # of the highest frequency; above it a heavily damped spectrum is aliased
_LEAKY = 0.004  # correlation time over the length of a stretch, from which the taper leaks
_NEARLY_WHITE = 0.15  # s
_COSINES = 12  # shapes across the band in which the errors may depart from their density
_FREEDOM_SD = 0.025  # the relative doubt in that test's degrees of freedom
_SUSPICIOUS, _SIGNIFICANT = 2.0, 4.0  # misfits
_MARGINS = (-1.0, 2.0)  # rad/s from the slowest and the fastest mode to the relaxed band's ends
_WIDE_REGULARISATION = 0.03  # so that the peaks decide the relaxed fit, not the weak motion
_NOISE_SLACK, _REGULARISATION_SLACK = 10.0, 300.0  # multiples of each, under which errors fade
_OVERTURNED = 3.0  # mean square change in standard errors; at two, bias and variance break even


class SwingFit:
    """A model at the maximum of its likelihood, and how well it explains the data.

    Misfits are in standard deviations of a correct model's. They take no account of the prior on
    the couplings, so only the model that is chosen by them need ever learn it.
    """

    def __init__(self, start: Evaluation, coefficients: SpeedCoefficients) -> None:
        self.coefficients, self._likeliest = coefficients, most_likely(start)
        self.best = self._likeliest.evaluation

    @cached_property
    def posterior(self) -> SwingPosterior:
        return most_probable(self._likeliest)

    @cached_property
    def misfit(self) -> float:
        return _misfit(self.best, 0.0)

    @cached_property
    def driven_misfit(self) -> float:
        """With little weight on the combinations of machines that no load drives.

        Those hold only sensor noise and aliases, whose model says nothing of the swings.
        """
        sensors, regularisation = self.best.point.sensors, self.best.spectra.regularisation
        return _misfit(
            self.best, _NOISE_SLACK * np.abs(sensors) + _REGULARISATION_SLACK * regularisation
        )

    @property
    def explains(self) -> bool:
        """Whether the model accounts for everything, down to the shape of the sensor noise."""
        return self.misfit < _SIGNIFICANT

    @property
    def holds(self) -> bool:
        """Whether the swing equations stand, even if the noise is not quite as modelled."""
        return self.explains or self.driven_misfit < _SIGNIFICANT

    def improves_on(self, other: "SwingFit") -> bool:
        """Whether this model stands, and is clearly better than the other."""
        if self.explains:
            return self.misfit < other.misfit - _SUSPICIOUS or not other.holds
        return self.holds and self.driven_misfit < other.driven_misfit - _SUSPICIOUS


def fit_swing(motion: Motion, coordinates: Coordinates) -> SwingFit:
    """Fit with one colour for all loads, and with white and coloured ones if that does not do."""
    fit = _likeliest_in_its_band(motion, coordinates)
    if fit.misfit > _SUSPICIOUS:
        point = fit.best.point
        point = point._replace(forcing=np.concatenate([point.forcing, 0 * point.forcing]))
        mixed = SwingFit(fit.best.moved_to(point), fit.coefficients)
        fit = mixed if mixed.improves_on(fit) else fit
    return fit


def _likeliest_in_its_band(motion: Motion, coordinates: Coordinates) -> SwingFit:
    """The band and the prewhitening depend on the answer, so a poor guess of them is revised."""
    coefficients = fourier_coefficients(motion)
    fastest = fastest_motion(coefficients)
    high, whitened_for, earlier = max(_REACH * fastest, _NARROWEST_BAND), 0.0, None
    for _ in range(3):
        spectra = binned_spectra(coefficients, LOWEST, high)
        fit = SwingFit(starting_point(spectra, coordinates, fastest, earlier), coefficients)
        earlier = fit.best.point
        tau, poles = correlation_time_of(fit.best.point.colour), fit.best.poles
        # Heavy damping shows only where the spectrum has long since turned.
        extent = max(np.abs(poles).max(), -2 * poles.real.min())
        limit = _ALIASED * coefficients.highest
        if tau > max(2 * whitened_for, _LEAKY * motion.typical_seconds, _NEARLY_WHITE):
            coefficients, whitened_for = fourier_coefficients(motion, tau), tau
        elif min(_LEAST_REACH * extent, limit) > high:
            fastest, high = np.abs(poles).max(), min(_REACH * extent, limit)
        else:
            break
    return fit


def fit_relaxed(strict: SwingFit) -> SwingFit | None:
    """Fit any K and any Γ near the modes only; None if that does not overturn the strict fit.

    Hidden states make stiffness and damping depend on frequency. Over a narrow band, constant
    matrices still place the modes.
    """
    best, coefficients = strict.best, strict.coefficients
    sizes = np.abs(best.poles[best.poles.imag > 0])
    if not len(sizes) or sizes.min() > coefficients.highest:
        return None
    low, high = np.add([sizes.min(), sizes.max()], _MARGINS).clip(LOWEST)
    spectra = binned_spectra(coefficients, low, high, _WIDE_REGULARISATION)
    fit = SwingFit(starting_point(spectra, best.coordinates.relaxed(), sizes.max()), coefficients)
    change = np.ravel(fit.posterior.evaluation.equation - best.equation)
    overturns = np.mean(change * fit.posterior.curvature.product(change)) > _OVERTURNED
    return fit if fit.posterior.converged and overturns else None


def _misfit(at: Evaluation, slack: Array | float) -> float:
    """How far the whitened equation errors are from white, by a chi-squared test.

    They are whitened as if there were `slack` more sensor noise.
    """
    counts, q = at.spectra.counts, len(at.equation)
    excess, live = at.density(at.point.sensors), np.full(len(counts), float(q))
    by_bin, _ = whiteners(at.density(at.point.sensors + slack))
    for b, (whitener, columns) in enumerate(zip(by_bin, at.spectra.bins, strict=True)):
        errors = whitener @ at.errors[:, columns]
        expected = whitener @ excess[b] @ whitener.conj().T if np.any(slack) else np.eye(q)
        excess[b], live[b] = errors @ errors.conj().T - counts[b] * expected, expected.trace().real
    # Neighbouring bins overlap, but slow cosines across them are as good as independent.
    m = min(_COSINES, len(counts) // 2)
    cosines = np.cos(np.pi * np.outer(np.arange(len(counts)) + 0.5, np.arange(m)) / len(counts))
    root = np.sqrt(counts)[:, None]
    basis = np.linalg.qr(root * cosines)[0] / root
    statistic = np.sum((basis.T @ excess.reshape(len(counts), -1).view(float)) ** 2)
    cells = np.sum(basis**2 * (counts * live**2)[:, None])
    # The fit takes up some of them; about half of what K does is too fine for the cosines.
    point = at.point
    fitted = len(point.forcing) * q * (q + 1) / 2 + q + 1 + point.damping.size + point.free.size / 2
    freedom = max(cells * (1 - fitted / (m * q**2)), cells / 4, 1.0)
    # Wilson and Hilferty's normal approximation, widened for the doubt in that count.
    variance = 2 / (9 * freedom) + (_FREEDOM_SD / 3) ** 2
    return float((np.cbrt(statistic / freedom) - 1 + variance) / np.sqrt(variance))
