"""The stamp of each row of a table, from whichever columns hold its parts."""

import numpy as np
import pyarrow as pa

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import UnusableFile
from skpmu.io.containers._cells import Columns, as_text
from skpmu.io.dialects._jsis import start_of
from skpmu.io.frames._context import Context
from skpmu.io.frames._survey import Survey
from skpmu.io.time._fractions import Fractions
from skpmu.io.time._stamps import NO_STAMP, StampReader


class Stamping:
    """Stamps consecutive batches of one table."""

    def __init__(self, survey: Survey, context: Context) -> None:
        self._survey, self._context = survey, context
        layout, options, report = survey.layout, context.options, context.report
        self.reader = StampReader(
            layout.time_unit,
            options,
            report,
            name=survey.advice.time_key,
            month_first=bool(survey.header.types),
        )
        if survey.counts_frames and options.rate:
            self.reader.count_frames(options.rate)
        self._fractions = Fractions(layout.fraction_unit, options.rate, report)
        self._n_rows = 0
        self._start: int | None = None

    def stamps(self, columns: Columns, n_rows: int) -> Array:
        """Nanoseconds for each row, ``NO_STAMP`` where it has no readable time."""
        layout, style, reader = self._survey.layout, self._survey.style, self.reader
        self._n_rows += n_rows
        if layout.time is None:
            numbers = np.arange(self._n_rows - n_rows, self._n_rows)
            return reader.read(pa.array(numbers), None, style)
        day = None if layout.date is None else columns[layout.date]
        stamps = reader.read(columns[layout.time], day, style)
        if layout.fraction is not None:
            stamps = self._fractions.add(stamps, style.numbers(columns[layout.fraction]))
        if self._start is None and not reader.dated:
            self._start = start_of(self._survey.header)
        if self._start is None:
            return stamps
        reader.dated = True
        return np.where(stamps == NO_STAMP, NO_STAMP, stamps + self._start)

    def refusal(self, columns: Columns) -> UnusableFile:
        """The error for a table in which no row has a stamp."""
        layout = self._survey.layout
        clocks = [i for i in (layout.date, layout.time) if i is not None]
        cells = " ".join(as_text(columns[i][:1])[0].as_py() or "" for i in clocks)
        return UnusableFile(
            f"No row has a readable stamp; the first is {cells[:60]!r}. Check "
            f"{spelled(dayfirst=...)}, name the time column in {spelled(columns=...)}, or give "
            f"{spelled(rate=...)} and {self._survey.advice.no_clock}."
        )
