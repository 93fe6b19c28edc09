"""Fourier coefficients, gathered at the few frequencies where the model is evaluated.

Whittle's likelihood sums log det S + cᴴ S⁻¹ c over the coefficients c. With log det S and S⁻¹
interpolated between nodes, it is a sum over those nodes, each with a band of weighted coefficients.
The weights of a cubic spline leave the peaks their height, which a plain mean would lower.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from skpmu._typing import Array
from skpmu.calibration.ambient._records import SiteSpectra
from skpmu.numerics._unwrap import TURN

_BROAD = 0.05  # the damping of a mode that needs no closer nodes than the rest of the spectrum
_GROWTH = 0.7  # the power of the frequency with which the nodes part; high modes are many
_FEWEST = 1.5  # coefficients from one node to the next
_SMOOTHING = 0.12  # of the levels, as a share of the frequency
# Detail finer than this share of a channel's amplitude shows the faults of any model's form more
# than those of its constants. So much noise is added to the data and to the model alike.
BLUR = 0.02
_NONLINEAR = 2.0  # the share that a linear model misses, for a wander of one


def blur_of(spectra: SiteSpectra) -> float:
    return max(BLUR, _NONLINEAR * spectra.wander)


class Resolution(NamedTuple):
    """The nodes are ``spacing`` apart, as a share of the frequency, at 1 Hz and far from poles."""

    spacing: float
    degree: int = 1
    poles: Array = np.zeros(0)

    def nodes(self, spectra: SiteSpectra) -> Array:
        omega = spectra.omega
        nearest = np.abs(1j * omega[:, None] - self.poles).min(axis=1, initial=np.inf)
        gaps = self.spacing * np.minimum(TURN * (omega / TURN) ** _GROWTH, nearest / _BROAD)
        places = np.minimum(np.gradient(omega) / gaps, spectra.worth / _FEWEST).cumsum()
        count = max(int(np.ceil(places[-1])), self.degree) + 1
        return np.interp(np.linspace(places[0], places[-1], count), places, omega)


class NodeBands:
    """``counts`` are of independent coefficients, and ``levels`` are smoothed densities."""

    def __init__(self, spectra: SiteSpectra, resolution: Resolution) -> None:
        self._coefficients, self.omega = spectra.coefficients, resolution.nodes(spectra)
        spline = make_interp_spline(self.omega, np.eye(len(self.omega)), resolution.degree)
        self._weights = spline(spectra.omega).T * spectra.worth
        self._weights[np.abs(self._weights) < 1e-5] = 0
        self.counts = self._weights.sum(axis=1)
        # An angle, mostly common to all, takes the level of its voltage's size.
        powers, n = np.abs(spectra.coefficients) ** 2, 2 * len(spectra.voltages)
        powers[:, 0:n:2] = powers[:, 1:n:2]
        distance = np.log(self.omega[:, None] / spectra.omega) / _SMOOTHING
        near = np.exp(-(distance**2) / 2) * spectra.worth * spectra.omega**2
        self.levels = near @ powers / near.sum(axis=1, keepdims=True)
        self.blur = blur_of(spectra) ** 2 * self.levels

    @cached_property
    def sums(self) -> Array:
        """Of c cᴴ in each band, which is expected to be its count times the density at its node."""
        sums = []
        for weights, count, blur in zip(self._weights, self.counts, self.blur, strict=True):
            own = self._coefficients[weights != 0]
            sums.append((own.T * weights[weights != 0]) @ own.conj())
            sums[-1] += np.diag(count * blur)
        return np.array(sums)
