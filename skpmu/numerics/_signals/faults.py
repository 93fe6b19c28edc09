"""Faults of the measuring chain: repeated channels, spikes and clock glitches."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from skpmu._typing import Array
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.order import median_of, rank_value
from skpmu.numerics._unwrap import steps_of, wrap

_SCREENING_ROWS = 200  # a sample that rules out most pairs of channels cheaply
_SCREENING_SHARE = 1e-3  # of the largest step in it, by which copies may seem to differ
_SPIKE_FRAMES = 3  # the longest spike; anything longer may be the grid's own
_SLOPE_FRAMES = 15  # a median over them ignores a spike's steps, and still follows a swing
_SCALE_SECONDS = 10.0  # several cycles of the slowest mode
_EVENT_SECONDS = 0.5  # a fault and its clearing lie within it
_NORMAL_QUANTILES = {50: 0.6745, 90: 1.645}  # of the absolute value of a standard normal variable
_QUIETEST_ANGLE = 2e-5  # rad; PMUs resolve no less
_FLANK = 3.0  # standard deviations; an excursion lasts until it is back within the noise
_WITNESS = 0.1  # of an excursion: what a true shift of the voltage changes at least in a flow
_SHARE = 0.25  # of an excursion's peak: two standard deviations at the default threshold


def first_copies(channels: Sequence[Array], is_angle: Array) -> Array:
    """For each channel, the first one that it repeats up to a constant, or else itself."""
    originals = np.arange(len(channels))
    if len(channels) < 2:
        return originals
    stride = max(len(channels[0]) // _SCREENING_ROWS, 1)
    sample = np.array([each[1::stride] - each[:-1:stride] for each in channels])
    sample[is_angle] = wrap(sample[is_angle])
    for at, channel in enumerate(channels):
        gaps = np.fmax.reduce(np.abs(sample[:at] - sample[at]), axis=1, initial=0)
        alike = gaps <= _SCREENING_SHARE * np.fmax.reduce(np.abs(sample[at]), initial=1e-9)
        if len(others := np.flatnonzero(alike & (originals[:at] == np.arange(at)))) == 0:
            continue
        steps = steps_of(channel, is_angle[at])
        known = steps[~np.isnan(steps)]
        tolerance = 1e-6 * known.std() if len(known) > 1 else np.nan
        for other in others.tolist():
            gap = np.abs(steps - steps_of(channels[other], is_angle[other]))
            if np.count_nonzero(gap <= tolerance) > len(known) / 2 and not (gap > tolerance).any():
                originals[at] = other
                break
    return originals


def _running(values: Array, percentile: int, size: float) -> Array:
    """A percentile about each sample. A long window is thinned out."""
    size = min(max(int(size), 3), len(values))
    stride = max(size // _SCREENING_ROWS, 1)
    size //= stride
    thin = ndimage.percentile_filter(
        values[::stride], percentile, size - 1 + size % 2, mode="mirror"
    )
    return np.repeat(thin, stride)[: len(values)]


def _local_scale(deviations: Array, percentile: int, size: float) -> Array:
    """A robust standard deviation about each sample, no less than that of the whole record."""
    sizes = np.abs(deviations)
    local = np.maximum(_running(sizes, percentile, size), rank_value(sizes, percentile / 100))
    return local / _NORMAL_QUANTILES[percentile]


def may_jump(column: Array, is_angle: bool, ticks: Array, threshold: float) -> bool:
    """A quick test that a channel passes wherever `spike_scores` would reach `threshold`."""
    lost = np.isnan(column)
    column, ticks = (column[~lost], ticks[~lost]) if lost.any() else (column, ticks)
    if len(column) <= _SLOPE_FRAMES:
        return False
    slopes = steps_of(column, is_angle)
    if ticks[-1] - ticks[0] >= len(ticks):
        slopes /= np.diff(ticks)
    bends = np.abs(np.diff(slopes))
    usual = rank_value(bends[:: len(bends) // _SCREENING_ROWS // 10 + 1], 0.9)
    # The bends of white noise are √3 times its steps, and a spike bends twice as far as it steps.
    return bool(bends.max() > 0.9 * threshold * usual / _NORMAL_QUANTILES[90])


def spike_scores(column: Array, ticks: Array, dt: float) -> tuple[Array, Array]:
    """How far each sample stands out from its neighbours, and how far it rises from the last.

    Both are in standard deviations of the channel's steps at that time, so the threshold rises
    with an oscillation. A level that changes and stays changed jumps, but does not stand out.
    """
    standing, jumping = np.zeros(len(column)), np.zeros(len(column))
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) <= _SLOPE_FRAMES:
        return standing, jumping
    frames, raw = np.diff(ticks[rows]), np.diff(column[rows])
    # A dead channel has no scale. A rounded one may hold for long, then step by one quantum.
    if not raw.any():
        return standing, jumping
    quantum = np.abs(raw[raw != 0]).min()
    steps = raw - frames * _running(raw / frames, 50, _SLOPE_FRAMES)
    rounding = max(quantum if (raw == 0).any() else 0.0, 1e-9 * np.abs(column[rows]).max())
    scale = np.maximum(_local_scale(steps / frames, 90, _SCALE_SECONDS / dt), rounding)
    # At the ends the slope is known from one side only, so all its variation counts as noise.
    ends = np.r_[:_SPIKE_FRAMES, -_SPIKE_FRAMES:0]
    scale[ends] = np.maximum(scale[ends], np.subtract(*np.percentile(raw / frames, [84, 16])) / 2)
    window = 2 * _SPIKE_FRAMES + 1
    level = np.cumsum(np.r_[0, steps])
    # Across a gap a channel has had longer to move.
    widest = ndimage.maximum_filter1d(np.r_[1, frames], window + 1)
    standing[rows] = np.abs(level - _running(level, 50, window)) / (np.r_[scale[0], scale] * widest)
    jumping[rows[1:]] = steps / (scale * frames)
    return standing, jumping


def event_rows(jumps: Array, n_channels: int, dt: float) -> Array:
    """The rows near a moment when most of the channels, and at least two, jump at once.

    `jumps`, (n, p), marks the jumps among so many distinct channels of one quantity.
    """
    together = ndimage.maximum_filter1d(jumps, 2 * _SPIKE_FRAMES + 1, axis=0).sum(axis=1)
    shared = (together >= 2) & (2 * together >= n_channels)
    return ndimage.maximum_filter1d(shared, 2 * round(_EVENT_SECONDS / dt) + 1)


def step_rows(rises: Sequence[Array]) -> Array:
    """The rows near a moment when two channels jump and stay, however many there are.

    `rises` has each channel's signed sizes of jumps, and zeros. Those of a spike cancel.
    """
    window, n_staying = np.ones(2 * _SPIKE_FRAMES + 1), np.zeros(len(rises[0]), int)
    for own in rises:
        net, gross = ndimage.correlate1d([own, np.abs(own)], window)
        n_staying += (own != 0) & (np.abs(net) > gross / 2)
    return ndimage.maximum_filter1d(n_staying >= 2, len(window))


def dip_rows(low: Array, dt: float) -> Array:
    """The rows near a fault's dip: a fall of voltage for two frames, or at two places at once.

    `low`, (n, p), marks the downward spikes of distinct voltages.
    """
    dips = (low.sum(axis=1) >= 2) | np.r_[False, (low[1:] & low[:-1]).any(axis=1)]
    return ndimage.maximum_filter1d(dips, 2 * round(_EVENT_SECONDS / dt) + 1)


def keeps_jumping(jumps: Array, dt: float) -> Array:
    """Where a channel jumps too often for spikes, as it does through a local disturbance."""
    size = 2 * max(round(_EVENT_SECONDS / dt), _SPIKE_FRAMES) + 1
    counts = ndimage.uniform_filter1d(jumps.astype(float), size, axis=0, mode="constant") * size
    return ndimage.maximum_filter1d(counts > 2 * _SPIKE_FRAMES + 0.5, size, axis=0)


def _excursions(values: Array, longest: int) -> Array:
    """Each column less a running median that ignores departures of up to `longest` samples."""
    result = np.array(values, order="F")
    for column in result.T:
        if (present := ~np.isnan(column)).any():
            rows = slice(None) if present.all() else present
            column[rows] -= _running(column[rows], 50, 3 * longest)
    return result


def _excursion_scales(deviations: Array, longest: int) -> Array:
    """The usual size of the `_excursions` of angles about each sample."""
    result = np.full_like(deviations, np.nan)
    for at, column in enumerate(deviations.T):
        # While a channel is the median of all, its deviation of zero says nothing of its noise.
        if len(rows := np.flatnonzero(np.abs(column) > 0)):
            scale = _local_scale(column[rows], 50, 3 * longest)
            result[:, at] = np.interp(np.arange(len(column)), rows, scale)
    return np.maximum(result, _QUIETEST_ANGLE, out=result)


def clock_glitches(
    angles: Array, dt: float, threshold: float, longest: int, least: float
) -> list[tuple[int, slice, float]]:
    """The column, rows and peak of each time that one site leaves the others and comes back.

    `angles`, (n, p), are distinct channels less their common angle. The grid cannot move one
    angle alone: in a true event other sites move too, by other amounts, and they swing. Peaks
    under `least` rad do not count.
    """
    deviations = _excursions(angles, longest)
    judged = np.count_nonzero(np.isnan(deviations), axis=1) <= angles.shape[1] - 3
    if not judged.any() or _largest(deviations) < least / 2:
        return []
    deviations -= np.where(judged, median_of(deviations.T), np.nan)[:, None]
    if _largest(deviations) <= least:
        return []
    scales = _excursion_scales(deviations, longest)
    # The channel that is the median most of the time deviates less than it moves.
    sample = scales[np.flatnonzero(judged)[:: judged.sum() // _SCREENING_ROWS + 1]]
    np.fmax(scales, np.median(np.nan_to_num(sample, nan=_QUIETEST_ANGLE)), out=scales)
    scores = np.abs(np.divide(deviations, scales, out=scales), out=scales)
    margin = max(round(_EVENT_SECONDS / dt), 1)
    found = []
    for at in np.flatnonzero((scores > threshold).any(axis=0)):
        for rows in runs(scores[:, at] > _FLANK, margin):
            brief = _SPIKE_FRAMES < rows.stop - rows.start <= longest
            # Only the record on both sides shows that the angle left, and came back.
            is_inner = min(rows.start, len(angles) - rows.stop) >= 2 * margin
            if not (brief and is_inner) or np.nanmax(scores[rows, at]) <= threshold:
                continue
            own = deviations[rows, at]
            peak = float(np.nanmax(np.abs(own)))
            around = slice(max(rows.start - margin, 0), rows.stop + margin)
            if (
                peak > least
                and not _swings(own, peak)
                and _returns(angles, int(at), rows, 4 * margin, peak)
                and _alone(deviations[rows], scores[rows] > threshold / 2, own, peak)
            ):
                found.append((int(at), around, peak))
    return found


def _largest(values: Array) -> float:
    return max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))


def _swings(own: Array, peak: float) -> bool:
    signs = np.sign(own[np.abs(own) > _SHARE * peak])
    return int(np.count_nonzero(np.diff(signs))) >= 3


def _returns(angles: Array, at: int, rows: slice, span: int, peak: float) -> bool:
    """Whether column `at` stands among the others after the excursion as it did before."""
    sides = angles[max(rows.start - span, 0) : rows.start], angles[rows.stop :][:span]
    known = ~np.isnan(sides[0]).all(axis=0) & ~np.isnan(sides[1]).all(axis=0)
    if not known[at]:
        return True
    shifts = np.nanmedian(sides[1][:, known], axis=0) - np.nanmedian(sides[0][:, known], axis=0)
    return bool(abs(shifts[known[:at].sum()] - np.median(shifts)) < _SHARE * peak)


def _alone(deviations: Array, unusual: Array, own: Array, peak: float) -> bool:
    """Whether all other channels are quiet, save a minority that share the same clock."""
    moved = (unusual & (np.abs(deviations) > _SHARE / 2 * peak)).any(axis=0)
    apart = (np.abs(deviations - own[:, None]) > _SHARE * peak).any(axis=0)
    return not (moved & apart).any() and 2 * int(moved.sum()) < len(moved)


def moves_with(relative_angle: Array, rows: slice, peak: float, longest: int) -> bool:
    """Whether a flow's angle or a relative magnitude answers an excursion of `peak` rad.

    A clock turns both phasors alike, whereas a true shift of the voltage changes the flow.
    """
    start = max(rows.start - longest, 0)
    nearby = relative_angle[start : rows.stop + longest]
    if np.isnan(relative_angle[rows]).all():
        return False
    nearby = wrap(nearby - np.angle(np.nansum(np.exp(1j * nearby))))
    sizes = np.abs(nearby - np.nanmedian(nearby))
    during = np.nanpercentile(sizes[rows.start - start : rows.stop - start], 75)
    return bool(during > max(_WITNESS * peak, 2 * _FLANK * np.nanmedian(sizes)))
