"""Fit the windows of one frame."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skpmu._doubts import Doubt, gathering
from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.estimators.moments._sliding import can_slide, sliding_state_matrices
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import as_records, clock_of
from skpmu.frame._time import check_positive
from skpmu.model_selection._track_result import Windows, results_of

# Entries of the state matrices that one pass of the running sums may hold.
_ENTRIES_A_PASS = 300_000

Outcome = dict[str, Any] | str  # a window's results, or the reason why it has none
Caution = Doubt


@dataclass
class Fits:
    """What was found in some windows: matrices from running sums, and the fits of the rest."""

    outcomes: dict[int, Outcome] = field(default_factory=dict)
    matrices: tuple[StateLayout, Array] | None = None
    cautions: list[Caution] = field(default_factory=list)


def final_step(estimator: Any) -> Any:
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def transformed(estimator: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame after a pipeline's transformers."""
    while isinstance(estimator, Pipeline):
        frame = clone(estimator[:-1]).fit_transform(frame) if len(estimator) > 1 else frame
        estimator = estimator[-1]
    return frame


def in_parallel(jobs: Iterable[Any], n_jobs: int | None) -> Iterable[Any]:
    """The results in order, as they come if the back end can do that."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        parallel = Parallel(n_jobs=n_jobs)
    return parallel(jobs)


@contextmanager
def keeping_warnings(cautions: list[Caution]) -> Iterator[None]:
    """Collect warnings, which a worker could not show and which many windows would repeat."""
    with gathering() as doubts:
        yield
    # The critical eigenvalue is part of the result.
    cautions += [doubt for doubt in doubts if doubt.kind != "unstable"]


def window_frames(window: float | None, step: float, period: float, span: int) -> tuple[int, int]:
    """The window and the step in frames, for a record of `span` frames."""
    n_step = max(round(check_positive(step, "step") / period), 1)
    n_window = n_step if window is None else round(check_positive(window, "window") / period)
    if not 0 < n_window <= span:
        raise ValueError(
            f"The record lasts {span * period:g} s, so it has no window of "
            f"{n_window * period:g} s. Choose a shorter window or step."
        )
    return n_window, n_step


def windows_at(index: pd.Index, numbers: Array, size: int, step: int, span: int) -> Windows:
    """The windows within `span` frames, given the frame number of each row."""
    # Only windows that end in a step with new rows: an outage has nothing to report.
    steps = np.maximum((numbers - size) // step + 1, 0)
    slots = steps[np.diff(steps, prepend=-1) > 0]
    slots = slots[slots * step + size <= span]
    starts, stops = np.searchsorted(numbers, [slots * step, slots * step + size])
    return Windows(index[stops - 1].rename("time"), starts, stops, slots, size, step)


def windows_of(frame: pd.DataFrame, dt: float | None, window: float | None, step: float) -> Windows:
    clock = clock_of(frame.index, dt)
    sizes = window_frames(window, step, clock.period, clock.span)
    return windows_at(frame.index, clock.frame_numbers, *sizes, clock.span)


def fit_windows(
    estimator: Any,
    frame: pd.DataFrame,
    windows: Windows,
    *,
    stream: bool,
    slide: bool = True,
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> Fits:
    """With `stream`, the estimator itself is fed each window's rows in turn."""
    fits = Fits(
        matrices=_slid(estimator, frame, windows, progress) if slide and not stream else None
    )
    remaining = np.arange(len(windows.stops))
    if fits.matrices is not None:
        remaining = np.flatnonzero(np.isnan(fits.matrices[1][:, 0, 0]))
    records = (frame.iloc[windows.starts[at] : windows.stops[at]] for at in remaining)
    if stream or effective_n_jobs(n_jobs) == 1:
        found: Iterable[Any] = (_fit(estimator, rows, stream) for rows in records)
    else:
        found = in_parallel((delayed(_fit)(clone(estimator), rows) for rows in records), n_jobs)
    found = with_progress(found, len(remaining), "Tracking", progress if len(remaining) else False)
    for (outcome, cautions), at in zip(found, remaining, strict=True):
        fits.outcomes[int(at)] = outcome
        fits.cautions += cautions
    return fits


def _fit(estimator: Any, rows: pd.DataFrame, stream: bool = False) -> tuple[Outcome, list[Caution]]:
    cautions: list[Caution] = []
    with keeping_warnings(cautions):
        if stream:
            estimator.partial_fit(rows)
        try:
            outcome: Outcome = results_of(estimator if stream else estimator.fit(rows))
        except ValueError as error:
            outcome = str(error)
    return outcome, cautions


def _slid(
    estimator: Any, frame: pd.DataFrame, windows: Windows, progress: bool | None
) -> tuple[StateLayout, Array] | None:
    """Every window's matrix from running sums, where the estimator and the record allow it."""
    size, step = windows.size, windows.step
    if not hasattr(estimator, "partial_fit"):
        return None
    layout = state_layout(frame.columns)
    if not can_slide(estimator, layout, size, step):
        return None
    (record,) = as_records(frame, layout.columns, dt=estimator.dt)
    if record.span > 2 * len(frame):
        return None
    states = record.padded(record.span)
    n_windows = (len(states) - size) // step + 1
    at_once = max(_ENTRIES_A_PASS // states.shape[1] ** 2, size // step)
    firsts = range(0, n_windows, at_once)
    matrices = [
        sliding_state_matrices(
            states[first * step : (first + at_once - 1) * step + size],
            *(layout, record.period, size, step),
        )
        for first in with_progress(firsts, len(firsts), "Tracking", progress)
    ]
    return layout, np.concatenate(matrices)[windows.slots]
