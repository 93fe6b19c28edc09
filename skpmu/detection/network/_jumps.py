"""The frames in which the phasors jump.

The test is the disturbance finder's, to its standard for a suspect. It is made on the phasors less
their common angle, and two sites suffice, since a small line shows only nearby.
"""

from typing import NamedTuple

import numpy as np

from skpmu.numerics._disturbances.departures import SUSPECT, Standard, jumping_rows
from skpmu.observation._snapshot import Phasors, bends

MEMORY = SUSPECT.memory
WAIT = 1.0  # s after a jump, by which a fault is cleared and a PMU's filter has settled
_LONGEST_JUMP = 0.6  # s
_LONGEST_STRETCH = 60.0  # s; a longer mean is no surer, and the dispatch moves on
_FILTER_SPAN = 0.1  # s over which a PMU's filter spreads a step
_RESTLESS = 3.0  # times the usual second difference, for a frame to be part of a jump
_RESOLUTION = 2e-5  # p.u.; a record without noise has no smaller spread


class Jump(NamedTuple):
    """Rows `start` to `stop` belong to neither the old state nor the new one."""

    start: int
    onset: int  # the first row that is clearly different
    stop: int


def first_onset(phasors: Phasors, first: int = 0, standard: Standard = SUSPECT) -> int | None:
    """The first row from `first` on in which two sites jump. It depends on no later row."""
    begin = (
        phasors.row_at(phasors.seconds[first] - MEMORY - WAIT) if first < len(phasors) else first
    )
    phasors = phasors[begin:]
    if len(phasors) < 3:
        return None
    values, dt = phasors.steady(), np.median(np.diff(phasors.seconds))
    onsets = []
    for span in {1, max(round(_FILTER_SPAN / dt), 1)}:
        if len(values) > 3 * span:
            sizes = np.abs(bends(values, span)).reshape(len(values) - 2 * span, values.shape[1], -1)
            rows = jumping_rows(sizes, phasors.seconds[2 * span :], dt, span, _RESOLUTION, standard)
            onsets += (rows[rows + 2 * span >= first - begin][:1] + begin + 2 * span).tolist()
    return min(onsets, default=None)


def jump_at(phasors: Phasors, onset: int) -> Jump:
    """The whole of a jump, from a filter's first ripple to the last after a fault is cleared."""
    seconds = phasors.seconds[onset]
    begin = min(phasors.row_at(seconds - WAIT), max(onset - 10, 0))
    near = phasors[begin : max(phasors.row_at(seconds + WAIT), onset + 1)]
    # The bend about each row, which is large in the last row before a step and the first after.
    squares = np.nan_to_num(bends(near.steady(), 1) ** 2).reshape(len(near) - 2, -1)
    at = onset - begin - 2
    usual = np.maximum(squares[: max(at * 2 // 3, 1)].mean(axis=0), _RESOLUTION**2)
    sizes = np.sqrt(np.mean(squares / usual, axis=1))
    ambient = np.median(sizes[: max(at, 1)])
    swinging = max(np.quantile(sizes[at:], 0.3), ambient)
    first = at
    while first > 0 and sizes[max(first - 2, 0) : first].max() > _RESTLESS * ambient:
        first -= 1
    longest = near.row_at(seconds + _LONGEST_JUMP)
    last = at + np.flatnonzero(sizes[at:longest] > _RESTLESS * swinging).max(initial=1)
    start, stop = begin + first + 2, begin + last + 1
    # The ripples go on under what a swing hides.
    margin = (stop - start + 1) // 2
    return Jump(max(start - margin // 2, 1), onset, min(stop + margin, begin + len(near) - 1))


def last_stretch(phasors: Phasors) -> Phasors:
    """The frames after the last jump, and at most the last minute."""
    if len(phasors):
        phasors = phasors[phasors.row_at(phasors.seconds[-1] - _LONGEST_STRETCH) :]
    while (onset := first_onset(phasors)) is not None:
        jump = jump_at(phasors, onset)
        if phasors.seconds[-1] - phasors.seconds[onset] < _LONGEST_JUMP / 2:
            return phasors[: jump.start]  # a fault may still be on
        phasors = phasors[jump.stop :]
    return phasors
