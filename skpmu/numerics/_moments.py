"""Weighted, mergeable lagged moments: the one place where samples become sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpmu._typing import Array

BLOCK_ROWS = 2**14  # taken at a time, which bounds the memory


@dataclass(frozen=True)
class LaggedMoments:
    """Moments of the pairs (x[t], x[t + lag]), stacked into vectors of length 2 d.

    Both members of a pair carry the same weight: any mismatch between the covariance and the
    lagged covariance would be divided by the lag in the matrix logarithm.

    Attributes
    ----------
    weight, weight_squares : float
        The sums of the pairs' weights and of their squares.
    mean : ndarray of shape (2 d,)
    scatter : ndarray of shape (2 d, 2 d)
        The weighted sum of the outer products about `mean`.
    """

    weight: float
    weight_squares: float
    mean: Array
    scatter: Array

    @classmethod
    def empty(cls, n_channels: int) -> "LaggedMoments":
        return cls(0.0, 0.0, np.zeros(2 * n_channels), np.zeros((2 * n_channels, 2 * n_channels)))

    @property
    def n_channels(self) -> int:
        return len(self.mean) // 2

    @property
    def n_effective(self) -> float:
        """The number of equally weighted pairs that would be as informative."""
        return self.weight**2 / self.weight_squares if self.weight_squares > 0 else 0.0

    @property
    def covariance(self) -> Array:
        """C, the covariance of x[t]."""
        d = self.n_channels
        return self.scatter[:d, :d] / self.weight

    @property
    def lagged_covariance(self) -> Array:
        """G, the covariance of x[t + lag] (rows) with x[t] (columns)."""
        d = self.n_channels
        return self.scatter[d:, :d] / self.weight

    def residual_covariance(self, transition: Array) -> Array:
        """The covariance of x[t + lag] - transition @ x[t]."""
        contrast = np.hstack([-transition, np.eye(self.n_channels)])
        return contrast @ self.scatter @ contrast.T / self.weight

    def decayed(self, factor: float) -> "LaggedMoments":
        """The moments with every weight multiplied by `factor`."""
        return LaggedMoments(
            self.weight * factor, self.weight_squares * factor**2, self.mean, self.scatter * factor
        )

    def __add__(self, other: "LaggedMoments") -> "LaggedMoments":
        if self.weight == 0 or other.weight == 0:
            return other if self.weight == 0 else self
        weight = self.weight + other.weight
        shift = other.mean - self.mean
        between = np.outer(shift * (self.weight * other.weight / weight), shift)
        return LaggedMoments(
            weight,
            self.weight_squares + other.weight_squares,
            self.mean + shift * (other.weight / weight),
            self.scatter + other.scatter + between,
        )


def lagged_moments(values: Array, lag: int = 1, weights: Array | None = None) -> LaggedMoments:
    """The moments of the pairs of rows `lag` apart in `values`, (n_samples, d).

    A pair with a NaN is left out. `weights`, one a row, go to the pair that ends in that row.
    """
    n_samples, d = values.shape
    if n_samples <= lag:
        return LaggedMoments.empty(d)
    if weights is None and n_samples > 4 * lag:
        moments = _unweighted_moments(values, lag)
        if not np.isnan(moments.mean).any():
            return moments

    complete = ~np.isnan(values).any(axis=1)
    starts = np.flatnonzero(complete[:-lag] & complete[lag:])
    weights = np.ones(len(starts)) if weights is None else weights[starts + lag]
    return row_moments(np.hstack([values[starts], values[starts + lag]]), weights)


def row_moments(rows: Array, weights: Array) -> LaggedMoments:
    """The moments of rows that are already stacked, which it overwrites."""
    weight = float(weights.sum())
    mean = weights @ rows / (weight or 1.0)
    rows -= mean
    rows *= np.sqrt(weights)[:, None]
    return LaggedMoments(weight, float(weights @ weights), mean, rows.T @ rows)


def _unweighted_moments(values: Array, lag: int) -> LaggedMoments:
    """The common case, by two Gram products."""
    origin, d, n_pairs = values[0], values.shape[1], len(values) - lag
    scatter, sums = np.zeros((2 * d, 2 * d)), np.zeros(2 * d)
    for start in range(0, n_pairs, BLOCK_ROWS):
        # Sums about a point inside the data lose no digits to the mean.
        block = values[start : start + BLOCK_ROWS + lag] - origin
        early = block[:-lag]
        scatter[:d, :d] += early.T @ early
        scatter[d:, :d] += block[lag:].T @ early
        sums[:d] += np.ones(len(early)) @ early
    head, tail = values[:lag] - origin, values[-lag:] - origin
    scatter[d:, d:] = scatter[:d, :d] + tail.T @ tail - head.T @ head
    scatter[:d, d:], sums[d:] = scatter[d:, :d].T, sums[:d] + (tail - head).sum(axis=0)
    mean = sums / n_pairs
    scatter -= sums[:, None] * mean
    return LaggedMoments(n_pairs, n_pairs, mean + np.concatenate([origin, origin]), scatter)


@dataclass(frozen=True)
class StretchMoments:
    """The moments of the stretches of one system, whose operating points may differ.

    Attributes
    ----------
    current : LaggedMoments
        Of the stretch that goes on.
    ended : LaggedMoments
        Of the `n_ended` earlier ones, about their common mean.
    within : ndarray
        Their scatter about their own means.
    """

    current: LaggedMoments
    ended: LaggedMoments
    within: Array
    n_ended: float = 0.0

    @classmethod
    def empty(cls, n_channels: int) -> "StretchMoments":
        nothing = LaggedMoments.empty(n_channels)
        return cls(nothing, nothing, np.zeros(()))

    def __add__(self, moments: LaggedMoments) -> "StretchMoments":
        return StretchMoments(self.current + moments, self.ended, self.within, self.n_ended)

    def decayed(self, factor: float) -> "StretchMoments":
        current, ended = self.current.decayed(factor), self.ended.decayed(factor)
        return StretchMoments(current, ended, self.within * factor, self.n_ended * factor)

    def broken(self) -> "StretchMoments":
        """The same with the current stretch ended."""
        if self.current.weight == 0:
            return self
        ended, within = self.ended + self.current, self.within + self.current.scatter
        return StretchMoments(self.current.decayed(0.0), ended, within, self.n_ended + 1)

    def pooled(self, apart: bool) -> LaggedMoments:
        """All the moments, about one mean or each stretch's own, of which the last is kept."""
        if self.ended.weight == 0:
            return self.current
        shared = self.ended + self.current
        if not apart:
            return shared
        if self.current.weight == 0:
            return replace(shared, scatter=self.within)
        return replace(shared, mean=self.current.mean, scatter=self.within + self.current.scatter)

    def lie_apart(self, n_regressors: int) -> bool:
        """Whether the stretches have means of their own.

        Centring each stretch on its own mean biases short ones, whereas a shift of the operating
        point that is taken for a fluctuation ruins the estimate. The Bayesian information
        criterion of the regression on the first `n_regressors` channels decides.
        """
        if self.ended.weight == 0:
            return False
        shared, separate = self.pooled(False), self.pooled(True)
        n, d = shared.n_effective, shared.n_channels
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _unexplained(shared, n_regressors) / _unexplained(separate, n_regressors)
            evidence = n * np.nansum(np.log(ratios))
        return bool(evidence > max(self.n_ended, 1) * d * np.log(n))


