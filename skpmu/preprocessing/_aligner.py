"""Late sites in a stream, whose chunks are too short to show a delay."""

import math
from collections import deque

import numpy as np
import pandas as pd

from skpmu._doubts import voice
from skpmu._typing import Array
from skpmu.frame._rate import fitted_step
from skpmu.frame._records import Record, series_of
from skpmu.numerics._signals.delays import Delay
from skpmu.preprocessing._base import signal_columns
from skpmu.preprocessing._checks import FEWEST_FRAMES, ChannelChecks
from skpmu.preprocessing._faults import delay_fault
from skpmu.preprocessing._screen import CHECKED

_KEPT_SECONDS = 140.0  # enough for the leap seconds between two time scales
_FIRST_CHECK, _LONGEST_PAUSE = 9.0, 30.0  # s; the pauses between checks grow from one to the other
_GAP_SECONDS = 0.3  # where a delay changes, so that the leap does not pass for an event
_SAME_DELAY = 0.2  # frames


class Aligner:
    """Moves the values of late sites to their time, and holds rows back until those have come."""

    def __init__(self) -> None:
        self._recent: deque[tuple[pd.DataFrame, Array]] = deque()
        self._late: dict[str, float] = {}  # frames, by site
        self._resumed: dict[str, float] = {}  # the time of each site's first row after a change
        self._dt, self._first = np.nan, np.nan
        self._checked = self._returned = -np.inf  # the times up to which that was done

    def push(self, chunk: pd.DataFrame, seconds: Array) -> tuple[pd.DataFrame, Array]:
        """The rows that are now complete, which may be none, and their times. Delays are voiced."""
        if chunk.attrs.get(CHECKED) or len(chunk) == 0:
            return chunk, seconds
        self._first = self._first if self._recent else seconds[0]
        self._recent.append((chunk, seconds))
        while self._recent[0][1][-1] < seconds[0] - _KEPT_SECONDS:
            self._recent.popleft()
        pause = np.clip(self._checked - self._first, _FIRST_CHECK, _LONGEST_PAUSE)
        if seconds[-1] >= max(self._checked, self._first) + pause:
            self._check()
        is_plain = not self._late and max(self._resumed.values(), default=-np.inf) <= self._returned
        if is_plain and self._returned == self._before_last():
            self._returned = seconds[-1]
            return chunk, seconds
        # The cubic between two frames reads one more.
        waiting = max((math.ceil(k) + bool(k % 1) for k in self._late.values()), default=0)
        return self._release(seconds[-1] - (max(waiting, 0) - 0.5) * np.nan_to_num(self._dt))

    def finish(self) -> tuple[pd.DataFrame, Array]:
        """The rows that were held back."""
        return self._release(np.inf) if self._resumed else (pd.DataFrame(), np.empty(0))

    def _before_last(self) -> float:
        return self._recent[-2][1][-1] if len(self._recent) > 1 else self._returned

    def _since(self, start: float) -> tuple[pd.DataFrame, Array]:
        chunks, seconds = zip(*(each for each in self._recent if each[1][-1] >= start), strict=True)
        return pd.concat(chunks), np.concatenate(seconds)

    def _checks(self, frame: pd.DataFrame, seconds: Array) -> ChannelChecks:
        ticks = np.cumsum(np.r_[0, np.rint(np.diff(seconds) / self._dt).clip(1)]).astype(int)
        clock = Record(np.empty((len(frame), 0)), ticks, self._dt)
        return ChannelChecks(clock, series_of(frame, signal_columns(frame)))

    def _check(self) -> None:
        frame, seconds = self._since(-np.inf)
        self._checked = seconds[-1]
        if len(frame) < FEWEST_FRAMES:
            return
        self._dt = fitted_step(np.diff(seconds), float(np.median(np.diff(seconds))))
        checks, known, self._late = self._checks(frame, seconds), self._late, {}
        for delay in checks.delays():
            for site in checks.sites[delay.sites] if delay.rows.stop == checks.n_rows else ():
                is_known = abs(known.get(site, np.inf) - delay.frames) < _SAME_DELAY
                self._late[site] = known[site] if is_known else delay.frames
                if not is_known:
                    voice(delay_fault(site, delay.frames, self._dt, []))
        changed = known.items() ^ self._late.items()
        self._resumed |= {site: self._returned + _GAP_SECONDS for site, _ in changed}

    def _release(self, end: float) -> tuple[pd.DataFrame, Array]:
        earliest = min(self._late.values(), default=0)
        frame, seconds = self._since(self._returned + (min(earliest, 0) - 2) * self._dt)
        checks = self._checks(frame, seconds)
        for site, frames in self._late.items():
            delay = Delay(np.flatnonzero(checks.sites == site), frames, slice(0, checks.n_rows), 0)
            checks.move_by_frames(delay)
            checks.move_within_frame(delay)
        for name, values in checks.mended():
            frame[name] = values
        for name, site in zip(checks.columns, checks.sites[checks.site_of], strict=True):
            if (resumed := self._resumed.get(site, -np.inf)) > self._returned:
                frame[name] = frame[name].mask(seconds < resumed)
        ready = (seconds > self._returned) & (seconds <= end)
        self._returned = seconds[ready].max(initial=self._returned)
        return frame[ready], seconds[ready]
