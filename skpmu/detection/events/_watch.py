"""Following a stream of phasors: its events, the topology that they leave, and the alarms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.detection._location import UnusableRecordError
from skpmu.detection._stream import ALARM_COLUMNS, CALM, missing_time, timed
from skpmu.detection.events._naming import Event, name_jump
from skpmu.detection.network._evidence import NetworkEvidence
from skpmu.detection.network._jumps import MEMORY, WAIT, Jump, first_onset, jump_at
from skpmu.detection.network._stream_faults import checked
from skpmu.detection.network._verdict import Verdict
from skpmu.exceptions import DataWarning
from skpmu.frame._sequence import positive_sequence
from skpmu.grid._sites import Placement
from skpmu.numerics._disturbances.departures import CONFIRMED
from skpmu.observation._snapshot import Phasors, Snapshot
from skpmu.preprocessing._aligner import Aligner
from skpmu.preprocessing._screen import CHECKED

EVENT_COLUMNS = [
    *("time", "kind", "from_bus", "to_bus", "circuit", "bus"),
    *("probability", "suspects", "action"),
]
_FIRST_CHECK = 2.0  # s into the stream
_BEFORE = 3.0  # s before a jump, which give the sensors' noise
_RINGDOWN = 5.0  # s after a jump, in which machines without a PMU are far from their dispatch
_LONGEST_GAP = 5.0  # s; over a longer one the loads move too far for a jump to be named
_ROWS_AT_ONCE = 4096
_UNEXPLAINED = (
    "No single line, load or generator explains all of the jump at {}. Several may have switched "
    "at once, so take its name, if it has one, for a hint."
)

Listener = Callable[[pd.Series], Any] | None


@dataclass
class Watch:
    """One pass over a stream. With a `step`, the steady state is judged that often as well."""

    evidence: NetworkEvidence
    window: float = 0.0
    step: float | None = None
    threshold: float = np.inf  # −log p
    on_alarm: Listener = None
    on_event: Listener = None

    def __post_init__(self) -> None:
        self.events: list[dict[str, Any]] = []
        self.alarms: list[dict[str, Any]] = []
        self._standing: dict[int | None, dict[str, Any]] = {}  # by branch; None for a misfit
        self._recent: Phasors | None = None  # since the last jump or long gap
        self._placement: Placement | None = None
        self._aligner = Aligner()
        self._searched = 0  # rows of it
        self._next_check = np.inf
        self._judged = self._is_screened = False
        self._doubts: set[Doubt | tuple[str, str]] = set()
        self._turns: Array | complex = 1  # that undo the steps of clocks so far

    @property
    def _switched(self) -> frozenset[int]:
        return frozenset(branch for branch in self._standing if branch is not None)

    def follow(self, chunks: Iterable[pd.DataFrame]) -> None:
        for chunk, seconds in timed(chunks, self.evidence.dt):
            self.push(chunk, seconds)
        self.finish()

    def push(self, chunk: pd.DataFrame, seconds: Array) -> None:
        """Take the next chunk. The units are settled on the first that has a value."""
        self._read(*self._aligner.push(positive_sequence(chunk), seconds))

    def _read(self, chunk: pd.DataFrame, seconds: Array) -> None:
        if self._placement is None and chunk.notna().any(axis=None):
            self._placement = self.evidence.place(chunk)
        if self._placement is None or len(chunk) == 0:
            return
        self._is_screened = bool(chunk.attrs.get(CHECKED))
        for start in range(0, len(chunk), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            phasors = Phasors.read(self._placement, chunk.iloc[rows], seconds[rows])
            while len(phasors):
                phasors = self._take(phasors)

    def finish(self) -> None:
        self._read(*self._aligner.finish())
        if self._recent is None:
            raise UnusableRecordError("There is nothing to search: X has no voltage phasor.")
        self._search(final=True)
        if self.step is not None:
            self._check(final=True)

    def event_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.events, columns=EVENT_COLUMNS)

    def alarm_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.alarms, columns=[*ALARM_COLUMNS, "kind", "circuit", "bus"])

    def _take(self, phasors: Phasors) -> Phasors:
        """Take in the frames up to the next check or long gap, and return the rest."""
        now = phasors.seconds[0]
        if self._recent is None or now - self._recent.seconds[-1] > _LONGEST_GAP:
            self._search(final=True)
            self._recent, self._searched = phasors[:0], 0
            self._next_check = now + _FIRST_CHECK if self.step else np.inf
        if self.step and phasors.row_at(self._next_check) == 0:
            self._check()
            self._next_check += self.step * (1 + max(now - self._next_check, 0) // self.step)
        gaps = np.flatnonzero(np.diff(phasors.seconds[: _ROWS_AT_ONCE + 1]) > _LONGEST_GAP)
        stop = min(gaps.min(initial=_ROWS_AT_ONCE) + 1, max(phasors.row_at(self._next_check), 1))
        old = self._recent.row_at(now - max(self.window, MEMORY + 3 * WAIT))
        old = min(old, self._searched)
        self._recent = self._recent[old:].followed_by(phasors[:stop])
        self._searched -= old
        self._search()
        return phasors[stop:]

    def _search(self, final: bool = False) -> None:
        """Name each jump that has had time to settle."""
        while (recent := self._recent) is not None:
            onset = first_onset(recent, self._searched)
            self._searched = len(recent) if onset is None else onset
            if onset is None:
                return
            due = recent.row_at(recent.seconds[onset] + WAIT)
            if due == len(recent) and not final:
                return
            jump = jump_at(recent, onset)
            first = recent.row_at(recent.seconds[jump.start - 1] - _BEFORE)
            around, turns, faults = checked(recent[first : due + 1])
            self._turns = self._turns * turns
            self._warn(faults)
            shifted = Jump(*(row - first for row in jump))
            events, explained = name_jump(self.evidence.model, self._switched, around, shifted)
            for event in events:
                # The network equations cannot tell a load's step from a rare turn of its noise.
                is_noise = event.row["action"] in ("rose", "fell") and (
                    first_onset(recent[: due + 1], onset, CONFIRMED) is None
                )
                if not is_noise:
                    self._record(event, recent.index[onset], around.index[-1])
            if not explained:
                statement = _UNEXPLAINED.format(recent.index[onset])
                self._warn([Doubt("unexplained_jump", statement, category=DataWarning)])
            soonest, latest = recent.seconds[onset] + np.array([_RINGDOWN, self.window])
            self._next_check = max(min(self._next_check, latest) if self.step else np.inf, soonest)
            self._recent, self._searched = recent[jump.stop :], 0

    def _record(self, event: Event, onset: Any, now: Any) -> None:
        row: dict[str, Any] = dict.fromkeys(EVENT_COLUMNS, np.nan) | event.row | {"time": onset}
        self.events.append(row)
        if self.on_event is not None:
            self.on_event(pd.Series(row))
        in_service = self.evidence.model.network.closed
        if event.branch is not None and in_service[event.branch] == (row["action"] == "closed"):
            self._standing.pop(event.branch, {})["cleared"] = onset  # back as in the model
        elif row["kind"] != "load" and row["action"] != "rose":
            where = {name: row[name] for name in EVENT_COLUMNS[1:-1]}
            if event.branch is None:
                model = self.evidence.model
                machines = [name for name in row["suspects"] if name in model.grid.machines][:2]
            else:
                location = self.evidence.location(event.branches, event.probabilities)
                machines = location.summary()["machines"]
            alarm = self._raise(onset, now, event.odds, where | {"machines": machines})
            if event.branch is not None:
                self._standing[event.branch] = alarm

    def _raise(self, onset: Any, now: Any, significance: float, where: dict) -> dict[str, Any]:
        assert self._recent is not None
        alarm = {"onset": onset, "time": now, "cleared": missing_time(self._recent.index)}
        alarm |= {"p_value": float(np.exp(-max(significance, 0))), "bus": np.nan} | where
        self.alarms.append(alarm)
        if self.on_alarm is not None:
            self.on_alarm(pd.Series(alarm))
        return alarm

    def _check(self, final: bool = False) -> None:
        """Judge the steady state, for a change that came before the stream, in a gap or slowly."""
        assert self._recent is not None
        recent = self._recent[self._recent.row_at(self._recent.seconds[-1] - self.window) :]
        if self._searched < len(self._recent):
            return  # a jump is under way
        if recent.seconds[-1] - recent.seconds[0] < WAIT and (self._judged or not final):
            return
        if not self._is_screened:
            recent, _, faults = checked(recent)
            self._warn(faults)
        try:
            snapshot = self.evidence.snapshot(recent)
        except UnusableRecordError as error:
            if final and not self._judged:
                raise
            statement = f"Part of the stream went unjudged. {error}"
            self._warn([Doubt("unjudged", statement, category=DataWarning)])
            return
        self._judged = True
        verdict = self.evidence.verdict(snapshot, self._switched)
        if verdict.significance > CALM and np.any(self._turns != 1):
            # A clock's step may have spoilt it, or have set it right.
            turned = snapshot._replace(phasors=snapshot.phasors * self._turns)
            other = self.evidence.verdict(turned, self._switched)
            if other.weight > verdict.weight:
                snapshot, verdict = turned, other
        self._warn(self.evidence.doubts(snapshot, verdict))
        if verdict.significance < CALM and None in self._standing:
            self._standing.pop(None)["cleared"] = recent.index[-1]
        if verdict.significance > self.threshold and not self._revised(snapshot, verdict, recent):
            branch = verdict.likeliest if verdict.explained else None
            if branch not in self._standing:
                where = self._where(verdict) | {"kind": "line"}
                span = recent.index[0], recent.index[-1]
                self._standing[branch] = self._raise(*span, verdict.significance, where)
                if branch is not None and verdict.n_lines > 1:
                    self._check()

    def _revised(self, snapshot: Snapshot, verdict: Verdict, recent: Phasors) -> bool:
        """Whether a standing alarm has ended unseen, or had named the wrong line."""
        if verdict.likeliest in self._switched:
            self._standing.pop(verdict.likeliest)["cleared"] = recent.index[-1]
            return True
        lines = self.evidence.model.network.lines
        for branch in [branch for branch in self._standing if branch is not None][-1:]:
            instead = self.evidence.verdict(snapshot, self._switched - {branch})
            alarm, other = self._standing[branch], instead.likeliest
            if instead.significance < CALM:
                self._standing.pop(branch)["cleared"] = recent.index[-1]
                return True
            was_suspect = other is not None and lines[other] in alarm["suspects"][1:]
            if was_suspect and instead.explained and instead.n_lines == 1:
                self._standing[other] = self._standing.pop(branch)
                alarm |= self._where(instead)
                return True
        return False

    def _where(self, verdict: Verdict) -> dict[str, Any]:
        return self.evidence.location(verdict.branches, verdict.probabilities).summary()

    def _warn(self, doubts: list[Doubt]) -> None:
        for doubt in doubts:
            if (key := (doubt.kind, doubt.site) if doubt.site else doubt) not in self._doubts:
                self._doubts.add(key)
                voice(doubt)
