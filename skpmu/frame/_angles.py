"""Undoing the wrap of angles at ±π."""

import numpy as np

from skpmu._typing import Array

TURN = 2 * np.pi


def unwrap_together(angles: Array) -> Array:
    """Unwrap the columns of `angles`, (n_samples, n_angles), keeping their differences steady.

    All angles may turn by any amount during a gap, but their differences may not, so the last
    column is unwrapped and the others follow it. Rows with a NaN are returned as they are, and
    so is the input itself where nothing wraps.
    """
    if len(angles) < 2 or angles.shape[1] == 0:
        return angles
    # Half of π, since two angles that step in opposite directions make one jump together.
    if angles.strides[0] == angles.itemsize and np.ptp(angles, axis=0).max() < np.pi / 2:
        return angles  # the quickest test, where each column is contiguous
    steps = angles[1:] - angles[:-1]
    if max(steps.max(), -steps.min()) < np.pi / 2:
        return angles
    complete = ~np.isnan(angles).any(axis=1)
    steps = np.diff(angles[complete], axis=0)
    common = steps[:, -1:]
    turns = np.rint((steps - common) / TURN) + np.rint(common / TURN)
    if not turns.any():
        return angles
    unwrapped = np.array(angles)
    unwrapped[np.flatnonzero(complete)[1:]] -= TURN * np.cumsum(turns, axis=0)
    return unwrapped


def unwrap_states(states: Array, n_angles: int) -> Array:
    """`unwrap_together` on the leading columns of `states`; it copies only if one wraps."""
    angles = states[:, :n_angles]
    unwrapped = unwrap_together(angles)
    return states if unwrapped is angles else np.hstack([unwrapped, states[:, n_angles:]])
