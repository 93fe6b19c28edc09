"""Estimators against each other on simulated records."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.utils import Bunch

from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu.datasets import make_ambient, make_detailed, make_ieee39, make_ieee145, make_wscc9
from skpmu.frame import change_reference
from skpmu.frame._channels import COI
from skpmu.frame._layout import state_layout
from skpmu.frame._time import check_positive
from skpmu.grid import Grid, load_grid
from skpmu.metrics import match_modes, mode_error, relative_error
from skpmu.model_selection._fitted import final_estimator
from skpmu.model_selection._scorers import in_coordinates_of

Generator: TypeAlias = Callable[..., Bunch]
System: TypeAlias = str | Grid | Generator

_TEST_SYSTEMS: dict[str, Generator] = {
    "wscc9": make_wscc9,
    "ieee39": make_ieee39,
    "ieee145": make_ieee145,
    "wscc9_detailed": partial(make_detailed, "wscc9"),
    "ieee39_detailed": partial(make_detailed, "ieee39"),
}
_FOUND_WITHIN = [0.03, 0.02]  # of a mode's frequency, and in its damping ratio


def compare_estimators(
    estimators: Mapping[str, Any],
    systems: Sequence[System] | Mapping[str, System] = ("wscc9", "ieee39"),
    *,
    windows: Sequence[float] = (200.0,),
    conditions: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: int | Iterable[int] = 5,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every estimator on every system, window length, condition and seed.

    All estimators and windows of one system, condition and seed share one record.

    Parameters
    ----------
    estimators : dict
        By name, an estimator, a pipeline, or a function that builds one from the simulation's
        Bunch, such as ``lambda data: HybridA(data.grid)``. Any object with ``fit(X)`` will do, if
        it sets ``state_matrix_``, ``modes_`` or ``inertia_``.
    systems : list or dict, default=("wscc9", "ieee39")
        ``"wscc9"``, ``"ieee39"`` and ``"ieee145"`` are the defaults of the ``make_`` functions,
        with classical machines. ``"wscc9_detailed"`` and ``"ieee39_detailed"`` are those of
        :func:`~skpmu.datasets.make_detailed`, whose frames hold only terminal phasors. Anything
        else is a Grid, a source for :func:`~skpmu.grid.load_grid`, or a generator such as
        ``functools.partial(make_detailed, grid)``. A dict names them.
    windows : list of float, default=(200,)
        Seconds to fit on, from the end of the record.
    conditions : dict, optional
        By name, keywords of :func:`~skpmu.datasets.make_ambient`, such as
        ``{"noisy": {"sensor_noise": 1e-3}}``. By default, one clean condition.
    seeds : int or list of int, default=5
        A number n means 0 to n - 1.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` can send the work to a Dask cluster.
    progress : bool, optional
        Whether to show a progress bar. By default a long run in a terminal or notebook does.

    Returns
    -------
    DataFrame
        A row for each fit: ``estimator``, ``system``, ``condition``, ``window``, ``seed``;
        ``matrix_error``, relative to the centre of inertia unless the estimate has another
        reference or lacks a machine; ``mode_error`` of the true swing modes; ``fit_time`` in
        seconds; the first ``warning``; ``failure``, the reason why a fit has no figures;
        ``modes_found``, the share of the swing modes found within 3 % in frequency and 2 points
        of damping; and ``inertia_error``, the median over machines. A figure that does not apply
        is NaN, as is the error of a matrix with states beyond the rotors'. The truth is that at
        the end of the record.

    See Also
    --------
    skpmu.plotting.ErrorDisplay : Draws the result.

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.model_selection import compare_estimators
    >>> table = compare_estimators({"one lag": RegressionTheoremA()}, ["wscc9"], seeds=2)
    >>> table[["estimator", "system", "window", "seed"]]
      estimator system  window  seed
    0   one lag  wscc9   200.0     0
    1   one lag  wscc9   200.0     1
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError("estimators must be a dict of one or more estimators by name.")
    windows = [check_positive(window, "each of windows") for window in np.ravel(windows).tolist()]
    conditions = {"clean": {}} if conditions is None else conditions
    seeds = range(seeds) if isinstance(seeds, int) else list(seeds)
    records = list(itertools.product(_named(systems).items(), conditions.items(), seeds))
    if not records or not windows:
        raise ValueError(
            "Nothing to compare: give at least one system, window, condition and seed."
        )
    jobs = (delayed(_one_record)(estimators, windows, *record) for record in records)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a back end that cannot yield results as they come
        parallel = Parallel(n_jobs=n_jobs)
    batches = with_progress(parallel(jobs), len(records), "Comparing", progress)
    return pd.DataFrame(list(itertools.chain.from_iterable(batches)))


def _named(systems: Any) -> dict[str, Generator]:
    if not isinstance(systems, Mapping):
        listed = (
            [systems] if isinstance(systems, str | Grid) or callable(systems) else list(systems)
        )
        systems = {getattr(s, "name", getattr(s, "__name__", str(s))): s for s in listed}
        if len(systems) < len(listed):
            raise ValueError("Two systems have the same name. Pass them as a dict by name.")
    return {
        name: s if callable(s) else _TEST_SYSTEMS.get(s) or partial(make_ambient, load_grid(s))
        for name, s in systems.items()
    }


def _one_record(
    estimators: Mapping[str, Any],
    windows: list[float],
    system: tuple[str, Generator],
    condition: tuple[str, Mapping[str, Any]],
    seed: int,
) -> list[dict[str, Any]]:
    options = {"duration": max(windows), **condition[1], "random_state": seed}
    if options["duration"] < max(windows):
        raise ValueError(f"The duration of condition {condition[0]!r} is shorter than a window.")
    data = system[1](**options)
    rate = len(data.frame) / options["duration"]
    return [
        {"estimator": name, "system": system[0], "condition": condition[0]}
        | {"window": window, "seed": seed}
        | _one_fit(estimator, data, data.frame.iloc[-max(round(window * rate), 1) :])
        for (name, estimator), window in itertools.product(estimators.items(), windows)
    ]


def _one_fit(estimator: Any, data: Bunch, frame: pd.DataFrame) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(["matrix_error", "mode_error", "fit_time"], np.nan)
    row |= {"warning": None, "failure": None, "modes_found": np.nan, "inertia_error": np.nan}
    with gathering() as doubts:
        try:
            model = clone(estimator, safe=False) if hasattr(estimator, "fit") else estimator(data)
            own = frame.copy()  # a fit that writes to it must not spoil the next
            started = time.perf_counter()
            model.fit(own)
            row["fit_time"] = time.perf_counter() - started
            row |= _errors(final_estimator(model), frame.columns, data.stretches[-1])
        except Exception as error:  # whatever one fit does, the study goes on
            row["failure"] = f"{type(error).__name__}: {error}"
    return row | {"warning": str(doubts[0]) if doubts else None}


def _errors(estimator: Any, columns: pd.Index, truth: Bunch) -> dict[str, float]:
    errors = {}
    matrix, modes, inertia = (
        getattr(estimator, name, None) for name in ("state_matrix_", "modes_", "inertia_")
    )
    if modes is None and matrix is not None:
        modes = np.linalg.eigvals(matrix)
    if modes is not None and len(truth.swing_modes):
        errors["mode_error"] = mode_error(modes, truth.swing_modes)
        misses = match_modes(modes, truth.swing_modes)[["frequency_error", "damping_error"]]
        errors["modes_found"] = float((misses.abs() <= _FOUND_WITHIN).all(axis=1).mean())
    if inertia is not None:
        errors["inertia_error"] = float((inertia / truth.inertia - 1).abs().median())
    if matrix is not None:
        errors["matrix_error"] = _matrix_error(matrix, columns, truth)
    return errors


def _matrix_error(estimate: Any, columns: pd.Index, truth: Bunch) -> float:
    if not isinstance(estimate, pd.DataFrame):
        if np.shape(estimate) != (len(columns),) * 2:
            raise ValueError(
                f"state_matrix_ has shape {np.shape(estimate)}, and the frame {len(columns)} "
                "columns. Make it a DataFrame labelled by its states."
            )
        estimate = pd.DataFrame(estimate, columns, columns)
    layout = state_layout(estimate.columns)
    if len(layout.columns) < len(estimate.columns):
        return np.nan  # further states are the estimator's own, and have no true counterpart
    if layout.is_absolute and layout.n_angles == len(truth.inertia):
        estimate = change_reference(estimate, COI, truth.inertia)
    return relative_error(estimate, in_coordinates_of(estimate, truth.state_matrix, truth.inertia))
