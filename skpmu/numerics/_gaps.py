"""Short gaps, and the unbroken stretches between long ones.

A gap is `interpolated` linearly where only a channel's continuity matters, and `bridged` by an
autoregression where a likelihood will be computed from the result.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.numerics._runs import runs

_LONGEST_INTERPOLATION = 0.2  # s; a fifth of a cycle of a typical mode
_LONGEST_BRIDGE = 0.1  # s of lost frames; two frames are bridged at any rate
_ORDER = 6  # of the autoregression: three oscillations
_MOST_WINDOWS = 2000  # more would cost time, and hardly change the six weights
_FEWEST_WINDOWS = 5 * _ORDER  # with fewer, a cubic spline is the safer guess


def longest_interpolation(dt: float) -> int:
    """The most consecutive lost frames of a raw channel that are interpolated."""
    return max(2, round(_LONGEST_INTERPOLATION / dt))


def longest_bridge(dt: float) -> int:
    """The most consecutive lost frames that do not end a stretch."""
    return int(np.clip(_LONGEST_BRIDGE / dt + 1e-3, 2, 25))


def stretch_slices(values: Array, dt: float) -> list[slice]:
    """Row ranges that begin and end on a complete row, and hold short gaps only."""
    return runs(~np.isnan(values.sum(axis=1)), longest_bridge(dt))


def unbroken_stretches(records: Sequence[Array], dt: float, shortest: float) -> list[Array]:
    """Cut records, (n, channels), at their long gaps, and bridge the short ones.

    Stretches of under `shortest` seconds are dropped. Angles must be unwrapped.
    """
    found = [values[rows] for values in records for rows in stretch_slices(values, dt)]
    return bridged([stretch for stretch in found if (len(stretch) + 0.5) * dt >= shortest])


def gap_neighbours(lost: Array, longest: float = np.inf) -> tuple[Array, Array, Array]:
    """The rows of inner gaps of up to `longest` frames, and the last and next that are not lost."""
    rows, seen = np.flatnonzero(lost), np.r_[-1, np.flatnonzero(~lost), len(lost)]
    at = np.searchsorted(seen, rows)
    before, after = seen[at - 1], seen[at]
    short = (before >= 0) & (after < len(lost)) & (after - before <= longest + 1)
    return rows[short], before[short], after[short]


def interpolated(values: Array, longest: float = np.inf) -> Array:
    """A channel, or rows of channels, with inner gaps of up to `longest` frames filled linearly."""
    lost = np.isnan(values).reshape(len(values), -1).any(axis=1)
    if not lost.any():
        return values
    rows, before, after = gap_neighbours(lost, longest)
    filled, share = np.array(values), (rows - before) / (after - before)
    filled[rows] = values[before] + (share * (values[after] - values[before]).T).T
    return filled


def bridged(stretches: Sequence[Array]) -> list[Array]:
    """Fill each gap with the values that an autoregression of the channels finds likeliest.

    A spline would do at 50 frames/s, but not with a few frames a cycle or with sensor noise.
    All channels share one filter, so filling commutes with any change of reference.
    """
    lost = [np.isnan(stretch.sum(axis=1)) for stretch in stretches]
    if not any(flags.any() for flags in lost):
        return list(stretches)
    taps = _whitening_filter(stretches, lost)
    return [_fill(stretch, flags, taps) for stretch, flags in zip(stretches, lost, strict=True)]


def _whitening_filter(stretches: Sequence[Array], lost: Sequence[Array]) -> Array:
    """Taps, oldest first, of the prediction error of the channels' steps."""
    span = np.arange(_ORDER + 2)
    starts = [np.flatnonzero(np.convolve(flags, span >= 0, "valid") == 0) for flags in lost]
    total = sum(map(len, starts))
    if total < _FEWEST_WINDOWS:
        return np.array([1.0, -2.0, 1.0])
    stride = total // _MOST_WINDOWS + 1
    windows = [x[span[:, None] + at[::stride]] for x, at in zip(stretches, starts, strict=True)]
    steps = np.diff(np.concatenate(windows, axis=1), axis=0)
    sizes = steps.std(axis=(0, 1))  # so that no channel counts for more by its unit
    steps = (steps / np.where(sizes > 0, sizes, 1)).reshape(_ORDER + 1, -1)
    gram = steps @ steps.T
    weights = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-12)[0]
    return np.convolve(np.r_[-weights, 1.0], [-1.0, 1.0])


def _fill(stretch: Array, lost: Array, taps: Array) -> Array:
    if not lost.any():
        return stretch
    filled = interpolated(stretch)
    shape = (len(stretch) - len(taps) + 1, len(stretch))
    errors = sparse.diags_array(list(taps), offsets=range(len(taps)), shape=shape, format="csc")
    by_lost = errors[:, np.flatnonzero(lost)]
    normal = by_lost.T @ by_lost + 1e-9 * sparse.eye_array(by_lost.shape[1])
    filled[lost] -= splu(normal.tocsc(), "NATURAL").solve((by_lost.T @ errors) @ filled)
    return filled
