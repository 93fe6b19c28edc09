"""Sites whose values come some frames after their stamps.

Above the swings, a change of load reaches every bus within a frame, so channels of different
sites correlate at no lag but zero. The lag is found by the phase transform of Knapp and Carter,
"The generalized correlation method for estimation of time delay", 1976.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from skpmu._typing import Array

_SEGMENT_SECONDS = 4.0  # a third of it is the longest delay, which covers a wrong second
_LONG_SEGMENT_SECONDS, _FEW_CHANNELS = 135.0, 24  # for the leap seconds between time scales
_PEAK_SECONDS = 0.5  # beyond it, a second peak is an artefact that recurs
_ABOVE_SWINGS_HZ = 2.5
_LEAST_RATE = 9.0  # frames/s; below it too little of the spectrum lies above the swings
_MOST_SEGMENTS, _FEWEST_SEGMENTS = 96, 2
_MOST_PARTNERS = 96  # channels with which all others are compared
_SIGNIFICANT, _SURE = 6.0, 10.0  # standard deviations of a correlation, and of all for a delay
_DECISIVE = 2.0  # times the squared correlations without the delay, or with its opposite
# Makes of PMU differ by up to this many seconds, so a delay within it must be far clearer.
_USUAL_SECONDS, _DECISIVE_IF_USUAL = 0.045, 6.0


class Delay(NamedTuple):
    """The `sites` are `frames` late in the `rows`. Within `unsure` rows of an inner end, maybe."""

    sites: Array
    frames: int
    rows: slice
    unsure: int


def delays(steps: Array, sites: Array, dt: float) -> list[Delay]:
    """The sites that are late against the largest group that agrees, in all or part of a record.

    `steps`, (n, p), are the channels' first differences, and `sites` numbers their sites from 0.
    """
    width = 2 * round(_SEGMENT_SECONDS / dt / 2)
    if sites.max(initial=0) < 1 or dt * _LEAST_RATE > 1 or len(steps) < _FEWEST_SEGMENTS * width:
        return []
    starts = np.arange(0, len(steps) - width + 1, width)
    starts = starts[:: -(-len(starts) // _MOST_SEGMENTS)]
    phases, lags = _phases(steps, starts, width, dt), np.arange(-(width // 3), width // 3 + 1)
    thirds = np.array_split(phases, 3, axis=2) if len(starts) >= 9 * _FEWEST_SEGMENTS else []
    found: list[Delay] = []
    judged = np.zeros(sites.max() + 1, bool)
    scores = _site_scores(phases, sites, lags)
    for each in chain([scores], (_site_scores(third, sites, lags) for third in thirds)):
        late = _late_sites(each, lags, dt) * ~judged
        for frames in sorted(set(late.tolist()) - {0}):
            own = late == frames
            first, stop = _late_segments(phases, own[sites], (late == 0)[sites], frames)
            edges = np.r_[0, starts[1:], len(steps) + 1].tolist()
            rows = slice(edges[first], edges[stop])
            found += [Delay(np.flatnonzero(own), frames, rows, int(starts[1]))] * (stop > first)
        judged |= late != 0
    return found or _long_delays(steps, sites, np.any(scores, axis=0), dt)


def _long_delays(steps: Array, sites: Array, linked: Array, dt: float) -> list[Delay]:
    """Sites that correlate with no others nearby in time may keep another time scale, as TAI."""
    parts = connected_components(sparse.csr_array(linked), directed=False)[1][sites]
    apart = parts != np.bincount(parts).argmax()
    if not 0 < apart.sum() <= _FEW_CHANNELS:
        return []
    others = np.flatnonzero(~apart)
    chosen = np.r_[others[:: len(others) // _FEW_CHANNELS + 1], np.flatnonzero(apart)]
    width = min(2 * round(_LONG_SEGMENT_SECONDS / dt / 2), len(steps) // 2 * 2)
    lags, groups = np.arange(-(width // 3), width // 3 + 1), np.unique(parts[chosen])
    phases = _phases(steps[:width, chosen], np.zeros(1, int), width, dt)
    scores = _site_scores(phases, np.searchsorted(groups, parts[chosen]), lags)
    late = _late_sites(scores, lags, dt)
    late -= late[np.searchsorted(groups, parts[others[0]])]
    whole = slice(0, len(steps) + 1)
    return [
        Delay(np.unique(sites[parts == group]), frames, whole, 0)
        for group, frames in zip(groups, late.tolist(), strict=True)
        if frames
    ]


def _late_segments(phases: Array, own: Array, others: Array, frames: int) -> tuple[int, int]:
    """The run of segments that speak for the delay. An end within the record must be clear."""
    whitened = fft.irfft(phases, axis=0).transpose(2, 1, 0)
    partners = whitened[:, others].mT
    timely, late = (np.roll(whitened[:, own], -lag, axis=2) @ partners for lag in (0, frames))
    votes = np.sum((late - timely) * np.sum(late + timely, axis=0), axis=(1, 2))
    sums = np.r_[0, np.cumsum(votes)]
    gains = np.triu(sums - sums[:, None])
    gains[0] += (penalty := _SIGNIFICANT / 3 * np.abs(np.diff(votes)).mean())
    gains[:, -1] += penalty
    first, stop = np.unravel_index(gains.argmax(), gains.shape)
    return int(first), int(stop)


def _late_sites(scores: Array, lags: Array, dt: float) -> Array:
    """The frames by which each site is late, along the strongest correlations between them."""
    late = np.zeros(scores.shape[1], int)
    strength, best = scores.max(axis=0), lags[scores.argmax(axis=0)]
    if not best[strength > 0].any():
        return late
    tree = minimum_spanning_tree(sparse.csr_array(-strength))
    parts = connected_components(tree, directed=False)[1]
    for root in np.unique(parts, return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for site in order[1:]:
            late[site] = late[parents[site]] + best[site, parents[site]]
        # Of groups that are equally large the earliest is right, since data are seldom early.
        offsets, counts = np.unique(late[order], return_counts=True)
        late[order] -= offsets[counts.argmax()]
    confirmed = late.copy()
    for lag in set(late) - {0}:
        total = scores[:, late == lag][:, :, late == 0].sum(axis=(1, 2))
        rival = total[np.isin(lags, [0, -lag]) | (np.abs(lags - lag) * dt > _PEAK_SECONDS)].max()
        margin = _DECISIVE if abs(lag) * dt > _USUAL_SECONDS else _DECISIVE_IF_USUAL
        if lags[total.argmax()] != lag or total.max() < max(margin * rival, _SURE**2):
            confirmed[late == lag] = 0
    return confirmed


def _phases(steps: Array, starts: Array, width: int, dt: float) -> Array:
    """Fourier coefficients of size one, (n_frequencies, p, n_segments); zero among the swings."""
    segments = steps.T[:, starts[:, None] + np.arange(width)]
    bends = np.nan_to_num(np.diff(segments, axis=2).astype(np.float32), copy=False)
    spectra = fft.rfft(bends * np.hanning(width - 1).astype(np.float32) ** 0.5, width)
    spectra /= np.abs(spectra) + np.float32(1e-30)
    spectra[..., fft.rfftfreq(width, dt) < _ABOVE_SWINGS_HZ] = 0
    return np.ascontiguousarray(spectra.transpose(2, 0, 1))


def _site_scores(phases: Array, sites: Array, lags: Array) -> Array:
    """Squared correlations in standard deviations, (n_lags, n_sites, n_sites); zero if by chance.

    A positive lag means that the first site is the later one.
    """
    n_channels, width = len(sites), 2 * (len(phases) - 1)
    partners = np.unique(np.linspace(0, n_channels - 1, _MOST_PARTNERS).astype(int))
    cross = phases @ phases[:, partners].conj().mT
    squares = fft.irfft(cross, width, axis=0) ** 2
    # Parseval's sum is what chance gives at each lag, where nothing correlates.
    chance = 2 * np.count_nonzero(phases, axis=(0, 2)).astype(np.float32) / width**2
    squares = squares[lags] / np.maximum(np.minimum.outer(chance, chance[partners]), 1e-30)
    squares *= (squares.max(axis=0) > _SIGNIFICANT**2) & (sites[:, None] != sites[partners])
    members = np.eye(sites.max() + 1, dtype=np.float32)[sites]
    scores = members.T @ squares @ members[partners]
    return scores + scores[::-1].mT
