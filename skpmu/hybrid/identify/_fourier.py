"""Fourier coefficients of terminals' four channels: θ, ln V, P and Q."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from skpmu._typing import Array
from skpmu.numerics._gaps import unbroken_stretches
from skpmu.numerics._runs import runs
from skpmu.numerics._whittle import cosine_taper, taper_worth

ANGLE, MAGNITUDE, ACTIVE, REACTIVE = range(4)
SHORTEST_STRETCH = 5.0  # s; a shorter one is all taper
_RAMP_SECONDS = 8.0  # of the taper: longer than a machine's memory, and short beside a record
_NEIGHBOURS = 61  # coefficients that give a spectrum's local level to 13 %
_SLOW = 0.6  # rad/s; below, spectra are so steep that the taper shapes them
_SKIRT = 6  # times the whole spectrum's median, in the mean of a few neighbours
_LINE = 30  # times the local median, which noise reaches once in 10⁸ coefficients


class Fourier(NamedTuple):
    """Fourier coefficients of all stretches, by rising frequency. Their squares are densities.

    A linear relation G(s) z = 0 among the channels holds as G(jω) `values` = G'(jω) `leakage`,
    where G' is dG/ds. The right-hand side is small unless the stretches are short.
    """

    omega: Array  # (f,) in rad/s
    values: Array  # (f, n_units, 4)
    leakage: Array  # (f, n_units, 4): the transform with the taper's time derivative
    worth: Array  # (f,) the independent complex observations that each amounts to

    @classmethod
    def of(cls, records: Sequence[Array], dt: float, highest: float = np.inf) -> "Fourier":
        """From the stretches of records, (n_frames, n_units, 4), in which all units have data."""
        empty = np.empty((0, *records[0].shape[1:]), complex)
        flat = [values.reshape(len(values), -1) for values in records]
        parts = [
            _transform(own, dt, highest) for own in unbroken_stretches(flat, dt, SHORTEST_STRETCH)
        ]
        parts.append(cls(np.empty(0), empty, empty, np.empty(0)))
        order = np.argsort(np.concatenate([part.omega for part in parts]), kind="stable")
        return cls(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    def within(self, edges: Array) -> Self:
        """From the first of these frequencies to the last."""
        rows = np.arange(*np.searchsorted(self.omega, edges[[0, -1]]))
        return type(self)(*(field[rows] for field in self))

    def without(self, lines: Array) -> Self:
        """With no worth near these frequencies."""
        near = np.searchsorted(self.omega, lines)[:, None] + np.arange(-3, 4)
        return self._replace(worth=self.worth * ~np.isin(np.arange(len(self.omega)), near))


def spectral_lines(omega: Array, periodograms: Array) -> Array:
    """The frequencies of lines in whitened periodograms (rows), and of the skirts about them.

    The strongest come first.
    """
    levels = [ndimage.median_filter(own, _NEIGHBOURS, mode="mirror") for own in periodograms]
    is_line = (periodograms > _LINE * np.array(levels)).any(axis=0) & (omega > _SLOW)
    ratios = np.max(periodograms / np.median(periodograms, axis=1, keepdims=True), axis=0)
    is_high = ndimage.uniform_filter1d(ratios, 5) > _SKIRT
    is_skirt = ndimage.binary_propagation(is_line, mask=is_high | is_line)
    # A skirt falls with the square of the distance, so it sinks into the noise twice as far out.
    for run in runs(is_skirt):
        half = (run.stop - run.start) // 2
        is_skirt[max(run.start - half, 0) : run.stop + half] = True
    found = np.flatnonzero(is_skirt & (omega > _SLOW))
    return omega[found[np.argsort(-ratios[found])]]


def _transform(stretch: Array, dt: float, highest: float) -> Fourier:
    """Transform the steps, whose spectrum is far flatter, and then undo the difference."""
    n = len(stretch) - 1
    ramp, size = min(_RAMP_SECONDS, n * dt / 2), fft.next_fast_len(n, real=True)
    taper = cosine_taper(np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) * dt, ramp)
    tapers = np.array([taper, np.gradient(taper, dt)]) * np.sqrt(dt / (taper @ taper))
    omega = 2 * np.pi * fft.rfftfreq(size, dt)
    # The taper blurs frequency by its r.m.s. bandwidth, and hides what lies within a few of zero.
    seen = (omega > 3 * np.sqrt(tapers[1] @ tapers[1] / dt)) & (omega < highest)
    both = np.empty((2, seen.sum(), stretch.shape[1] // 4, 4), complex)
    for unit, channels in enumerate(np.hsplit(stretch, both.shape[2])):
        steps = np.diff(np.ascontiguousarray(channels.T))
        steps -= (steps @ taper / taper.sum())[:, None]
        both[:, :, unit] = fft.rfft(tapers[:, None] * steps, size)[..., seen].mT
    both /= np.expm1(1j * omega[seen, None, None] * dt)
    return Fourier(omega[seen], both[0], both[1], np.full(seen.sum(), taper_worth(taper, size)))
