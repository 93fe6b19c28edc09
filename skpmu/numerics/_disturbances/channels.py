"""What the tests share: the channels without spikes, their physical scales, and blocks of rows."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from skpmu._typing import Array
from skpmu.numerics._gaps import interpolated, longest_interpolation
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

AMBIENT = 3.0  # standard deviations
CALM_SECONDS = 3.0  # longer than the lull between two beats of a ringdown
SPIKE_WINDOW = 5  # frames; a median over them removes a bad value or two, and keeps a step
_VALUES_AT_ONCE = 2**16  # which fit the processor's cache
_LEAST_DIP = 0.05  # of a voltage, for a fault that lasts no longer than a spike
_LEAST_VOLTAGE = 0.1  # of a live bus, in any unit
_LIGHT_LOAD = 0.1  # of the largest flow; a smaller one is judged as if it had this size


class Disturbance(NamedTuple):
    """Rows `start` to `stop` are not ambient.

    `kind` is "jump" within a frame, "swing", "frequency" of all sites, "growing", "swell" for an
    oscillation that lasts, or "separation" of the angles. Of the last three, `channel` shows it
    best, and `size` is a swell's amplitude there, as a share of its scale, or the angle in rad.
    """

    start: int
    stop: int
    kind: str
    channel: int | None = None
    hertz: float = np.nan
    size: float = np.nan
    last_kick: int | None = None  # the row of the last jump within it


class SearchedRecord(NamedTuple):
    """A record as the tests see it."""

    values: Array  # (n_samples, n_channels), without spikes
    dt: float
    quantities: Array
    sites: Array  # a number for each channel
    scales: Array  # the usual size of a voltage or a flow; NaN for other channels

    @classmethod
    def of(
        cls, values: Array, dt: float, quantities: Sequence[str], sites: Sequence[Hashable] | None
    ) -> "SearchedRecord":
        kinds = pd.Series(quantities, dtype=object).fillna("")
        # Without names, the second voltage goes with the second current, and so on.
        numbers = kinds.groupby(kinds).cumcount() if sites is None else pd.Series(sites)
        cleaned, scales = without_spikes(values, dt), _scales(values, kinds.to_numpy())
        # A fault may be cleared within a frame or two, but it pulls down several voltages at once.
        volts, n_dips = np.flatnonzero(kinds == "vm"), np.zeros(len(values), int)
        for at in volts:
            depths = (cleaned[:, at] - values[:, at]) / scales[at]
            n_dips += (depths > _LEAST_DIP) & (depths < 1 - _LEAST_DIP)
        rows = np.ix_(np.flatnonzero(n_dips > 1), volts)
        cleaned[rows] = values[rows]
        return cls(cleaned, dt, kinds.to_numpy(), pd.factorize(numbers)[0], scales)

    def rows(self, seconds: float) -> int:
        return max(round(seconds / self.dt), 1)

    def of_kind(self, *quantities: str) -> Array:
        return np.isin(self.quantities, quantities)


def _scales(values: Array, quantities: Array) -> Array:
    sample = values[:: len(values) // 2000 + 1].T
    levels = zero_filled(row_quantiles(np.abs(sample), 0.75))
    is_voltage = (quantities == "vm") & (levels > _LEAST_VOLTAGE) & ~(sample < 0).any(axis=1)
    scales = np.where(is_voltage, levels, 0.0)
    # The voltage of a dead bus is noise, which is as large as its level.
    scales[row_medians(np.abs(np.diff(sample, prepend=np.nan))) > _LEAST_DIP * levels] = 0
    for flows in (quantities == "im", np.isin(quantities, ("p", "q"))):
        scales[flows] = np.maximum(levels[flows], _LIGHT_LOAD * levels[flows].max(initial=0))
    return np.where(scales > 0, scales, np.nan)


def column_groups(n_rows: int, n_columns: int) -> Iterator[slice]:
    """A few columns at a time, so that no test holds a copy of the record."""
    width = max(_VALUES_AT_ONCE // max(n_rows, 1), 1)
    return (slice(start, start + width) for start in range(0, n_columns, width))


def without_spikes(values: Array, dt: float) -> Array:
    """`values` with a bad frame or two replaced by their neighbours.

    Gaps stay gaps, and grow by the two frames whose median would reach into them.
    """
    cleaned = np.full(values.shape, np.nan, order="F")
    if (n_inner := len(values) - SPIKE_WINDOW + 1) < 1:
        return cleaned
    for some in column_groups(*values.shape):
        own = np.array(values[:, some].T, order="C")
        lost = np.isnan(own)
        for at in np.flatnonzero(lost.any(axis=1)):
            own[at] = interpolated(own[at], longest_interpolation(dt))
        # The median of five is the middle one, held between bounds from the pairs on each side.
        low, high = np.minimum(own[:, 1:], own[:, :-1]), np.maximum(own[:, 1:], own[:, :-1])
        low, high = np.maximum(low[:, 3:], low[:, :-3]), np.minimum(high[:, 3:], high[:, :-3])
        middle = own[:, 2:-2]
        median = np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), middle))
        # The median would also flatten the crest of a swing, which is within a usual step of it.
        steps = np.zeros((len(own), n_inner + 2 * SPIKE_WINDOW), np.float32)
        steps[:, SPIKE_WINDOW - 1 : 2 - SPIKE_WINDOW] = AMBIENT * np.abs(np.diff(own))
        off = np.abs(middle - median).astype(np.float32)
        n_larger = np.zeros(off.shape, np.uint8)
        for shift in range(2 * SPIKE_WINDOW + 1):
            n_larger += steps[:, shift : shift + n_inner] >= off
        np.copyto(median, middle, where=n_larger > SPIKE_WINDOW)
        median[lost[:, 2:-2]] = np.nan
        cleaned[2:-2, some] = median.T
    return cleaned


def in_hertz(values: Array, dt: float, quantity: str) -> Array:
    """Channels of frequency, speed or angle as frequencies."""
    if quantity in ("va", "delta"):
        return np.diff(values, axis=0, prepend=np.nan) / (TURN * dt)
    return values / TURN if quantity == "omega" else values


def shared_frequency(values: Array, dt: float, quantities: Sequence[str] | Array) -> Array:
    """The median over sites of the frequency's departure from its usual value, in Hz."""
    for quantity in ("freq", "omega", "va", "delta"):
        chosen = np.flatnonzero(np.isin(quantities, [quantity]))
        own = np.empty((len(chosen), len(values)), np.float32)
        for row, at in zip(own, chosen, strict=True):
            hertz = in_hertz(values[:, at], dt, quantity)
            row[:] = hertz - row_medians(hertz)
        if np.isfinite(own).any():
            return row_medians(own.T).astype(float)
    return np.full(len(values), np.nan)


