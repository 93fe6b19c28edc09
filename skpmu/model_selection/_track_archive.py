"""Track along many files, of which each task reads only those that its windows need."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed

from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.frame._time import seconds_of
from skpmu.io import read_pmu
from skpmu.model_selection._fitted import split_unfitted
from skpmu.model_selection._windows import Row, Window, WindowPlan, in_parallel

# A task spans at least so many windows, so that short files are not read many times over.
_LEAST_WINDOWS_A_TASK = 2


class _File(NamedTuple):
    path: Path
    start: Any
    end: Any
    rate: float


class _ArchiveClock(NamedTuple):
    """The archive's frames, counted from its first."""

    origin: Any
    rate: float

    def numbers(self, stamps: Iterable[Any]) -> Array:
        index = pd.Index(stamps)
        seconds = seconds_of(index, self.origin) - (0 if self.is_dated else self.origin)
        return np.rint(seconds * self.rate).astype(np.int64)

    def failed(self, slots: Iterable[int], schedule: WindowPlan, reason: str) -> list[Row]:
        """Rows for windows that have no data."""
        ends = [(slot, (slot * schedule.step + schedule.size - 1) / self.rate) for slot in slots]
        since = (lambda seconds: pd.to_timedelta(seconds, "s")) if self.is_dated else float
        return [Row(slot, self.origin + since(seconds), {}, reason) for slot, seconds in ends]

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)


def archive_rows(
    model: Any,
    fit: Callable[[Any, list[Window]], list[Row]],
    paths: list[Path],
    window: float | None,
    step: float,
    read_options: Mapping[str, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Row], dict[str, str]]:
    """The rows of all windows, and why each file that is left out cannot be read."""
    surveys = in_parallel((delayed(_survey)(path, read_options) for path in paths), n_jobs)
    found = _of_one_kind(list(with_progress(surveys, len(paths), "Reading", progress)))
    files = [file for file in found if isinstance(file, _File)]
    timeline = _ArchiveClock(min(file.start for file in files), files[0].rate)
    firsts, lasts = (timeline.numbers([file[k] for file in files]) for k in (1, 2))
    schedule = WindowPlan.of(window, step, 1 / timeline.rate, int(lasts.max()) + 1)

    def rows_of(model: Any, slots: range, paths: list[Path]) -> list[Row]:
        try:
            with gathering() as doubts:
                estimator, frame = split_unfitted(model, read_pmu(paths, **read_options))
            windows = schedule.windows(frame, timeline.numbers(frame.index), slots)
            rows = fit(estimator, windows)
        except (ValueError, OSError) as error:
            return timeline.failed(slots, schedule, str(error))
        return [row._replace(doubts=(*doubts, *row.doubts)) for row in rows[:1]] + rows[1:]

    tasks = [
        (slots, [files[k].path for k in needed])
        for slots, needed in _stretches(firsts, lasts, schedule)
    ]
    if window is None:  # one estimator takes all the rows in turn
        done: Iterable[list[Row]] = (rows_of(model, *task) for task in tasks)
    else:
        done = in_parallel((delayed(rows_of)(model, *task) for task in tasks), n_jobs)
    rows = [row for part in with_progress(done, len(tasks), "Tracking", progress) for row in part]
    by_slot = {row.slot: row for row in (*_holes(found, paths, timeline, schedule), *rows)}
    unread = {str(path): f for path, f in zip(paths, found, strict=True) if isinstance(f, str)}
    return [by_slot[slot] for slot in sorted(by_slot)], unread


def _survey(path: Path, read_options: Mapping[str, Any]) -> _File | str:
    """When a file starts and ends, or why it cannot be read."""
    try:
        with gathering():  # the task that reads it again warns
            _, report = read_pmu(path, return_report=True, **read_options)
    except (ValueError, OSError) as error:
        return str(error)
    return _File(path, report.start, report.end, report.rate)


def _of_one_kind(found: list[_File | str]) -> list[_File | str]:
    """The same, with a reason in place of each file whose clock is not that of most."""

    def kind(file: _File) -> str:
        clock = "dates" if isinstance(file.start, pd.Timestamp) else "no dates"
        return f"{file.rate:g} frames/s and {clock}"

    kinds = Counter(kind(file) for file in found if isinstance(file, _File))
    if not kinds:
        raise ValueError(f"None of the {len(found)} file(s) can be read. {found[0]}")
    ((usual, _),) = kinds.most_common(1)
    return [
        file
        if isinstance(file, str) or kind(file) == usual
        else f"{file.path}: It has {kind(file)}, but most files have {usual}."
        for file in found
    ]


def _stretches(firsts: Array, lasts: Array, schedule: WindowPlan) -> list[tuple[range, Array]]:
    """Each task's windows, which end in about one file, and the files that they overlap."""
    size, step = schedule
    n_windows = (int(lasts.max()) + 1 - size) // step + 1
    cuts = [0]
    for slot in np.sort(schedule.first_with(firsts)):
        if (slot - cuts[-1]) * step >= _LEAST_WINDOWS_A_TASK * size and slot < n_windows:
            cuts.append(int(slot))
    # The windows that overlap each file are those from `opening` up to `closing`.
    opening, closing = schedule.first_with(firsts), lasts // step + 1
    stretches = []
    for start, stop in zip(cuts, [*cuts[1:], n_windows], strict=True):
        needed = np.flatnonzero(np.maximum(opening, start) < np.minimum(closing, stop))
        if len(needed):
            stretches.append((range(start, min(stop, closing[needed].max())), needed))
    return stretches


def _holes(
    found: list[_File | str], paths: list[Path], timeline: _ArchiveClock, schedule: WindowPlan
) -> list[Row]:
    """The windows that would have ended in unread files, which lie between their neighbours."""
    starts = [file.start for file in found if isinstance(file, _File)]
    if starts != sorted(starts):
        found = [found[k] for k in np.argsort(list(map(str, paths)))]
    groups = [list(group) for _, group in groupby(found, lambda file: isinstance(file, str))]
    rows = []
    for before, reasons, after in zip(groups, groups[1:], groups[2:], strict=False):
        if isinstance(before[-1], _File) and isinstance(after[0], _File):
            first, last, resumed = timeline.numbers([*before[-1][1:3], after[0].start])
            # An outage may adjoin, so a lost file is taken to be at most twice the one before.
            resumed = min(resumed, last + 1 + 2 * len(reasons) * (last + 1 - first))
            ends = schedule.first_with(np.array([last + 1, resumed]))
            rows += timeline.failed(range(*ends), schedule, " ".join(map(str, reasons[:3])))
    return rows
