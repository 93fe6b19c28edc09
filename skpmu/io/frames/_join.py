"""Join the pieces of all files and stations into frames."""

import re
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import ANGLES, channel_name
from skpmu.frame._connection import AS_SENT
from skpmu.frame._stations import UNNAMED_SITE
from skpmu.frame._units import FlatDict, set_units
from skpmu.io._errors import ReadError, check_filling, check_width, late_channels, listing
from skpmu.io._meaning import MODEL_STATES, Meaning, within
from skpmu.io._report import QualityReport, count, mention
from skpmu.io.frames._context import Portion
from skpmu.io.frames._unwrap import Unwrapper
from skpmu.io.time._frame_grid import FrameGrid, distinct_sorted
from skpmu.io.time._order import differ

_LONGEST_FILLED_GAP = 60.0  # s
_MOST_GAPS_LISTED = 1000
_FRAME_UNITS = dict.fromkeys(ANGLES, "rad") | {"omega": "rad/s", "freq": "Hz", "g": "pu", "b": "pu"}


def name_of_channel(channel: Meaning) -> str:
    """The column name in the PMU frame."""
    return channel_name(channel.role, channel.site or UNNAMED_SITE)


@dataclass
class Outline:
    """Enough of a file's first rows to see how it fits with the other files."""

    channels: list[Meaning]
    first: int
    last: int
    sample: Portion

    @classmethod
    def of(cls, pieces: list[Portion]) -> "Outline":
        """The outline of the pieces of one batch."""
        if not pieces:
            raise ReadError("No row could be given a frame. Check the time column.")
        piece = pieces[0]
        rows = piece.ticks % (64 if len(piece.ticks) > 1000 else 1) == 0
        return cls(
            [channel for piece in pieces for channel in piece.channels],
            min(int(piece.ticks[0]) for piece in pieces),
            max(int(piece.ticks[-1]) for piece in pieces),
            Portion(piece.ticks[rows], piece.values[rows], piece.channels),
        )

    def clashes_with(self, other: "Outline") -> bool:
        """Whether two files give the same names to different signals at the same time."""
        overlap = min(self.last, other.last) - max(self.first, other.first)
        if 2 * overlap <= min(self.last - self.first, other.last - other.first):
            return False
        if not set(map(name_of_channel, self.channels)) & set(map(name_of_channel, other.channels)):
            return False
        mine, theirs = self.sample, other.sample
        _, here, there = np.intersect1d(mine.ticks, theirs.ticks, return_indices=True)
        if not len(here) or mine.values.shape[1] != theirs.values.shape[1]:
            return True
        return bool(differ(mine.values[here], theirs.values[there]).mean() > 0.5)


def file_labels(
    sources: list[Path | pd.DataFrame], outlines: list[Outline], report: QualityReport
) -> list[str]:
    """What to put before each file's sites: nothing, unless files side by side share names."""
    pairs = combinations(range(len(sources)), 2)
    clashes = [(a, b) for a, b in pairs if outlines[a].clashes_with(outlines[b])]
    if not clashes:
        return [""] * len(sources)
    if any(channel.role in MODEL_STATES for channel in outlines[clashes[0][0]].channels):
        raise ReadError(
            "The files hold different values of the same states at the same times. Read each by "
            "itself; the estimators take a list of frames as several records."
        )
    paths = [s if isinstance(s, Path) else Path(str(i + 1)) for i, s in enumerate(sources)]
    stems = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    # Without their dates, the consecutive files of one device get the same label.
    undated = [re.sub(r"[-_ ]?(?:\d{4}-\d\d-\d\d|\d{8})[-_T\d]*", "", stem) for stem in stems]
    folders = [path.parent.name for path in paths]
    numbers = [str(i + 1) for i in range(len(paths))]
    for choice in (_without_common_ending(undated), stems, folders, numbers):
        if all(choice) and all(choice[a] != choice[b] for a, b in clashes):
            break
    line = "Files with the same column names cover the same time, so their sites are named"
    mention(report.assumptions, f"{line} after the files: {listing(dict.fromkeys(choice))}")
    return choice


def _without_common_ending(stems: list[str]) -> list[str]:
    endings = (stems[0][mark.start() :] for mark in re.finditer("[-_ ]", stems[0]))
    common = next((end for end in endings if all(stem.endswith(end) for stem in stems)), "")
    return [stem.removesuffix(common) for stem in stems]


def labelled(channels: list[Meaning], label: str) -> list[Meaning]:
    """The channels of a file, with its label before their sites."""
    return [replace(channel, site=within(label, channel.site)) for channel in channels]


