"""Alarms that do not flicker, and that clear only on evidence."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# An alarm is cleared when so many analyses, over so many seconds, have lacked its cause.
_CALM_ANALYSES, _CALM_SECONDS = 2, 60.0
# Estimates of one oscillation differ by less than this share of its frequency.
_SAME_FREQUENCY = 0.05


class Condition(NamedTuple):
    """What one analysis shows. Unless `is_sure`, it only keeps an alarm up."""

    key: float | str  # the frequency of an oscillation, or a site
    is_sure: bool
    details: dict[str, Any]  # for the log
    row: Any = None  # of the table that it comes from, for its words
    subject: Any = None  # such as the source; a change of it is announced
    channel: str | None = None  # which must have data to show that it has ended


class Notice(NamedTuple):
    """An alarm as it is raised, updated or cleared."""

    time: Any
    alarm: str
    state: str
    condition: Condition
    since: Any = None


@dataclass
class Alarm:
    condition: Condition  # the last that was sure
    key: float | str  # as last seen
    since: Any = None  # the stamp at which it was raised
    calm_since: float | None = None  # s, when it was last seen or could not be
    n_calm: int = 0
    subjects: list[Any] = field(default_factory=list)  # of the latest sure conditions in a row


class Latch:
    """The alarms of one kind. One rises, or changes its subject, when `n_sure` analyses agree."""

    def __init__(self, kind: str, tell: Callable[[Notice], object], n_sure: int = 2) -> None:
        self.kind, self._tell, self._n_sure = kind, tell, n_sure
        self._alarms: list[Alarm] = []

    @property
    def standing(self) -> list[Alarm]:
        return [alarm for alarm in self._alarms if alarm.since is not None]

    @property
    def is_pending(self) -> bool:
        return len(self._alarms) > len(self.standing)

    def restore(self, condition: Condition, since: Any) -> None:
        """Take over an alarm that stood when an earlier run ended."""
        self._alarms.append(Alarm(condition, condition.key, since))

    def forget(self, key: float | str, since: Any) -> None:
        """Drop without a word an alarm that an earlier run has updated or cleared."""
        self._alarms = [
            alarm
            for alarm in self._alarms
            if _distance(key, alarm.key) >= (3 if alarm.since == since else 1) * _SAME_FREQUENCY
        ]

    def update(
        self,
        conditions: list[Condition],
        stamp: Any,
        seconds: float,
        live: Collection[str] | None = None,
    ) -> None:
        """Take the conditions of an analysis, in which the `live` channels had data."""
        unclaimed = list(conditions)
        for alarm in list(self._alarms):
            if near := [c for c in unclaimed if _distance(c.key, alarm.key) < _SAME_FREQUENCY]:
                match = min(near, key=lambda c: (not c.is_sure, _distance(c.key, alarm.key)))
                unclaimed = [condition for condition in unclaimed if condition is not match]
                self._see(alarm, match, stamp, seconds)
            elif live is None or alarm.since is None or _can_show(alarm.condition.channel, live):
                self._miss(alarm, stamp, seconds)
            else:
                alarm.calm_since, alarm.n_calm = seconds, 0
        for condition in unclaimed:
            if condition.is_sure:
                self.add(condition, stamp, seconds)

    def add(self, condition: Condition, stamp: Any, seconds: float) -> None:
        """Take one condition, which says nothing of the others."""
        same = (a for a in self._alarms if _distance(condition.key, a.key) < _SAME_FREQUENCY)
        if (alarm := next(same, None)) is None:
            self._alarms.append(alarm := Alarm(condition, condition.key))
        self._see(alarm, condition, stamp, seconds)

    def clear(self, key: float | str, stamp: Any) -> None:
        """End at once the alarm that is known to be over, or to be another's."""
        for alarm in [a for a in self._alarms if _distance(key, a.key) < _SAME_FREQUENCY]:
            self._end(alarm, stamp)

    def _see(self, alarm: Alarm, condition: Condition, stamp: Any, seconds: float) -> None:
        alarm.key, alarm.calm_since, alarm.n_calm = condition.key, seconds, 0
        subjects = [*alarm.subjects, condition.subject] if condition.is_sure else []
        alarm.subjects = subjects = subjects[-self._n_sure :]
        if len(subjects) < self._n_sure:
            return
        if alarm.since is None:
            alarm.since, alarm.condition = stamp, condition
            self._tell(Notice(stamp, self.kind, "raised", condition, stamp))
        elif condition.subject == alarm.condition.subject:
            alarm.condition = condition
        elif condition.subject is not None and len(set(subjects)) == 1:
            alarm.condition = condition
            self._tell(Notice(stamp, self.kind, "updated", condition, alarm.since))

    def _miss(self, alarm: Alarm, stamp: Any, seconds: float) -> None:
        alarm.n_calm, alarm.subjects = alarm.n_calm + 1, []
        alarm.calm_since = seconds if alarm.calm_since is None else min(alarm.calm_since, seconds)
        is_over = alarm.n_calm >= _CALM_ANALYSES and seconds - alarm.calm_since >= _CALM_SECONDS
        if alarm.since is None or is_over:
            self._end(alarm, stamp)

    def _end(self, alarm: Alarm, stamp: Any) -> None:
        self._alarms = [other for other in self._alarms if other is not alarm]
        if alarm.since is not None:
            self._tell(Notice(stamp, self.kind, "cleared", alarm.condition, alarm.since))


def _can_show(channel: str | None, live: Collection[str]) -> bool:
    return bool(live) if channel is None else channel in live


def _distance(key: float | str, other: float | str) -> float:
    if isinstance(key, str) or isinstance(other, str):
        return float(key != other)
    return abs(key / other - 1)
