"""A model for those who have none: swing equations fitted on a reference period."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.detection.swings._band_spectrum import BandSpectrum, pooled_spectrum
from skpmu.detection.swings._comparison import (
    Comparison,
    balanced,
    difference_map,
    generic_changes,
    swing_band,
)
from skpmu.detection.swings._motion import RelativeMotion, read_motion
from skpmu.detection.swings._swing_whittle import SwingHypothesis, fit_swing_spectrum
from skpmu.grid import Line
from skpmu.numerics._unwrap import wrap

_WIDEST_BAND = (0.6, 22.0)  # rad/s
# Relative standard deviations of a coupling: alone and with all those of one machine, for a
# tolerance of one, and for each radian by which the angle across it has turned.
_OWN_SD = 0.2
_MACHINE_SD = 0.2
_ANGLE_SD = 0.8
_LARGEST_TURN = 3.5  # rad for a tolerance of one; loading explains no more, and an outage does


class ReferenceModel:
    """Swing equations fitted on a reference period, with that fit's own uncertainty."""

    def __init__(self, frames: Sequence[pd.DataFrame], dt: float | None, tolerance: float) -> None:
        first = read_motion(frames[0], dt)
        self.machines = first.machines
        self.lines: list[Line] = []
        motions = [first, *(read_motion(frame, dt, self.machines) for frame in frames[1:])]
        if any(motion.machines != self.machines for motion in motions):
            raise ValueError("Every record of the reference period needs the same machines.")

        n = len(self.machines)
        nyquist = np.pi / max(motion.dt for motion in motions)
        self._band = (_WIDEST_BAND[0], min(_WIDEST_BAND[1], nyquist))
        self._stiffness = _rough_stiffness(self._pooled(motions, 0.5))
        self._damping = np.ones(n)
        differences = difference_map(self.machines, self.machines)
        for _ in range(2):
            low, high = swing_band(self._stiffness, self._damping)
            self._band = (low, min(high, nyquist))
            spectrum = self._pooled(motions, np.median(self._damping) / 2)
            prior = _sizes(self._stiffness)[_off_diagonal(n)]
            errors = _from_couplings(np.diag(prior), n)
            hypothesis = SwingHypothesis(self._stiffness, self._damping, differences, errors)
            fit = fit_swing_spectrum(spectrum, hypothesis)
            self._stiffness, self._damping = _with_weakest_at_zero(fit.stiffness), fit.damping

        self._largest_turn = _LARGEST_TURN * tolerance
        self._angles = wrap(np.append(spectrum.mean_angles, 0))
        self._generic = generic_changes(_sizes(self._stiffness))
        sampling = prior[:, None] * fit.error_covariance() * prior
        self._covariance = sampling + tolerance**2 * _loading_covariance(self._stiffness)

    @cached_property
    def significances(self) -> dict[tuple, float]:
        return {}

    def read(self, frame: pd.DataFrame, dt: float | None) -> RelativeMotion:
        motion = read_motion(frame, dt, self.machines)
        motion.check_means(self._angles[[self.machines.index(name) for name in motion.machines]])
        return motion

    def compare(self, motion: RelativeMotion) -> Comparison:
        spectrum = motion.spectrum(self._band, np.median(self._damping) / 2)
        differences = difference_map(self.machines, motion.machines)
        errors = self._errors(differences, spectrum.mean_angles)
        hypothesis = SwingHypothesis(self._stiffness, self._damping, differences, errors)
        return Comparison(spectrum, hypothesis, self._generic[:0], self._generic)

    def _errors(self, differences: Array, angles: Array) -> Array:
        """Couplings go with the angles between machines, in a way that only a grid could tell."""
        n = len(self.machines)
        turned = wrap(angles - differences @ self._angles)
        turned = np.linalg.pinv(differences) @ turned
        across = np.minimum(np.abs(turned[:, None] - turned), self._largest_turn)
        spread = _ANGLE_SD * _sizes(self._stiffness) * across
        covariance = self._covariance + np.diag(spread[_off_diagonal(n)] ** 2)
        return _from_couplings(np.linalg.cholesky(covariance).T, n)

    def _pooled(self, motions: list[RelativeMotion], decay: float) -> BandSpectrum:
        spectra = [motion.spectrum(self._band, decay / 2) for motion in motions]
        return pooled_spectrum(spectra, max(min(decay / 4, 0.1), self._band[1] / 600))


def _off_diagonal(n: int) -> Array:
    return ~np.eye(n, dtype=bool)


def _sizes(stiffness: Array) -> Array:
    """The scale of each coupling. Fitted ones are uncertain, so even the weakest has some."""
    own = np.abs(stiffness.diagonal())
    return np.abs(stiffness) + (own + own.mean())[:, None] / (3 * len(own))


def _from_couplings(couplings: Array, n: int) -> Array:
    """Changes of K, shape (m, n, n), from those of its off-diagonal entries, (m, n² − n)."""
    changes = np.zeros((len(couplings), n, n))
    changes[:, _off_diagonal(n)] = couplings
    return balanced(changes)


def _loading_covariance(stiffness: Array) -> Array:
    """How the couplings stray with the machines' voltages and the loads, for a tolerance of one."""
    sizes, unit = _sizes(stiffness), np.eye(len(stiffness))
    off = _off_diagonal(len(stiffness))
    machines = _MACHINE_SD * (sizes * (unit[:, :, None] + unit[:, None, :]))[:, off]
    return machines.T @ machines + np.diag((_OWN_SD * sizes[off]) ** 2)


def _rough_stiffness(spectrum: BandSpectrum) -> Array:
    """K from the covariances of speeds and angles in the band, Cωω Cδδ⁻¹."""
    speeds = np.tensordot(spectrum.counts, spectrum.power.real, 1)
    angles = np.tensordot(spectrum.counts / spectrum.omega**2, spectrum.power.real, 1)
    relative = np.pad(np.linalg.solve(angles, speeds).T, (0, 1))
    relative[:, -1] = -relative.sum(axis=1)
    return _with_weakest_at_zero(relative)


def _with_weakest_at_zero(stiffness: Array) -> Array:
    """Fix the row that differences leave open: some machine hardly feels each of the others."""
    n = len(stiffness)
    shift = np.where(np.eye(n, dtype=bool), -np.inf, stiffness).max(axis=0)
    heaviest = np.argmin(stiffness.diagonal() - shift)
    shift[heaviest] -= shift.sum()
    return stiffness - shift
