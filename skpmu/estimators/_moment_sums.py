"""The lagged moments of the states, summed over records and chunks."""

from dataclasses import dataclass, replace

import numpy as np

from skpmu._typing import Array
from skpmu.estimators._stream import Stream
from skpmu.frame._angles import unwrap_states
from skpmu.frame._chunks import concatenated
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import Record
from skpmu.frame._working import working_coordinates
from skpmu.numerics._forgetting import Forgetting, smoothing_weights
from skpmu.numerics._moments import LaggedMoments, lagged_moments, pooled


@dataclass(frozen=True)
class MomentSums:
    """The moments so far, and the last complete rows, with which the next ones pair up.

    Attributes
    ----------
    moments : dict of LaggedMoments
        By lag, in working coordinates.
    varies : ndarray of bool
        Whether each column has taken two values.
    noticed : tuple of int
        The frame numbers, among the rows added last, at which a change was noticed.
    """

    layout: StateLayout
    moments: dict[int, LaggedMoments]
    forgetting: Forgetting | None
    varies: Array
    tail: Record | None = None
    noticed: tuple[int, ...] = ()

    @classmethod
    def empty(cls, layout: StateLayout, lag: int, forgetting: Forgetting | None) -> "MomentSums":
        """Sums that keep the moments at `lag`, and at one frame for predicting."""
        d = len(layout.columns)
        moments = dict.fromkeys((1, lag), LaggedMoments.empty(d))
        return cls(layout, moments, forgetting, np.zeros(d, dtype=bool))

    def after_change(self) -> "MomentSums":
        """These sums, told that the next row starts a new regime."""
        return replace(self, forgetting=(self.forgetting or Forgetting(0.0)).announced())

    def of_records(self, records: list[Record]) -> "MomentSums":
        """These sums and further records, none of which pairs up with another."""
        if len(records) == 1 and self.tail is None:
            return self.extended(records[0])
        nothing = {lag: LaggedMoments.empty(len(self.varies)) for lag in self.moments}
        parts, sums, shares = [self.moments], self, []
        for record in records:
            sums, decay = replace(sums, moments=nothing, tail=None)._extended(record)
            parts.append(sums.moments)
            shares.append(decay)
        survival = np.cumprod([1.0, *shares[::-1]])[::-1]
        r = working_coordinates(self.layout).n_regressors
        moments = {
            lag: pooled([p[lag].decayed(s) for p, s in zip(parts, survival, strict=True)], r)
            for lag in nothing
        }
        return replace(sums, moments=moments)

    def extended(self, record: Record) -> "MomentSums":
        """These sums and the rows that follow on."""
        return self._extended(record)[0]

    def _extended(self, record: Record) -> tuple["MomentSums", float]:
        new = record.complete()
        n_new, longest = len(new.values), max(self.moments)
        if n_new == 0:
            return replace(self, noticed=()), 1.0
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
    ) -> "MomentSums":
        """Add the pairs that end in rows `start` to `stop`, which have these weights."""
        moments = {}
        for lag, old in self.moments.items():
            lead = min(lag, start)
            row_weights = None if weights is None else np.concatenate([np.zeros(lead), weights])
            moments[lag] = old + lagged_moments(series[lag][start - lead : stop], lag, row_weights)
        return replace(self, moments=moments)

    def _forgetfully_added(
        self, forgetting: Forgetting, series: dict[int, Array], rows: Array, ticks: Array
    ) -> tuple["MomentSums", float]:
        regressors = series[1][rows, : working_coordinates(self.layout).n_regressors]
        forgetting, alphas, noticed = forgetting.take(regressors)
        weights = np.zeros(rows[-1] + 1 - rows[0])
        weights[rows - rows[0]], decay = smoothing_weights(alphas)
        moments = {lag: old.decayed(decay) for lag, old in self.moments.items()}
        sums = replace(self, moments=moments, forgetting=forgetting, noticed=tuple(ticks[noticed]))
        return sums._added(series, rows[0], rows[-1] + 1, weights), decay


MomentStream = Stream[MomentSums]


def _varies(values: Array, known: Array) -> Array:
    varies = known | (values[0] != values[-1])
    if not varies.all():
        doubtful = ~varies
        varies[doubtful] = (values[:, doubtful] != values[0, doubtful]).any(axis=0)
    return varies
