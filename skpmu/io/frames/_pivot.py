"""From one value in each row, under a tag, to one row for each station and stamp."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.io._errors import ReadError, check_filling, check_width, late_channels
from skpmu.io._meaning import ANGLE_LIKE, FLAGS, STRUCTURE, Meaning
from skpmu.io._report import count, mention
from skpmu.io.containers._cells import Columns, distinct, labels
from skpmu.io.containers._header import Header
from skpmu.io.containers._status import INVALID, UNSYNCHRONISED
from skpmu.io.containers._unit_names import unit_of
from skpmu.io.dialects._layout import has_channels, meanings_of, no_channels
from skpmu.io.dialects._recognise import dialect_of
from skpmu.io.frames._context import Context
from skpmu.io.frames._survey import Survey


class Pivot:
    """Turns consecutive batches of one table. The first one fixes the tags and their dialect."""

    def __init__(
        self, survey: Survey, context: Context, verdicts: Callable[[Any, str], Array]
    ) -> None:
        self._survey, self._context, self._verdicts = survey, context, verdicts
        self._spellings: dict[str, str] = {}
        self.dialect = survey.dialect
        self.meanings: dict[str, Meaning] = {}

    def status_words(self, block: Columns) -> Any:
        """The cells of a block that stand under a tag of a status."""
        layout = self._survey.layout
        tags = [tag for tag, meaning in self.meanings.items() if meaning.role == "status"]
        codes, names = labels([block[i] for i in layout.tags], self._spellings)
        return block[layout.value or 0].take(np.flatnonzero(np.isin(names, tags)[codes]))

    def rows(
        self, columns: Columns, stamps: Array, stations: Array, flags: Array, usable: Array
    ) -> tuple[Array, Array, Array]:
        """The stamp and the station of each new row, and its values by tag."""
        layout = self._survey.layout
        codes, tags = labels([columns[i] for i in layout.tags], self._spellings)
        units = (
            [""] * len(tags) if layout.unit is None else _units(columns[layout.unit], codes, tags)
        )
        known, cells = self._columns_of(tags, units), columns[layout.value or 0]
        column = np.array([known.get(tag, -1) for tag in tags])[codes]
        numbers = self._survey.style.numbers(cells).copy()
        for tag, meaning in self.meanings.items():
            if meaning.role in FLAGS:
                rows = np.flatnonzero(column == known[tag])
                numbers[rows] = self._verdicts(cells.take(rows), meaning.role)
        needs_clock = np.array([m.role in ANGLE_LIKE for m in self.meanings.values()])[column]
        flagged = (flags == INVALID).any(axis=1)
        flagged |= (flags == UNSYNCHRONISED).any(axis=1) & needs_clock
        count(self._context.report, "flagged_frames", flagged.sum())
        numbers[flagged] = np.nan
        keys = pd.DataFrame({"station": stations, "stamp": stamps, "column": column})
        keys = keys[usable & (column >= 0)]
        # A tag that comes again under one stamp opens a new row, to be resolved like any repeat.
        keys["repeat"] = keys.groupby(list(keys)).cumcount()
        row = keys.groupby(["station", "stamp", "repeat"]).ngroup().to_numpy()
        n_rows = int(row.max(initial=-1)) + 1
        check_filling(n_rows * len(known), len(keys))
        values = np.full((n_rows, len(known)), np.nan, order="F")
        values[row, keys["column"]] = numbers[keys.index]
        firsts = keys.index[np.unique(row, return_index=True)[1]]
        return stamps[firsts], stations[firsts], values

    def _columns_of(self, tags: list[str], units: list[str]) -> dict[str, int]:
        """The column of each tag that is a channel or a flag."""
        check_width(len(tags))
        context, header = self._context, Header(tags, units)
        if not self.meanings:
            self.dialect = dialect_of(header)
        meanings = meanings_of(header, self.dialect, context.options.columns, context.used_keys)
        found = {}
        for tag, meaning in zip(tags, meanings, strict=True):
            if meaning and meaning.role not in STRUCTURE:
                found[tag] = replace(meaning, source=tag)
            elif tag and not meaning:
                mention(context.report.unrecognised_columns, tag)
        if not self.meanings:
            if not has_channels(list(found.values())):
                raise no_channels(tags, has_time=True)
            self.meanings = found
        if late := [tag for tag in found if tag not in self.meanings]:
            raise late_channels(late)
        return {tag: j for j, tag in enumerate(self.meanings)}


def _units(column: Any, codes: Array, tags: list[str]) -> list[str]:
    """The unit that the rows of each tag state."""
    (own, texts), units = distinct(column), [""] * len(tags)
    for pair in pd.unique(codes * len(texts) + own):
        tag, unit = pair // len(texts), unit_of(texts[pair % len(texts)]) or ""
        if unit and units[tag] not in ("", unit):
            raise ReadError(f"{tags[tag]!r} is in {units[tag]} and in {unit}. Convert it to one.")
        units[tag] = units[tag] or unit
    return units
