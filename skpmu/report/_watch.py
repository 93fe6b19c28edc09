"""The state of a watch in words: its alarms, its screen and its page."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from skpmu.analysis._alarms import Condition, Notice
from skpmu.analysis._ambient import MINUTE
from skpmu.analysis._monitor import BAD_DATA, EVENT, FORCED, LOW_DAMPING, NO_DATA, Monitor
from skpmu.analysis._recording import site_of
from skpmu.frame._channels import channel_words, joined
from skpmu.io._report import QualityReport, concerns
from skpmu.report._document import (
    MODE_HEADINGS,
    STRIP,
    Block,
    Headline,
    Item,
    Plot,
    Section,
    Table,
    mode_cells,
)
from skpmu.report._page import as_page
from skpmu.report._plots import shape_plot
from skpmu.report._trends import draw_damping, draw_frequency
from skpmu.report._wording import event_words, fault_words, size_of, swell_size
from skpmu.report._words import RecordClock, capitalised, damping, length

_MOST_RECENT, _MOST_MODES = 8, 8
_RELOAD_SECONDS, _STALE_SECONDS = 5, 60
_SOUND = 0.99  # share of the window


@dataclass
class Board:
    """All that is shown. The `source` has a ``name``, ``status``, ``silence`` and ``report``."""

    source: Any
    monitor: Monitor
    notes: list[str]
    faults: dict[str, str]  # of outputs
    recent: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=_MOST_RECENT))
    n_raised: Counter[str] = field(default_factory=Counter)
    has_ended: bool = False

    def remember(self, entry: dict[str, Any]) -> None:
        self.recent.append(entry)
        self.n_raised[entry["alarm"]] += entry["state"] == "raised"

    def recall(self, entry: dict[str, Any]) -> None:
        """An entry of an earlier run, if it can be worded."""
        entry_text(entry)
        self.recent.append(entry)

    @property
    def clock(self) -> RecordClock:
        return RecordClock(self.monitor.origin, (0.0, self.monitor.seconds + MINUTE))


def when(stamp: Any) -> str:
    return f"{stamp:%Y-%m-%d %H:%M:%S}" if isinstance(stamp, pd.Timestamp) else f"{stamp:.1f} s"


def entry_of(notice: Notice, board: Board) -> dict[str, Any]:
    """A line of the log."""
    entry = {"time": notice.time, "alarm": notice.alarm, "state": notice.state}
    entry["message"] = message_of(notice.alarm, notice.condition, board.clock)
    return (
        entry | ({} if notice.since is None else {"since": notice.since}) | notice.condition.details
    )


def message_of(alarm: str, condition: Condition, clock: RecordClock) -> str:
    row, details = condition.row, condition.details
    if "message" in details:  # of an earlier run
        return details["message"]
    if alarm == NO_DATA:
        return details["reason"] or "No data come."
    if alarm == BAD_DATA:
        short = f"{capitalised(details['site'])}: {details['fault']}."
        return short if row is None else fault_words(row, clock)
    if alarm == EVENT:
        return (
            _switching(details) if row is None else "{}. {}".format(*event_words(row, None, clock))
        )
    hertz = f"{condition.key:.3f} Hz"
    if alarm == LOW_DAMPING:
        largest = channel_words(row["largest_channel"])
        return f"The mode at {hertz} has {damping(row)}, and is largest in the {largest}."
    if alarm == FORCED:
        origin = f"Source: {joined(row['sources'])}." if row["sources"] else row["reason"]
        if row["whole_hertz"]:
            origin += " At a whole number of hertz it may be an artefact of a PMU."
        return f"An oscillation of {size_of(row)} is sustained at {hertz}. {origin}"
    if row["kind"] == "swell":
        return f"An uneven swing at about {condition.key:.2g} Hz goes on, with {swell_size(row)}."
    return f"A swing at {hertz} grows steadily, in the {channel_words(row['swing_channel'])}."


def _switching(details: dict[str, Any]) -> str:
    if details["from_bus"] is not None:
        circuit = f"-{details['circuit']}" * (details["circuit"] not in (None, 1))
        element = f"Line {details['from_bus']}-{details['to_bus']}{circuit}"
    elif details["bus"] is not None:
        element = f"The {details['kind']} at bus {details['bus']}"
    else:
        return "The phasors do not fit the grid, and no single line explains it."
    others = details["suspects"][1:]
    doubt = f" It may instead be {' or '.join(others)}." if others else ""
    return f"{element} {details['action']} (probability {details['probability']:.2f}).{doubt}"


def entry_text(entry: dict[str, Any]) -> str:
    what = EVENT if entry["alarm"] == EVENT else f"{entry['alarm']} {entry['state']}"
    text = entry["message"]
    if entry["state"] == "cleared":
        hertz = entry.get("frequency_hz")
        text = f"{hertz:.3f} Hz" if hertz else entry.get("site", "data come again")
    return f"{when(entry['time'])}  {what}: {text}"


def step_text(board: Board) -> str:
    """One line on the latest analysis."""
    latest = board.monitor.latest
    assert latest is not None
    finding = "no mode was found"
    if len(latest.modes):
        weakest = latest.modes.loc[latest.modes["damping_ratio"].idxmin()]
        finding = "least damped: {0} Hz, {2} % ({3} %)".format(*mode_cells(weakest))
    return f"{when(latest.end)}  {latest.filled.mean():.1%} of the data; {finding}"


def watch_sections(board: Board) -> list[Section]:
    """The most urgent comes first, since a small terminal cuts off the end."""
    now = [_now(board), board.source.status]
    alarms: list[Block] = [Item(f"{title}: {text}", "ALARM") for title, text in _standing(board)]
    return [
        Section(f"{board.source.name}: {', '.join(filter(None, now))}", []),
        Section("Alarms and events", (alarms or ["No alarm stands."]) + _recent(board)),
        *_state(board),
    ]


def watch_page(board: Board) -> str:
    alarms: list[Block] = [
        Headline(capitalised(title), text, "alert") for title, text in _standing(board)
    ]
    calm = "No alarm stands" if board.monitor.now is not None else "Waiting for data"
    sections = [
        Section("Alarms and events", (alarms or [Headline(calm, "", "info")]) + _recent(board)),
        *_state(board),
    ]
    return as_page(
        f"Watch of {board.source.name}",
        sections,
        {"Latest data": _now(board) or "none", "Source": board.source.status},
        template="watch.html",
        has_contents=False,
        written=time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime()),
        epoch=round(time.time()),
        has_ended=board.has_ended,
        reload_seconds=_RELOAD_SECONDS,
        stale_seconds=_STALE_SECONDS,
    )


def _now(board: Board) -> str:
    now = board.monitor.now
    return "" if now is None else f"{when(now)} {board.source.report.timezone or ''}".strip()


def _standing(board: Board) -> list[tuple[str, str]]:
    alarms = [
        (f"{kind} since {when(alarm.since)}", message_of(kind, alarm.condition, board.clock))
        for kind, latch in board.monitor.latches.items()
        for alarm in latch.standing
    ]
    return alarms + [("output", fault) for fault in list(board.faults.values())]


def _recent(board: Board) -> list[Block]:
    return [
        Item(entry_text(entry), "EVENT" if entry["alarm"] == EVENT else "-")
        for entry in reversed(board.recent)
    ]


def _state(board: Board) -> list[Section]:
    monitor = board.monitor
    notes = [*board.notes, *map(str, monitor.doubts.values())]
    notes += monitor.latest.doubts if monitor.latest else []
    sections = [_modes(board), Section("Data quality", _quality(board))]
    return sections + [Section("Notes", [Item(note) for note in notes])] * bool(notes)


def _modes(board: Board) -> Section:
    monitor = board.monitor
    if (latest := monitor.latest) is None:
        needed = min(MINUTE, monitor.window)
        return Section("Modes", [f"Collecting data: {monitor.seconds:.0f} of {needed:.0f} s."])
    title = f"Modes in {length(latest.seconds)} up to {when(latest.end)}, with 95 % intervals"
    shown = latest.modes.nsmallest(_MOST_MODES, "damping_ratio").sort_values("frequency_hz")
    rows = [
        [mode["name"], *mode_cells(mode), channel_words(mode["largest_channel"])]
        for _, mode in shown.iterrows()
    ]
    blocks: list[Block] = [Table(["mode", *MODE_HEADINGS, "largest in"], rows, "<>>>><")]
    if not rows:
        title, blocks = (
            "Modes",
            ["None was found in the latest ambient data, or there are too few."],
        )
    if n_hidden := len(latest.modes) - len(shown):
        blocks.append(f"Not shown: {n_hidden} with more damping.")
    blocks.append(Plot("Damping, with 95 % intervals.", partial(_draw_trend, board)))
    if len(latest.shapes) > 1:
        blocks.append(shape_plot(latest.shapes, latest.modes))
    draw = partial(draw_frequency, latest.frequency, board.clock)
    return Section(title, [*blocks, Plot("The frequency in the latest window.", draw, STRIP)])


def _draw_trend(board: Board, ax: Any) -> None:
    trend = pd.concat([modes.assign(seconds=at) for at, modes in board.monitor.trend])
    span = trend["seconds"].min(), board.monitor.seconds
    draw_damping(trend, board.clock._replace(span=span), board.monitor.limit, ax)


def _quality(board: Board) -> list[Block]:
    report, latest = board.source.report, board.monitor.latest
    if not report.units:
        return ["Waiting for the first frames."]
    summary, lines = f"{len(report.units)} channels at {report.rate:g} frames/s", []
    if latest is not None and len(latest.filled):
        sites = latest.filled.groupby(site_of).mean().sort_values()
        summary += (
            f"; {(sites >= _SOUND).sum()} of {len(sites)} sites are sound throughout the window"
        )
        if len(poor := sites[sites < _SOUND]):
            lines.append(f"Sound in part: {joined((f'{s} {x:.0%}' for s, x in poor.items()), 12)}")
    so_far = QualityReport(changes=dict(report.changes), assumptions=list(report.assumptions))
    if faults := concerns(so_far):
        lines.append(f"Since the start: {'; '.join(faults)}")
    return [f"{summary}.", *map(Item, lines)]
