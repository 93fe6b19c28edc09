"""The account of what was read, changed and left out."""

from dataclasses import asdict, dataclass, field
from pathlib import PurePath
from typing import Any

import pandas as pd

from skpmu.frame._spelling import spelled
from skpmu.io._errors import listing

_CHANGES = {
    "malformed_rows": "rows dropped for a wrong number of fields or a bad checksum",
    "unstamped_rows": "rows dropped for want of a readable stamp or station",
    "unplaced_rows": "rows dropped because their rounded stamp does not tell their frame",
    "late_rows": "rows dropped because later ones had already been returned",
    "unordered_rows": "rows out of time order",
    "snapped_stamps": "stamps moved onto the frame grid",
    "summer_time_stamps": "stamps moved on an hour after the clock went back",
    "relabelled_stamps": "repeated stamps moved to a free frame beside them",
    "merged_rows": "repeated rows merged",
    "conflicting_rows": "repeated stamps with other values, of which the first was kept",
    "missing_frames": "frames missing",
    "empty_cells": "cells empty or NaN",
    "unreadable_cells": "cells of text, infinity or a filler value made NaN",
    "dropout_cells": "dropout values made NaN",
    "smeared_cells": "angles that were interpolated across their wrap made NaN",
    "flagged_frames": "frames with values made NaN because their status marks them bad",
    "corrupt_frames": "frames dropped as corrupt or cut short",
    "misstamped_frames": "frames dropped for a wild stamp",
    "foreign_frames": "frames of another IDCODE ignored",
    "unconfigured_frames": "frames dropped for want of a configuration that fits them",
    "unconfirmed_frames": "frames read by the old configuration, since no new one came",
    "overflow_frames": "frames dropped because they were not read before the buffer filled",
    "interruptions": "interruptions of the stream",
    "configuration_changes": "changes of the configuration followed",
}


@dataclass
class QualityReport:
    """What :func:`read_pmu` found in a recording and what it did to it.

    ``str(report)`` is a few lines for a person, and :meth:`to_dict` is ready for JSON.

    Attributes
    ----------
    sources : list of str
        The files that were read.
    start, end : pandas.Timestamp or float
        First and last value of the frame's index.
    timezone : {"UTC", None}
        "UTC" if the stamps are known to be UTC, None if they are as the file had them.
    rate : float
        Frames per second.
    duration : float
        Seconds from the first frame to the last.
    n_frames : int
        Frames in which at least one channel has a value.
    nominal_frequency : float or None
        In Hz, where it was given, or a frequency or speed channel shows or needs it.
    units : dict of str to str or None
        Unit of each channel of the frame. Magnitudes keep the file's unit, None if unstated.
    origins : dict of str to str
        The column of the file that each channel came from.
    missing : dict of str to int
        For each channel, in how many of the ``n_frames`` it has no value.
    n_gaps : int
        Number of stretches in which no channel has a value.
    gaps : list of (float, float)
        Start, in seconds after ``start``, and length in seconds of the first 1,000 gaps.
    changes : dict of str to int
        Count of each kind of change or loss, such as ``"dropout_cells"``. None is zero.
    unrecognised_columns : list of str
        Columns that were left out because their name is no PMU channel.
    assumptions : list of str
        What the file left open and how it was taken. Worth checking.
    skipped : dict of str to str
        The files among several that were empty, damaged or no recording, and why.
    notes : list of str
        What was settled from the header or the values.
    """

    sources: list[str] = field(default_factory=list)
    start: pd.Timestamp | float | None = None
    end: pd.Timestamp | float | None = None
    timezone: str | None = None
    rate: float = 0.0
    duration: float = 0.0
    n_frames: int = 0
    nominal_frequency: float | None = None
    units: dict[str, str | None] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    missing: dict[str, int] = field(default_factory=dict)
    n_gaps: int = 0
    gaps: list[tuple[float, float]] = field(default_factory=list)
    changes: dict[str, int] = field(default_factory=dict)
    unrecognised_columns: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(QualityReport()) | state)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, with dates in ISO 8601."""
        plain = asdict(self)
        for key in ("start", "end"):
            if isinstance(plain[key], pd.Timestamp):
                plain[key] = plain[key].isoformat()
        plain["gaps"] = [list(gap) for gap in self.gaps]
        return plain

    def __str__(self) -> str:
        start = f"{self.start or 0:g} s" if not isinstance(self.start, pd.Timestamp) else self.start
        lines = [
            f"{len(self.units)} channels, {self.n_frames:,} frames at {self.rate:g} frames/s, "
            f"{self.duration:,.1f} s from {start} {self.timezone or ''}".rstrip()
        ]
        if self.gaps:
            at, length = max(self.gaps, key=lambda gap: gap[1])
            lines.append(f"Gaps: {self.n_gaps:,}, as long as {length:.2f} s (at {at:.2f} s)")
        for prefix, kind in (("vm_", "Voltage"), ("im_", "Current")):
            units = {u or "an unstated unit" for c, u in self.units.items() if c[:3] == prefix}
            if units:
                lines.append(f"{kind} magnitudes in {', '.join(sorted(units))}")
        return "\n".join([*lines, *self.notes, *concerns(self)])


def concerns(report: QualityReport) -> list[str]:
    """One phrase for everything that was changed, dropped or assumed."""
    texts = {change: change.replace("_", " ") for change in report.changes} | _CHANGES
    lines = [f"{report.changes[k]:,} {text}" for k, text in texts.items() if k in report.changes]
    if empty := [name for name, n in report.missing.items() if n == report.n_frames]:
        lines.append(f"Channels without any value: {listing(empty)}")
    if partial := {name: n for name, n in report.missing.items() if 0 < n < report.n_frames}:
        worst = sorted(partial, key=lambda name: -partial[name])
        lines.append(
            f"Without a value in up to {partial[worst[0]]:,} frames "
            f"({partial[worst[0]] / report.rate:,.1f} s) that other channels have: {listing(worst)}"
        )
    if report.unrecognised_columns:
        lines.append(f"Columns left out: {listing(report.unrecognised_columns)}")
    if report.skipped:
        first = next(iter(report.skipped.values())).partition(". ")[0].rstrip(".")
        names = listing(PurePath(name).name for name in report.skipped)
        lines.append(f"Files skipped: {names} ({first})")
    return lines + report.assumptions


def count(report: QualityReport, change: str, n: Any) -> None:
    """Add to one of the report's counts."""
    if n:
        report.changes[change] = report.changes.get(change, 0) + int(n)


def assume(report: QualityReport, line: str, option: str) -> None:
    """Note an assumption, and the option that overrides it."""
    mention(report.assumptions, f"{line}; {spelled(**{option: ...})} overrides it")


def mention(lines: list[str], line: str) -> None:
    """Add a line to one of the report's lists, once."""
    if line not in lines:
        lines.append(line)
