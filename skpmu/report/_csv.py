"""The modes and the oscillations as CSV, for a spreadsheet."""

import re
from typing import Any

import pandas as pd

from skpmu.report._analysis import Analysis
from skpmu.report._oscillations import MODE_COLUMNS
from skpmu.report._printable import printable

# What a spreadsheet would take for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\d\s.,:/%eE+\-]+$")
_BYTE_ORDER_MARK = "\ufeff"  # by which Excel knows UTF-8


def modes_csv(analysis: Analysis) -> str:
    """The modes of each ambient stretch and each ringdown."""
    parts: list = [("ambient", stretch, modes) for stretch, modes in analysis.ambient_modes]
    parts += [("ringdown", event, event.modes) for event in analysis.events]
    rows = [
        [kind, span.start, span.end, *mode]
        for kind, span, modes in parts
        for mode in modes[MODE_COLUMNS].itertuples(index=False)
    ]
    return _as_csv(pd.DataFrame(rows, columns=["data", "start", "end", *MODE_COLUMNS]))


def oscillations_csv(analysis: Analysis) -> str:
    """A row for each sustained oscillation."""
    return _as_csv(analysis.oscillations.drop(columns="harmonic_of_hz"))


def _as_csv(table: pd.DataFrame) -> str:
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