class Joiner:
    """Lays pieces on the frame grid, unwraps the angles and keeps the report up to date."""

    def __init__(
        self,
        channels: list[Meaning],
        grid: FrameGrid,
        report: QualityReport,
        base_kv: dict[str, float] | None = None,
    ) -> None:
        self._grid, self._report = grid, report
        by_name = defaultdict(list)
        for channel in channels:
            by_name[name_of_channel(channel)].append(channel)
        check_width(len(by_name))
        for name, same in by_name.items():
            report.units[name] = _FRAME_UNITS.get(same[0].role) or _one_unit(name, same)
            report.origins[name], report.missing[name] = same[0].source, 0
        report.rate = grid.rate
        phases = FlatDict(
            (name, same[0].phase)
            for name, same in by_name.items()
            if same[0].phase and same[0].role in ("vm", "im")
        )
        as_sent = {channel.as_sent for channel in channels if channel.role == "vm"} == {True}
        self._attrs = {"phases": phases, "base_kv": base_kv, AS_SENT: as_sent}
        self._position = {name: j for j, name in enumerate(by_name)}
        roles = [same[0].role for same in by_name.values()]
        self._unwrapper = Unwrapper(roles, grid.rate, report)
        self._first: int | None = None
        self._last: int | None = None
        self._last_filled: int | None = None
        self.returned = -np.inf  # the frame number up to which rows come too late

    def frame(self, pieces: list[Portion]) -> pd.DataFrame | None:
        """The frame of these pieces, continuing the one before. The list is emptied."""
        pieces[:] = [piece for piece in map(self._on_time, pieces) if len(piece.ticks)]
        if not pieces:
            return None
        present = distinct_sorted(np.concatenate([piece.ticks for piece in pieces]))
        ticks = self._with_short_gaps(present, sum(piece.values.size for piece in pieces))
        values = self._fill(ticks, pieces)
        self._unwrapper.unwrap(ticks, values)
        index = self._grid.index(ticks)
        self._account(ticks, len(present), values, index)
        frame = pd.DataFrame(values, index=index, columns=list(self._position), copy=False)
        set_units(frame, self._report.units)
        frame.attrs |= {key: deepcopy(value) for key, value in self._attrs.items() if value}
        return frame

    def n_late(self, piece: Portion) -> int:
        return int(np.searchsorted(piece.ticks, self.returned, "right"))

    def _on_time(self, piece: Portion) -> Portion:
        n_late = self.n_late(piece)
        count(self._report, "late_rows", n_late)
        return Portion(piece.ticks[n_late:], piece.values[n_late:], piece.channels)

    def _with_short_gaps(self, ticks: Array, n_values: int) -> Array:
        """The frame numbers, and those of the gaps that are worth filling with NaN rows."""
        steps = np.diff(ticks, prepend=ticks[0] - 1 if self._last is None else self._last)
        sizes = np.where(steps <= _LONGEST_FILLED_GAP * self._grid.rate + 1, steps, 1)
        check_filling(int(sizes.sum()) * len(self._position), n_values)
        return np.repeat(ticks - np.cumsum(sizes) + 1, sizes) + np.arange(sizes.sum())

    def _fill(self, ticks: Array, pieces: list[Portion]) -> Array:
        shape = (len(ticks), len(self._position))
        names = [[name_of_channel(channel) for channel in piece.channels] for piece in pieces]
        if late := [name for own in names for name in own if name not in self._position]:
            raise late_channels(late)
        if names == [list(self._position)] and pieces[0].values.shape == shape:
            return pieces.pop().values
        values, is_begun = np.empty(shape, order="F"), np.zeros(shape[1], dtype=bool)
        for own in names:
            piece = pieces.pop(0)
            rows, is_row = np.searchsorted(ticks, piece.ticks), np.zeros(len(ticks), bool)
            is_row[rows] = True
            repeated, conflicting = np.zeros((2, len(rows)), dtype=bool)
            for name, new in zip(own, piece.values.T, strict=True):
                column = values[:, self._position[name]]
                if is_begun[self._position[name]]:
                    taken = np.isfinite(old := column[rows])
                    repeated |= taken & np.isfinite(new)
                    conflicting[taken] |= differ(old[taken, None], new[taken, None])
                    new = np.where(taken, old, new)
                else:
                    column[:], is_begun[self._position[name]] = np.nan, True
                column[is_row if 2 * len(rows) > len(ticks) else rows] = new  # a mask is quicker
            count(self._report, "conflicting_rows", conflicting.sum())
            count(self._report, "merged_rows", repeated.sum() - conflicting.sum())
        values[:, ~is_begun] = np.nan
        return values

    def _account(self, ticks: Array, n_present: int, values: Array, index: pd.Index) -> None:
        report, rate = self._report, self._grid.rate
        if self._first is None or self._last is None:
            self._first, self._last = int(ticks[0]), int(ticks[0]) - 1
            self._last_filled = self._last
            report.start = index[0] if self._grid.dated else float(index[0])
        count(report, "missing_frames", ticks[-1] - self._last - n_present)
        self._last = self.returned = int(ticks[-1])
        report.end = index[-1] if self._grid.dated else float(index[-1])
        report.duration = (self._last - self._first) / rate
        is_value = np.isfinite(values)
        filled = np.r_[self._last_filled, ticks[is_value.any(axis=1)]]
        self._last_filled = int(filled[-1])
        report.n_frames += len(filled) - 1
        for name, own in zip(self._position, is_value.T, strict=True):
            report.missing[name] += len(filled) - 1 - int(np.count_nonzero(own))
        gaps = np.flatnonzero(np.diff(filled) > 1)
        report.n_gaps += len(gaps)
        for k in gaps[: _MOST_GAPS_LISTED - len(report.gaps)]:
            start, stop = int(filled[k]) + 1, int(filled[k + 1])
            report.gaps.append(((start - self._first) / rate, (stop - start) / rate))


def _one_unit(name: str, channels: list[Meaning]) -> str | None:
    units = {channel.unit for channel in channels if channel.unit}
    if len(units) > 1:
        raise ReadError(f"The files give {name} in {listing(sorted(units))}. Convert them to one.")
    return next(iter(units), None)
