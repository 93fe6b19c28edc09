"""The lagged moments of the states, summed over records and chunks."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from skpmu._typing import Array
from skpmu.estimators._stream import Stream
from skpmu.estimators.moments._forgetting import Forgetting, smoothing_weights
from skpmu.estimators.moments._history import History
from skpmu.estimators.moments._instruments import is_plainly_sound
from skpmu.frame._chunks import concatenated
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import Record
from skpmu.frame._working import working_coordinates
from skpmu.numerics._moments import LaggedMoments, StretchMoments, lagged_moments
from skpmu.numerics._unwrap import unwrap_states

# After a longer gap the grid may be at another operating point, as in another record.
OUTAGE_FRAMES = 100


@dataclass(frozen=True)
class MomentSums:
    """The moments so far, and the last complete rows, with which the next ones pair up.

    Attributes
    ----------
    stretches : dict of StretchMoments
        By lag, in working coordinates.
    varies : ndarray of bool
        Whether each column has taken two values.
    noticed : tuple of int
        The frame numbers, among the rows added last, at which a change was detected.
    history : History or None
        For the instruments. The plain form has none.
    """

    layout: StateLayout
    stretches: dict[int, StretchMoments]
    forgetting: Forgetting | None
    varies: Array
    tail: Record | None = None
    noticed: tuple[int, ...] = ()
    history: History | None = None

    @classmethod
    def empty(
        cls, layout: StateLayout, lag: int, forgetting: Forgetting | None, plain: bool
    ) -> "MomentSums":
        """Sums that keep the moments at `lag`, and at one frame for predicting."""
        d = len(layout.columns)
        stretches = dict.fromkeys((1, lag), StretchMoments.empty(d))
        history = None if plain else History.empty((1, lag))
        return cls(layout, stretches, forgetting, np.zeros(d, dtype=bool), history=history)

    def after_change(self) -> "MomentSums":
        """These sums, told that the next row starts a new regime."""
        return replace(self, forgetting=(self.forgetting or Forgetting(0.0)).announced())

    @cached_property
    def moments(self) -> dict[int, LaggedMoments]:
        """By lag, over all stretches."""
        return {lag: stretches.pooled(self.apart[lag]) for lag, stretches in self.stretches.items()}

    @cached_property
    def apart(self) -> dict[int, bool]:
        """By lag, whether the stretches are at different operating points."""
        r = working_coordinates(self.layout).n_regressors
        return {lag: stretches.lie_apart(r) for lag, stretches in self.stretches.items()}

    def of_records(self, records: list[Record]) -> "MomentSums":
        """These sums and further records, none of which pairs up with another."""
        sums = self
        for record in records:
            sums = sums if sums.tail is None else replace(sums._broken(), tail=None)
            sums = sums.extended(record, alone=len(records) == 1 and self.tail is None)
        return sums

    def extended(self, record: Record, alone: bool = False) -> "MomentSums":
        """These sums and the rows that follow on, which may be all there is."""
        new, sums = record.complete(), replace(self, noticed=()) if self.noticed else self
        if len(new.values) == 0:
            return sums
        if new.ticks is None:
            return sums._continued(new, alone)
        before = new.ticks[0] if self.tail is None else self.tail.frame_numbers[-1]
        outages = np.diff(new.ticks, prepend=before) > max(OUTAGE_FRAMES, *self.stretches)
        edges = [0, *np.flatnonzero(outages[1:]) + 1, len(outages)]
        for start, stop in pairwise(edges):
            stretch = replace(new, values=new.values[start:stop], ticks=new.ticks[start:stop])
            sums = (sums._broken() if outages[start] else sums)._continued(
                stretch, alone and len(edges) == 2
            )
        return sums

    def _broken(self) -> "MomentSums":
        stretches = {lag: old.broken() for lag, old in self.stretches.items()}
        return replace(self, stretches=stretches, history=self.history and self.history.broken())

    def _continued(self, new: Record, alone: bool) -> "MomentSums":
        n_new, longest = len(new.values), max(self.stretches)
        both = new if self.tail is None else concatenated(self.tail, new)
        values = unwrap_states(both.values, self.layout.n_angles)
        regular = Record(values, both.ticks).padded(longest)
        working = working_coordinates(self.layout)
        series = {lag: working.series(regular, lag) for lag in self.stretches}

        ticks, kept = both.frame_numbers, self.history.reach if self.history else longest
        tail = Record(values[-kept:].copy(), ticks[-kept:].copy(), new.dt, has_nan=False)
        sums = replace(self, tail=tail, varies=_varies(both.values, self.varies))
        if self.forgetting is None:
            # The tail's own rows may be far enough apart to pair up again at a short lag.
            first = 0 if self.tail is None else both.padded_rows(longest)[-n_new]
            sums, weights = sums._added(series, first, len(regular)), np.ones(n_new)
        else:
            rows = both.padded_rows(longest)[-n_new:]
            sums, weights = sums._added_with_forgetting(
                self.forgetting, series, rows, ticks[-n_new:]
            )
        if sums.history is None:
            return sums
        # The instruments cost ten times the rest, which a clean record need not pay.
        moments, r = sums.stretches[1].current, working.n_regressors
        if alone and self.forgetting is None and is_plainly_sound(series[1], moments, r):
            return sums
        history = sums.history.extended(values, ticks, weights, working, new.dt)
        return replace(sums, history=history)

    def _added(
        self, series: dict[int, Array], start: int, stop: int, weights: Array | None = None
    ) -> "MomentSums":
        """Add the pairs that end in rows `start` to `stop`, which have these weights."""
        added = {}
        for lag, old in self.stretches.items():
            lead = min(lag, start)
            row_weights = None if weights is None else np.concatenate([np.zeros(lead), weights])
            added[lag] = old + lagged_moments(series[lag][start - lead : stop], lag, row_weights)
        return replace(self, stretches=added)

    def _added_with_forgetting(
        self, forgetting: Forgetting, series: dict[int, Array], rows: Array, ticks: Array
    ) -> tuple["MomentSums", Array]:
        """Also returns the weight of each of `rows`."""
        regressors = series[1][rows, : working_coordinates(self.layout).n_regressors]
        forgetting, alphas, noticed = forgetting.take(regressors)
        weights = np.zeros(rows[-1] + 1 - rows[0])
        weights[rows - rows[0]], decay = smoothing_weights(alphas)
        sums = replace(
            self,
            stretches={lag: old.decayed(decay) for lag, old in self.stretches.items()},
            history=self.history and self.history.decayed(decay),
            forgetting=forgetting,
            noticed=(*self.noticed, *ticks[noticed]),
        )
        return sums._added(series, rows[0], rows[-1] + 1, weights), weights[rows - rows[0]]


MomentStream = Stream[MomentSums]


def _varies(values: Array, known: Array) -> Array:
    varies = known | (values[0] != values[-1])
    if not varies.all():
        doubtful = ~varies
        varies[doubtful] = (values[:, doubtful] != values[0, doubtful]).any(axis=0)
    return varies
