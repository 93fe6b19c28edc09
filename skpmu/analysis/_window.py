"""The latest minutes of a stream."""

from collections import deque
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array


class _HeldRows(NamedTuple):
    stamps: Array
    seconds: Array
    values: Array
    counts: Array  # of each channel's values


class StreamWindow:
    """Chunks as plain arrays, which cost next to nothing until a frame is asked for."""

    def __init__(self, length: float) -> None:
        self._length, self._pieces = length, deque[_HeldRows]()
        self.columns: pd.Index = pd.Index([])
        self.attrs: dict[Any, Any] = {}

    def clear(self) -> None:
        self._pieces.clear()

    def widen(self, columns: pd.Index) -> None:
        """Channels that are new have been gaps so far."""
        self.columns = self.columns.append(columns).unique()
        for at, (stamps, seconds, values, counts) in enumerate(list(self._pieces)):
            more = (0, len(self.columns) - len(counts))
            values = np.pad(values, [(0, 0), more], constant_values=np.nan)
            self._pieces[at] = _HeldRows(stamps, seconds, values, np.pad(counts, more))

    def add(self, stamps: pd.Index, seconds: Array, values: Array) -> None:
        counts = len(values) - np.isnan(values).sum(axis=0)
        self._pieces.append(_HeldRows(stamps.to_numpy(), seconds, values, counts))
        while self._pieces[0].seconds[-1] < seconds[-1] - self._length:
            self._pieces.popleft()

    def since(self, second: float) -> pd.DataFrame:
        pieces = [piece for piece in self._pieces if piece.seconds[-1] >= second]
        first = np.searchsorted(pieces[0].seconds, second)
        stamps = np.concatenate([piece.stamps for piece in pieces])[first:]
        values = np.concatenate([piece.values.T for piece in pieces], axis=1)[:, first:]
        frame = pd.DataFrame(values.T, stamps, self.columns, copy=False)
        frame.attrs = self.attrs
        return frame

    def frozen(self, second: float) -> "StreamWindow":
        """The chunks from then on, which later ones leave as they are."""
        kept = copy(self)
        kept._pieces = deque(piece for piece in self._pieces if piece.seconds[-1] >= second)
        return kept

    def filled(self, rate: float) -> pd.Series:
        """The share of the time in which each channel has a value."""
        pieces = self._pieces
        n_frames = 1 + round((pieces[-1].seconds[-1] - pieces[0].seconds[0]) * rate)
        return pd.Series(sum(piece.counts for piece in pieces) / n_frames, self.columns)
