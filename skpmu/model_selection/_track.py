"""Sliding an estimator along a record."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from sklearn.base import clone

from skpmu._doubts import Doubt, voice
from skpmu._progress import with_progress
from skpmu.estimators import ModeEstimator
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, sites_of
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._records import clock_of
from skpmu.model_selection._fitted import final_estimator, split_unfitted
from skpmu.model_selection._track_archive import archive_rows
from skpmu.model_selection._tracked import Track
from skpmu.model_selection._windows import (
    Row,
    Window,
    WindowPlan,
    can_slide,
    fit_windows,
    in_parallel,
)

_WINDOWS_A_RUN = 3  # the stretch along which one task slides an estimator
_USUAL = (
    "state_matrix_", "jacobian_", "modes_", "damping_", "damping_se_", "tau_", "inertia_",
    "inertia_se_", "parameters_", "oscillations_",
)  # fmt: skip


def track(
    estimator: Any,
    X: pd.DataFrame | Iterable[str | PathLike[str]],
    *,
    window: float | None,
    step: float,
    attributes: Sequence[str] | None = None,
    progress: bool | None = None,
    n_jobs: int | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Track:
    """Fit an estimator along a record or an archive, and collect its results by time.

    Parameters
    ----------
    estimator : estimator or Pipeline
        It is cloned. A pipeline's transformers run once over the whole record, or in an archive
        once over the files of each task. One of skpmu's that has ``partial_fit`` is fed only the
        new rows of overlapping windows.
    X : DataFrame, or list of paths
        A PMU frame, or the files of an archive. Each task reads only the files that its windows
        need, so an archive need not fit in memory. A file that cannot be read is a gap.
    window : float or None
        Seconds of data in each fit. With None the record is streamed through ``partial_fit``
        instead, and the estimator's own ``alpha`` sets the memory.
    step : float
        Seconds between fits.
    attributes : list of str, optional
        The fitted attributes to keep, such as ``["mode_shapes_"]``. By default they are the
        matrices, modes, dampings, inertias, time constants, parameters and oscillations, as far
        as the estimator has them. Fewer take less time and memory.
    progress : bool, optional
        Whether to show a progress bar. By default a long run in a terminal or notebook does.
    n_jobs : int, optional
        Tasks to run at once, through joblib; -1 uses every core, or every worker of a Dask
        cluster. The result does not depend on it.
    read_options : dict, optional
        Keywords of :func:`~skpmu.io.read_pmu` for the files, such as ``{"timezone": "UTC"}``.

    Returns
    -------
    Track
        Indexed by the stamp of each window's last row. A window that cannot be fitted is NaN,
        and ``failures`` gives the reason. ``unread_files`` gives that of each file left out.

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.model_selection import track
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> result = track(RegressionTheoremA(), data.frame, window=300, step=100)
    >>> result.distance_to(data.grid).index.tolist()
    [299.98, 399.98, 499.98, 599.98]
    """
    model, X = clone(estimator, safe=False), as_pandas(X)
    name, stream = type(final_estimator(model)).__name__, window is None
    if stream and not hasattr(final_estimator(model), "partial_fit"):
        raise ValueError(f"{name} cannot stream: give window in seconds.")
    # As in `scan` and `watch`, shapes give the modes of any channels their names.
    usual = (
        (*_USUAL, "mode_shapes_") if isinstance(final_estimator(model), ModeEstimator) else _USUAL
    )
    wanted = usual if attributes is None else np.ravel(attributes).tolist()
    fit = partial(fit_windows, attributes=wanted, seconds=window)
    unread: dict[str, str] = {}
    if not isinstance(X, pd.DataFrame):
        options = read_options or {}
        rows, unread = archive_rows(model, fit, _paths(X), window, step, options, n_jobs, progress)
    elif read_options:
        raise ValueError("read_options is for files, but X is a frame. Leave it out.")
    else:
        model, frame = split_unfitted(model, X)
        windows = _windows_of(frame, getattr(model, "dt", None), window, step)
        size = ceil(_WINDOWS_A_RUN * window / step) if window and can_slide(model) else 1
        runs = [windows[at : at + size] for at in range(0, len(windows), size)]
        done = in_parallel((delayed(fit)(model, run) for run in runs), 1 if stream else n_jobs)
        rows = [row for run in with_progress(done, len(runs), "Tracking", progress) for row in run]

    rows = _of_the_same_machines(rows)
    if all(row.failure for row in rows):
        raise ValueError(f"No window could be fitted: {rows[0].failure}")
    found = {attribute for row in rows for attribute in row.results}
    if not found or (attributes is not None and found != set(wanted)):
        raise ValueError(
            f"A fitted {name} has no {listed([a for a in wanted if a not in found], 4)} to track. "
            "Name the fitted attributes that it has in attributes=."
        )
    result = Track(rows, unread)
    _report(result, [doubt for row in rows for doubt in row.doubts])
    return result


def _windows_of(frame: Any, dt: float | None, window: float | None, step: float) -> list[Window]:
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            "The pipeline's transformers drop the time index. Call set_output(transform='pandas')."
        )
    clock = clock_of(frame.index, dt)
    schedule = WindowPlan.of(window, step, clock.period, clock.span)
    return schedule.windows(frame, clock.frame_numbers, range(schedule.first_with(clock.span)))


def _of_the_same_machines(rows: list[Row]) -> list[Row]:
    """A matrix over other machines than most, as where a file lacks one, is a failure."""
    matrices = [row.results.get("state_matrix_", row.results.get("jacobian_")) for row in rows]
    machines = [m if m is None else tuple(sites_of(m.columns, "delta")) for m in matrices]
    usual = max((counts := Counter(filter(None, machines))), key=counts.__getitem__, default=None)
    reason = "Its machines, {}, are not those of most windows."
    return [
        row._replace(results={}, failure=reason.format(listed(own)))
        if own and own != usual
        else row
        for row, own in zip(rows, machines, strict=True)
    ]


def _paths(X: Any) -> list[Path]:
    items = list(X) if isinstance(X, Iterable) and not isinstance(X, str) else [X]
    if not items or not all(isinstance(item, str | PathLike) for item in items):
        raise ValueError(
            "track needs one PMU frame, which is a DataFrame indexed by time, or a list of at "
            "least one file."
        )
    # A worker has a working directory of its own.
    return list(dict.fromkeys(Path(item).expanduser().absolute() for item in items))


def _report(result: Track, doubts: list[Doubt]) -> None:
    for kind, count in Counter(doubt.kind for doubt in doubts).items():
        first = next(doubt for doubt in doubts if doubt.kind == kind)
        voice(replace(first, statement=f"{count} time(s) along the record: {first.statement}"))
    if len(unread := result.unread_files):
        statement = f"{len(unread)} file(s) could not be read and are gaps. {unread.iloc[0]}"
        voice(Doubt("unread_files", statement, "See Track.unread_files.", DataWarning))
    failures, n_windows = result.failures, len(result.times)
    if len(failures):
        statement = (
            f"{len(failures)} of {n_windows} windows could not be fitted and are NaN. At "
            f"{failures.index[0]}: {failures.iloc[0]}"
        )
        voice(Doubt("failed_windows", statement, "See Track.failures."))
