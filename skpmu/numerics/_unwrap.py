"""Phase unwrapping, through gaps and dropouts.

`unwrapped` takes each channel by itself, which keeps its steps right. `unwrap_channels` and
`unwrap_states` also keep the differences between angles right across a long gap. The first looks at
the whole record, so that a channel may drop out alone. The second looks only at the last complete
row, so that its result does not depend on how a stream is cut.
"""

import numpy as np

from skpmu._typing import Array

TURN = 2 * np.pi
# An angle whose usual step is larger, in rad, is noise, as on an idle line. Unwrapping would turn
# it into a random walk.
_LARGEST_USUAL_STEP = 0.5
_SAMPLE_ROWS = 1000  # that show how smooth a channel is


def wrap(angles: Array) -> Array:
    """The same angles within ±π."""
    return angles - TURN * np.rint(angles / TURN)


def steps_of(channel: Array, is_angle: bool) -> Array:
    """The changes along the last axis, an angle's within ±π."""
    steps = channel[..., 1:] - channel[..., :-1]
    if is_angle and (wrapped := np.abs(steps) > np.pi).any():
        steps[wrapped] = wrap(steps[wrapped])
    return steps


def turns_to_add(readings: Array, turn: float = TURN) -> Array:
    """The whole turns that make an angle without gaps, (n,), run on from its first value."""
    return -np.cumsum(np.r_[0, np.rint(np.diff(readings) / turn)])


def unwrapped(values: Array, is_angle: Array | bool = False) -> Array:
    """Channels, (n, p), without wraps. Those not marked by `is_angle` must show that they wrap."""
    return unwrap_in_place(np.array(values, order="F"), is_angle)


def unwrap_in_place(values: Array, is_angle: Array | bool) -> Array:
    for channel, is_known in zip(values.T, np.broadcast_to(is_angle, len(values.T)), strict=True):
        present = ~np.isnan(channel)
        if turn := wrapping_turn(channel[present], is_known):
            channel[present] += turn * turns_to_add(channel[present], turn)
    return values


def wrapping_turn(readings: Array, is_angle: bool) -> float:
    """The turn, in rad or degrees, that the readings fill and jump by; zero if there is none."""
    steps = np.diff(readings)
    for turn in (TURN, 360.0):
        if not (turns := np.rint(steps / turn)).any():
            break
        # Noise can fill a turn too, but then only a quarter of its steps lie this near to one.
        is_smooth = np.mean(np.abs(steps - turn * turns) < turn / 8) > 0.95
        span = np.ptp(readings) / turn
        if span < 1.001 and ((is_angle and turn == TURN) or (span > 0.9 and is_smooth)):
            return turn
    return 0.0


def steady_differences(angles: Array, reference: Array) -> Array:
    """Each column of `angles`, (n, p), less `reference`, (n,), free of whole turns.

    Machines in step stay within half a turn of their mean direction, however far they all
    turn during a gap. That settles both the jumps and the branch on which each column starts.
    """
    differences = angles - reference[:, None]
    starts = np.full(differences.shape[1], np.nan)
    for at, column in enumerate(differences.T):
        present = ~np.isnan(column)
        readings = column if present.all() else column[present]
        if len(readings) and np.ptp(readings) > np.pi:
            steps = np.diff(readings)
            wraps = np.flatnonzero(np.abs(steps) > np.pi)
            turns = TURN * np.rint(steps[wraps] / TURN)
            steps[wraps] -= turns
            if len(wraps) and 2 * np.count_nonzero(np.abs(steps) > _LARGEST_USUAL_STEP) > len(
                steps
            ):
                continue
            lengths = np.diff(np.r_[-1, wraps, len(steps)])
            column[present] = readings - np.repeat(np.r_[0, np.cumsum(turns)], lengths)
        starts[at] = readings[0] if len(readings) else np.nan
    direction = np.angle(np.nansum(np.exp(1j * starts)))
    differences -= TURN * np.nan_to_num(np.rint((starts - direction) / TURN))
    return differences


def common_angle(angles: Array) -> Array:
    """An unwrapped angle, (n,), that turns with the columns while any of them has a value.

    Each step is that of the smoothest column which has both ends; the start is zero.
    """
    rows = np.flatnonzero(~np.isnan(angles).all(axis=1))
    common = np.full(len(angles), np.nan)
    if len(rows) == 0:
        return common
    sample = rows[np.arange(0, len(rows) - 2, len(rows) // _SAMPLE_ROWS + 1) + np.c_[:3]]
    bends = np.abs(wrap(np.diff(angles[sample], 2, axis=0)[0]))
    # The extra turn puts dead and empty columns last.
    turn = TURN * len(bends) / len(rows)
    order = np.argsort((np.nansum(bends, axis=0) + turn) / ((bends > 0).sum(axis=0) + 1))
    steps, wanted = np.zeros(len(rows)), np.arange(1, len(rows))
    for column in (angles[:, at] for at in order):
        own = column[rows[wanted]] - column[rows[wanted - 1]]
        # A column that spans more than a turn is unwrapped already, and knows its turns in a gap.
        is_confined = np.fmax.reduce(column) - np.fmin.reduce(column) < TURN + 1e-3
        steps[wanted] = wrap(own) if is_confined else own
        if len(wanted := wanted[np.isnan(own)]) == 0:
            break
    steps[wanted] = 0
    common[rows] = np.cumsum(steps)
    return common


def unwrap_channels(angles: Array) -> tuple[Array, Array]:
    """The columns of `angles` unwrapped from their first values, and their `common_angle`."""
    common = common_angle(angles)
    result = steady_differences(angles, common)
    for own, angle in zip(result.T, angles.T, strict=True):
        turns = np.rint((own + common - angle) / TURN)
        own[:] = angle + TURN * (turns - turns[np.argmin(np.isnan(turns))])
    return result, common


def unwrap_states(states: Array, n_angles: int) -> Array:
    """Unwrap the leading columns of `states`, keeping their differences steady.

    All angles may turn by any amount during a gap, but their differences may not, so the last
    angle is unwrapped and the others follow it. Rows that lack an angle are returned as they are,
    and so is the input itself where nothing wraps.
    """
    angles = states[:, :n_angles]
    if len(angles) < 2 or n_angles == 0:
        return states
    # Half of π, since two angles that step in opposite directions make one jump together.
    if angles.strides[0] == angles.itemsize and np.ptp(angles, axis=0).max() < np.pi / 2:
        return states  # the quickest test, where each column is contiguous
    steps = angles[1:] - angles[:-1]
    if max(steps.max(), -steps.min()) < np.pi / 2:
        return states
    complete = ~np.isnan(angles).any(axis=1)
    steps = np.diff(angles[complete], axis=0)
    common = steps[:, -1:]
    turns = np.rint((steps - common) / TURN) + np.rint(common / TURN)
    if not turns.any():
        return states
    result = np.array(states)
    result[np.flatnonzero(complete)[1:], :n_angles] -= TURN * np.cumsum(turns, axis=0)
    return result
