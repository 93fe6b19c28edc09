"""Lagged moments of slow signals, arranged so that gaps and several records do no harm.

The covariance of a slow signal changes from lag to lag by a tiny part of itself, which is lost if
each lag is averaged over different rows. So each lag keeps only its *change* from lag zero,
measured on its own pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._moments import LaggedMoments, lagged_moments


def moments_by_lag(
    values: Array, longest: int, start: int = 0, weights: Array | None = None
) -> list[LaggedMoments]:
    """The moments at lags 0 to `longest` of the pairs that end in row `start` or later.

    `weights`, one a row, go to the pairs that end in it.
    """

    def moments(rows: Array | slice, lag: int, weighted: Array | slice) -> LaggedMoments:
        return lagged_moments(values[rows], lag, None if weights is None else weights[weighted])

    complete = start + np.flatnonzero(~np.isnan(values[start:]).any(axis=1))
    # With one more row, every row is the early member of one pair.
    by_lag = [moments(np.r_[complete, complete[-1:]], 1, np.r_[complete[:1], complete])]
    for lag in range(1, longest + 1):
        rows = slice(max(start - lag, 0), None)
        by_lag.append(moments(rows, lag, rows))
    return by_lag


@dataclass(frozen=True)
class Variogram:
    """Sums over whole records, which add up.

    Attributes
    ----------
    counts : ndarray of shape (n_lags,)
        The rows, and then the pairs at each lag.
    changes : ndarray of shape (n_lags, d, d)
        Count times the covariance of x[t + lag] (rows) with x[t] (columns), less that at lag zero.
    within : ndarray of shape (d, d)
        The scatter of each record about its own mean.
    rows : LaggedMoments
        Its early members are all rows, about their common mean.
    """

    counts: Array
    changes: Array
    within: Array
    rows: LaggedMoments
    n_records: float

    @classmethod
    def of(cls, moments: Sequence[LaggedMoments]) -> "Variogram":
        """From one record's `moments_by_lag`."""
        rows, d = moments[0], moments[0].n_channels
        changes = np.zeros((len(moments), d, d))
        for lag, pairs in enumerate(moments[1:], start=1):
            step, scatter = pairs.mean[d:] - pairs.mean[:d], pairs.scatter
            changes[lag] = scatter[d:, :d] - (scatter[:d, :d] + scatter[d:, d:]) / 2
            changes[lag] -= pairs.weight * np.outer(step, step) / 2
        counts = np.array([pairs.weight for pairs in moments], dtype=float)
        return cls(counts, changes, rows.scatter[:d, :d], rows, int(rows.weight > 0))

    def __add__(self, other: "Variogram") -> "Variogram":
        return Variogram(
            self.counts + other.counts,
            self.changes + other.changes,
            self.within + other.within,
            self.rows + other.rows,
            self.n_records + other.n_records,
        )

    def scaled(self, factor: float, fading: float = 1.0) -> "Variogram":
        """With each weight times `factor`, and each record counting `fading` times as much."""
        counts, changes, within = (factor * x for x in (self.counts, self.changes, self.within))
        return Variogram(
            counts, changes, within, self.rows.decayed(factor), self.n_records * fading
        )

    @property
    def as_if_even(self) -> "Variogram":
        """With counts of equally weighted rows that would be as informative."""
        return self.scaled(self.rows.n_effective / self.rows.weight) if self.rows.weight else self

    @property
    def mean(self) -> Array:
        return self.rows.mean[: self.rows.n_channels]

    @property
    def record_length(self) -> float:
        """The mean number of rows of a record."""
        return float(self.counts[0] / self.n_records)

    def covariances(self, channels: Sequence[int], *, common_mean: bool) -> Array:
        """The covariances of these channels at each lag, (n_lags, k, k)."""
        level = self.rows.covariance if common_mean else self.within / self.counts[0]
        by_lag = level + self.changes / np.maximum(self.counts, 1)[:, None, None]
        return by_lag[:, channels][:, :, channels]


def lost_frame_variance(weights: Array, covariances: Array, lost_share: float) -> float:
    """What frames lost at random add to the variance of a weighted sum of lagged covariances.

    Its terms no longer cancel around a gap. `weights` and `covariances` are (n_lags, d, d), the
    signal is taken as Gaussian, and the result is still to be divided by the number of rows.
    """
    if lost_share == 0:
        return 0.0
    n, lags = len(weights), np.arange(1, len(weights))
    # The pair of each lag: its term as a quadratic form in (later, earlier), and its covariance.
    later, level = covariances[1:], np.broadcast_to(covariances[0], covariances[1:].shape)
    terms = np.block([[-weights[1:] / 2, weights[1:]], [0 * weights[1:], -weights[1:] / 2]])
    pairs = _form_variance(terms, np.block([[level, later], [later.swapaxes(1, 2), level]]))

    # All terms that go missing with the middle frame of a window. Lags past the longest,
    # which carry little weight, are given its covariance.
    forward = covariances[np.minimum(np.arange(2 * n - 1), n - 1)]
    frames, middle = np.arange(2 * n - 1), n - 1
    two_sided = np.concatenate([forward[:0:-1].swapaxes(1, 2), forward])
    window = two_sided[frames[:, None] - frames + 2 * middle]
    form = np.zeros(window.shape)
    form[middle + lags, middle] = form[middle, middle - lags] = weights[1:]
    form[middle + lags, middle + lags] = form[middle - lags, middle - lags] = -weights[1:] / 2
    form[middle, middle] = weights[0]
    size = len(frames) * weights.shape[1]
    frame = _form_variance(*(x.swapaxes(1, 2).reshape(size, size) for x in (form, window)))
    return lost_share * frame + lost_share**2 / (1 - lost_share) * pairs


def _form_variance(forms: Array, covariances: Array) -> float:
    """The summed variances of quadratic forms in Gaussian vectors."""
    product = (forms + forms.swapaxes(-1, -2)) @ covariances
    return max(float(np.sum(product * product.swapaxes(-1, -2))) / 2, 0.0)
