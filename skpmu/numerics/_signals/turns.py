"""Whole turns in angle channels that each have their own dropouts."""

import numpy as np

from skpmu._typing import Array

_TURN = 2 * np.pi
# An angle whose usual step is larger, in rad, has no continuity that unwrapping could restore.
_LARGEST_USUAL_STEP = 0.5


def wrap(angles: Array) -> Array:
    """The same angles within ±π."""
    return angles - _TURN * np.rint(angles / _TURN)


def steady_differences(angles: Array, reference: Array) -> Array:
    """Each column of `angles`, (n, p), less `reference`, (n,), free of whole turns.

    Machines in step stay within half a turn of their mean direction, however far they all
    turn during a gap. That settles both the jumps and the branch on which each column starts.
    """
    differences = angles - reference[:, None]
    if not (np.abs(differences) > np.pi / 2).any():
        return differences
    starts = np.full(differences.shape[1], np.nan)
    for at, column in enumerate(differences.T):
        present = ~np.isnan(column)
        steps = np.diff(column[present])
        if (np.abs(steps) > np.pi).any():
            if np.mean(np.abs(wrap(steps)) > _LARGEST_USUAL_STEP) > 0.5:
                continue
            column[present] -= _TURN * np.cumsum(np.r_[0, np.rint(steps / _TURN)])
        if present.any():
            starts[at] = column[np.argmax(present)]
    direction = np.angle(np.nansum(np.exp(1j * starts)))
    return differences - _TURN * np.nan_to_num(np.rint((starts - direction) / _TURN))


def common_angle(angles: Array) -> Array:
    """An unwrapped angle, (n,), that turns with the columns while any of them has a value.

    Each step is that of the smoothest column which has both ends; the start is zero.
    """
    rows = np.flatnonzero(~np.isnan(angles).all(axis=1))
    common = np.full(len(angles), np.nan)
    if len(rows) == 0:
        return common
    steps = np.diff(angles[rows], axis=0)
    bends = np.abs(wrap(np.diff(steps, axis=0)))
    # The extra turn puts dead and empty columns last.
    order = np.argsort((np.nansum(bends, axis=0) + _TURN) / ((bends > 0).sum(axis=0) + 1))
    source = order[np.argmin(np.isnan(steps)[:, order], axis=1)]
    chosen = np.nan_to_num(steps[np.arange(len(steps)), source])
    # A column that spans more than a turn is unwrapped already, and knows its turns in a gap.
    confined = np.fmax.reduce(angles) - np.fmin.reduce(angles) < _TURN + 1e-3
    common[rows] = np.cumsum(np.r_[0, np.where(confined[source], wrap(chosen), chosen)])
    return common


def unwrap_channels(angles: Array) -> tuple[Array, Array]:
    """The columns of `angles` unwrapped from their first values, and their `common_angle`."""
    common = common_angle(angles)
    turns = np.rint((steady_differences(angles, common) + common[:, None] - angles) / _TURN)
    first = turns[np.argmin(np.isnan(turns), axis=0), np.arange(angles.shape[1])]
    return angles + _TURN * (turns - first), common
