"""Fourier coefficients of terminals' four channels: θ, ln V, P and Q."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from skpmu._typing import Array
from skpmu.numerics._gaps import unbroken_stretches
from skpmu.numerics._runs import runs
from skpmu.numerics._whittle import cosine_taper, tapered_transform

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
    def of(cls, records: Sequence[Array], dt: float) -> "Fourier":
        """From the stretches of records, (n_frames, n_units, 4), in which all units have data."""
        empty = np.empty((0, *records[0].shape[1:]), complex)
        records = [values.reshape(len(values), -1) for values in records]
        scale = np.nanstd(np.concatenate([np.diff(x, axis=0) for x in records]), axis=0)
        scale = np.where(scale > 0, scale, 1)
        stretches = unbroken_stretches([x / scale for x in records], dt, SHORTEST_STRETCH)
        parts = [_transform(stretch * scale, dt) for stretch in stretches]
        parts.append(cls(np.empty(0), empty, empty, np.empty(0)))
        joined = [np.concatenate(field) for field in zip(*parts, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        return cls(*(field[order] for field in joined))

    def within(self, edges: Array) -> Self:
        """From the first of these frequencies to the last."""
        rows = slice(*np.searchsorted(self.omega, edges[[0, -1]]))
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


def _transform(stretch: Array, dt: float) -> Fourier:
    """Transform the steps, whose spectrum is far flatter, and then undo the difference."""
    steps = np.diff(stretch, axis=0)
    n, ramp = len(steps), min(_RAMP_SECONDS, len(steps) * dt / 2)
    omega, values, worth = tapered_transform(steps, dt, ramp)
    taper = cosine_taper(np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) * dt, ramp)
    slope = np.gradient(taper, dt) * np.sqrt(dt / (taper @ taper))
    centred = steps - taper @ steps / taper.sum()
    leakage = fft.rfft(slope[:, None] * centred, fft.next_fast_len(n, real=True), axis=0)[1:]
    # The taper blurs frequency by its r.m.s. bandwidth, and hides what lies within a few of zero.
    seen = omega > 3 * np.sqrt(slope @ slope / dt)
    difference = np.expm1(1j * omega[seen, None] * dt)
    values, leakage = ((x[seen] / difference).reshape(seen.sum(), -1, 4) for x in (values, leakage))
    return Fourier(omega[seen], values, leakage, np.full(seen.sum(), worth))
