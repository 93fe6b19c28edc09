"""Records as clean steps, parted into sustained oscillations and the ambient rest."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.estimators._raw_channels import end_to_end, rows_end_to_end
from skpmu.estimators.forced._finder import (
    CHANNELS_AT_ONCE,
    SLOWEST_HZ,
    Oscillation,
    separate_oscillations,
)
from skpmu.frame._records import Record, as_records, series_of
from skpmu.numerics._signals.steps import clean_steps, mean_of


@dataclass(frozen=True)
class Separation:
    """The records end to end on one grid of frames, with NaN in the gaps.

    Attributes
    ----------
    columns : tuple
    dt : float
    steps, ambient : ndarray of shape (n_frames - 1, n_channels)
        With the oscillations and without them, in single precision and less the `drifts`.
    oscillations : list of Oscillation
    drifts, levels : ndarray of shape (n_channels,)
        The mean step, and the magnitude of the mean.
    rows : ndarray of shape (n_samples,)
        Where each row of the records stands on the grid.
    is_measured : bool ndarray of shape (n_frames - 1,)
        Whether no channel's step is interpolated or lost.
    n_outliers : int
    """

    columns: tuple[Hashable, ...]
    dt: float
    steps: Array
    ambient: Array
    oscillations: list[Oscillation]
    drifts: Array
    levels: Array
    rows: Array
    is_measured: Array
    n_outliers: int

    def within(self, first: int, last: int, columns: Sequence[Hashable]) -> "Separation":
        """These channels, from one row of the records to another."""
        start, stop = self.rows[[first, last]].tolist()
        own: Array | slice = pd.Index(self.columns).get_indexer(list(columns))
        if tuple(columns) == self.columns:
            own = slice(None)
        found = [
            one._replace(amplitudes=one.amplitudes[own], course=one.course._replace(on=on))
            for one in self.oscillations
            for on in [slice(max(one.course.on.start - start, 0), one.course.on.stop - start)]
            if on.stop > 0 and on.start < stop - start
        ]
        return Separation(
            *(tuple(columns), self.dt, self.steps[start:stop, own], self.ambient[start:stop, own]),
            *(found, self.drifts[own], self.levels[own], self.rows[first : last + 1] - start),
            *(self.is_measured[start:stop], 0),
        )


def clocks_of(frames: list[pd.DataFrame], columns: Sequence[Hashable], dt: float | None) -> list:
    """The records' time axes, from one channel: all at once would be a copy of the data."""
    return as_records(frames, columns[:1], dt=dt)


def separated(
    frames: list[pd.DataFrame],
    clocks: list[Record],
    columns: Sequence[Hashable],
    search: bool = True,
) -> Separation:
    """Clean the channels a few at a time, and take the sustained oscillations out of them."""
    dt, rows = clocks[0].period, np.concatenate(rows_end_to_end(clocks))
    steps = np.empty((rows[-1], len(columns)), np.float32, order="F")
    drifts, levels = np.empty((2, len(columns)))
    is_measured, n_outliers = np.ones(len(steps), bool), 0
    series = [series_of(frame, columns) for frame in frames]
    for start in range(0, len(columns), CHANNELS_AT_ONCE):
        some = slice(start, start + CHANNELS_AT_ONCE)
        parts = [np.transpose([own[name] for name in columns[some]]) for own in series]
        values = on_the_grid(parts, clocks, columns[some])
        steps[:, some], drifts[some], n_wild = clean_steps(values, dt)
        levels[some], n_outliers = np.abs(mean_of(values)), n_outliers + n_wild
        is_known = ~np.isnan(values[:, ~np.isnan(steps[:, some]).all(axis=0)]).any(axis=1)
        is_measured &= is_known[1:] & is_known[:-1]
    found, ambient = separate_oscillations(steps, dt, SLOWEST_HZ) if search else ([], steps)
    return Separation(
        tuple(columns), dt, steps, ambient, found, drifts, levels, rows, is_measured, n_outliers
    )


def on_the_grid(parts: list[Array], clocks: list[Record], names: Sequence[Hashable]) -> Array:
    """A few channels, of which `parts` holds each record's values, unwrapped and end to end."""
    records = [replace(clock, values=part) for clock, part in zip(clocks, parts, strict=True)]
    return end_to_end(records, names)
