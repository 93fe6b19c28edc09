"""How far each channel's periodogram stands above its surroundings."""

import numpy as np
import scipy.fft
from scipy.ndimage import distance_transform_cdt, maximum_filter1d

from skpmu._typing import Array
from skpmu.numerics._signals.steps import usual_run, zero_filled
from skpmu.numerics._whittle import cosine_taper

# In cycles a frame. Beyond it a spectrum may plunge to a null, beside which anything is a peak.
HIGHEST = 0.46
_VALUES_AT_ONCE = 400_000
_LEAST_SPAN = 60  # padded bins in each median: a few peaks among them do not move it


class Peaks:
    """The periodograms of `steps`, (n_steps, n_channels), against their running medians.

    Attributes
    ----------
    frequencies : ndarray of shape (n_bins,)
        In cycles a frame.
    prominence : ndarray of shape (n_channels, n_bins)
        −log of the chance that noise lifts a bin so far.
    chance : float
        The prominence that noise reaches about once in the record.
    """

    def __init__(self, steps: Array):
        known = ~np.isnan(steps)
        inward = distance_transform_cdt(np.pad(known.any(axis=1), 1))[1:-1]
        # The edges of the record and of its gaps would spread each peak.
        taper = cosine_taper(inward, max(0.1 * usual_run(inward > 0), 1.0))
        self._taper = taper.astype(steps.dtype)
        # Padding keeps a peak from hiding between two bins.
        self._n_fft = scipy.fft.next_fast_len(2 * len(steps), real=True)
        n_bins = int(HIGHEST * self._n_fft)
        self.frequencies = np.arange(n_bins) / self._n_fft
        self.chance = float(np.log(max(np.count_nonzero(known) / 2, 1)))
        edges = [0]
        while edges[-1] < n_bins:
            edges.append(edges[-1] + max(_LEAST_SPAN, min(edges[-1] // 4, n_bins // 40)))
        self._edges = np.rint(np.array(edges) * n_bins / edges[-1]).astype(int)
        self._middles = (self._edges[1:] + self._edges[:-1]) / 2
        self._log_levels = np.zeros((steps.shape[1], len(self._middles)))
        self.prominence = np.zeros((steps.shape[1], n_bins), dtype=np.float32)
        self.update(steps, np.arange(steps.shape[1]))

    def background(self, peak: int) -> Array:
        """The level about a bin in each channel."""
        return np.exp([np.interp(peak, self._middles, own) for own in self._log_levels])

    def neighbour(
        self, peak: int, channels: Array, nearest: float, furthest: float
    ) -> float | None:
        """The frequency of the highest other peak at such a distance; a side lobe is none."""
        heights = self.prominence[channels].max(axis=0)
        outline = maximum_filter1d(heights, 3)
        below, above = (
            np.minimum.accumulate(outline[peak::-1]),
            np.minimum.accumulate(outline[peak:]),
        )
        has_valley = np.r_[below[:0:-1], above] < 0.7 * heights
        distance = np.abs(self.frequencies - self.frequencies[peak])
        heights = heights * (has_valley & (nearest < distance) & (distance < furthest))
        return self.frequencies[np.argmax(heights)] if heights.max() > self.chance else None

    def update(self, steps: Array, channels: Array) -> None:
        """Take these channels anew."""
        edges, middles, bins = self._edges, self._middles, np.arange(self._edges[-1])
        # A median is worth half as many independent bins as it spans, and these are padded twice.
        worth = np.interp(bins, middles, np.diff(edges) / 4)
        self.prominence[channels] = 0.0
        for some in np.array_split(channels, len(channels) * len(steps) // _VALUES_AT_ONCE + 1):
            tapered = zero_filled(steps[:, some].T) * self._taper
            power = np.abs(scipy.fft.rfft(tapered, self._n_fft)[:, : len(bins)]) ** 2
            spans = np.split(power, edges[1:-1], axis=1)
            medians = np.column_stack([_medians(span[:, ::2]) for span in spans])
            for at in np.flatnonzero((medians > np.finfo(np.float32).tiny).all(axis=1)):
                self._log_levels[some[at]] = np.log(medians[at] / np.log(2))
                level = np.exp(np.interp(bins, middles, self._log_levels[some[at]]))
                self.prominence[some[at]] = worth * np.log1p(power[at] / level / worth)


def _medians(rows: Array) -> Array:
    """A sort is several times quicker than NumPy's median."""
    ordered, n = np.sort(rows), rows.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
