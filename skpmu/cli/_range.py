"""``--start`` and ``--end``, as the user typed them."""

import math
from argparse import Namespace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from skpmu.frame._time import seconds_of
from skpmu.io import QualityReport
from skpmu.io._options import zone_of

_ROUNDING = 1e-6  # s


def range_of(reading: QualityReport, arguments: Namespace) -> tuple[float, float]:
    """In seconds from the record's first frame; infinite where no flag is given."""
    start, end, zone = arguments.start, arguments.end, zone_of(arguments.timezone)
    first = -math.inf if start is None else _seconds(start.strip(), "--start", reading, zone)
    last = math.inf if end is None else _seconds(end.strip(), "--end", reading, zone)
    if first >= last:
        raise ValueError(f"--start {start} is not before --end {end}.")
    return first, last


def chosen_range(frame: pd.DataFrame, reading: QualityReport, arguments: Namespace) -> pd.DataFrame:
    """The rows of the range, from the first with a value to the last."""
    (first, last), seconds = range_of(reading, arguments), seconds_of(frame.index)
    inside = (seconds - seconds[0] >= first - _ROUNDING) & (
        seconds - seconds[0] <= last + _ROUNDING
    )
    rows = np.flatnonzero(inside & frame.notna().any(axis=1).to_numpy())
    if not len(rows):
        raise ValueError(
            f"There is no data between --start and --end. The record lasts "
            f"{reading.duration:.1f} s from {reading.start}, and seconds count from there."
        )
    return frame.iloc[rows[0] : rows[-1] + 1]


def _seconds(text: str, flag: str, reading: QualityReport, zone: Any) -> float:
    try:
        seconds = float(text.removesuffix("s"))
    except ValueError:
        return (_stamp(text, flag, reading, zone) - reading.start) / pd.Timedelta("1s")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{flag} counts seconds from the first frame, so it cannot be {text}.")
    return seconds


def _stamp(text: str, flag: str, reading: QualityReport, zone: Any) -> pd.Timestamp:
    """A stamp on the clock of the frame's index. One without a zone is in `zone`, if given."""
    if not isinstance(reading.start, pd.Timestamp):
        raise ValueError(
            f"{flag} must be seconds from the first frame, not {text!r}: the record has no dates."
        )
    first = reading.start if zone is None else reading.start.tz_localize("UTC").tz_convert(zone)
    is_time_only = ":" in text[:3]
    try:  # ISO 8601 alone, in which the order of day and month is no guess
        if is_time_only:
            stamp = parser.parse(text, default=datetime(first.year, first.month, first.day))
        else:
            stamp = parser.isoparse(text.replace(" UTC", "Z"))
    except ValueError:
        raise ValueError(
            f"{flag} must be seconds from the first frame, or a time such as "
            f"{first:%Y-%m-%dT%H:%M:%S} or {first:%H:%M:%S}, not {text!r}."
        ) from None
    if stamp.tzinfo and reading.timezone is None:
        raise ValueError(
            f"{flag} names a time zone, but the record does not. Leave it out, or give --timezone."
        )
    moment = pd.Timestamp(stamp.replace(tzinfo=stamp.tzinfo or zone))
    moment = moment.tz_convert(None) if moment.tz else moment
    next_day = moment + pd.Timedelta(days=1)
    crosses_midnight = is_time_only and moment < reading.start and next_day <= reading.end
    return next_day if crosses_midnight else moment
