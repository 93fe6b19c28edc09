"""Resonances above the electromechanical band: torsional modes, and those of converters."""

import numpy as np
import scipy.fft
from scipy import signal

from skpmu._typing import Array
from skpmu.numerics._signals.steps import zero_filled

_RESOLUTION_HZ = 0.25
_REACH_HZ = 1.5  # a peak must fall off within this on both sides, as a filter's hump does not
_MOST_SIGNALS = 4
_MOST_ROWS = 3000  # that choose the principal component
_STOPBAND_DB = 70
_AT_ONCE = 32  # channels


def resonant_signals(steps: Array, dt: float, above: float) -> Array:
    """The few channels, or sums of them, whose spectra have the highest peaks over `above` Hz.

    It has no column if there is no such peak.
    """
    n_frames, is_lost = max(round(1 / (_RESOLUTION_HZ * dt)), 16), np.isnan(steps).all(axis=1)
    n_segments = np.count_nonzero(~is_lost) // n_frames
    if n_segments < 4 or above * dt >= 0.5:
        return steps[:, :0]
    # A resonance that is faint in each channel may stand out in their principal component.
    rows = np.arange(0, len(steps) - 2, len(steps) // _MOST_ROWS + 1)
    bends = zero_filled(steps[rows] - 2 * steps[rows + 1] + steps[rows + 2]).astype(float)
    scales = np.linalg.norm(bends, axis=0)
    scales[scales == 0] = np.inf
    bends /= scales
    weights = np.linalg.eigh(bends.T @ bends)[1][:, -1] / scales
    common, spectra = np.zeros(len(steps)), []
    for start in range(0, steps.shape[1], _AT_ONCE):
        some = zero_filled(steps[:, start : start + _AT_ONCE])
        common += some @ weights[start : start + _AT_ONCE]
        spectra += [*_spectra(some.T, n_frames)]
    spectra += [*_spectra(common[None], n_frames)]

    # A peak twice as high as its surroundings, and more than the scatter of the estimate explains.
    least, width = np.log(2) + 6 / np.sqrt(n_segments), 2 * _REACH_HZ / _RESOLUTION_HZ + 1
    heights = np.zeros(len(spectra))
    for at in np.flatnonzero(np.all(spectra, axis=1)):
        peaks, found = signal.find_peaks(np.log(spectra[at]), prominence=least, wlen=width)
        heights[at] = found["prominences"][peaks > above * dt * n_frames].max(initial=0)
    best = [at for at in np.argsort(-heights)[:_MOST_SIGNALS] if heights[at] > 0]
    signals = [*steps.T, np.where(is_lost, np.nan, common)]
    return np.reshape([signals[at] for at in best], (-1, len(steps))).T


def _spectra(channels: Array, n_frames: int) -> Array:
    """Bartlett's average of tapered periodograms, for each row."""
    segments = channels[:, : channels.shape[1] // n_frames * n_frames]
    segments = segments.reshape(len(channels), -1, n_frames)
    taper = signal.get_window(("tukey", 0.5), n_frames).astype(channels.dtype)
    return (np.abs(scipy.fft.rfft(segments * taper)) ** 2).sum(axis=1, dtype=float)


def anti_aliased(steps: Array, factor: int) -> Array:
    """`steps` without all that would fold below 40 % of the rate that blocks of `factor` have."""
    if factor == 1:
        return steps
    n_taps, beta = signal.kaiserord(_STOPBAND_DB, 0.2 / factor)
    kernel = signal.firwin(n_taps | 1, 1.1 / factor, window=("kaiser", beta))
    smooth = np.empty_like(steps)
    for own, given in zip(smooth.T, steps.T, strict=True):
        own[:] = signal.oaconvolve(zero_filled(given), kernel, "same") + 0 * given  # keeps the gaps
    return smooth
