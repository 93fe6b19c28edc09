"""Tables as CSV, for a spreadsheet."""

import re
from typing import Any

import pandas as pd

from skpmu.analysis import Analysis
from skpmu.analysis._modes import MODE_COLUMNS
from skpmu.report._findings import clock_of
from skpmu.report._printable import printable

# What a spreadsheet would take for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\d\s.,:/%eE+\-]+$")
_BYTE_ORDER_MARK = "\ufeff"  # by which Excel knows UTF-8


def modes_csv(analysis: Analysis) -> str:
    """The modes of each ambient stretch and each ringdown."""
    return as_csv(analysis.all_modes[["data", "start", "end", *MODE_COLUMNS]])


def oscillations_csv(analysis: Analysis) -> str:
    return as_csv(analysis.oscillations)


def events_csv(analysis: Analysis) -> str:
    """With each event's clock time, if the record has dates."""
    events, clock = analysis.events.copy(), clock_of(analysis)
    if clock.has_dates:
        events.insert(0, "time", clock.stamp(events["start"]).dt.round("ms"))
    return as_csv(events)


def as_csv(table: pd.DataFrame) -> str:
    return _BYTE_ORDER_MARK + table.map(_cell).to_csv(index=False, lineterminator="\n")


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = " | ".join(item if isinstance(item, str) else f"{item:.4f} Hz" for item in value)
    if not isinstance(value, str):
        return value
    # Where the list separator is a semicolon, a spreadsheet starts a cell after each one.
    return ";".join(
        "'" * bool(_NOT_TEXT.match(part)) + part for part in printable(value).split(";")
    )
