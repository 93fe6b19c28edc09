"""Drop the frames whose stamps leap, unless the frames that arrive after them bear the leap out."""

import math
import time
from collections import Counter

import numpy as np

from skpmu._typing import Array

# So many later frames must bear out a skip of up to a second.
_FEWEST_VOTES = 5
# A longer leap needs the frames of two seconds, so that a burst of wild stamps is outvoted.
_VOTING_SECONDS, _MOST_VOTES = 2.0, 500
_FAR = 60.0  # s: more than any delay in a network, or any error of this machine's clock


class StampVote:
    """Judges frames by their numbers, and passes them on in the order of their arrival.

    A frame that leaps from the last good one is held until the frames after it have voted: those
    that go on from it for it, and those that go on from the last good one against.
    """

    def __init__(self, rate: float, counts: Counter[str], last: int | None) -> None:
        self.rate, self.last, self._counts = rate, last, counts
        self._short = max(rate, _FEWEST_VOTES)
        self._long_quorum = min(max(_FEWEST_VOTES, round(_VOTING_SECONDS * rate)), _MOST_VOTES)
        self._held: tuple[Array, Array] | None = None

    def push(self, ticks: Array, values: Array, *, final: bool = False) -> tuple[Array, Array]:
        """The good frames so far. With `final`, none is held back."""
        if self._held is not None:
            ticks, values = np.r_[self._held[0], ticks], np.vstack([self._held[1], values])
        good = np.zeros(len(ticks), dtype=bool)
        breaks = np.r_[np.flatnonzero(np.diff(ticks) != 1) + 1, len(ticks)]
        row = 0
        while row < len(ticks):
            tick, stop = int(ticks[row]), row + 1
            if self.last is not None and 0 <= self.last - tick <= self._short:
                good[row] = True  # merely late or repeated
            elif (verdict := self._vote(tick, ticks[stop:], final)) is None:
                break
            elif verdict:
                stop = int(breaks[np.searchsorted(breaks, row, "right")])
                good[row:stop], self.last = True, int(ticks[stop - 1])
            else:
                self._counts["misstamped_frames"] += 1
            row = stop
        self._held = (ticks[row:].copy(), values[row:].copy()) if row < len(ticks) else None
        return (ticks, values) if good.all() else (ticks[good], values[good])

    def flush(self) -> tuple[Array, Array] | None:
        """The good frames among those held, when no more are coming."""
        held, self._held = self._held, None
        return None if held is None else self.push(*held, final=True)

    def _vote(self, tick: int, later: Array, final: bool) -> bool | None:
        """Whether a frame is good; None if it is too early to say."""
        leap = math.inf if self.last is None else tick - self.last
        if leap == 1:
            return True
        is_long = self.last is not None and abs(leap) > self._short
        quorum = self._long_quorum if is_long else _FEWEST_VOTES
        later = later[: 4 * quorum]
        if self.last is None:  # a first stamp may be wild in either direction
            against = np.abs(later - tick) > max(_FAR * self.rate, 4 * quorum)
        elif self.last / self.rate < time.time() + _FAR < tick / self.rate - _FAR:
            return False  # a leap into the future is wrong, however many follow it
        else:
            against = (later > self.last) & ((later < tick) | (leap < 0))
        ayes, noes = np.cumsum((later > tick) & ~against), np.cumsum(against)
        if (is_decided := np.maximum(ayes, noes) >= quorum).any():
            return bool(ayes[is_decided.argmax()] >= quorum)
        if not final and len(later) < 4 * quorum:
            return None
        n_ayes, n_noes = ayes.max(initial=0), noes.max(initial=0)
        return bool(n_ayes >= n_noes + (2 if is_long else 0))
