"""The detector's parameters, records and labels, checked, and which kind of evidence they hold."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.detection._location import NO_RECORD
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import sites_of
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._time import check_positive
from skpmu.grid import Grid
from skpmu.grid._sites import place_sites
from skpmu.observation._model import Accuracy
from skpmu.observation._snapshot import are_enough

Records: TypeAlias = pd.DataFrame | Iterable[pd.DataFrame]
_EVIDENCE = ("auto", "network", "swings")


def check_parameters(detector: Any) -> None:
    if not isinstance(detector.grid, Grid | None):
        raise ValueError(
            f"grid must be a Grid or None, not {detector.grid!r}. Get one from load_grid."
        )
    if not (
        isinstance(detector.false_alarm_rate, Real) and 0 < float(detector.false_alarm_rate) < 1
    ):
        raise ValueError(
            f"false_alarm_rate must lie between 0 and 1, not {detector.false_alarm_rate!r}."
        )
    for name in Accuracy._fields:
        if not (isinstance(value := getattr(detector, name), Real) and 0 <= float(value) < 1):
            raise ValueError(f"{name} must be a fraction in [0, 1), not {value!r}.")
    if detector.evidence not in _EVIDENCE:
        raise ValueError(f"evidence must be one of {_EVIDENCE}, not {detector.evidence!r}.")
    if detector.evidence == "network" and detector.estimator is not None:
        raise ValueError("estimator judges the swings. Drop it, or evidence='network'.")
    if detector.dt is not None:
        check_positive(detector.dt, "dt")


def frames_of(X: Records) -> list[pd.DataFrame]:
    if not (frames := list(_each(X))):
        raise ValueError("X is empty. Pass a list of PMU frames.")
    return frames


def chunks_of(X: Records) -> tuple[pd.DataFrame, Iterator[pd.DataFrame]]:
    """The first chunk of a stream that has rows, and the stream from there on."""
    chunks = _each(X)
    for first in chunks:
        if len(first):
            return first, chain([first], chunks)
    raise ValueError("There is nothing to monitor: X is empty.")


def labels_of(y: ArrayLike | None, n_records: int) -> Array:
    labels = np.zeros(n_records) if y is None else np.atleast_1d(y)
    if labels.shape != (n_records,):
        raise ValueError(
            f"y has shape {labels.shape}, but X has {n_records} record(s). Give one label for "
            "each frame in the list."
        )
    if not np.isin(labels, [0, 1]).all():
        raise ValueError("y must hold only 0 (the assumed grid holds) and 1 (it does not).")
    return labels.astype(int)


def has_phasors(frames: list[pd.DataFrame], grid: Grid | None, sites: Mapping | None) -> bool:
    """Whether the records go by their phasors. Rotor states serve where those cannot."""
    counts = [_count_phasors(frame) for frame in frames]
    if not all(sites_of(frame.columns, "delta") for frame in frames):
        if any(counts) and not all(counts):
            raise ValueError(
                "Some records have only phasors and some have none. Judge each kind on its own."
            )
        return all(counts)
    if grid is None or min(counts) < 2:
        return False
    try:
        placed = place_sites(grid, frames[0], sites).sites
    except ValueError as error:
        message = f"The record is judged by its rotor states, and not by its phasors. {error}"
        voice(Doubt("judged by rotors", message, "", DataWarning))
        return False
    return are_enough([(site.has_voltage, site.has_current) for site in placed])


def _count_phasors(frame: pd.DataFrame) -> int:
    columns = set(frame.columns)
    return sum(
        f"{part}a_{site}" in columns for part in "vi" for site in sites_of(columns, f"{part}m")
    )


def _each(X: Any) -> Iterator[pd.DataFrame]:
    X = as_pandas(X)
    for item in [X] if isinstance(X, pd.DataFrame) or not isinstance(X, Iterable) else X:
        if not isinstance(frame := as_pandas(item), pd.DataFrame):
            raise ValueError(NO_RECORD)
        yield frame
