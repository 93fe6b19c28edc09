"""The course of one forced oscillation: when it is on, its frequency, and its envelope.

Time is in frames and frequency in cycles a frame.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from skpmu._typing import Array
from skpmu.estimators.forced._persistence import LEAST_CYCLES, Envelope, ForcedSpan, across_gaps
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._whittle import cosine_taper

# An oscillation is on while it has this share of its full amplitude.
_ON = 0.1
# A term of the envelope must have this many times the power of noise, which leaves a steady
# oscillation steady in all but a few records of a hundred.
_TERM_PENALTY = 6.0
_TAPER_LOSS = 1.5  # the factor by which `taper` raises the variance of a frequency


class Course(NamedTuple):
    """An oscillation as an analytic signal of magnitude one at full strength, and zero when off.

    `width` is how far from `frequency` its spectrum reaches.
    """

    wave: Array
    frequency: float
    frequency_se: float
    width: float
    on: slice


def taper(n_rows: int) -> Array:
    """Weights that fade out over the 15 % at each end, against leakage from other frequencies."""
    rows = np.arange(n_rows) + 0.5
    return cosine_taper(np.minimum(rows, rows[::-1]), 0.15 * n_rows)


def follow(
    envelope: Envelope, window: ForcedSpan, n_frames: int, widest: float, neighbour: float | None
) -> Course:
    """Follow the oscillation of `window` both ways in time, within `widest` of its frequency.

    Another peak at the frequency `neighbour` is kept out of it.
    """
    if neighbour is not None:
        widest = min(widest, abs(neighbour - envelope.carrier) / 2)
    envelope = envelope._replace(values=across_gaps(envelope.values[:, :1]))
    hop = envelope.hop
    on = window.rows
    for _ in range(2):  # the window may reach beyond the oscillation, or be only a part of it
        values = envelope.turned(_peak_frequency(envelope, on, widest))[:, 0]
        noise = _noise_beside(values[on])
        on = _while_on(values, on, noise, round(0.5 / (widest * hop)))
    frequency = _peak_frequency(envelope, on, widest)
    values = envelope.turned(frequency)[on, 0]
    if neighbour is not None and abs(neighbour - frequency) * hop * len(values) > 2:
        beat = np.exp(2j * np.pi * (neighbour - frequency) * hop * np.arange(len(values)))
        weights = np.hanning(len(values))
        swing = values - np.average(values, weights=weights)
        values = values - beat * np.average(swing / beat, weights=weights)

    terms = scipy.fft.dct(values, norm="ortho")
    most = max(round(4 * widest * hop * len(values)), 4)
    n_terms = 1 + np.argmax(np.cumsum(np.abs(terms[:most]) ** 2 / noise - _TERM_PENALTY))
    smooth = scipy.fft.idct(terms[:n_terms], n=len(values), norm="ortho")
    smooth /= np.quantile(np.abs(smooth), 0.9)
    frames = np.arange(on.start * hop, n_frames if on.stop * hop >= n_frames else on.stop * hop)
    wave = np.zeros(n_frames, dtype=complex)
    wave[frames] = np.interp(frames, hop * np.arange(on.start, on.stop), smooth)
    wave[frames] *= np.exp(2j * np.pi * frequency * frames)

    # The Cramér-Rao bound of a steady tone, and the spread of a frequency that wanders.
    bound = (
        _TAPER_LOSS
        * 6
        * noise
        / np.sum(np.abs(terms[:n_terms]) ** 2)
        / (2 * np.pi * len(frames)) ** 2
    )
    turns = smooth[1:] * smooth[:-1].conj()
    rates, weights = np.angle(turns) / (2 * np.pi * hop), np.abs(turns) / np.abs(turns).sum()
    drift = weights @ rates
    error = np.sqrt(bound + weights @ (rates - drift) ** 2 / n_terms)
    width = (1 + n_terms / 4) / len(frames)
    return Course(wave, frequency + drift, error, width, slice(frames[0], frames[-1] + 1))


def _peak_frequency(envelope: Envelope, rows: slice, widest: float) -> float:
    """Where the periodogram of these rows is highest, within `widest` of the carrier."""
    values = envelope.values[rows, 0] * taper(rows.stop - rows.start)
    offsets = scipy.fft.fftfreq(4 * len(values))
    power = np.abs(scipy.fft.fft(values, len(offsets))) * (np.abs(offsets) <= widest * envelope.hop)
    near, turns = offsets[np.argmax(power)], -2j * np.pi * np.arange(len(values))
    best = minimize_scalar(
        lambda step: -abs(values @ np.exp((near + step * offsets[1]) * turns)), bounds=(-1, 1)
    )
    return envelope.carrier + (near + best.x * offsets[1]) / envelope.hop


def _noise_beside(values: Array) -> float:
    """The spectral density beside an oscillation, as the variance of a like white noise."""
    weights = np.hanning(len(values) + 2)[1:-1]
    power = np.abs(scipy.fft.fft((values - weights @ values / weights.sum()) * weights)) ** 2
    bins = np.arange(2, int(np.clip(len(values) // 5, 4, 16)) + 1)
    density = np.median(power[np.r_[bins, -bins]]) / np.log(2) / (weights @ weights)
    return max(density, 1e-8 * np.mean(np.abs(values) ** 2))


def _while_on(values: Array, window: slice, noise: float, n_selective: int) -> slice:
    """The rows about `window` in which the amplitude stands above the noise and above `_ON`.

    A mean over `n_selective` rows tells this oscillation from one at another frequency.
    """
    level = max(np.abs(values[window].mean()) ** 2, noise / len(values))
    # Averaged until the oscillation is six standard errors high, it is on where it has half that.
    length = int(np.clip(36 * noise / level, 3, len(values))) | 1
    amplitude = np.abs(uniform_filter1d(values, length))
    full = amplitude[window].max()
    limit = max(_ON * full, min(3 * np.sqrt(noise / length), 0.4 * full))
    peak = window.start + np.argmax(amplitude[window])
    own = np.abs(uniform_filter1d(values, max(n_selective, length)))
    is_on = (amplitude >= limit) & (own >= 0.4 * np.minimum(amplitude, own[window].max()))
    # What is much larger just before is the ringdown of the event that set the forcing off.
    is_on[: window.start] &= amplitude[: window.start] < 1.5 * full
    # The span goes on while it gains two rows for each that is off: a beat does not end it, and a
    # stray swell of the ambient does not prolong it.
    score = np.r_[0, np.cumsum(np.where(is_on, 1, -2))]
    start, stop = np.argmin(score[: peak + 1]), peak + 1 + np.argmax(score[peak + 1 :])
    start, stop = start * (start > length), len(values) if stop >= len(values) - length else stop
    return slice(start, stop) if stop - start >= LEAST_CYCLES else window


class CourseFit:
    """Fits a course to channels. Each may lag its envelope a little, or differ in frequency."""

    def __init__(self, course: Course) -> None:
        wave = course.wave[course.on]
        carrier = np.exp(2j * np.pi * course.frequency * np.arange(len(wave)))
        weights = taper(len(wave))
        shapes = np.column_stack(
            [wave, wave * np.linspace(-1, 1, len(wave)), carrier * np.gradient(wave / carrier)]
        )
        shapes[:, 2] /= course.width
        # The amplitude is that of the first shape alone.
        pull = weights * wave.conj()
        shapes[:, 1:] -= np.outer(wave, pull @ shapes[:, 1:] / (pull @ wave))
        self._on, self._basis = course.on, np.hstack([shapes.real, -shapes.imag])
        self._weighted = self._basis * weights[:, None]
        # The ridge leaves a channel alone that was out while the oscillation was on.
        self._gram = self._weighted.T @ self._basis + 1e-9 * len(wave) * np.eye(6)

    def __call__(self, channels: Array) -> tuple[Array, Array]:
        """The course's complex amplitude in each channel, and the channels' part in it."""
        own = channels[self._on]
        grams = [
            self._gram - self._weighted[lost].T @ self._basis[lost] for lost in np.isnan(own.T)
        ]
        moments = zero_filled(own).T @ self._weighted
        fits = np.linalg.solve(np.array(grams), moments[:, :, None])[:, :, 0]
        part = np.zeros(channels.shape, order="F")
        part[self._on] = self._basis @ fits.T
        return fits[:, 0] + 1j * fits[:, 3], part
