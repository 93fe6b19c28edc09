"""What the user sees: one screen that is redrawn, or a line for each step if it is no terminal."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self

import pandas as pd
from rich.console import Console
from rich.live import Live
from rich.text import Text

from skpmu.cli._terminal import emit, show
from skpmu.cli.watch._alarms import Log
from skpmu.cli.watch._analyst import LEAST_SECONDS, Analysis, Analyst
from skpmu.frame._channels import listed
from skpmu.io._report import QualityReport, concerns
from skpmu.report._document import MODE_HEADINGS, Block, Item, Section, Table, mode_cells
from skpmu.report._printable import printable
from skpmu.report._text import as_text

_REDRAW_SECONDS = 0.25
_MOST_MODES = 8


class Screen:
    """All text goes through `printable`, so that a name from a PMU controls nothing."""

    def __init__(self, sections: Callable[[], list[Section]]) -> None:
        self._sections, self._encoding = sections, sys.stdout.encoding or "utf-8"
        self._console = Console()
        self._live: Live | None = None
        if sys.stdout.isatty() and not self._console.is_dumb_terminal:
            self._live = Live(console=self._console, screen=True, auto_refresh=False)
        self._drawn = 0.0

    def __enter__(self) -> Self:
        if self._live is not None:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._live is not None:
            self._live.stop()

    def redraw(self, *, now: bool = False) -> None:
        if self._live is not None and (now or time.monotonic() - self._drawn > _REDRAW_SECONDS):
            text = Text(as_text(self._sections(), self._console.width, self._encoding))
            text.highlight_regex(r"(?m)^\S.*$", "bold")
            text.highlight_regex(r"(?m)^  (ALARM|EVENT).*$", "bold red")
            self._live.update(text, refresh=True)
            self._drawn = time.monotonic()

    def announce(self, entry: dict[str, Any]) -> None:
        self._print(_entry_text(entry))

    def analysed(self, analysis: Analysis) -> None:
        if analysis.modes is None or analysis.modes.empty:
            finding = "no mode was found"
        else:
            weakest = analysis.modes.loc[analysis.modes["damping_ratio"].idxmin()]
            finding = "least damped: {0} Hz, {2} % ({3} %)".format(*mode_cells(weakest))
        self._print(f"{clock(analysis.end)}  {analysis.filled.mean():.1%} of the data; {finding}")

    def conclude(self) -> None:
        """Leave the last state in the terminal's history."""
        emit("\n" if self._live is None else "")
        show(self._sections())

    def _print(self, line: str) -> None:
        if self._live is None:
            emit(printable(line, self._encoding) + "\n")
        self.redraw(now=True)


def clock(stamp: Any) -> str:
    return f"{stamp:%Y-%m-%d %H:%M:%S}" if isinstance(stamp, pd.Timestamp) else f"{stamp:.1f} s"


def _entry_text(entry: dict[str, Any]) -> str:
    what = "event" if entry["alarm"] == "event" else f"{entry['alarm']} {entry['state']}"
    text = entry["message"]
    if entry["state"] == "cleared":
        text = f"{entry['frequency_hz']:.3f} Hz"
    return f"{clock(entry['time'])}  {what}: {text}"


def sections_of(source: Any, analyst: Analyst, log: Log, notes: list[str]) -> list[Section]:
    """The most urgent comes first, since a small terminal cuts off the end."""
    report, analysis = source.report, analyst.latest
    now = "" if analyst.now is None else f"{clock(analyst.now)} {report.timezone or ''}".strip()
    alarms: list[Block] = [
        Item(f"{latch.kind} since {clock(alarm.since)}: {alarm.condition.message}", "ALARM")
        for latch in (analyst.forced, analyst.low_damping)
        for alarm in latch.standing
    ]
    alarms = alarms or ["No alarm of low damping or of a forced oscillation."]
    for entry in reversed(log.recent):
        alarms.append(Item(_entry_text(entry), "EVENT" if entry["alarm"] == "event" else "-"))
    cautions = [*notes, *(analysis.notes if analysis else [])]
    sections = [
        Section(f"{source.name}: {', '.join(filter(None, [now, source.status]))}", []),
        Section("Alarms and events", alarms),
        _modes(analyst),
        Section("Data quality", _quality(report, analysis)),
    ]
    return sections + [Section("Notes", [Item(n) for n in cautions])] * bool(cautions)


def _modes(analyst: Analyst) -> Section:
    if (analysis := analyst.latest) is None:
        needed = min(LEAST_SECONDS, analyst.window)
        return Section("Modes", [f"Collecting data: {analyst.seconds:.0f} of {needed:.0f} s."])
    title = f"Modes in {analysis.seconds:.0f} s up to {clock(analysis.end)}, with 95 % intervals"
    if analysis.modes is None or analysis.modes.empty:
        return Section(title, ["None was found."])
    shown = analysis.modes.nsmallest(_MOST_MODES, "damping_ratio").sort_values("frequency_hz")
    rows = [[*mode_cells(mode), str(mode["largest_channel"])] for _, mode in shown.iterrows()]
    blocks: list[Block] = [Table([*MODE_HEADINGS, "largest in"], rows, ">>>><")]
    if n_hidden := len(analysis.modes) - len(shown):
        blocks.append(f"Not shown: {n_hidden} with more damping.")
    return Section(title, blocks)


def _quality(report: QualityReport, analysis: Analysis | None) -> list[Block]:
    if not report.units:
        return ["Waiting for the first frames."]
    summary = f"{len(report.units)} channels at {report.rate:g} frames/s"
    lines = []
    if analysis is not None:
        summary += f"; {analysis.filled.mean():.1%} of the window's values are there"
        if len(poor := analysis.filled.index[analysis.filled < 0.5 * analysis.filled.max()]):
            lines.append(f"Mostly empty: {listed(poor)}")
    so_far = QualityReport(changes=dict(report.changes), assumptions=list(report.assumptions))
    if faults := concerns(so_far):
        lines.append(f"Since the start: {'; '.join(faults)}")
    return [f"{summary}.", *map(Item, lines)]