def row_quantiles(values: Array, share: float) -> Array:
    """Of the finite values along the last axis. Sorting is far quicker than `numpy.nanquantile`."""
    ordered = np.array(values, order="C")
    ordered.sort()
    at = share * np.maximum(np.count_nonzero(~np.isnan(values), axis=-1) - 1, 0)
    low, high = (_taken(ordered, end(at).astype(int)) for end in (np.floor, np.ceil))
    return low + (high - low) * (at % 1)


def _taken(rows: Array, columns: Array) -> Array:
    """One value of each row."""
    return rows.take(np.arange(0, rows.size, rows.shape[-1]).reshape(np.shape(columns)) + columns)


def row_medians(values: Array) -> Array:
    return row_quantiles(values, 0.5)


def running_medians(values: Array, before: int, after: int) -> tuple[Array, Array]:
    """The median and the count of the finite values from so many rows `before` to `after`."""
    width = before + after + 1
    padded = np.full((values.shape[1], len(values) + width + 1), np.nan, np.float32)
    padded[:, before + 1 : before + 1 + len(values)] = values.T
    totals = np.cumsum(~np.isnan(padded), axis=1, dtype=np.int32)
    counts, medians = totals[:, width:-1] - totals[:, : len(values)], np.empty(values.T.shape)
    windows = sliding_window_view(padded[:, 1:], width, axis=1)[:, : len(values)]
    for some in column_groups(len(values) * width // 4, len(padded)):
        ordered, own = np.sort(windows[some]), counts[some]
        medians[some] = (
            _taken(ordered, np.maximum(own - 1, 0) >> 1) + _taken(ordered, own >> 1)
        ) / 2
    return medians.T, counts.T


def differences(values: Array, span: int, order: int = 2) -> Array:
    """Differences over `span` rows, each in the last row that it takes."""
    result = np.empty_like(values)
    result[: order * span] = np.nan
    for _ in range(order - 1):
        values = values[span:] - values[:-span]
    np.subtract(values[span:], values[:-span], out=result[order * span :])
    return result


def block_means(values: Array, edges: Array) -> Array:
    """The mean of the finite values in the rows from each of `edges` to the next."""
    rows = np.array(values.T, order="C")
    is_lost = np.isnan(rows)
    rows[is_lost] = 0
    counts = np.diff(edges, append=len(values)) - np.add.reduceat(is_lost, edges, 1, np.int32)
    return (np.add.reduceat(rows, edges, axis=1) / np.where(counts > 0, counts, np.nan)).T


def block_levels(values: Array, edges: Array) -> Array:
    """The root mean square of each such block."""
    groups = column_groups(*values.shape)
    squares = [block_means(np.square(values[:, some], dtype=float), edges) for some in groups]
    return np.sqrt(np.hstack([np.empty((len(edges), 0)), *squares]))
