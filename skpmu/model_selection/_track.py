"""Sliding an estimator along a record."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.frame._dataframes import as_pandas
from skpmu.model_selection._track_archive import track_archive
from skpmu.model_selection._track_frame import (
    Caution,
    final_step,
    fit_windows,
    transformed,
    windows_of,
)
from skpmu.model_selection._track_result import Track


def track(
    estimator: Any,
    X: pd.DataFrame | Iterable[str | PathLike[str]],
    *,
    window: float | None,
    step: float,
    progress: bool | None = None,
    n_jobs: int | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Track:
    """Fit an estimator along a record or an archive, and collect its results by time.

    Parameters
    ----------
    estimator : estimator or Pipeline
        It is cloned. A pipeline's transformers run once over the whole record, or in an archive
        once over the files of each task.
    X : DataFrame, or list of paths
        A PMU frame, or the files of an archive. Each task reads only the files that its windows
        need, so an archive need not fit in memory. A file that cannot be read is a gap.
    window : float or None
        Seconds of data in each fit. With None the record is streamed through ``partial_fit``
        instead, and the estimator's own ``alpha`` sets the memory.
    step : float
        Seconds between fits.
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
    estimator, X = clone(estimator), as_pandas(X)
    model = final_step(estimator)
    if window is None and not hasattr(model, "partial_fit"):
        raise ValueError(f"{type(model).__name__} cannot stream: give window in seconds.")
    if isinstance(X, pd.DataFrame):
        if read_options:
            raise ValueError("read_options is for files, but X is a frame. Leave it out.")
        frame = transformed(estimator, X)
        windows = windows_of(frame, getattr(model, "dt", None), window, step)
        fits = fit_windows(
            model, frame, windows, stream=window is None, n_jobs=n_jobs, progress=progress
        )
        result, cautions = Track(windows, fits.outcomes, fits.matrices, frame), fits.cautions
    else:
        result, cautions = track_archive(
            estimator, _paths(X), window, step, read_options or {}, n_jobs, progress
        )
    _report(result, cautions)
    return result


def _paths(X: Any) -> list[Path]:
    items = list(X) if isinstance(X, Iterable) and not isinstance(X, str) else [X]
    if not items or not all(isinstance(item, str | PathLike) for item in items):
        raise ValueError(
            "track needs one PMU frame, which is a DataFrame indexed by time, or a list of at "
            "least one file."
        )
    # A worker has a working directory of its own.
    return list(dict.fromkeys(Path(item).expanduser().absolute() for item in items))


def _report(result: Track, cautions: list[Caution]) -> None:
    for kind, count in Counter(doubt.kind for doubt in cautions).items():
        first = next(doubt for doubt in cautions if doubt.kind == kind)
        voice(replace(first, statement=f"{count} time(s) along the record: {first.statement}"))
    if len(unread := result.unread_files):
        statement = f"{len(unread)} file(s) could not be read and are gaps. {unread.iloc[0]}"
        voice(Doubt("unread_files", statement, "See Track.unread_files.", DataWarning))
    failures, n_windows = result.failures, len(result.times)
    if len(failures) == n_windows:
        raise ValueError(f"No window could be fitted: {failures.iloc[0]}")
    if len(failures):
        statement = (
            f"{len(failures)} of {n_windows} windows could not be fitted and are NaN. At "
            f"{failures.index[0]}: {failures.iloc[0]}"
        )
        voice(Doubt("failed_windows", statement, "See Track.failures."))
