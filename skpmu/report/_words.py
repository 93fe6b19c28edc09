"""Numbers, times and names as the reports spell them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def rounded(value: float, digits: int = 2) -> str:
    """To so many significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def number(value: Any, form: str) -> str:
    """A cell, which is empty where the value is not known."""
    return "" if pd.isna(value) else format(value, form)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def length(seconds: float) -> str:
    if seconds < 180:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def damping(mode: pd.Series) -> str:
    """A mode's damping with its 95 % interval."""
    low, ratio, high = 100 * mode[["damping_low", "damping_ratio", "damping_high"]].astype(float)
    return f"{ratio:z.1f} % damping (95 % interval {low:z.1f} to {high:z.1f} %)"


class RecordClock(NamedTuple):
    """Words for seconds from `origin`: the time of day, if that is a date."""

    origin: Any
    span: tuple[float, float]  # of what was analysed

    @property
    def has_dates(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)

    def stamp(self, seconds: Any) -> Any:
        return self.origin + pd.to_timedelta(seconds, unit="s") if self.has_dates else seconds

    def moment(self, seconds: float, digits: int = 1, with_date: bool = False) -> str:
        if not self.has_dates:
            return f"{seconds:.{digits}f} s"
        stamp = self.stamp(seconds).round(f"{10 ** (3 - digits)}ms")
        with_date |= self.stamp(self.span[1]) - self.stamp(self.span[0]) > _DAY / 2
        time = stamp.strftime("%H:%M:%S.%f")[: 9 + digits].rstrip(".")
        return f"{stamp:%Y-%m-%d} {time}" if with_date else time

    def period(self, start: float, end: float) -> str:
        """When something lasts, with words for the ends of the range."""
        from_first, to_last = start < self.span[0] + 1, end > self.span[1] - 1
        if from_first and to_last:
            return "throughout the record"
        if self.moment(start) == self.moment(end):
            return f"at {self.moment(start)}"
        digits = int(end - start < 5)
        since = "the start" if from_first else self.moment(start, digits)
        return f"from {since} to {'the end of the record' if to_last else self.moment(end, digits)}"
