"""The lagged moments of the states, summed over records and chunks."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.moments._forgetting import Forgetting, smoothing_weights
from skpmu.estimators.moments._history import InstrumentSums
from skpmu.estimators.moments._regression import Regression
from skpmu.estimators.moments._sensor_noise import FEWEST_PAIRS, bend_sums, shows_noise
from skpmu.estimators.moments._sketch import Sketch, frames_a_step
from skpmu.frame._chunks import concatenated
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import Record
from skpmu.frame._working import WorkingCoordinates, working_coordinates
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
    instruments, sketch, bends
        What corrects for sensor noise, and what checks the fit. The plain form has none of them.
    """

    layout: StateLayout
    stretches: dict[int, StretchMoments]
    forgetting: Forgetting | None
    varies: Array
    tail: Record | None = None
    noticed: tuple[int, ...] = ()
    instruments: InstrumentSums | None = None
    sketch: Sketch | None = None
    bends: Array | float = 0.0

    @classmethod
    def empty(
        cls, layout: StateLayout, lag: int, forgetting: Forgetting | None, plain: bool
    ) -> "MomentSums":
        """Sums that keep the moments at `lag`, and at one frame for predicting."""
        d, working = len(layout.columns), working_coordinates(layout)
        return cls(
            layout,
            dict.fromkeys((1, lag), StretchMoments.empty(d)),
            forgetting,
            np.zeros(d, dtype=bool),
            instruments=None if plain else InstrumentSums.empty(working, (1, lag)),
            sketch=None if plain else Sketch.empty(working.n_regressors),
        )

    @property
    def working(self) -> WorkingCoordinates:
        return working_coordinates(self.layout)

    @cached_property
    def moments(self) -> dict[int, LaggedMoments]:
        """By lag, over all stretches."""
        return {lag: stretches.pooled(self.apart[lag]) for lag, stretches in self.stretches.items()}

    @cached_property
    def apart(self) -> dict[int, bool]:
        """By lag, whether the stretches are at different operating points."""
        r = self.working.n_regressors
        return {lag: stretches.lie_apart(r) for lag, stretches in self.stretches.items()}

    @cached_property
    def one_step(self) -> Regression | None:
        """Least squares at one frame. Gaps or dependent columns may leave none."""
        return Regression.of(self.working, self.moments[1])

    @cached_property
    def is_noisy(self) -> bool:
        if self.one_step is None or not isinstance(self.bends, np.ndarray):
            return False
        return shows_noise(self.one_step, self.bends)

    @property
    def needs_instruments(self) -> bool:
        """They cost twenty times the rest, which a clean record need not pay."""
        return self.sketch is not None and (self.is_noisy or self.moments[1].weight < FEWEST_PAIRS)

    def after_change(self) -> "MomentSums":
        """These sums, told that the next row starts a new regime."""
        return replace(self, forgetting=(self.forgetting or Forgetting(0.0)).announced())

    def of_records(self, records: list[Record]) -> "MomentSums":
        """These sums and further records, none of which pairs up with another."""
        for instrumented in (self.tail is not None, True):
            sums = self
            for record in records:
                sums = sums if sums.tail is None else replace(sums._broken(), tail=None)
                sums = sums.extended(record, instrumented)
            if instrumented or not sums.needs_instruments:
                break
        return sums

    def extended(self, record: Record, instrumented: bool = True) -> "MomentSums":
        """These sums and the rows that follow on."""
        new, sums = record.complete(), replace(self, noticed=()) if self.noticed else self
        if len(new.values) == 0:
            return sums
        if new.ticks is None:
            return sums._continued(new, instrumented)
        before = new.ticks[0] if self.tail is None else self.tail.frame_numbers[-1]
        outages = np.diff(new.ticks, prepend=before) > self.longest_gap
        for start, stop in pairwise([0, *np.flatnonzero(outages[1:]) + 1, len(outages)]):
            stretch = Record(new.values[start:stop], new.ticks[start:stop], new.dt, has_nan=False)
            sums = (sums._broken() if outages[start] else sums)._continued(stretch, instrumented)
        return sums

    @property
    def longest_gap(self) -> int:
        """The longest step in frames that does not end a stretch."""
        return max(OUTAGE_FRAMES, *self.stretches)

    def after(self, rows: Record) -> "MomentSums":
        """Blank sums, whose first rows will pair up with these."""
        instruments = self.instruments and replace(self.instruments, tail=rows)
        return replace(self, tail=rows, instruments=instruments)

    def __add__(self, later: "MomentSums") -> "MomentSums":
        """For two parts of one stretch, without forgetting."""
        instruments, sketch = later.instruments, later.sketch
        if self.instruments and self.sketch and instruments and sketch:
            instruments, sketch = instruments.settled, self.sketch + sketch
            both = _joined(self.instruments.settled.stretches, instruments.stretches)
            instruments = replace(instruments, stretches=both)
        stretches, varies = _joined(self.stretches, later.stretches), self.varies | later.varies
        bends = self.bends + later.bends
        return MomentSums(
            self.layout, stretches, None, varies, later.tail, (), instruments, sketch, bends
        )

    def _broken(self) -> "MomentSums":
        return replace(
            self,
            stretches={lag: old.broken() for lag, old in self.stretches.items()},
            instruments=self.instruments and self.instruments.broken(),
            sketch=self.sketch and self.sketch.broken(),
        )

    def _decayed(self, factor: float) -> "MomentSums":
        return replace(
            self,
            stretches={lag: old.decayed(factor) for lag, old in self.stretches.items()},
            instruments=self.instruments and self.instruments.decayed(factor),
            sketch=self.sketch and self.sketch.decayed(factor),
            bends=self.bends * factor,
        )

    def _continued(self, new: Record, instrumented: bool) -> "MomentSums":
        """With complete rows, among which is no outage."""
        n_new, reach, working = len(new.values), max(2, *self.stretches), self.working
        both = new if self.tail is None else concatenated(self.tail, new)
        values, ticks = unwrap_states(both.values, self.layout.n_angles), both.frame_numbers
        regular = Record(values, both.ticks).padded(reach)
        series = {lag: working.series(regular, lag) for lag in self.stretches}
        regressors = series[1][:, : working.n_regressors]
        places = np.arange(len(values)) if regular is values else both.padded_rows(reach)
        places, new_ticks, first = places[-n_new:], ticks[-n_new:], places[-n_new]

        old, forgetting, noticed, weights = self, self.forgetting, self.noticed, None
        if forgetting is not None:
            forgetting, alphas, changes = forgetting.take(regressors[places])
            weights, noticed = np.zeros(len(regular)), (*noticed, *new_ticks[changes])
            weights[places], decay = smoothing_weights(alphas)
            old = self._decayed(decay)

        def with_earlier(table: Array, n_rows: int) -> tuple[Array, Array | None]:
            start = max(first - n_rows, 0)
            return table[start:], None if weights is None else weights[start:]

        stretches = {}
        for lag, moments in old.stretches.items():
            rows, own = with_earlier(series[lag], lag)
            stretches[lag] = moments + lagged_moments(rows, lag, own)
        instruments, sketch, bends = old.instruments, old.sketch, old.bends
        if instruments and sketch:
            own = np.ones(n_new) if weights is None else weights[places]
            bends = bends + bend_sums(*with_earlier(regressors, 2))
            frames = frames_a_step(new.dt)
            at = np.flatnonzero(new_ticks // frames * frames == new_ticks)
            sketch += Sketch(regressors.T.take(places[at], 1), new_ticks[at] // frames, own[at])
            if instrumented:
                added = Record(values[-n_new:], new_ticks, new.dt, has_nan=False)
                instruments = instruments.extended(added, own)
        tail = Record(values[-reach:].copy(), ticks[-reach:].copy(), new.dt, has_nan=False)
        varies = _varies(both.values, self.varies)
        return MomentSums(
            self.layout, stretches, forgetting, varies, tail, noticed, instruments, sketch, bends
        )


def _joined(
    earlier: dict[int, StretchMoments], later: dict[int, StretchMoments]
) -> dict[int, StretchMoments]:
    return {lag: moments + later[lag].current for lag, moments in earlier.items()}


def _varies(values: Array, known: Array) -> Array:
    varies = known | (values[0] != values[-1])
    if not varies.all():
        doubtful = ~varies
        varies[doubtful] = (values[:, doubtful] != values[0, doubtful]).any(axis=0)
    return varies
