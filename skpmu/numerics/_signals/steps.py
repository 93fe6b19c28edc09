"""Raw channels as clean steps from one frame to the next.

Steps have the poles of the channels they come from, and none of their offsets, ramps or wraps.
Every array here is (n_samples, n_channels), with NaN where a channel has no value.
"""

import numpy as np
from scipy.ndimage import label, median_filter

from skpmu._typing import Array
from skpmu.numerics._gaps import interpolated, longest_interpolation
from skpmu.numerics._runs import run_edges

# A curvature this many times the usual largest of a second is about ten standard deviations.
_OUTLIER_FACTOR = 5.0
_NEIGHBOUR_SECONDS = 21
_LEAST_MOVING_SHARE = 0.01


def usual_run(flags: Array) -> float:
    """The length of the run of True that a True entry lies in, on average."""
    starts, stops = run_edges(flags)
    lengths = (stops - starts).astype(float)
    return float(lengths @ lengths / max(lengths.sum(), 1))


def outlier_limits(sizes: Array, dt: float, floors: Array | float = 0.0) -> Array:
    """For magnitudes, (n, n_channels), the most that their surroundings explain.

    The yardstick is the usual largest value of a second. It follows an oscillation that swells,
    and takes an artefact that comes every second for normal.
    """
    width = max(round(1 / dt), 10)
    largest = np.fmax.reduceat(sizes.T, np.arange(0, len(sizes), width), axis=1)
    usual = np.full(largest.shape, np.inf, sizes.dtype)
    for own, peaks, floor in zip(usual, largest, np.broadcast_to(floors, len(usual)), strict=True):
        if (known := ~np.isnan(peaks)).any():
            peaks = peaks[known]
            own[:] = max(np.partition(peaks, len(peaks) // 2)[len(peaks) // 2], floor)
            # The local median can matter only if something exceeds the limit without it.
            if peaks.max() > _OUTLIER_FACTOR / 2 * own[0]:
                local = median_filter(peaks, _NEIGHBOUR_SECONDS, mode="mirror")
                own[known] = np.maximum(own[known], local)
    return np.repeat(_OUTLIER_FACTOR * usual, width, axis=1)[:, : len(sizes)].T


def _without_jumps(steps: Array, kinks: Array) -> Array:
    """NaN on both sides of each kink, which lies between two steps."""
    steps = steps.copy(order="K")
    steps[:-1][kinks] = steps[1:][kinks] = np.nan
    return steps


def _channel_steps(channel: Array, dt: float) -> tuple[Array, int]:
    """The steps of one unwrapped channel, and the number of frames that were outliers."""
    moves = np.abs(np.diff(channel[~np.isnan(channel)]))
    if np.count_nonzero(moves) <= _LEAST_MOVING_SHARE * len(moves):
        return np.full(len(channel) - 1, np.nan), 0
    longest = longest_interpolation(dt)
    steps = np.diff(interpolated(channel, longest))
    curvature = np.abs(np.diff(steps))
    if not (curvature > 1e-14 * np.abs(zero_filled(channel)).max()).any():
        return np.full(len(steps), np.nan), 0
    # One step of a rounded channel is no outlier, however rare.
    quantum = moves[moves > 0].min() if (moves == 0).any() else 0.0
    limit = outlier_limits(curvature[:, None], dt, quantum)[:, 0]
    wild = np.r_[False, curvature > limit, False]
    if wild.any():
        # A bridge mends a spike; what it leaves is a jump, and becomes a gap.
        mended = interpolated(np.where(wild, np.nan, interpolated(channel, longest)), longest + 4)
        about = np.convolve(wild, np.ones(3), "valid") > 0
        steps = _without_jumps(np.diff(mended), about & (np.abs(np.diff(mended, 2)) > limit / 2))
        bridges, _ = label(wild[:-1] | wild[1:])
        steps[(bridges > 0) & np.isin(bridges, bridges[np.isnan(steps)])] = np.nan
    return steps, int(wild.sum())


def clean_steps(values: Array, dt: float) -> tuple[Array, Array, int]:
    """The steps of unwrapped `values`, with short gaps bridged and faulty samples taken out.

    A channel that is empty, constant or a pure ramp comes back as NaN throughout.

    Returns
    -------
    steps : ndarray of shape (n_samples - 1, n_channels)
        Less the drifts.
    drifts : ndarray of shape (n_channels,)
        Each channel's mean step.
    n_outliers : int
        The samples in spikes and jumps.
    """
    steps = np.empty((len(values) - 1, values.shape[1]), order="F")
    n_outliers = 0
    for at, channel in enumerate(values.T):
        steps[:, at], n_wild = _channel_steps(np.ascontiguousarray(channel), dt)
        n_outliers += n_wild
    drifts = mean_of(steps)
    steps -= drifts
    return steps, drifts, n_outliers


def mean_of(values: Array) -> Array:
    """The mean of each column's known entries; zero where there is none."""
    known = ~np.isnan(values)
    return values.sum(axis=0, where=known, dtype=float) / np.maximum(known.sum(axis=0), 1)


def zero_filled(values: Array) -> Array:
    """`values` with zero for NaN."""
    return np.where(np.isnan(values), 0.0, values)


def block_steps(steps: Array, factor: int) -> Array:
    """The steps between the means of successive blocks of `factor` frames.

    Blocks that do not overlap keep the past apart from the future, so this way of lowering the
    rate adds no pole, as a sharper filter would.
    """
    n_blocks = (len(steps) + 1) // factor
    weights = 1 - np.abs(np.arange(1 - factor, factor)) / factor
    coarse = np.zeros((max(n_blocks - 1, 0), steps.shape[1]), steps.dtype, "F")
    for offset, weight in enumerate(weights.tolist()):
        coarse += weight * steps[offset::factor][: len(coarse)]
    return coarse


def without_glitches(steps: Array, dt: float) -> tuple[Array, int]:
    """`steps` with NaN about each abrupt turn, and the number of steps that this costs."""
    if len(steps) < 2:
        return steps, 0
    turns = np.abs(np.diff(steps, axis=0))
    cleaned = _without_jumps(steps, turns > outlier_limits(turns, dt))
    return cleaned, int(np.isnan(cleaned).sum() - np.isnan(steps).sum())
