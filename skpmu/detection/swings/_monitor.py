"""Scanning a long record or a stream of rotor states, and turning its verdicts into alarms."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu.detection._location import UnusableRecordError
from skpmu.detection._stream import ALARM_COLUMNS, CALM, missing_time
from skpmu.detection.swings._evidence import SwingEvidence
from skpmu.detection.swings._mean_shift import mean_shift
from skpmu.detection.swings._motion import SHORTEST_RECORD, rotor_layout
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import parse_channel

_HISTORY = 3  # windows in which the onset is sought
_EPSILON = 1e-6  # s


class RecentRotors(NamedTuple):
    """The latest rows of the stream up to `end`, with their times in seconds."""

    frame: pd.DataFrame
    seconds: np.ndarray
    end: float

    def since(self, start: float) -> pd.DataFrame:
        return self.frame.iloc[np.searchsorted(self.seconds, start - _EPSILON) :]


@dataclass
class RotorScan:
    """One scan. An alarm stands until the record has looked intact for a whole window."""

    significance: Callable[[pd.DataFrame], float]
    swings: SwingEvidence
    window: float
    step: float
    threshold: float
    on_alarm: Callable[[pd.Series], Any] | None

    def __post_init__(self) -> None:
        if self.window < SHORTEST_RECORD:
            raise ValueError(f"window must be at least {SHORTEST_RECORD:g} s, not {self.window!r}.")
        self.alarms: list[dict[str, Any]] = []
        self._standing = False
        self._unsettled_onset: float | None = None
        self._calm_since: tuple[float, Any] | None = None
        self._frames: list[pd.DataFrame] = []
        self._times: list[np.ndarray] = []
        self._end: float | None = None  # of the next window
        self._latest: RecentRotors | None = None  # that was judged
        self._n_judged, self._skipped = 0, Counter[str]()

    def push(self, chunk: pd.DataFrame, seconds: np.ndarray) -> None:
        """Judge each window that this chunk completes, however the stream is cut into chunks."""
        self._frames.append(chunk[list(rotor_layout(chunk).columns)])
        self._times.append(seconds)
        window, step = self.window, self.step
        self._end = end = seconds[0] + window if self._end is None else self._end
        if seconds[-1] < end - _EPSILON:
            return
        frame, seconds = pd.concat(self._frames), np.concatenate(self._times)
        while seconds[-1] >= end - _EPSILON:
            history = _cut(frame, seconds, end, window)
            if len(history.since(end - window)):
                self._judge(history)
            else:  # an outage of the stream, of any length
                resumed = seconds[np.searchsorted(seconds, end - _EPSILON)]
                end += step * ((resumed - end) // step)
            end += step
        keep = np.searchsorted(seconds, end - _HISTORY * window - 1)
        self._frames, self._times, self._end = [frame.iloc[keep:]], [seconds[keep:]], end

    def finish(self) -> None:
        if sum(map(len, self._frames)):
            seconds = np.concatenate(self._times)
            end = seconds[-1] + 2 * _EPSILON
            self._judge(_cut(pd.concat(self._frames), seconds, end, self.window))
        reasons, n_skipped = list(self._skipped), self._skipped.total()
        if self._latest is None:
            raise ValueError(reasons[-1])
        self._settle(self._latest)
        if reasons:
            message = f"{n_skipped} of {self._n_judged + n_skipped} windows went unjudged."
            voice(Doubt("unjudged", f"{message} {reasons[0]}", category=DataWarning))

    def alarm_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.alarms, columns=ALARM_COLUMNS)

    def _judge(self, history: RecentRotors) -> None:
        try:
            significance = self.significance(history.since(history.end - self.window))
        except UnusableRecordError as error:
            self._skipped[str(error)] += 1
            return
        self._n_judged, self._latest = self._n_judged + 1, history
        self._advance(history, significance)

    def _advance(self, history: RecentRotors, significance: float) -> None:
        now = history.frame.index[-1]
        if not self._standing:
            if significance > self.threshold:
                self._raise(history, significance)
            return
        if self._unsettled_onset is not None and history.end >= self._unsettled_onset + self.window:
            self._settle(history)
        if significance > min(CALM, self.threshold):
            self._calm_since = None
        elif self._calm_since is None:
            self._calm_since = (history.end, now)
        elif history.end - self._calm_since[0] >= self.window - _EPSILON:
            self.alarms[-1]["cleared"] = self._calm_since[1]
            self._standing, self._calm_since = False, None

    def _raise(self, history: RecentRotors, significance: float) -> None:
        onset = self._onset(history)
        alarm = {
            "onset": history.since(onset).index[0],
            "time": history.frame.index[-1],
            "cleared": missing_time(history.frame.index),
            "p_value": float(np.exp(-significance)),
            **self.swings.locate(history.since(history.end - self.window)).summary(),
        }
        self.alarms.append(alarm)
        self._standing, self._unsettled_onset = True, onset
        self._settle(history, final=False)
        if self.on_alarm is not None:
            self.on_alarm(pd.Series(alarm))

    def _settle(self, history: RecentRotors, final: bool = True) -> None:
        """Name the suspects from the data after the onset alone, if there is enough of it."""
        if self._unsettled_onset is None:
            return
        try:
            self.alarms[-1] |= self.swings.locate(history.since(self._unsettled_onset)).summary()
        except UnusableRecordError:
            return
        if final:
            self._unsettled_onset = None

    def _onset(self, history: RecentRotors) -> float:
        """When the angles stepped, as they do when a line switches; else the window's start."""
        start = max(history.end - self.window, history.seconds[0])
        try:
            # A PMU that died would void every row since, the step among them.
            live = self.swings.read(history.since(start)).machines
            sites = {name: parse_channel(name) for name in history.frame.columns}
            kept = [name for name, channel in sites.items() if channel and channel.site in live]
            motion = self.swings.read(history.frame[kept])
        except UnusableRecordError:
            return start
        row = mean_shift(motion.angles, block=max(round(2 / motion.dt), 1))
        return start if row is None else history.seconds[motion.rows.searchsorted(row)]


def _cut(frame: pd.DataFrame, seconds: np.ndarray, end: float, window: float) -> RecentRotors:
    first, stop = np.searchsorted(seconds, np.array([end - _HISTORY * window, end]) - _EPSILON)
    return RecentRotors(frame.iloc[first:stop], seconds[first:stop], end)
