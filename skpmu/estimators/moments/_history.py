"""The moments of the states with their own past, which serves as an instrument.

Noise on a sample is unrelated to the samples well before it, whereas the state is not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from skpmu._typing import Array
from skpmu.estimators.moments._sketch import Sketch
from skpmu.frame._working import WorkingCoordinates
from skpmu.numerics._moments import LaggedMoments, StretchMoments, row_moments

# Instruments are at least so many frames old, which outlasts a PMU's own filter and the five
# frames from which a speed is derived.
DELAY = 5
# Two averages of the past tell a mode's phase, and average out noise far larger than the mode.
_MEMORIES = np.array([0.056, 0.123])  # s
_USUAL_PERIOD = 0.02  # s, for rows without a time
_BLOCK_ROWS = 2000


def poles_at(dt: float | None) -> Array:
    """The poles of the averages. At a low rate their memory is counted in frames."""
    return np.exp(-min(dt or _USUAL_PERIOD, 0.1) / _MEMORIES)


@dataclass(frozen=True)
class History:
    """Sums in working coordinates. They are fed complete rows of states, with their `ticks`.

    Attributes
    ----------
    instrumented : dict of StretchMoments
        By lag, of the rows x[t + lag], x[t], x[t - 1] and so on, the two averages up to
        x[t - DELAY], and whether x[t - 1] was the frame before. The common angle is an increment.
    averages : ndarray or None
        The two averages at the latest rows.
    sketch : Sketch
        Of the regressors.
    """

    instrumented: dict[int, StretchMoments]
    sketch: Sketch
    averages: Array | None = None

    @classmethod
    def empty(cls, lags: tuple[int, ...]) -> "History":
        return cls(dict.fromkeys(lags, StretchMoments.empty(0)), Sketch())

    @property
    def reach(self) -> int:
        """How many earlier rows must come with the next ones."""
        return max(self.instrumented) + DELAY

    def broken(self) -> "History":
        return History(
            {lag: old.broken() for lag, old in self.instrumented.items()}, self.sketch.broken()
        )

    def decayed(self, factor: float) -> "History":
        instrumented = {lag: old.decayed(factor) for lag, old in self.instrumented.items()}
        return History(instrumented, self.sketch.decayed(factor), self.averages)

    def extended(
        self,
        states: Array,
        ticks: Array,
        weights: Array,
        working: WorkingCoordinates,
        dt: float | None,
    ) -> "History":
        """Add the rows of `instrumented` that end in the last rows, which have these `weights`."""
        r, n_new, rows = working.n_regressors, len(weights), states @ working.forward.T
        averages = self._continued_averages(rows[-n_new:, :r], poles_at(dt))
        rate = max(round(1 / (dt or _USUAL_PERIOD)), 1)
        sketch = self.sketch.extended(rows[-n_new:, :r], ticks[-n_new:], weights, rate)
        rows, ticks = rows[-len(averages) :], ticks[-len(averages) :]
        first, series = len(rows) - n_new, rows.copy()
        series[1:, r:] -= rows[:-1, r:]

        def moments_of(ends: Array, lag: int) -> LaggedMoments:
            starts = np.searchsorted(ticks, ticks[ends] - lag)
            paired = (ticks[starts] == ticks[ends] - lag) & (starts >= DELAY)
            starts, ends = starts[paired], ends[paired]
            later = rows[ends]
            later[:, r:] -= rows[starts, r:]
            recent = (series[starts - back] for back in range(DELAY))
            follows = np.c_[ticks[starts] - ticks[starts - 1] == 1]
            table = np.hstack([later, *recent, averages[starts - DELAY], follows])
            return row_moments(table, weights[ends - first])

        instrumented = dict(self.instrumented)
        for start in range(first, len(rows), _BLOCK_ROWS):
            ends = np.arange(start, min(start + _BLOCK_ROWS, len(rows)))
            for lag in instrumented:
                instrumented[lag] += moments_of(ends, lag)
        kept = averages[-self.reach :].copy()
        return History(instrumented, sketch, kept)

    def _continued_averages(self, new: Array, poles: Array) -> Array:
        earlier = self.averages
        last = [new[:1]] * 2 if earlier is None else np.hsplit(earlier[-1:], 2)
        averages = np.hstack(
            [
                lfilter([1 - pole], [1, -pole], new, axis=0, zi=pole * start)[0]
                for pole, start in zip(poles, last, strict=True)
            ]
        )
        return averages if earlier is None else np.vstack([earlier, averages])
