"""A few hundred rows from all over a stream, enough to tell whether it holds an event."""

from dataclasses import dataclass, field, replace

import numpy as np

from skpmu._typing import Array

_MOST_ROWS = 256
_FORGOTTEN = 1e-5  # of the newest row's weight; even a large step has faded by then
_CERTAIN = 7.0  # standard errors, which slow ambient wandering does not reach either
_LEAST_STEP = 1.5  # ambient standard deviations
_MAD_TO_STD = 1.4826


@dataclass(frozen=True)
class Sketch:
    """The `rows` whose frame number is a multiple of `stride` times a second's frames.

    `earlier_event` is the weight that is left of an event in a stretch that has ended.
    """

    rows: Array = field(default_factory=lambda: np.empty((0, 0)))
    seconds: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    weights: Array = field(default_factory=lambda: np.empty(0))
    latest: Array | None = None
    stride: int = 1
    earlier_event: float = 0.0

    def broken(self) -> "Sketch":
        return Sketch(earlier_event=float(self.has_event))

    def decayed(self, factor: float) -> "Sketch":
        return replace(
            self, weights=self.weights * factor, earlier_event=self.earlier_event * factor
        )

    def extended(self, rows: Array, ticks: Array, weights: Array, rate: int) -> "Sketch":
        new = ticks % rate == 0
        seconds, stride = np.r_[self.seconds, ticks[new] // rate], self.stride
        all_weights = np.r_[self.weights, weights[new]]
        kept = all_weights > _FORGOTTEN * weights[-1]
        while (kept := kept & (seconds % stride == 0)).sum() > _MOST_ROWS:
            stride *= 2
        table = np.vstack([self.rows.reshape(-1, rows.shape[1]), rows[new]])
        return Sketch(
            table[kept],
            seconds[kept],
            all_weights[kept],
            rows[-1].copy(),
            stride,
            self.earlier_event,
        )

    @property
    def has_event(self) -> bool:
        """Whether some channel steps from one level to another, or leaves its usual spread."""
        if self.earlier_event > _FORGOTTEN:
            return True
        if self.latest is None or len(self.rows) < 10:
            return False
        rows = np.vstack([self.rows, self.latest])
        distances = np.abs(rows - np.median(rows, axis=0))
        if (distances > _CERTAIN * _MAD_TO_STD * np.median(distances, axis=0)).any():
            return True
        rows, n = rows - rows.mean(axis=0), len(rows)
        before = np.c_[1:n]
        harmonic = before * (n - before) / n
        squared_steps = (np.cumsum(rows, axis=0)[:-1] / harmonic) ** 2
        within = ((rows**2).sum(axis=0) - squared_steps * harmonic) / n
        return bool(
            (squared_steps > within * np.maximum(_CERTAIN**2 / harmonic, _LEAST_STEP**2)).any()
        )
