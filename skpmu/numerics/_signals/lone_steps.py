"""Steps of one magnitude that the channels beside it do not notice, as when its ratio changes."""

from collections.abc import Sequence

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._signals.clock_steps import sudden_rows
from skpmu.numerics._unwrap import steps_of

_LEAST, _MOST = 0.002, 0.5  # of its level; a larger step is a breaker's
_REACH = 30  # rows on each side, which show how rough the others are
_ALONE_SECONDS = 5.0  # a dip ends sooner, and a PMU's filter spreads any step of the grid
_QUIET = 6.0  # times their median bend, or four standard deviations


def lone_steps(
    magnitude: Array, others: Sequence[Array], is_angle: Array, dt: float
) -> list[tuple[int, float]]:
    """The first row after each such step, and the step as a share of the level before it."""
    steps = np.diff(magnitude)
    is_sudden = np.pad(sudden_rows(np.abs(np.diff(steps)), dt), 2)
    rows = _REACH + np.flatnonzero((is_sudden[1:-2] & is_sudden[2:-1])[_REACH:-_REACH])
    near = round(_ALONE_SECONDS / dt)

    def is_quiet(values: Array, is_angle: bool, row: int) -> bool:
        bends = np.abs(np.diff(steps_of(values[row - _REACH : row + _REACH], is_angle)))
        return bool(bends[_REACH - 1 : _REACH + 1].max() < _QUIET * np.median(bends))

    return [
        (row + 1, float(steps[row] / magnitude[row]))
        for row in rows.tolist()
        if _LEAST * magnitude[row] < abs(steps[row]) < _MOST * magnitude[row]
        and np.count_nonzero(is_sudden[max(row - near, 0) : row + near]) == 2
        and all(is_quiet(*other, row) for other in zip(others, is_angle, strict=True))
    ]
