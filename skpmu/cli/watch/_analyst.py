"""Keep the latest window, and analyse it at every step."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._modes import natural_modes
from skpmu.cli.watch._alarms import Latch, Log
from skpmu.cli.watch._conditions import elapsed, forced_oscillations, low_damping
from skpmu.estimators import ForcedOscillationLocator, ModeEstimator

# Less data than this shows no damping.
LEAST_SECONDS = 60.0
# Forced oscillations are sought in less data than modes, so that their start and end show sooner.
_FORCED_SECONDS = 180.0
# Live, analyses take at most this share of the time, so that a slow machine still keeps up.
_LARGEST_DUTY = 0.5


@dataclass
class Analysis:
    """The findings in one window."""

    end: Any
    seconds: float  # of data
    filled: pd.Series  # the share of the window in which each channel has a value
    modes: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)


class Analyst:
    """Takes the chunks of a record one by one."""

    def __init__(
        self, window: float, step: float, limit: float, log: Log, *, is_live: bool
    ) -> None:
        self.window, self.limit = window, limit
        self.locator = ForcedOscillationLocator(window=min(window, _FORCED_SECONDS))
        self.low_damping, self.forced = Latch("low damping", log), Latch("forced oscillation", log)
        self.latest: Analysis | None = None
        self.now: Any = None
        self.seconds = 0.0  # from the first frame to the end of the last
        self._step, self._is_live = step, is_live
        self._chunks: deque[pd.DataFrame] = deque()
        self._origin: Any = None
        self._period = 0.0
        self._due = 0.0

    def add(self, chunk: pd.DataFrame, rate: float) -> bool:
        """Take a chunk, and say whether an analysis is due."""
        self._origin = chunk.index[0] if self._origin is None else self._origin
        chunks = self._chunks
        if chunks and not (chunk.columns.equals(chunks[-1].columns) and self._period == 1 / rate):
            chunks.clear()
        while chunks and elapsed(chunks[0].index[-1], chunk.index[-1]) >= self.window:
            chunks.popleft()
        self.now, self._period = chunk.index[-1], 1 / rate
        self.seconds = elapsed(self._origin, self.now) + self._period
        if not chunks:
            self._due = elapsed(self._origin, chunk.index[0]) + min(LEAST_SECONDS, self.window)
        chunks.append(chunk)
        return self.seconds >= self._due - self._period / 2

    def finish(self) -> None:
        """Analyse the data that came after the last analysis."""
        if self._chunks and (self.latest is None or self.latest.end != self.now):
            self.analyse()

    def analyse(self) -> Analysis:
        started = time.monotonic()
        frame = pd.concat(self._chunks)
        span = min(self.window, elapsed(frame.index[0], self.now) + self._period)
        frame = frame[self.now - frame.index < _like(self.now, span - self._period / 2)]
        present = frame.notna()
        seconds = present.any(axis=1).sum() * self._period
        analysis = Analysis(self.now, seconds, present.sum() * self._period / span)
        with gathering() as cautions:
            for judge in (self._judge_modes, self._judge_forcing):
                try:
                    judge(frame, analysis)
                except ValueError as error:  # the alarms then stay as they are
                    analysis.notes.append(str(error))
                except Exception as error:
                    if not self._is_live:  # only a stream's data would be lost by stopping
                        raise
                    analysis.notes.append(f"An unexpected {type(error).__name__} ({error}).")
        analysis.notes = list(dict.fromkeys([*analysis.notes, *map(str, cautions)]))
        self.latest = analysis
        pause = (time.monotonic() - started) / _LARGEST_DUTY if self._is_live else 0
        self._due = self.seconds + max(self._step, pause)
        if pause > self._step:
            analysis.notes.append(f"To keep up, the next analysis comes after {pause:.0f} s.")
        return analysis

    def _judge_modes(self, frame: pd.DataFrame, analysis: Analysis) -> None:
        model = ModeEstimator().fit(frame)
        analysis.modes, modes = natural_modes(model), model.modes_
        if self._is_enough(analysis.seconds):
            sustained = modes.loc[modes["sustained"], "frequency_hz"]
            conditions = low_damping(analysis.modes, sustained, self.limit)
            self.low_damping.update(conditions, self.now, self.seconds)

    def _judge_forcing(self, frame: pd.DataFrame, analysis: Analysis) -> None:
        recent = frame[self.now - frame.index < _like(self.now, self.locator.window)]
        stamps = recent.index[recent.notna().any(axis=1)]
        if self._is_enough(len(stamps) * self._period):
            oscillations = self.locator.fit(recent).oscillations_
            self.forced.update(
                forced_oscillations(oscillations, stamps[-1]), self.now, self.seconds
            )

    def _is_enough(self, seconds: float) -> bool:
        """Whether so much data can show that an alarm's cause is gone, which an outage cannot."""
        return seconds >= min(LEAST_SECONDS, self.window) / 2


def _like(stamp: Any, seconds: Any) -> Any:
    """Seconds as a difference of such stamps."""
    return pd.Timedelta(seconds=seconds) if isinstance(stamp, pd.Timestamp) else seconds
