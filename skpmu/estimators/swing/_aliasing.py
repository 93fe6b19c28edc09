"""Swings that are fast for the frame rate: finding them, and unfolding their aliases.

Sampling adds to the motion at ω the motion at the sampling rate less ω. The two differ in the
ratio of speed to angle, so a record of both tells them apart, and determines the frames between.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skpmu._typing import Array
from skpmu.estimators.swing._coordinates import Coordinates
from skpmu.estimators.swing._fit import SwingFit, fit_swing
from skpmu.estimators.swing._input import motion_in
from skpmu.estimators.swing._spectra import Motion
from skpmu.numerics._gaps import bridged
from skpmu.numerics._signals.filters import PASSBAND
from skpmu.numerics._whittle import tapered_transform

_SIDE = 8  # frames on either side of an interpolated one
_FEWEST_FRAMES = 4 * _SIDE
_MOST_PAIRS = 2000
_RINGING = 0.6  # what a swing keeps of itself over one frame, at the least
_STOPPED = 1e-3  # of the power at the top of the pass band; aliases would leave a tenth or more
_FOLDED, _FASTEST = 0.26, 0.58  # cycles a frame: where aliases mislead, and the most once unfolded


def fit_at_any_rate(
    coordinates: Coordinates, stretches: Sequence[Array], dt: float
) -> tuple[SwingFit, bool]:
    """Fit the stretches, or their unfolding if that is called for; and whether aliases mislead."""

    def turn_of(fit: SwingFit) -> float:
        return float(fit.best.poles.imag.max() * dt / (2 * np.pi))

    motion = motion_in(coordinates, stretches, dt)
    plain = fit_swing(motion, coordinates)
    if max(turn_of(plain), _fastest_turn(motion)) <= _FOLDED:
        return plain, False
    if max(map(len, motion.angles)) >= _FEWEST_FRAMES and _is_low_passed(motion):
        return plain, turn_of(plain) > PASSBAND / 2
    with suppress(np.linalg.LinAlgError):
        doubled = _unfolded(coordinates, stretches, dt)
        if doubled and (fit := fit_swing(doubled, coordinates)).holds:
            return fit, turn_of(fit) > _FASTEST
    return plain, True


def _is_low_passed(motion: Motion) -> bool:
    """Whether an anti-alias filter has emptied the spectrum at the Nyquist frequency."""
    steps = np.diff(max(motion.angles, key=len), axis=0)
    omega, values, _ = tapered_transform(steps, 1.0, len(steps) / 2)
    power = np.sum(np.abs(values) ** 2, axis=1)
    passed = np.median(power[(omega > 0.6 * np.pi) & (omega < PASSBAND * np.pi)])
    return bool(power[omega > 0.97 * np.pi].mean() < _STOPPED * passed)


def _fastest_turn(motion: Motion) -> float:
    """The cycles a frame of the fastest swing that a one-lag fit sees; at most a half."""
    stride = sum(map(len, motion.angles)) // _MOST_PAIRS + 1
    pairs = []
    for angles, speeds in zip(motion.angles, motion.speeds, strict=True):
        rows = np.hstack([x[::stride] for x in (angles[:-1], speeds[:-1], angles[1:], speeds[1:])])
        pairs.append(rows - rows.mean(axis=0))
    before, after = np.hsplit(np.concatenate(pairs), 2)
    transition = np.linalg.lstsq(before.T @ before, before.T @ after, rcond=1e-12)[0]
    roots = np.linalg.eigvals(transition)
    return float(np.abs(np.angle(roots[np.abs(roots) > _RINGING])).max(initial=0) / (2 * np.pi))


def _unfolded(coordinates: Coordinates, stretches: Sequence[Array], dt: float) -> Motion | None:
    """The motion at twice the rate; None if a speed lacks its angle, or the pieces are short."""
    n = coordinates.angle_map.shape[1]
    long = [x for x in bridged(stretches) if len(x) >= _FEWEST_FRAMES]
    if len(coordinates.speed_map) > n or 2 * sum(map(len, long)) < sum(map(len, stretches)):
        return None
    doubled = [_doubled(x[:, :n], x[:, n:], dt) for x in long]
    return Motion(
        [angles @ coordinates.angle_map.T for angles, _ in doubled],
        [speeds @ coordinates.speed_map.T for _, speeds in doubled],
        dt / 2,
        doubled=True,
    )


def _doubled(angles: Array, speeds: Array, dt: float) -> tuple[Array, Array]:
    """Hermite interpolation halfway between the frames; the ends are dropped."""
    # An offset between a speed and its angle's drift would show as a line at the sampling rate.
    speeds = speeds - speeds.mean(axis=0) + (angles[-1] - angles[0]) / (dt * (len(angles) - 1))
    nodes = np.arange(2 * _SIDE) - _SIDE + 0.5
    apart = nodes[:, None] - nodes + np.diag(np.full(len(nodes), np.inf))
    # Of Lagrange's polynomials: the slope at their own node, and square and log slope at zero.
    own_slope = np.sum(1 / apart, axis=1)
    square = np.prod(-nodes / apart, axis=1, where=np.isfinite(apart)) ** 2
    log_slope = 2 / nodes
    by_angle, by_speed = (1 + 2 * own_slope * nodes) * square, -nodes * square
    slopes = (by_angle * log_slope - 2 * own_slope * square, by_speed * log_slope + square)
    around = [sliding_window_view(x, len(nodes), axis=0) for x in (angles, speeds * dt)]
    between = (
        around[0] @ by_angle + around[1] @ by_speed,
        (around[0] @ slopes[0] + around[1] @ slopes[1]) / dt,
    )
    angles, speeds = (
        np.hstack([frames[_SIDE - 1 : -_SIDE], new]).reshape(-1, new.shape[1])
        for frames, new in zip((angles, speeds), between, strict=True)
    )
    return angles, speeds
