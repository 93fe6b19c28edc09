"""The second moments of the past and the future, as sums that windows join and leave."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.modes._view import View

_BLOCK = 1000  # windows at a time, so that no working copy is of a whole record
_RECENT = 6000  # steps


class Summary(NamedTuple):
    """All that the natural modes need of a record.

    Attributes
    ----------
    view : View
    sums : ndarray of shape (4, n_features, n_features)
        Over the windows, of p pᵀ, f fᵀ, f pᵀ and f′ pᵀ: past, future, and the future a step later.
    weights : ndarray of shape (2,)
        The sums of the windows' weights, and of their squares.
    steps : ndarray of shape (n_steps, n_channels)
        The latest ones, which give the errors and the shapes.
    keep : float
        The weight of a window, relative to the next.
    """

    view: View
    sums: Array
    weights: Array
    steps: Array
    keep: float

    @classmethod
    def of(cls, steps: Array, view: View, keep: float) -> "Summary":
        return cls(view, *_sums(steps, view, keep), steps, keep)

    @property
    def n_windows(self) -> float:
        """How many windows of equal weight would tell as much."""
        return self.weights[0] ** 2 / self.weights[1] if self.weights[0] > 0.5 else 0.0

    def extended(self, new: Array) -> "Summary":
        """With the steps that follow on."""
        steps, kept = np.vstack([self.steps, new]), self.keep ** len(new)
        sums, weights = _sums(steps[-len(new) - self.view.span + 1 :], self.view, self.keep)
        weights += self.weights * [kept, kept**2]
        return self._replace(sums=sums + kept * self.sums, weights=weights, steps=steps)

    def latest(self, n_steps: int) -> "Summary":
        """Without the windows that begin before the last `n_steps`; `steps` must hold them all."""
        if (n_dropped := len(self.steps) - n_steps) <= 0:
            return self
        old = self.steps[: n_dropped + self.view.span - 1]
        sums, weights = _sums(old, self.view, self.keep)
        kept = self.keep ** (len(self.steps) - len(old))
        weights = self.weights - weights * [kept, kept**2]
        return self._replace(
            sums=self.sums - kept * sums, weights=weights, steps=self.steps[-n_steps:]
        )

    def trimmed(self) -> "Summary":
        """With the same sums, and few enough `steps` to store."""
        return self._replace(steps=self.steps[-_RECENT:].copy())


def windows(
    steps: Array, view: View, most: int | None = None
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The first step, past, future and later future of the windows without a gap, in blocks.

    Of more than about `most` windows, blocks are taken evenly from along the record.
    """
    starts = view.starts(steps)
    blocks = np.split(starts, np.flatnonzero(np.diff(starts // _BLOCK)) + 1)
    for own in blocks[:: max(len(starts) // most, 1) if most else 1]:
        if len(own):
            past, future = view.features(steps[own[0] : own[-1] + view.span])
            rows = slice(len(own)) if len(own) == len(past) - 1 else own - own[0]
            yield own, past[rows], future[rows], future[1:][rows]


def _sums(steps: Array, view: View, keep: float) -> tuple[Array, Array]:
    size = sum(view.sizes)
    sums, totals = np.zeros((4, size, size)), np.zeros(2)
    for starts, *sides in windows(steps, view):
        weights = keep ** (len(steps) - view.span - starts)
        past, future, later = (np.sqrt(weights)[:, None] * s if keep < 1 else s for s in sides)
        sums += [past.T @ past, future.T @ future, future.T @ past, later.T @ past]
        totals += weights.sum(), weights @ weights
    return sums, totals
