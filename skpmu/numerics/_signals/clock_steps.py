"""Steps of a clock: some sites' angles all turn by one amount, and nothing else changes.

The grid cannot do that. Whatever turns one part of it against the rest changes the flows between
them, and turns the sites of each part by different amounts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skpmu._typing import Array
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.order import median_of, rank_value
from skpmu.numerics._unwrap import steps_of, wrap

_SUDDEN = 8.0  # standard deviations of a bend
_CLEAR = 12.0  # those of the step
_QUIET = 4.5  # those of a channel that took no part
_LEAK = 0.03  # of the step: what a PMU's filter may pass on to the other channels
_LONGEST_SECONDS = 0.25  # over which that filter spreads a step
_SLOPE_FRAMES, _NOISE_FRAMES = 5, 300
_FEWEST_TEETH = 4
_MEDIAN = 0.6745  # of the size of a standard normal variable


class ClockStep(NamedTuple):
    """The angles of the mask `turned` are `angle` rad further in row `after` than in `before`."""

    before: int
    after: int
    turned: Array
    angle: float


def sudden_rows(bends: Array, dt: float) -> Array:
    """Which `bends`, the sizes of one channel's second differences, stand out in their second."""
    width = min(max(round(1 / dt), 15), len(bends))
    known = bends[:: max(len(bends) // 1000, 1)]
    known = known[known > 0]
    flags = bends > _SUDDEN / _MEDIAN * (rank_value(known, 0.5) if len(known) else np.inf)
    if len(rows := np.flatnonzero(flags)) == 0:
        return flags
    around = np.clip(rows - width // 2, 0, len(bends) - width)[:, None] + np.arange(width)
    local = np.sort(bends[around], axis=1)[:, width // 3]
    flags[rows] = ~(bends[rows] < _SUDDEN / _MEDIAN * local)
    return flags


def clock_steps(
    channels: Sequence[Array], is_angle: Array, is_voltage: Array, stations: Array, dt: float
) -> list[ClockStep]:
    """The clock steps in the angles and magnitudes of phasors.

    `stations` labels alike each voltage and the currents that go with it.
    """
    triggers = np.flatnonzero(is_angle & is_voltage)
    if len(triggers) < 2 or len(channels[0]) <= 4 * _SLOPE_FRAMES:
        return []
    sudden = np.zeros(len(channels[0]) - 2, bool)
    for at in triggers.tolist():
        sudden |= sudden_rows(np.abs(np.diff(steps_of(channels[at], True))), dt)
    if not sudden.any():
        return []
    levels = np.where(is_angle, 1, [np.fmax.reduce(each, initial=1e-30) for each in channels])
    found, reach = [], _NOISE_FRAMES + _SLOPE_FRAMES
    for start, stop in zip(*run_edges(sudden, 2), strict=True):
        # A step bends a channel in the row before it and in the row after.
        before = int(start + (start > 0 or stop > 1))
        after = int(max(stop + (stop == len(sudden) and stop - start == 1), before + 1))
        if (after - before - 1) * dt <= _LONGEST_SECONDS:
            first = max(before - reach, 0)
            steps = np.diff([each[first : after + reach + 1] for each in channels]).T
            steps = np.where(is_angle, wrap(steps), steps / levels).astype(np.float32)
            if step := _turn(steps, is_angle, is_voltage, stations, before - first, after - before):
                found.append(ClockStep(before, after, *step))
    return found


def _turn(
    steps: Array, is_angle: Array, is_voltage: Array, stations: Array, before: int, span: int
) -> tuple[Array, float] | None:
    """The angles that a clock turned within `span` rows, and by how much, if that is all."""
    sums = _sums_beyond_slope(steps, span)
    jumps, at = sums[before], np.arange(len(sums))
    ambient = sums[np.abs(at - before) >= span + _SLOPE_FRAMES]
    if len(ambient) < _SLOPE_FRAMES:
        return None
    live = np.isfinite(jumps) & (np.isfinite(ambient).mean(axis=0) > 0.5)
    jumps, is_angle, is_voltage = jumps[live], is_angle[live], is_voltage[live]
    voltages = is_angle & is_voltage
    if voltages.sum() < 2:
        return None
    usual = ambient[:, live]
    noise = _spread(usual)
    # All angles share much of their ambient motion, for which the stillest stands.
    stillest = np.flatnonzero(voltages)[np.abs(jumps[voltages]).argmin()]
    moved, usual = jumps - is_angle * jumps[stillest], usual - is_angle * usual[:, [stillest]]
    moved, usual = _given_magnitudes(moved, usual, is_angle)
    own_noise, noise = noise[stillest], _spread(usual)
    leader = np.argmax(np.abs(moved) * voltages)
    turned = is_angle & (np.abs(moved - moved[leader]) < np.abs(moved))
    if abs(moved[leader]) < _CLEAR * noise[leader]:
        return None
    # A small current's angle is too noisy to tell, and follows its voltage.
    unclear = is_angle & ~voltages & (abs(moved[leader]) < 2 * _QUIET * noise)
    turned[unclear] = np.isin(stations[live][unclear], stations[live][turned & voltages])
    angle = np.average(moved[turned], weights=noise[turned] ** -2.0)
    slack = np.maximum(_QUIET * np.hypot(noise, turned * noise[leader]), _LEAK * abs(angle))
    slack[stillest], moved[stillest] = max(_QUIET * own_noise, slack[stillest]), jumps[stillest]
    # With angles alone, only a minority can be told from a part of the grid that has moved.
    is_blind = voltages.all() and 2 * turned.sum() >= len(turned)
    if is_blind or (np.abs(moved - turned * angle) > slack).any():
        return None
    everywhere = np.zeros(len(live), bool)
    everywhere[live] = turned
    return everywhere, float(angle)


def _sums_beyond_slope(steps: Array, span: int) -> Array:
    """The change over `span` frames from each row, less what the steps beside it would make."""
    beside = np.r_[np.ones(_SLOPE_FRAMES), np.zeros(span), np.ones(_SLOPE_FRAMES)]
    padded = np.pad(steps, [(_SLOPE_FRAMES,) * 2, (0, 0)], constant_values=np.nan)
    total, count = (
        sliding_window_view(each, len(beside), axis=0) @ beside
        for each in (np.nan_to_num(padded), np.isfinite(padded) * 1.0)
    )
    own = sliding_window_view(steps, span, axis=0).sum(axis=2)
    return own - span * total / np.where(count > 0, count, np.nan)


def _given_magnitudes(jumps: Array, usual: Array, is_angle: Array) -> tuple[Array, Array]:
    """Both, less the part of each angle that the magnitudes predict in ambient conditions."""
    scale = _spread(usual)
    standard = np.nan_to_num(usual / scale).clip(-_QUIET, _QUIET)
    known = standard * ~is_angle
    ridge = 1 + np.count_nonzero(~is_angle)
    slopes = np.linalg.solve(known.T @ known + ridge * np.eye(len(scale)), known.T @ standard)
    slopes *= is_angle * scale
    return jumps - (jumps / scale).clip(-_QUIET, _QUIET) @ slopes, usual - known @ slopes


def departure(relative: Array, angle: float) -> tuple[int, bool] | None:
    """The row from which a clock had been off, if its step of `angle` rad has only set it right.

    `relative` is the site's angle against the others before the step, less that after it. The
    flag says that the clock drifted steadily.
    """
    known = np.flatnonzero(~np.isnan(relative))
    rows = known[:: len(known) // _NOISE_FRAMES + 1]
    if len(rows) < _SLOPE_FRAMES:
        return None
    onsets = np.unique(
        (len(relative) - np.geomspace(_SLOPE_FRAMES, len(relative), 200)).astype(int)
    )
    ramps = np.maximum(rows - onsets[:, None], 0) / (len(relative) - onsets[:, None])
    misfits = np.mean((relative[rows] + angle * ramps) ** 2, axis=1)
    if _QUIET * _spread(relative[rows, None])[0] < abs(angle):  # it was mostly as it is after
        starts, _ = run_edges(np.abs(relative[known]) > abs(angle) / _QUIET, _NOISE_FRAMES // 10)
        onset = int(known[max(starts[-1] - 1, 0)]) + 1 if len(starts) else len(relative)
        before, since = relative[rows[rows < onset]], relative[rows[rows >= onset]]
        if len(since) and (before @ before + len(since) * since.var()) / len(rows) < misfits.min():
            return onset, False
    is_drift = _QUIET * misfits.min() < np.mean((relative[rows] + angle) ** 2)
    return (int(onsets[misfits.argmin()]), True) if is_drift else None


def is_sawtooth(steps: Sequence[ClockStep], relative: Array) -> bool:
    """Whether a clock drifts and is set right again and again, given its angle against another."""
    angles = np.array([step.angle for step in steps])
    if len(steps) < _FEWEST_TEETH or (angles * angles[0] < 0).any():
        return False
    gains = np.nan_to_num(wrap(np.diff(relative[[step.after for step in steps]])))
    return bool(abs(gains.sum()) < abs(angles[1:].sum()) / 2)


def _spread(values: Array) -> Array:
    """A robust standard deviation about zero, which a rounded channel does not make zero."""
    sizes = np.abs(values)
    least = np.min(sizes, axis=0, where=sizes > 0, initial=1.0) * (sizes == 0).any(axis=0)
    return np.maximum(median_of(sizes) / _MEDIAN, least * (least < 1)) + 1e-9
