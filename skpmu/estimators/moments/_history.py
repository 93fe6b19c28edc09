"""The moments of the states with their own past, which serves as an instrument.

Noise on a sample is unrelated to the samples well before it, whereas the state is not.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from skpmu._typing import Array
from skpmu.frame._chunks import concatenated
from skpmu.frame._records import Record
from skpmu.frame._working import WorkingCoordinates
from skpmu.numerics._moments import StretchMoments, row_moments

# Instruments are at least so many frames old, which outlasts a PMU's own filter and the five
# frames from which a speed is derived.
DELAY = 5
USUAL_PERIOD = 0.02  # s, for rows without a time
# Two averages of the past tell a mode's phase, and average out noise far larger than the mode.
_MEMORIES = np.array([0.056, 0.123])  # s
_FADED = 1e-10
_MOST_WAITING, _BLOCK_ROWS = 250, 800


def poles_at(dt: float | None) -> Array:
    """The poles of the averages. At a low rate their memory is counted in frames."""
    return np.exp(-min(dt or USUAL_PERIOD, 0.1) / _MEMORIES)


@dataclass(frozen=True)
class InstrumentSums:
    """Sums in working coordinates. Short chunks wait to be added together, so read `settled`.

    Attributes
    ----------
    stretches : dict of StretchMoments
        By lag, of the rows x[t + lag], x[t], x[t - 1] and so on, the two averages up to
        x[t - DELAY], and whether x[t - 1] was the frame before. The common angle is an increment.
    tail : Record or None
        The latest complete rows of states.
    waiting : ndarray
        The weights of the last of them, which are not yet in `stretches`.
    """

    working: WorkingCoordinates
    stretches: dict[int, StretchMoments]
    waiting: Array
    tail: Record | None = None

    @classmethod
    def empty(cls, working: WorkingCoordinates, lags: tuple[int, ...]) -> "InstrumentSums":
        return cls(working, dict.fromkeys(lags, StretchMoments.empty(0)), np.empty(0))

    def reach(self, dt: float | None) -> int:
        """How many earlier rows bear on a new one."""
        return max(self.stretches) + DELAY + int(np.log(_FADED) / np.log(poles_at(dt)[-1]))

    def broken(self) -> "InstrumentSums":
        stretches = {lag: old.broken() for lag, old in self.settled.stretches.items()}
        return InstrumentSums(self.working, stretches, np.empty(0))

    def decayed(self, factor: float) -> "InstrumentSums":
        stretches = {lag: old.decayed(factor) for lag, old in self.stretches.items()}
        return InstrumentSums(self.working, stretches, self.waiting * factor, self.tail)

    def extended(self, new: Record, weights: Array) -> "InstrumentSums":
        """With complete rows of unwrapped states that follow on."""
        tail = concatenated(self.tail, new) if self.tail else new
        sums = replace(self, tail=tail, waiting=np.concatenate([self.waiting, weights]))
        # The first rows may be the caller's own memory.
        return sums if self.tail and len(sums.waiting) <= _MOST_WAITING else sums.settled

    @property
    def settled(self) -> "InstrumentSums":
        if self.tail is None or not len(self.waiting):
            return self
        kept = self.reach(self.tail.dt)
        values, ticks = self.tail.values[-kept:].copy(), self.tail.frame_numbers[-kept:].copy()
        tail = Record(values, ticks, self.tail.dt, has_nan=False)
        return InstrumentSums(self.working, self._with_waiting(self.tail), np.empty(0), tail)

    def _with_waiting(self, tail: Record) -> dict[int, StretchMoments]:
        r, ticks = self.working.n_regressors, tail.frame_numbers
        rows = tail.values @ self.working.forward.T
        averages = [
            lfilter([1 - pole], [1, -pole], rows[:, :r], axis=0, zi=pole * rows[:1, :r])[0]
            for pole in poles_at(tail.dt)
        ]
        first, series = len(rows) - len(self.waiting), rows.copy()
        series[1:, r:] -= rows[:-1, r:]
        stretches = dict(self.stretches)
        for start in range(first, len(rows), _BLOCK_ROWS):
            block = np.arange(start, min(start + _BLOCK_ROWS, len(rows)))
            for lag in stretches:
                starts = np.searchsorted(ticks, ticks[block] - lag)
                paired = (ticks[starts] == ticks[block] - lag) & (starts >= DELAY)
                starts, ends = starts[paired], block[paired]
                later = rows[ends]
                later[:, r:] -= rows[starts, r:]
                recent = (series[starts - back] for back in range(DELAY))
                past = (average[starts - DELAY] for average in averages)
                follows = (ticks[starts] - ticks[starts - 1] == 1)[:, None]
                table = np.hstack([later, *recent, *past, follows])
                stretches[lag] += row_moments(table, self.waiting[ends - first])
        return stretches
