"""What the tests share: the channels without spikes, their physical scales, and blocks of rows."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from skpmu._typing import Array
from skpmu.numerics._gaps import interpolated, longest_interpolation
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

AMBIENT = 3.0  # standard deviations
CALM_SECONDS = 3.0  # longer than the lull between two beats of a ringdown
SPIKE_WINDOW = 5  # frames; a median over them removes a bad value or two, and keeps a step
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


class Signals(NamedTuple):
    """A record as the tests see it."""

    values: Array  # (n_samples, n_channels), without spikes
    dt: float
    quantities: Array
    sites: Array  # a number for each channel
    scales: Array  # the usual size of a voltage or a flow; NaN for other channels

    @classmethod
    def of(
        cls, values: Array, dt: float, quantities: Sequence[str], sites: Sequence[Hashable] | None
    ) -> "Signals":
        kinds = pd.Series(quantities, dtype=object).fillna("")
        # Without names, the second voltage goes with the second current, and so on.
        numbers = kinds.groupby(kinds).cumcount() if sites is None else pd.Series(sites)
        signals = cls(
            without_spikes(values, dt),
            dt,
            kinds.to_numpy(),
            pd.factorize(numbers)[0],
            _scales(values, kinds.to_numpy()),
        )
        # A fault may be cleared within a frame or two, but it pulls down several voltages at once.
        volts = np.flatnonzero(signals.quantities == "vm")
        depths = (signals.values[:, volts] - values[:, volts]) / signals.scales[volts]
        dips = (depths > _LEAST_DIP) & (depths < 1 - _LEAST_DIP)
        rows = np.ix_(np.flatnonzero(dips.sum(axis=1) > 1), volts)
        signals.values[rows] = values[rows]
        return signals

    def rows(self, seconds: float) -> int:
        return max(round(seconds / self.dt), 1)

    def of_kind(self, *quantities: str) -> Array:
        return np.isin(self.quantities, quantities)


def _scales(values: Array, quantities: Array) -> Array:
    sample = pd.DataFrame(values[:: len(values) // 2000 + 1])
    levels = zero_filled(sample.abs().quantile(0.75).to_numpy())
    is_voltage = (quantities == "vm") & (levels > _LEAST_VOLTAGE) & ~(sample < 0).any().to_numpy()
    scales = np.where(is_voltage, levels, 0.0)
    # The voltage of a dead bus is noise, which is as large as its level.
    scales[sample.diff().abs().median().to_numpy() > _LEAST_DIP * levels] = 0
    for flows in (quantities == "im", np.isin(quantities, ("p", "q"))):
        scales[flows] = np.maximum(levels[flows], _LIGHT_LOAD * levels[flows].max(initial=0))
    return np.where(scales > 0, scales, np.nan)


def without_spikes(values: Array, dt: float) -> Array:
    """`values` with a bad frame or two replaced by their neighbours. Gaps stay gaps."""
    cleaned = np.empty(values.shape, order="F")
    for at, channel in enumerate(values.T):
        lost, channel = np.isnan(channel), interpolated(channel, longest_interpolation(dt))
        # A median is not to be trusted where its window reaches a gap or an end.
        unsure = ndimage.maximum_filter1d(np.isnan(channel), SPIKE_WINDOW, mode="constant", cval=1)
        channel = zero_filled(channel)
        median = ndimage.median_filter(channel, SPIKE_WINDOW)
        # The median would also flatten the crest of a swing, which is within a step of it.
        step = ndimage.median_filter(np.abs(np.diff(channel, prepend=0)), 2 * SPIKE_WINDOW + 1)
        is_spike = np.abs(channel - median) > AMBIENT * step
        cleaned[:, at] = np.where(unsure | lost, np.nan, np.where(is_spike, median, channel))
    return cleaned


def in_hertz(values: Array, dt: float, quantity: str) -> Array:
    """Channels of frequency, speed or angle as frequencies."""
    if quantity in ("va", "delta"):
        return np.diff(values, axis=0, prepend=np.nan) / (TURN * dt)
    return values / TURN if quantity == "omega" else values


def shared_frequency(values: Array, dt: float, quantities: Sequence[str] | Array) -> Array:
    """The median over sites of the frequency's departure from its usual value, in Hz."""
    for quantity in ("freq", "omega", "va", "delta"):
        own = in_hertz(values[:, np.isin(quantities, [quantity])], dt, quantity)
        if np.isfinite(own).any():
            return row_medians(own - row_medians(own.T))
    return np.full(len(values), np.nan)


def row_medians(values: Array) -> Array:
    """The median of each row's finite values. Sorting is far quicker than `numpy.nanmedian`."""
    ordered, counts = np.sort(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def differences(values: Array, span: int, order: int = 2) -> Array:
    """Differences over `span` rows, each in the last row that it takes."""
    result = np.full_like(values, np.nan)
    for _ in range(order):
        values = values[span:] - values[:-span]
    result[order * span :] = values
    return result


def block_means(values: Array, edges: Array) -> Array:
    """The mean of the finite values in the rows from each of `edges` to the next."""
    is_known = ~np.isnan(values)
    counts = np.add.reduceat(is_known, edges, axis=0, dtype=float)
    sums = np.add.reduceat(np.where(is_known, values, 0.0), edges, axis=0)
    return sums / np.where(counts > 0, counts, np.nan)
