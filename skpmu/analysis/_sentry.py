"""A cheap look at each new block of a stream, which says whether it is like those before it.

It decides nothing but when the analysis is worth running, so its limits are well under those of
the disturbance finder and of the search for oscillations.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import fft, signal, special

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import differences
from skpmu.numerics._disturbances.finder import SPANS
from skpmu.numerics._signals.steps import mean_of, zero_filled
from skpmu.numerics._unwrap import wrap

BLOCK_SECONDS = 10.0
# In blocks. The past lags behind, so that a slow change does not become its own yardstick.
_MEMORY, _LAG, _LEAST_PAST, _RENEWAL = 60, 12, 4, 3
_SUMS = (1, 2, 6)  # blocks over which a line may add up
_CHANCE = 1e-3  # that the spectrum of an ambient block stands out
_SURE_PAST = 12  # blocks; after fewer, false stirs are taken rather than higher limits
_LEAP, _LONE_LEAP, _DRIFT = 6.5, 30.0, 5.0  # standard deviations
_STILL = 0.1  # share of its usual unrest, under which a channel may be frozen or lost
_LOUDEST = 10.0  # times the median; the most that a block of the past counts


class _CalmBlock(NamedTuple):
    """Squares, with the channels on the last axis."""

    spectrum: Array
    unrest: Array  # the mean of the second differences, over each span
    drift: Array  # of the level, since the block before


class Sentry:
    def __init__(self, is_angle: Array, rate: float, start: float) -> None:
        self._is_angle, self._rate, self._start = is_angle, rate, start
        self._spans = [1, *(max(round(seconds * rate), 1) for seconds in SPANS)]
        self._n_rows = max(round(BLOCK_SECONDS * rate), 2 * self._spans[-1] + 1)
        # The block before, and the one that is being filled.
        self._values = np.full((2 * self._n_rows, len(is_angle)), np.nan, order="F")
        self._taper = signal.windows.tukey(self._n_rows)[:, None]
        self._blocks: deque[_CalmBlock] = deque(maxlen=_MEMORY)
        self._n_judged = 0

    def stirs(self, values: Array, seconds: Array) -> bool:
        """Take the next rows, and say whether they end a block that is unlike the past."""
        n_rows, is_stirred = self._n_rows, False
        rows = np.rint((seconds - self._start) * self._rate).astype(int)
        while len(rows):
            if rows[0] >= 2 * n_rows:  # after an outage, of any length
                self._start, is_stirred = self._start + rows[0] / self._rate, True
                rows, self._values[:] = rows - rows[0], np.nan
            n_inside = np.searchsorted(rows, n_rows)
            self._values[n_rows + rows[:n_inside]] = values[:n_inside]
            if rows[-1] < n_rows - 1:
                break
            block, bends = self._summary()
            self._blocks.append(block)
            is_stirred |= self._is_unlike_past(bends)
            self._values[:n_rows], self._values[n_rows:] = self._values[n_rows:], np.nan
            rows, values = rows[n_inside:] - n_rows, values[n_inside:]
            self._start += n_rows / self._rate
        return is_stirred

    def _summary(self) -> tuple[_CalmBlock, Array]:
        n_rows, is_angle = self._n_rows, self._is_angle
        steps = differences(self._values, 1, order=1)
        steps[:, is_angle] = wrap(steps[:, is_angle])
        # An angle's level is its frequency.
        before, now = np.split(np.where(is_angle, steps, self._values), 2)
        steps = zero_filled(steps - mean_of(steps[n_rows:]))
        series = np.cumsum(steps, axis=0)
        bends = np.array([differences(series, span)[n_rows:] ** 2 for span in self._spans])
        spectrum = (
            np.abs(fft.rfft(steps[n_rows:] * self._taper, axis=0)[1:-1]).astype(np.float32) ** 2
        )
        return _CalmBlock(
            spectrum, bends.mean(axis=1), (mean_of(now) - mean_of(before)) ** 2
        ), bends

    def _is_unlike_past(self, bends: Array) -> bool:
        blocks = list(self._blocks)[1:]  # the first has no block before it
        if (n_past := max(len(blocks) - _LAG, len(blocks) * 2 // 3)) < _LEAST_PAST:
            return True
        self._n_judged += 1
        if n_past < _SURE_PAST or self._n_judged % _RENEWAL == 0:
            self._past = _CalmBlock(*map(_usual, zip(*blocks[:n_past], strict=True)))
        new, past = blocks[-1], self._past
        degrees, chance = 2 * max(n_past, _SURE_PAST), _CHANCE / past.spectrum.size
        for n_blocks in _SUMS:
            limit = n_blocks * special.fdtri(2 * n_blocks, degrees, 1 - chance)
            if (sum(one.spectrum for one in blocks[-n_blocks:]) > limit * past.spectrum).any():
                return True
        usual = past.unrest[:, None]
        n_leaps = np.count_nonzero(bends > _LEAP**2 * usual, axis=2).max()
        return bool(
            n_leaps >= min(2, max(np.count_nonzero(usual[0]), 1))
            or (bends > _LONE_LEAP**2 * usual).any()
            or (new.drift > _DRIFT**2 * past.drift).any()
            or (new.unrest[0] < _STILL * past.unrest[0]).any()
        )


def _usual(squares: tuple[Array, ...]) -> Array:
    """Their mean, which an event among them hardly raises."""
    ordered = np.sort(np.stack(squares, axis=-1))
    return np.minimum(ordered, _LOUDEST * ordered[..., [len(squares) // 2]]).mean(axis=-1)
