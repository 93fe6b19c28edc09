"""A stream whose window slides at the cost of its two ends."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Self

import numpy as np

from skpmu._typing import Array, Frames
from skpmu.estimators._stream import Stream
from skpmu.estimators.moments._sums import MomentSums
from skpmu.frame._records import Record
from skpmu.numerics._unwrap import unwrap_states

_N_BLOCKS, _SHORTEST_BLOCK = 16, 250  # frames


@dataclass(frozen=True)
class _Blocks:
    """Sums by their first and last frame numbers, with angles on the turn of the row `origin`."""

    origin: Array
    instrumented: bool
    sums: dict[tuple[int, int], MomentSums]


@dataclass(frozen=True)
class MomentStream(Stream[MomentSums]):
    """It keeps the sums of the blocks in the middle of its window."""

    blocks: _Blocks | None = None

    def with_records(self, X: Frames) -> Self:
        stream = super().with_records(X)  # whose frames are numbered anew
        return replace(stream, blocks=None) if stream.blocks else stream

    def _slid(self, recent: list[Record]) -> tuple[Self, MomentSums]:
        rows, blank = recent[0].complete(), self.blank
        steps = np.diff(rows.frame_numbers)
        is_whole = len(recent) == 1 and steps.max(initial=0) <= blank.longest_gap
        if not is_whole or blank.forgetting or len(steps) < 4 * _SHORTEST_BLOCK:
            return replace(self, blocks=None), blank.of_records(recent)
        blocks, sums = self._summed(rows, self.blocks is not None and self.sums.is_noisy)
        if sums.needs_instruments and not blocks.instrumented:
            blocks, sums = self._summed(rows, instrumented=True)
        return replace(self, blocks=blocks), sums

    def _summed(self, rows: Record, instrumented: bool) -> tuple[_Blocks, MomentSums]:
        old, blank, ticks = self.blocks, self.blank, rows.frame_numbers
        if old is None or old.instrumented != instrumented:
            old = _Blocks(rows.values[:1].copy(), instrumented, {})
        reach = max(2, *blank.stretches)
        if instrumented and blank.instruments:
            reach = blank.instruments.reach(rows.dt)

        def part(start: int, stop: int) -> MomentSums:
            first, last = np.searchsorted(ticks, [start, stop])
            if first >= reach and (start, stop) in old.sums:
                return old.sums[start, stop]
            n_before = min(first, reach)
            values = np.vstack([old.origin, rows.values[first - n_before : last]])
            values = unwrap_states(values, blank.layout.n_angles)[1:]
            before = Record(values[:n_before], ticks[first - n_before : first], rows.dt, False)
            own = Record(values[n_before:], ticks[first:last], rows.dt, has_nan=False)
            return (blank.after(before) if n_before else blank).extended(own, instrumented)

        length = max(round((self.window or 0) / rows.period / _N_BLOCKS), _SHORTEST_BLOCK)
        edges = range((ticks[min(reach, len(ticks) - 1)] // length + 1) * length, ticks[-1], length)
        if len(edges) < 2:
            return replace(old, sums={}), part(ticks[0], ticks[-1] + 1)
        kept, middle = {span: part(*span) for span in pairwise(edges)}, (edges[0], edges[-1])
        kept[middle] = old.sums.get(middle) or reduce(add, kept.values())
        sums = part(ticks[0], edges[0]) + kept[middle] + part(edges[-1], ticks[-1] + 1)
        return replace(old, sums=kept), sums
