"""Stamps that several frames share, or that tell only when a batch of frames arrived."""

from dataclasses import dataclass

import numpy as np

from skpmu._typing import Array
from skpmu.frame._rate import standard_rate
from skpmu.io.time._frame_grid import FrameGrid
from skpmu.io.time._order import differ
from skpmu.io.time._stamps import SECOND

_HUNDREDTH = SECOND // 100
_ROUNDINGS = (_HUNDREDTH, SECOND // 10, SECOND, 60 * SECOND)
# Loggers flush more often than this; a pause that returns less often is a loss of frames.
_LONGEST_BATCH = 5 * SECOND


@dataclass(frozen=True)
class Rounding:
    """Stamps so coarse that several frames share one.

    A stamp ``s`` stands for the times from ``s - lead`` to ``s - lead + resolution``. Frames that
    were stamped on arrival, in a bunch once a ``resolution``, are given such a stamp first;
    ``pause`` is then a time between two bunches.
    """

    rate: float
    resolution: int
    lead: int
    pause: int | None = None
    first: int = 0  # the stamp of the bunch after that pause

    @classmethod
    def detect(cls, stamps: Array, values: Array, given: float | None) -> "Rounding | None":
        """The rounding that explains many repeated stamps, if there is one."""
        steps = np.diff(stamps)
        repeats = np.flatnonzero(steps == 0)[:20_000]
        n_rows = len(steps) if len(repeats) < 20_000 else repeats[-1]
        if differ(values[repeats], values[repeats + 1]).sum() <= 0.1 * n_rows:
            return None
        starts, sizes = _groups(stamps)
        if len(starts) < 2:
            return None
        step = np.median(np.diff(stamps[starts]))
        resolution = next((r for r in _ROUNDINGS if abs(step / r - 1) < 0.01), None)
        if resolution is None or _is_interleaved(values, round(np.median(sizes))):
            return None
        inner = sizes[1:-1] if len(sizes) > 2 else sizes.max(keepdims=True)
        full = inner[np.abs(inner - np.median(inner)) <= 2]
        seen = (full if len(full) else inner).mean() * SECOND / resolution
        rate = given or standard_rate(seen)
        if abs(seen / rate - 1) > 0.05:
            return None
        # Often the counts fit rounding and truncation alike. Spreadsheets round decimals, and
        # a record that starts on a whole stamp leaves the first one half filled if rounded.
        filling = sizes[0] / (rate * resolution / SECOND)
        is_rounded = filling < 1 if resolution < SECOND else 0.45 < filling < 0.55
        leads = (resolution // 2, 0) if is_rounded else (0, resolution // 2)
        grid = FrameGrid(rate, int(stamps[0]) // SECOND * SECOND, True)
        choices = [cls(rate, resolution, lead) for lead in leads]
        return min(choices, key=lambda c: np.sum(c._misfits(stamps[starts], sizes, grid)[1:-1]))

    @classmethod
    def of_bunches(cls, stamps: Array, given: float | None) -> "Rounding | None":
        """The rounding that explains stamps which come in regular bunches, if they do."""
        stamps = stamps[:100_000]
        steps = np.diff(stamps)
        usual = np.median(steps) if len(steps) else 0
        starts = np.flatnonzero(steps > 3 * usual) + 1
        if usual <= 0 or len(starts) < 3 or (steps < 0).any():
            return None
        sizes, size = np.diff(starts), np.median(np.diff(starts))
        seen = size * SECOND / np.median(np.diff(stamps[starts]))
        rate = given or standard_rate(seen)
        period = round(size / rate * SECOND)
        if size < 3 or np.mean(sizes == size) < 0.7 or abs(seen / rate - 1) > 0.03:
            return None
        # Evenly spaced frames of a standard rate that fill most of the time have merely gaps.
        inner = SECOND / steps[steps <= 3 * usual].mean()
        has_gaps = abs(standard_rate(inner) / inner - 1) < 0.01 and inner < 1.9 * rate
        if period > _LONGEST_BATCH or period % _HUNDREDTH or (has_gaps and not given):
            return None
        after = int(stamps[starts[0]])
        pause = after - int(np.median(steps[starts - 1])) // 2
        bunches = cls(rate, period, 0, pause, round(after / _HUNDREDTH) * _HUNDREDTH)
        # The bunches must keep to their period, or rows would be counted into the wrong one.
        is_split = np.diff(bunches.coarse(stamps)).astype(bool) & (steps <= 3 * usual)
        return bunches if is_split.sum() < 0.1 * len(starts) else None

    def coarse(self, stamps: Array) -> Array:
        """The stamps, with one for all the rows of a bunch."""
        if self.pause is None:
            return stamps
        return self.first + (stamps - self.pause) // self.resolution * self.resolution

    def _bounds(self, stamps: Array, grid: FrameGrid) -> tuple[Array, Array]:
        """Where on the grid the interval of each stamp begins and ends."""
        whole = np.rint((stamps - grid.origin) / _HUNDREDTH).astype(np.int64) * _HUNDREDTH
        begin = grid.frames(grid.origin + whole - self.lead)
        return begin, begin + self.resolution * grid.rate / SECOND

    def _misfits(self, stamps: Array, sizes: Array, grid: FrameGrid) -> Array:
        begin, end = self._bounds(stamps, grid)
        return np.ceil(end - 1e-4) - np.ceil(begin - 1e-4) != sizes

    def ticks(self, stamps: Array, grid: FrameGrid) -> tuple[Array, Array]:
        """Frame numbers by the order of the rows, and which of them are certain."""
        starts, sizes = _groups(stamps)
        begin, end = self._bounds(stamps[starts], grid)
        first, stop = np.ceil(begin - 1e-4), np.ceil(end - 1e-4)
        if np.mean(sizes > stop - first) > 0.02:  # frames halfway were rounded either way
            stop = np.floor(end + 1e-4) + 1
        # Within a run of unbroken rows, frame number less row number is constant.
        lowest, highest = (first - starts).tolist(), (stop - starts - sizes).tolist()
        offsets, certain = np.zeros(len(starts)), sizes <= stop - first
        is_full = sizes >= stop - first
        run, low, high = 0, -np.inf, np.inf
        for group, (least, most) in enumerate(zip(lowest, highest, strict=True)):
            if max(low, least) > min(high, most) and group:
                offsets[run:group] = low
                # Under a stamp beside a gap, nothing says which of its frames were lost.
                certain[group - 1 : group + 1] &= is_full[group - 1 : group + 1]
                # The loss may lie under any stamp before that fits the new run as well.
                for earlier in range(group - 1, run, -1):
                    if highest[earlier] < least:
                        break
                    certain[earlier] = False
                run, low, high = group, -np.inf, np.inf
            low, high = max(low, least), min(high, most)
        offsets[run:] = low
        ticks = np.arange(len(stamps)) + np.repeat(offsets, sizes).astype(np.int64)
        return ticks, np.repeat(certain, sizes)


def _groups(stamps: Array) -> tuple[Array, Array]:
    """First row and length of each run of equal stamps."""
    starts = np.r_[0, np.flatnonzero(np.diff(stamps)) + 1]
    return starts, np.diff(np.r_[starts, len(stamps)])


def _is_interleaved(values: Array, period: int) -> bool:
    """Whether rows resemble those a stamp earlier more than their neighbours, as stations do."""
    sample = np.nan_to_num(values[:5000], posinf=0, neginf=0)
    if not 1 < period < len(sample):
        return False
    near, far = (np.median(np.abs(sample[lag:] - sample[:-lag]), axis=0) for lag in (1, period))
    return bool(2 * (far < 0.3 * near).sum() >= max(1, np.count_nonzero(near)))
