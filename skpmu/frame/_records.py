"""Validated input: a frame, an array or a list of them, as records on a grid of frames."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from skpmu._typing import Array, Frames
from skpmu.frame._channels import listed
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._time import NO_PERIOD, check_positive, same_period, time_axis


@dataclass(frozen=True)
class Record:
    """One recording. `values` may be the caller's own memory: never write to it.

    Attributes
    ----------
    values : ndarray of shape (n_samples, n_channels)
        Finite or NaN.
    ticks : ndarray of shape (n_samples,) or None
        The frame number of each row; None if they are consecutive.
    dt : float or None
        Seconds a frame, if known.
    has_nan : bool
        False guarantees that `values` holds no NaN.
    """

    values: Array
    ticks: Array | None = None
    dt: float | None = None
    has_nan: bool = True

    @property
    def period(self) -> float:
        """`dt`, for a quantity that cannot do without it."""
        if self.dt is None:
            raise ValueError(NO_PERIOD)
        return self.dt

    @property
    def frame_numbers(self) -> Array:
        return np.arange(len(self.values)) if self.ticks is None else self.ticks

    @property
    def span(self) -> int:
        """The number of frames from the first row to the last, lost ones included."""
        if self.ticks is None or len(self.ticks) == 0:
            return len(self.values)
        return int(self.ticks[-1] - self.ticks[0]) + 1

    def complete(self) -> "Record":
        """The rows that have no NaN."""
        if not self.has_nan:
            return self
        keep = ~np.isnan(self.values).any(axis=1)
        return Record(self.values[keep], self.frame_numbers[keep], self.dt, has_nan=False)

    def latest(self, n_frames: int) -> "Record":
        """The rows within the last `n_frames` frames."""
        if self.span <= n_frames:
            return self
        if self.ticks is None:
            return replace(self, values=self.values[len(self.values) - n_frames :])
        start = np.searchsorted(self.ticks, self.ticks[-1] - n_frames, side="right")
        return replace(self, values=self.values[start:], ticks=self.ticks[start:])

    def padded_rows(self, max_gap: int) -> Array:
        """Where each row stands in `padded`."""
        numbers = self.frame_numbers
        return np.cumsum(np.minimum(np.diff(numbers, prepend=numbers[:1]), max_gap + 1))

    def padded(self, max_gap: int) -> Array:
        """The values with a NaN row for each missing stamp, at most `max_gap` in a row.

        That is enough to keep every product of lag `max_gap` or less from joining the wrong rows.
        """
        if self.span == len(self.values):
            return self.values
        rows = self.padded_rows(max_gap)
        regular = np.full((rows[-1] + 1, self.values.shape[1]), np.nan)
        regular[rows] = self.values
        return regular


def clock_of(index: pd.Index, dt: float | None) -> Record:
    """The time axis of an index, as a record without channels."""
    dt, ticks = time_axis(index, dt)
    return Record(np.empty((len(index), 0)), ticks, dt)


def is_several(X: Any) -> bool:
    """Whether X is a list of records rather than one."""
    return isinstance(X, list | tuple) and len(X) > 0 and len(getattr(X[0], "shape", ())) == 2


def each_record(X: Any) -> list[Any]:
    """The pandas frames or arrays in X, which is one record or a list of them."""
    return [as_pandas(item) for item in (X if is_several(X) else [X])]


_last_names: tuple[pd.Index | None, tuple[Hashable, ...]] = (None, ())


def _names(columns: pd.Index) -> tuple[Hashable, ...]:
    """A fit asks twice, and listing Arrow-backed names costs a tenth of a small one."""
    global _last_names
    index, names = _last_names
    if index is not columns:
        names = tuple(columns.tolist())
        _last_names = columns, names
    return names


def columns_of(X: Frames) -> tuple[Hashable, ...]:
    """The columns of X's first record; an array's are numbered."""
    first = each_record(X)[0]
    if isinstance(first, pd.DataFrame):
        return _names(first.columns)
    return tuple(range(_numeric_array(first).shape[1]))


def numeric_columns(X: Frames) -> tuple[Hashable, ...]:
    """`columns_of`, less those of text and dates; if that leaves none, all."""
    first = each_record(X)[0]
    if not isinstance(first, pd.DataFrame):
        return columns_of(X)
    return tuple(name for name, column in first.items() if _holds_reals(column)) or columns_of(X)


def _numeric_array(X: Any) -> Array:
    if isinstance(X, Mapping | Iterator) or (isinstance(X, list | tuple) and not X):
        raise ValueError(
            f"X must be a frame, an array or a non-empty list of them, not {X!r:.40}. Feed the "
            "chunks of a stream to partial_fit."
        )
    return check_array(X, dtype=np.float64, ensure_all_finite=False)


def _frame_values(frame: pd.DataFrame, columns: Sequence[Hashable] | None) -> Array:
    present = _names(frame.columns)
    if columns is not None and present != tuple(columns):
        if absent := [name for name in columns if name not in frame.columns]:
            raise ValueError(
                f"The frame lacks the column(s) {listed(absent)}; it has {listed(present)}. "
                "Every record needs the same channels, in the same reference frame."
            )
        frame = frame[list(columns)]
        if frame.shape[1] != len(columns):
            repeated = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"Duplicated column name(s) {listed(repeated)}: keep one of each.")
    if frame.size == 0:
        raise ValueError(f"The frame is empty: {len(frame)} samples of {frame.shape[1]} channels.")
    values = frame.to_numpy()
    if values.dtype.kind in "fiub":
        return values.astype(float, copy=False)
    if wrong := [name for name, column in frame.items() if not _holds_reals(column)]:
        raise ValueError(
            f"Column(s) {listed(wrong)} do not hold real numbers. Drop or convert them; "
            "time belongs in the index."
        )
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _holds_reals(column: pd.Series) -> bool:
    return column.infer_objects().dtype.kind in "fiub"


def values_of(X: Any, columns: Sequence[Hashable] | None = None) -> Record:
    """These columns of one frame or array, checked but with no regard to time."""
    if isinstance(X := as_pandas(X), pd.DataFrame):
        values = _frame_values(X, columns)
    else:
        values = _numeric_array(X)
        if columns is not None and values.shape[1] != len(columns):
            raise ValueError(f"X has {values.shape[1]} features, but {len(columns)} are expected.")
    if np.isfinite(values.max()) and np.isfinite(values.min()):
        return Record(values, has_nan=False)
    if (infinite := np.isinf(values).any(axis=0)).any():
        names = columns if columns is not None else columns_of(X)
        raise ValueError(
            f"Column(s) {listed(compress(names, infinite))} contain infinity. "
            "Replace each inf by NaN, which counts as a gap."
        )
    return Record(values)


def series_of(frame: pd.DataFrame, columns: Sequence[Hashable]) -> dict[Hashable, Array]:
    """`values_of` by column, which needs no copy of a frame that is stored in pieces."""
    wanted = set(columns)
    series = {name: column.to_numpy() for name, column in frame.items() if name in wanted}
    is_plain = len(series) == len(columns) and frame.size and frame.columns.is_unique
    if not is_plain or any(x.dtype.kind != "f" or np.isinf(x).any() for x in series.values()):
        series = dict(zip(columns, values_of(frame, columns).values.T, strict=True))
    return {name: np.ascontiguousarray(series[name], float) for name in columns}


def refuse_empty_columns(X: Frames, columns: Sequence[Hashable]) -> None:
    """Name the columns without any value, which leave no complete row."""
    empty = np.all([np.isnan(values_of(x, columns).values).all(axis=0) for x in each_record(X)], 0)
    if np.any(empty):
        raise ValueError(
            f"Column(s) {listed(compress(columns, np.ravel(empty)))} hold only NaN. Drop them, "
            "each with its machine's other column."
        )


def as_records(
    X: Frames,
    columns: Sequence[Hashable] | None = None,
    *,
    dt: float | None = None,
    window: float | None = None,
) -> list[Record]:
    """Validate X, and cut it to its latest `window` seconds. The records share one `dt`."""
    columns = columns_of(X) if columns is None else columns
    checked = []
    for item in each_record(X):
        index = item.index if isinstance(item, pd.DataFrame) else pd.RangeIndex(0)
        checked.append((values_of(item, columns), *time_axis(index, dt)))
    period = _common_period([(len(record.values), found) for record, found, _ in checked])
    records = [Record(record.values, ticks, period, record.has_nan) for record, _, ticks in checked]
    return latest(records, window)


def _common_period(lengths_and_periods: list[tuple[int, float | None]]) -> float | None:
    known = sorted((length, dt) for length, dt in lengths_and_periods if dt is not None)
    if not known:
        return None
    period = known[-1][1]
    for length, dt in known:
        if not same_period(dt, period):
            raise ValueError(
                f"The records have different sampling periods: {period:.6g} s, and {dt:.6g} s in "
                f"one of {length} rows. Bring them to one rate, or fit each alone."
            )
    return period


def latest(records: list[Record], window: float | None) -> list[Record]:
    """The last `window` seconds of records, taken to follow each other in the order given."""
    if window is None:
        return records
    remaining = max(round(check_positive(window, "window") / records[-1].period), 1)
    kept = []
    for record in reversed(records):
        kept.append(record.latest(remaining))
        remaining -= record.span
        if remaining <= 0:
            break
    return kept[::-1]
