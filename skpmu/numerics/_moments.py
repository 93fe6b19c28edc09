"""Weighted, mergeable lagged moments: the one place where samples become sums."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpmu._typing import Array

_BLOCK_ROWS = 2000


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
    weight = float(weights.sum())
    if weight == 0:
        return LaggedMoments.empty(d)
    pairs = np.hstack([values[starts], values[starts + lag]])
    mean = weights @ pairs / weight
    pairs -= mean
    pairs *= np.sqrt(weights)[:, None]
    return LaggedMoments(weight, float(weights @ weights), mean, pairs.T @ pairs)


def _unweighted_moments(values: Array, lag: int) -> LaggedMoments:
    """The common case: two Gram products, over blocks of rows that stay in the cache."""
    origin, d, n_pairs = values[0], values.shape[1], len(values) - lag
    # Sums about a point inside the data lose no digits to the mean; a row of ones gives that mean.
    buffer = np.empty((d + 1, min(_BLOCK_ROWS, n_pairs) + lag))
    buffer[d] = 1.0
    early, cross = np.zeros((d + 1, d)), np.zeros((d, d))
    # BLAS's symmetric product halves the work, but is slower than the general one on few channels.
    n_right = d if d < 24 else d + 1
    for start in range(0, n_pairs, _BLOCK_ROWS):
        block = values[start : start + _BLOCK_ROWS + lag].T
        shifted = buffer[:, : block.shape[1]]
        np.subtract(block, origin[:, None], out=shifted[:d])
        if start == 0:
            head = shifted[:, :lag].copy()
        early += (shifted[:, :-lag] @ shifted[:n_right, :-lag].T)[:, :d]
        cross += shifted[:d, lag:] @ shifted[:d, :-lag].T
    late = early + shifted[:, -lag:] @ shifted[:d, -lag:].T - head @ head[:d].T
    scatter = np.empty((2 * d, 2 * d))
    scatter[:d, :d], scatter[d:, d:] = early[:d], late[:d]
    scatter[d:, :d], scatter[:d, d:] = cross, cross.T
    sums = np.concatenate([early[d], late[d]])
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
        return cls(nothing, nothing, nothing.scatter)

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
        return StretchMoments(
            LaggedMoments.empty(ended.n_channels), ended, within, self.n_ended + 1
        )

    def pooled(self, n_regressors: int) -> LaggedMoments:
        """All the moments, about one mean unless the data say otherwise.

        Centring each stretch on its own mean biases short ones, whereas a shift of the operating
        point that is taken for a fluctuation ruins the estimate. The Bayesian information
        criterion of the regression on the first `n_regressors` channels decides. With separate
        means, that of the current stretch is kept.
        """
        if self.ended.weight == 0:
            return self.current
        shared = self.ended + self.current
        mean = self.current.mean if self.current.weight else shared.mean
        separate = replace(shared, mean=mean, scatter=self.within + self.current.scatter)
        n, d = shared.n_effective, shared.n_channels
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _unexplained(shared, n_regressors) / _unexplained(separate, n_regressors)
            evidence = n * np.nansum(np.log(ratios))
        return separate if evidence > max(self.n_ended, 1) * d * np.log(n) else shared


def _unexplained(moments: LaggedMoments, n_regressors: int) -> Array:
    d, r = moments.n_channels, n_regressors
    scale = np.sqrt(np.maximum(np.diag(moments.scatter), np.finfo(float).tiny))
    scaled = moments.scatter / scale / scale[:, None]
    cross = scaled[:r, d:]
    explained = (cross * np.linalg.lstsq(scaled[:r, :r], cross, rcond=None)[0]).sum(axis=0)
    # The floor keeps the rounding error of a noiseless channel from counting as evidence.
    return np.maximum(1 - explained, 1e-11) * scale[d:] ** 2


def sliding_covariances(values: Array, window: int, step: int) -> tuple[Array, Array, Array]:
    """C, G and the number of one-frame pairs in each window of `values`, (n_samples, d).

    The windows hold `window` rows and start `step` rows apart. Each row is multiplied out once,
    into blocks whose running sums give every window. Running sums lose digits with length, so
    pass a long record in parts. A row must be complete, or all NaN.

    Returns
    -------
    covariances, lagged_covariances : ndarray of shape (n_windows, d, d)
    counts : ndarray of shape (n_windows,)
    """
    d, size = values.shape[1], math.gcd(window, step)
    n_rows = window + (len(values) - window) // step * step
    # Row t holds (1, x[t], x[t + 1]), or zeros where that is no pair.
    pairs = np.zeros((n_rows, 2 * d + 1))
    pairs[:, 0] = 1.0
    np.subtract(values[:n_rows], values[np.argmin(np.isnan(values[:, 0]))], out=pairs[:, 1 : d + 1])
    pairs[:-1, d + 1 :] = pairs[1:, 1 : d + 1]
    pairs[np.isnan(pairs[:, 1] + pairs[:, d + 1])] = 0.0

    blocks = pairs.reshape(-1, size, 2 * d + 1)
    running = np.zeros((len(blocks) + 1, 2 * d + 1, d + 1))
    np.matmul(blocks.swapaxes(1, 2), blocks[:, :, : d + 1], out=running[1:])
    for before, total in itertools.pairwise(running):  # cumsum strides through memory
        total += before
    stride = step // size
    sums = running[window // size :: stride] - running[: len(running) - window // size : stride]
    # The pair that starts in a window's last row ends outside it.
    last = pairs[window - 1 :: step]
    sums -= last[:, :, None] * last[:, None, : d + 1]
    counts = sums[:, 0, 0].copy()
    sums /= np.maximum(counts, 1)[:, None, None]
    centred = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:]
    return centred[:, :d], centred[:, d:], counts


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
        present = ~np.isnan(values)
        filled = np.where(present, values, 0.0)
        if center:
            filled -= present * (filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1))
        whole_rows = (present == present[:, :1]).all()
        mask = (present[:, :1] if whole_rows else present).astype(float)
        for at, lag in enumerate(lags):
            if (n_pairs := len(values) - lag) > 0:
                sums[at] += filled[lag:].T @ filled[:n_pairs]
                counts[at] += mask[lag:].T @ mask[:n_pairs]
    return sums / np.maximum(counts, 1), counts
