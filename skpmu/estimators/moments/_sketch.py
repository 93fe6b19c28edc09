"""Every few frames from all over a stream: enough to tell an event, or a state that is missing."""

from dataclasses import dataclass, replace

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.moments._history import DELAY, USUAL_PERIOD

N_LAGS = 12  # steps, which span more than a swing
_STEP = 0.12  # s
_MOST_ROWS, _SEGMENT = 6000, 256  # beyond so many, only every other segment is kept, and so on
_STRETCH = (2**32 + 1) * _SEGMENT  # steps; it is odd in segments, so that short stretches thin too
_FORGOTTEN = 1e-5  # of the newest row's weight; even a large step has faded by then
_CERTAIN = 7.0  # standard errors, which slow ambient wandering does not reach either
_LEAST_STEP = 1.5  # ambient standard deviations
_MAD_TO_STD = 1.4826


def frames_a_step(dt: float | None) -> int:
    """A step outlasts a PMU's filter."""
    return max(round(_STEP / (dt or USUAL_PERIOD)), DELAY)


@dataclass(frozen=True)
class Sketch:
    """The `series` of the regressors, (r, n), at these `steps` and with these `weights`.

    The steps of the stretch that goes on count from `origin`.
    """

    series: Array
    steps: Array
    weights: Array
    origin: int = 0
    stride: int = 1

    @classmethod
    def empty(cls, n_regressors: int) -> "Sketch":
        return cls(np.empty((n_regressors, 0)), np.empty(0, dtype=np.int64), np.empty(0))

    def broken(self) -> "Sketch":
        return replace(self, origin=self.origin + _STRETCH)

    def decayed(self, factor: float) -> "Sketch":
        return replace(self, weights=self.weights * factor)

    def __add__(self, later: "Sketch") -> "Sketch":
        if not len(later.steps):
            return self
        series = np.hstack([self.series, later.series]) if len(self.steps) else later.series
        steps = np.concatenate([self.steps, later.steps + self.origin])
        weights, stride = np.concatenate([self.weights, later.weights]), self.stride
        segments, kept = steps // _SEGMENT, weights > _FORGOTTEN * weights[-1]
        while stride > 1 or np.count_nonzero(kept) > _MOST_ROWS:
            kept &= (segments & (stride - 1) == 0) | (segments == segments[-1])
            if np.count_nonzero(kept) <= _MOST_ROWS:
                break
            stride *= 2
        if not kept.all():
            series, steps, weights = series.compress(kept, axis=1), steps[kept], weights[kept]
        return Sketch(series, steps, weights, self.origin, stride)

    @property
    def _starts(self) -> list[int]:
        """The first column of each stretch."""
        stretches = self.steps // _STRETCH
        return [0, *np.flatnonzero(stretches[1:] != stretches[:-1]) + 1]

    def correlations(self, transition: Array, first: int) -> tuple[Array, Array]:
        """Of the errors of this `transition` over a step, for the regressors from `first` on.

        Returns their autocorrelations at lags 1 to `N_LAGS`, (N_LAGS, channels), and the number
        of independent products that each lag is worth.
        """
        gaps = self.steps[1:] - self.steps[:-1]
        errors = transition[first:] @ self.series[:, :-1]
        errors -= self.series[first:, 1:]
        weights, starts = self.weights[1:] * (gaps == 1), self._starts
        for own in map(slice, starts, [*starts[1:], None]):
            errors[:, own] -= errors[:, own] @ weights[own, None] / (weights[own].sum() or 1.0)
        roots = np.sqrt(weights)
        table = np.vstack([errors, np.ones_like(roots), roots])
        table *= roots
        if gaps.max() > 1:
            places = np.cumsum(np.minimum(gaps, N_LAGS + 1))
            table, packed = np.zeros((len(table), places[-1] + 1)), table
            table[:, places] = packed
        n = table.shape[1]
        sums = np.array([np.vecdot(table[:, k:], table[:, : n - k]) for k in range(N_LAGS + 1)])
        sums += np.finfo(float).tiny
        covariances, counts = sums[:, :-2] / sums[:, -2:-1], sums[1:, -2] ** 2 / sums[1:, -1]
        # Each stretch's own mean takes a little from every correlation.
        return covariances[1:] / covariances[0] + len(starts) / counts.max(initial=1), counts

    @property
    def has_event(self) -> bool:
        """Whether some channel steps from one level to another, or leaves its usual spread."""
        for rows in np.split(self.series.T, self._starts[1:]):
            rows = rows[:: -max(len(rows) // _SEGMENT, round(1 / _STEP))]  # nearly independent
            if len(rows) > 10 and _holds_event(rows):
                return True
        return False


def _holds_event(rows: Array) -> bool:
    distances = np.abs(rows - np.median(rows, axis=0))
    if (distances > _CERTAIN * _MAD_TO_STD * np.median(distances, axis=0)).any():
        return True
    rows, n = rows - rows.mean(axis=0), len(rows)
    before = np.c_[1:n]
    harmonic = before * (n - before) / n
    squared_steps = (np.cumsum(rows, axis=0)[:-1] / harmonic) ** 2
    within = ((rows**2).sum(axis=0) - squared_steps * harmonic) / n
    return bool((squared_steps > within * np.maximum(_CERTAIN**2 / harmonic, _LEAST_STEP**2)).any())
