"""The checks that need no grid, which every record passes once before an estimator sees it."""

from typing import Any, NamedTuple

import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Frames
from skpmu.frame._records import (
    as_records,
    clock_of,
    each_record,
    is_several,
    numeric_columns,
    series_of,
    values_of,
)
from skpmu.frame._sequence import positive_sequence
from skpmu.preprocessing._base import signal_columns
from skpmu.preprocessing._checks import FEWEST_FRAMES, ChannelChecks
from skpmu.preprocessing._degrees import refuse_degrees
from skpmu.preprocessing._faults import summarised

# In `attrs`, which slices of a frame inherit: "channels" after these checks, or True after all.
CHECKED = "checked"


class Screening(NamedTuple):
    """A record with its faults corrected or turned into gaps, and those faults by time."""

    frame: pd.DataFrame
    faults: tuple[Doubt, ...]


def screen(frame: pd.DataFrame, dt: float | None = None) -> Screening:
    """Find frozen and filled channels, dropouts, late sites, clock steps and glitches.

    The result has the rows and columns of `frame`. It and its slices pass again at no cost, with
    no faults. Nothing is voiced.
    """
    if frame.attrs.get(CHECKED) or len(frame) < FEWEST_FRAMES:
        return Screening(frame, ())
    series = series_of(frame, signal_columns(frame))
    checks = ChannelChecks(clock_of(frame.index, dt), series)
    refuse_degrees(checks)
    checks.run()
    cleaned = frame.copy(deep=False)
    for name, values in checks.mended():
        cleaned[name] = pd.Series(values, frame.index, copy=False)
    cleaned.attrs[CHECKED] = "channels"
    return Screening(cleaned, tuple(sorted(checks.faults, key=lambda each: each.start or 0)))


def screened(X: Frames, dt: float | None = None, window: float | None = None) -> Any:
    """X, a record or a list of them, as an estimator should see it. The repairs are voiced.

    With a `window`, only the latest seconds are checked and returned.
    """
    cleaned, faults = [], list[Doubt]()
    for item in latest_records(X, dt, window):
        is_frame = isinstance(item, pd.DataFrame)
        frame, found = screen(item if is_frame else pd.DataFrame(values_of(item).values), dt)
        cleaned.append(frame if is_frame else frame.to_numpy())
        faults += found
    voice(*summarised(faults))
    return cleaned if is_several(X) else cleaned[0]


def latest_records(X: Frames, dt: float | None, window: float | None) -> list[Any]:
    """The frames or arrays of X within its last `window` seconds, in the positive sequence."""
    items = each_record(X)
    if window is not None:
        kept = as_records(X, numeric_columns(X), dt=dt, window=window)
        items = items[-len(kept) :]
        items[0] = getattr(items[0], "iloc", items[0])[-len(kept[0].values) :]
    return [positive_sequence(item) for item in items]


def in_positive_sequence(X: Frames) -> Any:
    """X, a record or a list of them, with the columns that `screened` leaves."""
    items = latest_records(X, None, None)
    return items if is_several(X) else items[0]
