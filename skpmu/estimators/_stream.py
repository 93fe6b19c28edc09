"""Records, chunks and a window, fed to running sums in constant memory."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from skpmu._typing import Frames
from skpmu.frame._chunks import StreamEnd, concatenated, index_of, joined_index
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._records import Record, as_records, each_record, is_several, latest, values_of
from skpmu.frame._time import check_positive, forward_steps, is_time, seconds_of

# A stream's first rows are held back until this many can tell its rate despite gaps and rounding.
_ROWS_FOR_RATE = 64
_CHANGES_KEPT = 1000


def checked_alpha(alpha: Any) -> float:
    """The rate of forgetting; zero for none."""
    if alpha is not None and not (isinstance(alpha, Real) and 0 <= float(alpha) < 1):
        raise ValueError(
            "alpha is 1 minus the forgetting factor, about 1 / (frame rate × seconds of memory), "
            f"so it must be at least 0 and below 1, or None; got {alpha!r}."
        )
    return float(alpha or 0.0)


class Sums(Protocol):
    """Immutable sums over the rows of `layout.columns`."""

    @property
    def layout(self) -> Any: ...

    @property
    def noticed(self) -> tuple[int, ...]: ...

    def of_records(self, records: list[Record]) -> Any: ...

    def extended(self, record: Record) -> Any: ...


S = TypeVar("S", bound=Sums)


@dataclass(frozen=True)
class Stream(Generic[S]):
    """The sums of all that was fed. Feeding returns a new stream, so a failure loses nothing.

    Use `start`, then `with_records` for whole records and `with_chunk` for rows that follow on.
    Read `sums` and `dt` from `settled`.
    """

    sums: S
    blank: S
    dt: float | None
    window: float | None
    end: StreamEnd | None = None
    recent: list[Record] = field(default_factory=list)
    held_back: pd.DataFrame | None = None
    changes: tuple[Any, ...] = ()

    @classmethod
    def start(cls, blank: S, dt: float | None, window: float | None) -> Self:
        """A stream that has been fed nothing."""
        for name, seconds in (("dt", dt), ("window", window)):
            if seconds is not None:
                check_positive(seconds, name)
        return cls(blank, blank, dt, window)

    @property
    def settled(self) -> Self:
        """The stream with no row held back."""
        return self if self.held_back is None else self._released

    @cached_property
    def _released(self) -> Self:
        return replace(self, held_back=None).with_records(self.held_back)

    def with_records(self, X: Frames) -> Self:
        """Feed one record or a list of them. None pairs up with earlier rows."""
        stream = self.settled
        records = as_records(X, self.blank.layout.columns, dt=stream.dt, window=self.window)
        index = index_of(each_record(X)[-1])
        if self.window is not None:
            copies = [replace(r, values=np.array(r.values)) for r in records]
            recent = latest(stream.recent + copies, self.window)
            return replace(stream, recent=recent)._advanced(
                self.blank.of_records(recent), index, recent[-1]
            )
        return stream._advanced(stream.sums.of_records(records), index, records[-1])

    def with_chunk(self, X: Frames) -> Self:
        """Feed the rows that follow on; a list is taken as further records."""
        if is_several(X):
            return self.with_records(X)
        if isinstance(X := as_pandas(X), pd.DataFrame) and len(X) == 0:
            return self
        if self.end is None:
            return self._first_chunk(X)
        record = self.end.next_record(X, self.blank.layout.columns)
        if self.window is not None:
            recent = [*self.recent[:-1], concatenated(self.recent[-1], record)]
            recent = latest(recent, self.window)
            stream, sums = self._slid(recent)
            return replace(stream, recent=recent)._advanced(sums, index_of(X), recent[-1])
        return self._advanced(self.sums.extended(record), index_of(X), record)

    def _first_chunk(self, X: Any) -> Self:
        index = index_of(X)
        if self.held_back is None and (not is_time(index) or len(index) >= _ROWS_FOR_RATE):
            return self.with_records(X)
        values = values_of(X, self.blank.layout.columns).values
        if self.held_back is not None:
            index = joined_index(self.held_back.index, index)
            values = np.vstack([self.held_back.to_numpy(), values])
        forward_steps(seconds_of(index), index)
        rows = pd.DataFrame(values, index, list(self.blank.layout.columns), copy=True)
        stream = replace(self, held_back=rows)
        return stream.settled if len(index) >= _ROWS_FOR_RATE else stream

    def _slid(self, recent: list[Record]) -> tuple[Self, S]:
        """The sums of a window that has moved on, and the stream that is to hold them."""
        return self, self.blank.of_records(recent)

    def _advanced(self, sums: S, index: pd.Index, last: Record) -> Self:
        changes = self.changes
        if sums.noticed:
            labels = index[np.searchsorted(last.frame_numbers, sums.noticed)]
            changes = (*changes, *labels)[-_CHANGES_KEPT:]
        return replace(self, sums=sums, dt=last.dt, end=StreamEnd.of(index, last), changes=changes)
