"""Estimators against each other on simulated records."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from joblib import delayed
from sklearn.base import clone
from sklearn.utils import Bunch

from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu.datasets import make_ambient, make_detailed, make_ieee39, make_ieee145, make_wscc9
from skpmu.frame._time import check_positive
from skpmu.grid import Grid, load_grid
from skpmu.model_selection._figures import FIGURES, figures_of
from skpmu.model_selection._windows import in_parallel

Generator: TypeAlias = Callable[..., Bunch]
System: TypeAlias = str | Grid | Generator

_TEST_SYSTEMS: dict[str, Generator] = {
    "wscc9": make_wscc9,
    "ieee39": make_ieee39,
    "ieee145": make_ieee145,
    "wscc9_detailed": partial(make_detailed, "wscc9"),
    "ieee39_detailed": partial(make_detailed, "ieee39"),
    "ieee145_detailed": partial(make_detailed, "ieee145"),
}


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
        it sets a result that is scored.
    systems : list or dict, default=("wscc9", "ieee39")
        ``"wscc9"``, ``"ieee39"`` and ``"ieee145"`` are the defaults of the ``make_`` functions,
        with classical machines. With ``_detailed`` after them, they are those of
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
        A row for each fit: ``estimator``, ``system``, ``condition``, ``window``, ``seed``,
        ``fit_time`` in seconds, the first ``warning`` of skpmu, and ``failure``, the reason why a
        fit has no figures. The figures are fractions, and NaN where they do not apply:

        - ``matrix_error`` and ``jacobian_error``, relative to the centre of inertia unless the
          estimate has another reference or lacks a machine. A matrix with states beyond the
          rotors' has none.
        - ``mode_error`` of the true swing modes, and ``modes_found``, their share that is found
          within 3 % in frequency and 2 points of damping.
        - ``inertia_error``, ``damping_error``, ``tau_error`` and ``parameter_error``: the median
          relative error of ``inertia_``, ``damping_``, ``tau_`` and ``parameters_``.
        - ``coverage``, the share of 95 % intervals that hold the truth, averaged over the kinds
          of result that have standard errors.

        The truth is that at the end of the record.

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
    batches = with_progress(in_parallel(jobs, n_jobs), len(records), "Comparing", progress)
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
    row |= {"warning": None, "failure": None} | dict.fromkeys(FIGURES, np.nan)
    with gathering() as doubts:
        try:
            model = clone(estimator, safe=False) if hasattr(estimator, "fit") else estimator(data)
            own = frame.copy()  # a fit that writes to it must not spoil the next
            started = time.perf_counter()
            model.fit(own)
            row["fit_time"] = time.perf_counter() - started
            row |= figures_of(model, frame, data.stretches[-1])
        except Exception as error:  # whatever one fit does, the study goes on
            row["failure"] = f"{type(error).__name__}: {error}"
    return row | {"warning": str(doubts[0]) if doubts else None}