def _unexplained(moments: LaggedMoments, n_regressors: int) -> Array:
    d, r = moments.n_channels, n_regressors
    scale = np.sqrt(np.maximum(np.diag(moments.scatter), np.finfo(float).tiny))
    scaled = moments.scatter / scale / scale[:, None]
    cross = scaled[:r, d:]
    explained = (cross * np.linalg.lstsq(scaled[:r, :r], cross, rcond=None)[0]).sum(axis=0)
    # The floor keeps the rounding error of a noiseless channel from counting as evidence.
    return np.maximum(1 - explained, 1e-11) * scale[d:] ** 2


def lagged_covariances(
    arrays: Sequence[Array], lags: Sequence[int] | Array, *, center: bool = True
) -> tuple[Array, Array]:
    """The covariances of x[t + lag] (rows) with x[t] (columns) at many lags, over records.

    Each entry uses every pair of samples that its two channels have, so a channel's own
    dropouts cost the others nothing. With `center`, each record is taken about its own mean.

    Returns
    -------
    covariances, counts : ndarray of shape (n_lags, d, d)
        An entry without any pair is zero.
    """
    d = arrays[0].shape[1]
    sums, counts = np.zeros((len(lags), d, d)), np.zeros((len(lags), d, d))
    for values in arrays:
        lost = np.isnan(values)
        whole_rows = not lost.any() or (lost == lost[:, :1]).all()
        mask = 1.0 - (lost[:, :1] if whole_rows else lost)
        filled = np.array(values)
        filled[lost] = 0.0
        if center:
            filled -= filled.sum(axis=0) / np.maximum(mask.sum(axis=0), 1)
            filled[lost] = 0.0
        for at, lag in enumerate(lags):
            if (n_pairs := len(values) - lag) > 0:
                sums[at] += filled[lag:].T @ filled[:n_pairs]
                counts[at] += mask[lag:].T @ mask[:n_pairs]
    return sums / np.maximum(counts, 1), counts
