"""The analysis of a stream: it takes chunks, keeps the latest window, and raises alarms.

While anything stirs, the latest minutes are cleaned and searched every few seconds for faults,
oscillations and events, and at each `step` the whole window is analysed for its modes. While the
new data are like the old, a step only adds them to the fit of the modes, and the whole analysis
runs once in a window.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering, voice
from skpmu.analysis import _conditions as conditions
from skpmu.analysis._alarms import Condition, Latch, Notice
from skpmu.analysis._ambient import MINUTE, Stretch, judged
from skpmu.analysis._findings import ALARMING_DAMPING
from skpmu.analysis._modes import all_modes_table, shapes_by_site
from skpmu.analysis._pipeline import DISTURBANCES, OSCILLATIONS, Pipeline
from skpmu.analysis._recording import Recording, reading_of, site_of
from skpmu.analysis._sentry import BLOCK_SECONDS, Sentry
from skpmu.analysis._setting import Setting
from skpmu.analysis._stages import Stages
from skpmu.analysis._topology import placed_sites
from skpmu.analysis._window import StreamWindow
from skpmu.detection import TopologyChangeDetector
from skpmu.detection.events._follower import Follower, follower
from skpmu.estimators.modes._estimator import ModeEstimator
from skpmu.frame import positive_sequence
from skpmu.frame._channels import is_angle, sites_of
from skpmu.frame._time import seconds_of
from skpmu.io import QualityReport
from skpmu.numerics._disturbances import UNDISTURBED
from skpmu.numerics._mode_names import ModeNames
from skpmu.preprocessing._screen import CHECKED

EVENT, NO_DATA, BAD_DATA = "event", "no data", "bad data"
LOW_DAMPING, FORCED = "low damping", "forced oscillation"
GROWING, LASTING = "growing swing", "lasting swing"
_CHECK_SECONDS, _CONFIRMING_SECONDS = (
    BLOCK_SECONDS,
    5.0,
)  # between two checks, and while an alarm is due
_CHECKED_SECONDS, _FORCED_SECONDS = 300.0, 120.0  # that a check looks at, and seeks forcing in
_SLOWEST_CHECKED = 0.1  # Hz; a slower oscillation needs the whole window
# Seconds after its start at which an event is told: soon if it is severe, and otherwise once an
# oscillation would have shown itself as the cause.
_SEVERE_WAIT, _MILD_WAIT, _SAME_EVENT = 2.0, 25.0, 10.0
_WATCHFUL_SECONDS = 35.0  # after a stir, by which its cause has been told
_LEAST_SEVERITY = 0.1  # of an event that is told; one of flows alone has none
_FALSE_MISMATCHES_PER_HOUR = 0.01
_QUIET_SECONDS = 600.0  # for which a mismatch that comes and goes is not announced again
_LARGEST_DUTY = 0.5  # of the time that live analyses take, so that a slow machine keeps up
_TREND_SECONDS = 6 * 3600.0
_MOST_DOUBTS = 5


@dataclass(frozen=True)
class WindowResult:
    """The latest analysis of the window. `modes` are those of its last ambient stretch."""

    end: Any
    seconds: float  # of that stretch
    modes: pd.DataFrame  # with the `name` that each keeps
    shapes: pd.DataFrame
    filled: pd.Series  # the share of the window in which each channel has a sound value
    doubts: list[str]
    recording: Callable[[], Recording]

    @cached_property
    def frequency(self) -> pd.Series:
        """By seconds, as `Recording.hertz`. Only a page or a scrape asks for it."""
        recording = self.recording()
        return recording.hertz.iloc[:: math.ceil(0.2 / recording.dt)]


@dataclass
class _Slide:
    """The last stretch of the last whole analysis, as it goes on through calm data."""

    run: Pipeline
    stretch: Stretch
    model: ModeEstimator
    fed: float  # the second up to which the model has rows


class Monitor:
    """Takes the chunks of a record one by one, and hands each change of an alarm to `tell`."""

    def __init__(
        self,
        setting: Setting,
        tell: Callable[[Notice], object],
        *,
        window: float = 600.0,
        step: float = 20.0,
        limit: float = ALARMING_DAMPING,
        is_live: bool = False,
    ) -> None:
        self.window, self.step, self.limit = window, step, limit
        self.latches = {
            kind: Latch(kind, tell, n_sure=1 if kind in (NO_DATA, BAD_DATA, GROWING) else 2)
            for kind in (NO_DATA, GROWING, FORCED, LASTING, LOW_DAMPING, BAD_DATA)
        }
        self.latest: WindowResult | None = None
        self.trend: deque[tuple[float, pd.DataFrame]] = deque(
            maxlen=math.ceil(_TREND_SECONDS / step)
        )
        self.doubts: dict[str, Doubt] = {}  # of the detector, the latest of each kind
        self.nominal_frequency: float | None = None  # for a stream that has no frequency channel
        self.now: Any = None
        self.seconds = 0.0  # from the first frame to the end of the last
        self._setting, self._tell, self._is_live = setting, tell, is_live
        self._kept, self._rate = StreamWindow(max(window, _CHECKED_SECONDS)), 0.0
        self._plain = pd.Index([])  # the columns of a chunk that can be taken as it is
        self._stirred = 0.0  # when the data were last unlike their past
        self._slide: _Slide | None = None
        self._is_settled = False  # whether all has been calm since the last whole analysis
        self.origin: Any = None  # the stamp from which `seconds` count
        self._names, self._present = ModeNames(), set[str]()
        self._no_modes = all_modes_table([], setting).assign(name="")
        self._follower: Follower | None = None
        self._next_check = self._next_analysis = self._searched = 0.0
        # The starts of the events that were told, and whether each was a loss of synchronism.
        self._told: deque[tuple[float, bool]] = deque(maxlen=100)
        self._last_named: dict[tuple, float] = {}
        self._slow_forcing: list[Condition] = []

    def add(self, chunk: pd.DataFrame, rate: float) -> bool:
        """Take a chunk, and say whether there is a new `latest`."""
        if self.now is None:
            self._setting.check(chunk)
        start, given = chunk.index[0], chunk.columns
        if not (is_plain := given.equals(self._plain)):
            chunk = positive_sequence(self._setting.chosen(chunk))
        if self.now is None or start <= self.now or rate != self._rate:
            self._start_anew(chunk, rate)
        self.latches[NO_DATA].clear(NO_DATA, start)
        if not is_plain:
            self._follow_columns(chunk)
            self._plain = given if given.equals(self._kept.columns) else pd.Index([])
            chunk = chunk.reindex(columns=self._kept.columns)
        self.now, times, values = chunk.index[-1], self._seconds(chunk.index), chunk.to_numpy(float)
        self.seconds, self._kept.attrs = times[-1] + 1 / rate, chunk.attrs
        self._kept.add(chunk.index, times, values)
        if self._sentry.stirs(values, times):
            self._stirred = self.seconds
        if self._follower is not None:
            self._ask_detector(self._follower.push, chunk, times)
        if not self._is_calm():
            self._is_settled = False
            if self.seconds >= self._next_check - 0.5 / rate:
                self._check()
        elif self.seconds >= self._searched + self.window:
            self._guarded(self._search_window)
        if is_due := self.seconds >= self._next_analysis - 0.5 / rate:
            self._analyse()
        return is_due

    def silence(self, seconds: float, reason: str) -> None:
        """Take word that no data have come for so long."""
        if not self.latches[NO_DATA].standing and self.now is not None:
            self._check(is_last=True)
        now = pd.Timestamp.now("UTC").tz_localize(None)
        details = {"seconds": seconds, "reason": reason}
        self.latches[NO_DATA].add(Condition(NO_DATA, True, details), now, self.seconds)

    def finish(self) -> None:
        """Judge the data that came after the last analysis."""
        if self._follower is not None:
            self._ask_detector(self._follower.finish)
        if self.now is not None:
            self._check(is_last=True)
            if self.latest is None or self.latest.end != self.now:
                self._analyse()

    def _seconds(self, index: pd.Index) -> np.ndarray:
        if isinstance(self.origin, pd.Timestamp):
            return seconds_of(index, self.origin)
        return index.to_numpy(float) - self.origin

    def _start_anew(self, chunk: pd.DataFrame, rate: float) -> None:
        """At the first chunk, at another rate, or after the clock was set back."""
        if self.now is None and self._setting.units:
            self._setting.terminals(chunk)  # refuses a unit without a power
        start = chunk.index[0]
        elapsed = (
            pd.Timedelta(seconds=self.seconds) if isinstance(start, pd.Timestamp) else self.seconds
        )
        self.origin, self._rate = start - elapsed, rate
        self._kept.clear()
        self._next_check = self.seconds + _CHECK_SECONDS
        self._next_analysis = self.seconds + min(MINUTE, self.window)
        self._widen(chunk)

    def _widen(self, chunk: pd.DataFrame) -> None:
        self._kept.widen(chunk.columns)
        self._slide = None
        start = self._stirred = self._seconds(chunk.index[:1])[0]
        self._sentry = Sentry(is_angle(self._kept.columns), self._rate, start)
        self._start_detector(chunk)

    def _is_calm(self) -> bool:
        """Whether the data have been like their past, and no alarm waits for evidence."""
        return self.seconds - self._stirred >= _WATCHFUL_SECONDS and not any(
            latch.standing or latch.is_pending for latch in self.latches.values()
        )

    def _follow_columns(self, chunk: pd.DataFrame) -> None:
        """A PMU that leaves the configuration is an alarm, and from then on a gap."""
        present = set(map(site_of, chunk))
        for site in dict.fromkeys(map(site_of, self._kept.columns)):
            if site not in present:
                fault = conditions.faulty(site, "left the configuration")
                self.latches[BAD_DATA].add(fault, chunk.index[0], self.seconds)
        self._present = present
        if not chunk.columns.isin(self._kept.columns).all():
            self._widen(chunk)

    def _start_detector(self, chunk: pd.DataFrame) -> None:
        if (grid := self._setting.grid) is None:
            return
        chunk = chunk.reindex(columns=self._kept.columns)

        def start() -> None:
            has_rotors = bool(sites_of(chunk.columns, "delta"))
            sites = (
                self._setting.places(chunk) if has_rotors else placed_sites(self._setting, chunk)
            )
            self._follower = follower(
                TopologyChangeDetector(grid, sites=sites),
                chunk,
                *(MINUTE, _CHECK_SECONDS, _FALSE_MISMATCHES_PER_HOUR),
                lambda alarm: self._switching(alarm["onset"], alarm, is_mismatch=True),
                lambda event: self._switching(event["time"], event, is_mismatch=False),
            )

        self._ask_detector(start)

    def _ask_detector(self, work: Callable[..., None], *arguments: Any) -> None:
        try:
            with gathering() as doubts:
                work(*arguments)
        except ValueError as error:
            # At the start the user is there to mend it. Later the rest must go on.
            if self.seconds < _CHECK_SECONDS or (self.seconds < MINUTE and not self._is_live):
                raise
            self._follower = None
            doubts = [Doubt("detector", f"Events are no longer named. {error}")]
        self.doubts = dict([*self.doubts.items(), *((d.kind, d) for d in doubts)][-_MOST_DOUBTS:])

    def _switching(self, onset: Any, row: pd.Series, is_mismatch: bool) -> None:
        """Announce every jump, and a mismatch with the grid unless it is known already."""
        condition = conditions.switching(row)
        element = tuple(
            condition.details[name] for name in ("from_bus", "to_bus", "circuit", "bus")
        )
        is_new = self.seconds - self._last_named.get(element, -math.inf) > _QUIET_SECONDS
        if is_new or not is_mismatch:
            self._told.append((self._seconds(pd.Index([onset]))[0], False))
            self._tell(Notice(onset, EVENT, "raised", condition))
        self._last_named[element] = self.seconds

    def _pipeline(self, seconds: float) -> Pipeline:
        """The latest seconds, cleaned, with times in `seconds`."""
        frame = self._kept.since(self._before(seconds))
        return Pipeline(frame, self._reading(frame), self._setting, Stages())

    def _before(self, seconds: float) -> float:
        return self.seconds - seconds - 0.5 / self._rate

    def _reading(self, frame: pd.DataFrame) -> QualityReport:
        reading = replace(reading_of(frame, self._rate), start=self.origin)
        reading.nominal_frequency = reading.nominal_frequency or self.nominal_frequency
        return reading

    def _guarded(self, work: Callable[..., object], *arguments: Any) -> list[str]:
        """What went wrong or is in doubt. Only a live stream's data would be lost by stopping."""
        try:
            with gathering() as doubts:
                work(*arguments)
        except Exception as error:
            if isinstance(error, ValueError):  # the alarms then stay as they are
                return [str(error)]
            if not self._is_live:
                raise
            return [f"An unexpected {type(error).__name__} ({error})."]
        return list(map(str, doubts))

    def _check(self, is_last: bool = False) -> None:
        started = time.monotonic()
        self._guarded(self._judge_recent, is_last)
        is_due = any(self.latches[kind].is_pending for kind in (FORCED, LASTING))
        wait = _CONFIRMING_SECONDS if is_due else _CHECK_SECONDS
        self._next_check = self.seconds + max(wait, 2 * self._pause(started))

    def _pause(self, started: float) -> float:
        return (time.monotonic() - started) / _LARGEST_DUTY if self._is_live else 0.0

    def _judge_recent(self, is_last: bool) -> None:
        run = self._pipeline(_CHECKED_SECONDS)
        recording, at = run.recording, (self.now, self.seconds)
        faults = conditions.bad_data(run.quality, recording)
        absent = [site for site in map(site_of, self._kept.columns) if site not in self._present]
        faults = [fault for fault in faults if fault.key not in absent]
        faults += [Condition(site, False, {}) for site in dict.fromkeys(absent)]
        self.latches[BAD_DATA].update(faults, *at)

        run.find_oscillations(_FORCED_SECONDS)
        run.find_events()
        if DISTURBANCES in run.stages.failures:
            return
        live = conditions.live_channels(recording)
        growing = conditions.swings(run.events, "growing", recording)
        self.latches[GROWING].update(growing, *at, live)
        if run.locator is not None:
            forced = conditions.forced_oscillations(run.oscillations, recording)
            forced = [
                one for one in forced if float(one.key) >= _SLOWEST_CHECKED
            ] + self._slow_forcing
            lasting = conditions.swings(run.events, "swell", recording)
            self._update_oscillations(forced, lasting, live)
        self._tell_events(run, is_last)

    def _update_oscillations(
        self, forced: list[Condition], lasting: list[Condition], live: list[str]
    ) -> None:
        """One oscillation is one alarm: growing before forced, and forced before lasting."""
        above = [alarm.key for alarm in self.latches[GROWING].standing]
        for kind, found in ((FORCED, forced), (LASTING, lasting)):
            latch = self.latches[kind]
            own = [c for c in found if all(abs(float(c.key) / float(k) - 1) > 0.1 for k in above)]
            for key in above:
                latch.clear(key, self.now)
            latch.update(own, self.now, self.seconds, live)
            above += [alarm.key for alarm in latch.standing]

    def _tell_events(self, run: Pipeline, is_last: bool) -> None:
        events = run.events[~run.events["kind"].isin(["swell", "growing"])]
        events = events[~events["severity"].between(0, _LEAST_SEVERITY, "neither")]
        age = self.seconds - events["start"]
        is_severe = (events["severity"] >= 1) | (events["kind"] == "separation")
        is_due = (age >= np.where(is_severe, _SEVERE_WAIT, _MILD_WAIT)) | is_last
        # What starts during an oscillation that has its own alarm is that oscillation's doing.
        has_swing = bool(self.latches[GROWING].standing)
        new = [
            at
            for at, event in events[is_due & (age < _FORCED_SECONDS - _MILD_WAIT)].iterrows()
            if (event["kind"] in ("jump", "separation") or not has_swing)
            and not self._was_told(event)
        ]
        if new:
            run.fit_events(n_ringdowns=0)
        for at in new:
            event = run.events.loc[at]
            self._told.append((event["start"], event["kind"] == "separation"))
            stamp = run.recording.stamp(event["start"])
            self._tell(Notice(stamp, EVENT, "raised", conditions.disturbance(event)))

    def _was_told(self, event: pd.Series) -> bool:
        """A loss of synchronism is news even after the event that led to it."""
        own = (start for start, is_slip in self._told if is_slip == (event["kind"] == "separation"))
        return any(abs(event["start"] - start) < _SAME_EVENT for start in own)

    def _search_window(self) -> Pipeline:
        """Seek what is too slow or too faint for a check, and keep checking if there is any."""
        since, self._searched = self._searched, self.seconds
        run = self._pipeline(self.window)
        run.find_oscillations()
        run.find_events()
        faults, forced = conditions.bad_data(run.quality, run.recording), []
        if OSCILLATIONS not in run.stages.failures:
            forced = conditions.forced_oscillations(run.oscillations, run.recording)
            self._slow_forcing = [one for one in forced if float(one.key) < _SLOWEST_CHECKED]
        is_news = (run.events["start"] > since).any() or (run.oscillations["start"] > since).any()
        if is_news or any(one.is_sure for one in faults + forced):
            self._stirred = self.seconds
        return run

    def _analyse(self) -> None:
        started, kept = time.monotonic(), self._kept.frozen(self._before(self.window))
        self.latest = WindowResult(
            *(self.now, 0.0, self._no_modes, pd.DataFrame(), kept.filled(self._rate), []),
            recording=lambda: Recording(frame := kept.since(-np.inf), self._reading(frame)),
        )
        doubts = self._guarded(self._slide_on if self._is_settled else self._judge_window)
        if (pause := 2 * self._pause(started)) > self.step:
            doubts.append(f"To keep up, the next analysis comes after {pause:.0f} s.")
        self.latest = replace(self.latest, doubts=list(dict.fromkeys(self.latest.doubts + doubts)))
        self._next_analysis = self.seconds + max(self.step, pause)

    def _judge_window(self) -> None:
        assert self.latest is not None
        run = self._search_window()
        recording = run.recording
        # A fit that kept a lost PMU would use only the time before it was lost.
        live = conditions.live_channels(recording)
        run.recording = replace(recording, frame=recording.frame[live or list(recording.frame)])
        run.fit_stretches(since=recording.span[1] - _CHECK_SECONDS)
        self.latest = replace(
            self.latest,
            recording=lambda: recording,
            filled=recording.frame.count() / (1 + np.ptp(recording.span) * self._rate),
            doubts=[
                f"No result for the {part}. {why}" for part, why in run.stages.failures.items()
            ],
        )
        stretch = max(run.stretches, key=lambda stretch: stretch.end, default=None)
        if stretch is None or stretch.model is None:
            return
        self._take_modes(stretch, run, live)
        slide = self._slide
        if (
            slide is None
            or stretch.start > max(slide.stretch.start, recording.span[0]) + 1
            or slide.fed < recording.span[0]
            or not slide.run.recording.frame.columns.equals(run.recording.frame.columns)
        ):
            slide = _Slide(run, stretch, ModeEstimator(window=self.window), stretch.start)
        self._slide, self._is_settled = replace(slide, run=run), self._is_calm()

    def _slide_on(self) -> None:
        assert self._slide is not None
        slide, self._slide, self._is_settled = self._slide, None, False  # unless all goes well
        run, columns = slide.run, slide.run.recording.frame.columns
        rows = self._kept.since(slide.fed - 0.5 / self._rate)
        if run.quality.empty and run.oscillations.empty:  # and the sentry has seen nothing since
            rows.attrs |= {CHECKED: "channels", UNDISTURBED: True}
        with gathering() as doubts:
            slide.model.partial_fit(rows if rows.columns.equals(columns) else rows[columns])
        start = max(slide.stretch.start, self.seconds - self.window)
        stretch = Stretch(start, self.seconds, self.seconds - start)
        stretch = judged(stretch, slide.model, doubts, run.recording, run.oscillations)
        voice(*stretch.doubts)
        self._take_modes(stretch, run, list(columns))
        self._slide, self._is_settled = replace(slide, fed=self.seconds), True

    def _take_modes(self, stretch: Stretch, run: Pipeline, live: list[str]) -> None:
        assert self.latest is not None
        part = "ambient", 0, stretch.start, stretch.end, stretch.modes
        modes = all_modes_table([part], self._setting)
        shapes = shapes_by_site(stretch.model, modes, run.recording, self._setting)
        modes["name"] = self._names.of(modes, shapes)
        self.latest = replace(self.latest, seconds=stretch.duration, modes=modes, shapes=shapes)
        self.trend.append((self.seconds, modes))
        if stretch.duration >= min(MINUTE, self.window) / 2:
            undamped = [*run.oscillations["frequency_hz"], *run.events["swing_hz"].dropna()]
            low = conditions.low_damping(modes, undamped, self.limit)
            self.latches[LOW_DAMPING].update(low, self.now, self.seconds, live)
