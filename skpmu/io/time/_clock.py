"""Make the stamps of one station run on through midnight and the end of summer time."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError
from skpmu.io._report import QualityReport, count
from skpmu.io.time._stamps import HOUR, SECOND, StampReader

# How much of the record may be missing around the moment at which a clock jumps.
_SLACK = 60 * SECOND


class Clock:
    """Turns consecutive batches of stamps, as written, into a steady time or UTC."""

    def __init__(self, zone: tzinfo | None, report: QualityReport) -> None:
        self._zone, self._report = zone, report
        self._last: int | None = None
        self._n_jumps = 0

    def steady(self, stamps: Array, reader: StampReader) -> Array:
        """The next stamps, without the jumps of the clock that wrote them."""
        if not len(stamps) or (reader.dated and reader.is_utc):
            return stamps
        is_first = self._last is None
        before = np.r_[stamps[0] if self._last is None else self._last, stamps[:-1]]
        self._last = int(stamps[-1])
        if not reader.dated:
            restarts = (before >= reader.cycle - _SLACK) & (before <= reader.cycle)
            return stamps + reader.cycle * self._jumps(restarts & (np.abs(stamps) < _SLACK))
        if self._zone is not None:
            return self._to_utc(stamps, before, is_first)
        went_back = (np.abs(before - stamps - HOUR) < 2 * _SLACK) & (stamps % HOUR < _SLACK)
        hours = self._jumps(went_back & (before - stamps <= HOUR))
        count(self._report, "summer_time_stamps", np.count_nonzero(hours))
        return stamps + HOUR * hours

    def _jumps(self, jumped: Array) -> Array:
        total = self._n_jumps + np.cumsum(jumped)
        self._n_jumps = int(total[-1])
        return total

    def _to_utc(self, stamps: Array, before: Array, is_first: bool) -> Array:
        local = pd.DatetimeIndex(stamps.view("M8[ns]"))
        summer, winter = (
            local.tz_localize(self._zone, ambiguous=np.full(len(local), dst), nonexistent="NaT")
            for dst in (True, False)
        )
        if summer.hasnans:
            raise ReadError(
                f"{local[summer.isna()][0]} does not exist in {self._zone}. Check "
                f"{spelled(timezone=...)}."
            )
        early, late = np.minimum(summer.asi8, winter.asi8), np.maximum(summer.asi8, winter.asi8)
        twice = early != late
        went_back = twice & (before - stamps > _SLACK)
        if is_first and twice[0] and not went_back.any():
            if twice.all():
                raise ReadError(
                    f"{local[0]} occurs twice in {self._zone}, as summer time ends. "
                    f"Give the offset instead, as in {spelled(timezone='+01:00')}."
                )
            return late
        return np.where(self._jumps(went_back) > 0, late, early)
