"""From records and chunks to lagged moments, in constant memory."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array, Frames
from skpmu.frame._angles import unwrap_states
from skpmu.frame._chunks import StreamEnd, concatenated, index_of, joined_index
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import Record, as_records, each_record, is_several, latest, values_of
from skpmu.frame._time import forward_steps, is_time, seconds_of
from skpmu.frame._working import working_coordinates
from skpmu.numerics._forgetting import Forgetting, smoothing_weights
from skpmu.numerics._moments import LaggedMoments, lagged_moments, pooled

# A stream's first rows are held back until this many can tell its rate despite gaps and rounding.
_ROWS_FOR_RATE = 64
_CHANGES_KEPT = 1000


@dataclass(frozen=True)
class Summary:
    """All that a moment-based estimator knows of the data.

    Attributes
    ----------
    moments : dict of LaggedMoments
        By lag, in working coordinates.
    varies : ndarray of bool
        Whether each column has taken two values.
    """

    layout: StateLayout
    dt: float | None
    moments: dict[int, LaggedMoments]
    varies: Array


@dataclass(frozen=True)
class _Sums:
    """The moments so far, and the last complete rows, with which the next ones pair up."""

    layout: StateLayout
    moments: dict[int, LaggedMoments]
    forgetting: Forgetting | None
    varies: Array
    tail: Record | None = None
    noticed: tuple[int, ...] = ()

    def of_records(self, records: list[Record]) -> "_Sums":
        """These sums and further records, none of which pairs up with another."""
        if len(records) == 1 and self.tail is None:
            return self.extended(records[0])
        nothing = {lag: LaggedMoments.empty(len(self.varies)) for lag in self.moments}
        parts, sums, shares = [self.moments], self, []
        for record in records:
            sums, decay = replace(sums, moments=nothing, tail=None, noticed=())._extended(record)
            parts.append(sums.moments)
            shares.append(decay)
        survival = np.cumprod([1.0, *shares[::-1]])[::-1]
        r = working_coordinates(self.layout).n_regressors
        moments = {
            lag: pooled([p[lag].decayed(s) for p, s in zip(parts, survival, strict=True)], r)
            for lag in nothing
        }
        return replace(sums, moments=moments)

    def extended(self, record: Record) -> "_Sums":
        """These sums and the rows that follow on."""
        return self._extended(record)[0]

    def _extended(self, record: Record) -> tuple["_Sums", float]:
        new = record.complete()
        n_new, longest = len(new.values), max(self.moments)
        if n_new == 0:
            return self, 1.0
        both = new if self.tail is None else concatenated(self.tail, new)
        values = unwrap_states(both.values, self.layout.n_angles)
        regular = Record(values, both.ticks).padded(longest)
        working = working_coordinates(self.layout)
        series = {lag: working.series(regular, lag) for lag in self.moments}

        tail_values = values[-longest:].copy()
        ticks = both.ticks
        if ticks is None:
            ticks = np.arange(len(values) - len(tail_values), len(values))
        tail = Record(tail_values, ticks[-longest:].copy(), new.dt, has_nan=False)
        sums = replace(self, tail=tail, varies=_varies(both.values, self.varies))
        if self.forgetting is None:
            # The tail's own rows may be far enough apart to pair up again at a short lag.
            first = 0 if self.tail is None else both.padded_rows(longest)[-n_new]
            return sums._added(series, first, len(regular)), 1.0
        rows = both.padded_rows(longest)[-n_new:]
        return sums._forgetfully_added(self.forgetting, series, rows, new.frame_numbers)

    def _added(
        self, series: dict[int, Array], start: int, stop: int, weights: Array | None = None
    ) -> "_Sums":
        """Add the pairs that end in rows `start` to `stop`, which have these weights."""
        moments = {}
        for lag, old in self.moments.items():
            lead = min(lag, start)
            row_weights = None if weights is None else np.concatenate([np.zeros(lead), weights])
            moments[lag] = old + lagged_moments(series[lag][start - lead : stop], lag, row_weights)
        return replace(self, moments=moments)

    def _forgetfully_added(
        self, forgetting: Forgetting, series: dict[int, Array], rows: Array, ticks: Array
    ) -> tuple["_Sums", float]:
        regressors = series[1][rows, : working_coordinates(self.layout).n_regressors]
        forgetting, alphas, noticed = forgetting.take(regressors)
        weights = np.zeros(rows[-1] + 1 - rows[0])
        weights[rows - rows[0]], decay = smoothing_weights(alphas)
        moments = {lag: old.decayed(decay) for lag, old in self.moments.items()}
        sums = replace(self, moments=moments, forgetting=forgetting, noticed=tuple(ticks[noticed]))
        return sums._added(series, rows[0], rows[-1] + 1, weights), decay


def _varies(values: Array, known: Array) -> Array:
    varies = known | (values[0] != values[-1])
    if not varies.all():
        doubtful = ~varies
        varies[doubtful] = (values[:, doubtful] != values[0, doubtful]).any(axis=0)
    return varies


@dataclass(frozen=True)
class MomentStream:
    """Lagged moments of all that was fed. Feeding returns a new stream, so a failure loses nothing.

    Use `start`, then `with_records` for whole records and `with_chunk` for rows that follow on.
    """

    sums: _Sums
    blank: _Sums
    dt: float | None
    window: float | None
    end: StreamEnd | None = None
    recent: list[Record] = field(default_factory=list)
    held_back: pd.DataFrame | None = None
    changes: tuple[Any, ...] = ()

    @classmethod
    def start(
        cls,
        layout: StateLayout,
        *,
        lag: int = 1,
        dt: float | None = None,
        window: float | None = None,
        forgetting: Forgetting | None = None,
    ) -> "MomentStream":
        """An empty stream that keeps the moments at `lag`, and at one frame for predicting."""
        d = len(layout.columns)
        moments = dict.fromkeys((1, lag), LaggedMoments.empty(d))
        blank = _Sums(layout, moments, forgetting, np.zeros(d, dtype=bool))
        return cls(blank, blank, dt, window)

    @property
    def layout(self) -> StateLayout:
        return self.blank.layout

    @cached_property
    def summary(self) -> Summary:
        stream = self._released()
        dt = self.dt if stream.end is None else stream.end.dt
        return Summary(self.layout, dt, stream.sums.moments, stream.sums.varies)

    def with_records(self, X: Frames) -> "MomentStream":
        """Feed one record or a list of them. None pairs up with earlier rows."""
        stream = self._released()
        dt = self.dt if stream.end is None else stream.end.dt
        records = as_records(X, self.layout.columns, dt=dt, window=self.window)
        index = index_of(each_record(X)[-1])
        if self.window is not None:
            return stream._windowed(stream.recent + records, index)
        return stream._advanced(stream.sums.of_records(records), index, records[-1])

    def with_chunk(self, X: Frames) -> "MomentStream":
        """Feed the rows that follow on; a list is taken as further records."""
        if is_several(X):
            return self.with_records(X)
        if self.end is None:
            return self._first_chunk(X)
        record = self.end.next_record(X, self.layout.columns)
        if self.window is not None:
            recent = [*self.recent[:-1], concatenated(self.recent[-1], record)]
            return self._windowed(recent, index_of(X))
        return self._advanced(self.sums.extended(record), index_of(X), record)

    def with_change(self) -> "MomentStream":
        """Take the next row as the first after a sudden change."""
        stream = self._released()
        forgetting = (stream.sums.forgetting or Forgetting(0.0)).announced()
        return replace(stream, sums=replace(stream.sums, forgetting=forgetting))

    def _first_chunk(self, X: Any) -> "MomentStream":
        index = index_of(X)
        if self.held_back is None and (not is_time(index) or len(index) >= _ROWS_FOR_RATE):
            return self.with_records(X)
        values = values_of(X, self.layout.columns).values
        if self.held_back is not None:
            index = joined_index(self.held_back.index, index)
            values = np.vstack([self.held_back.to_numpy(), values])
        forward_steps(seconds_of(index), index)
        stream = replace(self, held_back=pd.DataFrame(values, index, self.layout.labels, copy=True))
        return stream._released() if len(index) >= _ROWS_FOR_RATE else stream

    def _released(self) -> "MomentStream":
        if self.held_back is None:
            return self
        return replace(self, held_back=None).with_records(self.held_back)

    def _windowed(self, records: list[Record], index: pd.Index) -> "MomentStream":
        recent = [
            Record(np.array(r.values), r.ticks, r.dt, r.has_nan)
            for r in latest(records, self.window)
        ]
        stream = replace(self, recent=recent)
        return stream._advanced(self.blank.of_records(recent), index, recent[-1])

    def _advanced(self, sums: _Sums, index: pd.Index, last: Record) -> "MomentStream":
        changes = self.changes
        if sums.noticed:
            labels = index[np.searchsorted(last.frame_numbers, sums.noticed)]
            changes, sums = (*changes, *labels)[-_CHANGES_KEPT:], replace(sums, noticed=())
        return replace(self, sums=sums, end=StreamEnd.of(index, last), changes=changes)
