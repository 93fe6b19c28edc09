"""The one repair of rows that are out of order or repeated, for tables, captures and streams."""

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.io._report import QualityReport, count

# A repeated stamp is a mislabelled frame if a free frame lies within so many rows.
RELABEL_REACH = 5


def in_order(ticks: Array, values: Array, report: QualityReport) -> tuple[Array, Array, int]:
    """A row for each frame number, by rising number, and how many repeats had other values.

    Of the rows of one frame, each channel takes the first value that came.
    """
    if (np.diff(ticks) > 0).all():
        return ticks, values, 0
    count(report, "unordered_rows", (ticks < np.maximum.accumulate(ticks)).sum())
    ticks, firsts, frames = np.unique(ticks, return_index=True, return_inverse=True)
    if len(ticks) == len(values):
        return ticks, values[firsts], 0
    merged = pd.DataFrame(values).groupby(frames).first().to_numpy(copy=True)
    repeats = np.delete(np.arange(len(values)), firsts)
    n_conflicts = int(differ(values[repeats], merged[frames[repeats]]).sum())
    count(report, "conflicting_rows", n_conflicts)
    count(report, "merged_rows", len(repeats) - n_conflicts)
    return ticks, merged, n_conflicts


def relabel_repeats(ticks: Array, values: Array) -> int:
    """Move, in place, rows that repeat a stamp with new values to a free frame close by."""
    repeats = np.flatnonzero(np.diff(ticks) == 0) + 1
    repeats = repeats[differ(values[repeats], values[repeats - 1])]
    moved = 0
    for row in repeats:
        ahead = np.diff(ticks[row : row + RELABEL_REACH + 1])
        behind = np.diff(ticks[max(0, row - RELABEL_REACH - 1) : row])[::-1]
        reach = [_reach(steps) for steps in (ahead, behind)]
        if ticks[row] != ticks[row - 1] or min(reach) > RELABEL_REACH:
            continue
        if reach[0] <= reach[1]:
            ticks[row : row + reach[0]] += 1
        else:
            ticks[row - reach[1] : row] -= 1
        moved += min(reach)
    return moved


def _reach(steps: Array) -> int:
    """How many rows must shift to use up a double step; more than the reach if there is none."""
    uneven = np.flatnonzero(steps != 1)
    return int(uneven[0]) + 1 if len(uneven) and steps[uneven[0]] == 2 else RELABEL_REACH + 1


def differ(first: Array, second: Array) -> Array:
    """For each pair of rows, whether a channel has a different value in both."""
    with np.errstate(invalid="ignore"):
        return (np.abs(first - second) > 1e-9 * np.abs(first)).any(axis=1)
