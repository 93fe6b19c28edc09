"""Track along many files, of which each task reads only those that its windows need."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed
from sklearn.base import clone

from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.frame._channels import listed, parse_channel
from skpmu.frame._layout import StateLayout
from skpmu.frame._time import seconds_of
from skpmu.io import read_pmu
from skpmu.model_selection._track_frame import (
    Caution,
    Fits,
    Outcome,
    final_step,
    fit_windows,
    in_parallel,
    keeping_warnings,
    transformed,
    window_frames,
    windows_at,
)
from skpmu.model_selection._track_result import Track, Windows

# A task spans at least so many windows, so that short files are not read many times over.
_LEAST_WINDOWS_A_TASK = 2


class _File(NamedTuple):
    path: Path
    start: Any
    end: Any
    rate: float


class _Timeline(NamedTuple):
    """The archive's frames, counted from its first. Window k has `size` frames from k × `step`."""

    origin: Any
    rate: float
    size: int = 0
    step: int = 0

    def numbers(self, stamps: Iterable[Any]) -> Array:
        index = pd.Index(stamps)
        seconds = seconds_of(index, self.origin) - (0 if self.is_dated else self.origin)
        return np.rint(seconds * self.rate).astype(np.int64)

    def stamps(self, numbers: Array) -> pd.Index:
        seconds = numbers / self.rate
        return pd.Index(self.origin + (pd.to_timedelta(seconds, "s") if self.is_dated else seconds))

    def first_window_with(self, number: Any) -> Any:
        return np.maximum((number - self.size) // self.step + 1, 0)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)


@dataclass
class _Part:
    """A task's windows. `angles` has their mean rotor angles, where a model could need them."""

    slots: Array
    times: pd.Index
    fits: Fits = field(default_factory=Fits)
    angles: pd.DataFrame | None = None

    @classmethod
    def failed(cls, slots: Iterable[int], timeline: _Timeline, reason: str) -> "_Part":
        slots = np.array(list(slots), dtype=np.int64)
        times = timeline.stamps(slots * timeline.step + timeline.size - 1)
        return cls(slots, times, Fits(dict.fromkeys(range(len(slots)), reason)))


def track_archive(
    estimator: Any,
    paths: list[Path],
    window: float | None,
    step: float,
    read_options: Mapping[str, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Track, list[Caution]]:
    """Learn when each file starts and ends, and then fit the windows stretch by stretch."""
    surveys = in_parallel((delayed(_survey)(path, read_options) for path in paths), n_jobs)
    found = _of_one_kind(list(with_progress(surveys, len(paths), "Reading", progress)))
    files = [file for file in found if isinstance(file, _File)]
    unread = {str(path): f for path, f in zip(paths, found, strict=True) if isinstance(f, str)}
    timeline = _Timeline(min(file.start for file in files), files[0].rate)
    firsts, lasts = (timeline.numbers([file[k] for file in files]) for k in (1, 2))
    size, n_step = window_frames(window, step, 1 / timeline.rate, int(lasts.max()) + 1)
    timeline = timeline._replace(size=size, step=n_step)

    tasks = [
        ([files[k].path for k in needed], slots, timeline, read_options)
        for slots, needed in _stretches(firsts, lasts, timeline)
    ]
    if window is None:  # one estimator takes all the rows in turn
        done: Iterable[_Part] = (_track_stretch(estimator, *task, stream=True) for task in tasks)
    else:
        jobs = (delayed(_track_stretch)(clone(estimator), *task) for task in tasks)
        done = in_parallel(jobs, n_jobs)
    parts = list(with_progress(done, len(tasks), "Tracking", progress))
    parts += _holes(found, paths, timeline, np.concatenate([part.slots for part in parts]))
    cautions = [caution for part in parts for caution in part.fits.cautions]
    return _joined(parts, timeline, pd.Series(unread, dtype=object)), cautions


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


def _stretches(firsts: Array, lasts: Array, timeline: _Timeline) -> list[tuple[range, Array]]:
    """Each task's windows, which end in about one file, and the files that they overlap."""
    size, step = timeline.size, timeline.step
    n_windows = (int(lasts.max()) + 1 - size) // step + 1
    cuts = [0]
    for slot in np.sort(timeline.first_window_with(firsts)):
        if (slot - cuts[-1]) * step >= _LEAST_WINDOWS_A_TASK * size and slot < n_windows:
            cuts.append(int(slot))
    # The windows that overlap each file are those from `opening` up to `closing`.
    opening, closing = timeline.first_window_with(firsts), lasts // step + 1
    stretches = []
    for start, stop in zip(cuts, [*cuts[1:], n_windows], strict=True):
        needed = np.flatnonzero(np.maximum(opening, start) < np.minimum(closing, stop))
        if len(needed):
            stretches.append((range(start, min(stop, closing[needed].max())), needed))
    return stretches


def _track_stretch(
    estimator: Any,
    paths: list[Path],
    slots: range,
    timeline: _Timeline,
    read_options: Mapping[str, Any],
    stream: bool = False,
) -> _Part:
    cautions: list[Caution] = []
    size, step = timeline.size, timeline.step
    span = (len(slots) - 1) * step + size
    try:
        with keeping_warnings(cautions):
            frame = transformed(estimator, read_pmu(paths, **read_options))
            numbers = timeline.numbers(frame.index) - slots.start * step
            inside = slice(*np.searchsorted(numbers, [0, span]))
            frame, numbers = frame.iloc[inside], numbers[inside]
            windows = windows_at(frame.index, numbers, size, step, span)
            is_new = numbers[windows.stops - 1] >= windows.slots * step + size - step
            is_kept = (windows.stops > windows.starts) & (is_new | (slots.start == 0))
            windows = Windows._make([*(values[is_kept] for values in windows[:4]), size, step])
            # Running sums count frames from the first row, and at the frame's own rate.
            is_whole = len(numbers) > 1 and (numbers[0], numbers[-1]) == (0, span - 1)
            slide = is_whole and np.diff(numbers).min() == 1
            fits = fit_windows(final_step(estimator), frame, windows, stream=stream, slide=slide)
    except (ValueError, OSError) as error:
        return _Part.failed(slots, timeline, str(error))
    fits.cautions += cautions
    return _Part(windows.slots + slots.start, windows.times, fits, _mean_angles(frame, windows))


def _mean_angles(frame: pd.DataFrame, windows: Windows) -> pd.DataFrame | None:
    """A row for each window, at which a grid is evaluated as at the window's own rows."""
    channels = {name: c for name in frame if (c := parse_channel(name)) and c.quantity == "delta"}
    if not channels:
        return None
    angles = frame[list(channels)].to_numpy()
    if all(channel.reference is None for channel in channels.values()):
        angles = angles - angles[:, [np.isfinite(angles).sum(axis=0).argmax()]]
    sums = np.vstack([np.zeros(len(channels)), np.nancumsum(np.exp(1j * angles), axis=0)])
    within = sums[windows.stops] - sums[windows.starts]
    means = pd.DataFrame(np.where(within == 0, np.nan, np.angle(within)), columns=list(channels))
    return means.assign(**dict.fromkeys(frame.filter(regex="^omega_"), 0.0))


def _holes(
    found: list[_File | str], paths: list[Path], timeline: _Timeline, taken: Array
) -> list[_Part]:
    """The windows that would have ended in unread files, which lie between their neighbours."""
    starts = [file.start for file in found if isinstance(file, _File)]
    if starts != sorted(starts):
        found = [found[k] for k in np.argsort(list(map(str, paths)))]
    groups = [list(group) for _, group in groupby(found, lambda file: isinstance(file, str))]
    parts = []
    for before, reasons, after in zip(groups, groups[1:], groups[2:], strict=False):
        if isinstance(before[-1], _File) and isinstance(after[0], _File):
            first, last, resumed = timeline.numbers([*before[-1][1:3], after[0].start])
            # An outage may adjoin, so a lost file is taken to be at most twice the one before.
            resumed = min(resumed, last + 1 + 2 * len(reasons) * (last + 1 - first))
            ends = timeline.first_window_with(np.array([last + 1, resumed]))
            slots = np.setdiff1d(np.arange(*ends), taken)
            parts.append(_Part.failed(slots, timeline, " ".join(map(str, reasons[:3]))))
            taken = np.r_[taken, slots]
    return parts


def _joined(parts: list[_Part], timeline: _Timeline, unread: pd.Series) -> Track:
    slots = np.concatenate([part.slots for part in parts])
    order = np.argsort(slots)
    places = np.split(np.argsort(order), np.cumsum([len(part.slots) for part in parts])[:-1])
    times = parts[0].times.append([part.times for part in parts[1:]])[order].rename("time")
    states = Counter[tuple]()
    for part in parts:
        states[_states(part.fits)] += len(part.slots) * bool(_states(part.fits))
    ((usual, _),) = states.most_common(1)
    outcomes: dict[int, Outcome] = {}
    angles = []
    matrices: tuple[StateLayout, Array] | None = None
    for part, place in zip(parts, places, strict=True):
        if _states(part.fits) not in (usual, ()):
            reason = f"Its states, {listed(_states(part.fits))}, are not those of most windows."
            outcomes |= dict.fromkeys(place, reason)
            continue
        outcomes |= {place[at]: outcome for at, outcome in part.fits.outcomes.items()}
        if part.angles is not None:
            angles.append(part.angles.set_axis(place))
        if part.fits.matrices is not None:
            layout, stack = part.fits.matrices
            matrices = matrices or (layout, np.full((len(slots), *stack.shape[1:]), np.nan))
            matrices[1][place] = stack
    rows = np.arange(len(slots))
    windows = Windows(times, rows, rows + 1, slots[order], timeline.size, timeline.step)
    means = pd.concat(angles).reindex(rows) if angles else pd.DataFrame(index=rows)
    return Track(windows, dict(sorted(outcomes.items())), matrices, means, unread)


def _states(fits: Fits) -> tuple:
    """The labels of the matrices found, which differ where a file lacks a machine."""
    if fits.matrices is not None:
        return tuple(fits.matrices[0].labels)
    results = next((found for found in fits.outcomes.values() if isinstance(found, dict)), {})
    matrix = results.get("state_matrix_", results.get("jacobian_"))
    return () if matrix is None else tuple(matrix.columns)
