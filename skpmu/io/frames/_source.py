"""One file or DataFrame as batches of clean pieces."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skpmu._typing import Array
from skpmu.io._errors import UnusableFile, blaming, check_width
from skpmu.io._meaning import FLAGS, Meaning
from skpmu.io._report import QualityReport, count
from skpmu.io.containers._cells import Columns, distinct, labels
from skpmu.io.containers._status import StatusReader
from skpmu.io.containers._tables import FrameTable, RowSource, magic_of, open_table
from skpmu.io.containers.c37118._files import holds_frames, read_frames
from skpmu.io.containers.comtrade._record import is_comtrade, read_comtrade
from skpmu.io.dialects._comtrade import header_of_record
from skpmu.io.dialects._layout import name_sites
from skpmu.io.dialects._recognise import header_of
from skpmu.io.frames._capture import pieces_of
from skpmu.io.frames._context import Context, Portion
from skpmu.io.frames._pivot import Pivot
from skpmu.io.frames._stamping import Stamping
from skpmu.io.frames._station import Station
from skpmu.io.frames._survey import survey
from skpmu.io.time._stamps import NO_STAMP


def name_of(source: Path | pd.DataFrame) -> str:
    """What messages call a source."""
    return "DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def batches_of(
    source: Path | pd.DataFrame, context: Context, n_cells: float
) -> Iterator[list[Portion]]:
    """The pieces of each run of about ``n_cells`` cells."""
    options, report = context.options, context.report
    with blaming(name_of(source)):
        if isinstance(source, Path) and is_comtrade(source, magic_of(source)):
            values, analogs, flags = read_comtrade(source, report, options.encoding)
            table: RowSource = FrameTable(values)
            table.header = header_of_record(analogs, flags)
        elif isinstance(source, Path) and holds_frames(source, magic := magic_of(source)):
            yield pieces_of(read_frames(source, magic, report), context)
            return
        else:
            table = open_table(source, header_of, options.encoding, options.sheet)
            table.header.file = source.name if isinstance(source, Path) else ""
        yield from _Source(table, context).batches(n_cells)


class _Source:
    """Reads one table from top to bottom, and hands the rows of each station to its cleaner."""

    def __init__(self, table: RowSource, context: Context) -> None:
        self._table, self._context, self._report = table, context, context.report
        blocks = (block for block in self._table.blocks(self._report) if len(block[0]))
        if (first := next(blocks, None)) is None:
            raise UnusableFile("There are no rows of data under the header.")
        self._survey = survey(table.header, first, context)
        self._blocks = chain([first], blocks)
        self._stamping = Stamping(self._survey, context)
        self._verdicts = StatusReader(self._report, self._status_words).verdicts
        has_tags = self._survey.layout.tags
        self._pivot = Pivot(self._survey, context, self._verdicts) if has_tags else None
        self._stations: dict[str, Station] = {}
        self._angle_units: set[str] = set()
        self._spellings: dict[str, str] = {}

    def batches(self, n_cells: float) -> Iterator[list[Portion]]:
        if self._survey.dialect.is_simulator:  # its steps may change anywhere
            n_cells = np.inf
        waiting: list[dict[int, Any]] = []
        early: list[Portion] = []
        n_waiting = 0
        for block in self._blocks:
            if n_waiting >= n_cells:
                unfinished = self._cut_last_stamp(waiting) if self._pivot else []
                pieces, n_waiting = self._pieces(waiting, last=False), 0
                waiting += unfinished
                if any(station.resamples for station in self._stations.values()):
                    n_cells, early = np.inf, pieces
                else:
                    yield pieces
            waiting.append(self._converted(block))
            n_waiting += len(block[0]) * len(waiting[-1])
        yield early + self._pieces(waiting, last=True)

    def _cut_last_stamp(self, blocks: list[dict[int, Any]]) -> list[dict[int, Any]]:
        """Take the rows of the last stamp off the blocks, since more of its tags may follow."""
        last = blocks[-1]
        codes = distinct(last[self._survey.layout.time or 0])[0]
        if not len(earlier := np.flatnonzero(codes != codes[-1])):
            return []
        blocks[-1] = {i: column[: earlier[-1] + 1] for i, column in last.items()}
        return [{i: column[earlier[-1] + 1 :] for i, column in last.items()}]

    def _converted(self, block: Columns) -> dict[int, Any]:
        """The columns that have a job. Text becomes numbers at once, since it is much larger."""
        layout, style = self._survey.layout, self._survey.style
        return {i: block[i] for i in layout.structure} | {
            i: self._verdicts(block[i], m.role) if m.role in FLAGS else style.numbers(block[i])
            for i, m in layout.measured.items()
        }

    def _status_words(self) -> Iterator[str]:
        """The distinct texts in the status columns of the whole table, or under its status tags."""
        measured = self._survey.layout.measured
        for block in self._table.blocks(QualityReport()):
            columns = [block[i] for i, meaning in measured.items() if meaning.role == "status"]
            for column in columns + ([self._pivot.status_words(block)] if self._pivot else []):
                yield from distinct(column)[1]

    def _pieces(self, blocks: list[dict[int, Any]], last: bool) -> list[Portion]:
        """Empty the list of blocks into the stations."""
        layout, pivot = self._survey.layout, self._pivot
        columns, values = _joined(blocks, list(layout.measured))
        stamps = self._stamping.stamps(columns, len(values))
        codes, names = np.zeros(len(values), dtype=np.int64), [""]
        usable = stamps != NO_STAMP
        if layout.stations:
            codes, names = labels([columns[i] for i in layout.stations], self._spellings)
            usable &= np.array([bool(name) or len(names) == 1 for name in names])[codes]
        if not usable.any() and not self._stations:
            raise self._stamping.refusal(columns)
        has_content = ~np.isnan(values[~usable]).all(axis=1) | bool(pivot)
        count(self._report, "unstamped_rows", has_content.sum())
        meanings = list(layout.measured.values())
        if pivot:
            stamps, codes, values = pivot.rows(columns, stamps, codes, values, usable)
            meanings, usable = list(pivot.meanings.values()), np.ones(len(stamps), dtype=bool)
        check_width(len(names) * len(meanings))
        if len(names) == 1 and usable.all():
            groups: dict[str, Any] = {names[0]: slice(None)}
        else:
            rows = np.flatnonzero(usable)
            by_code = pd.Series(rows).groupby(codes[rows]).indices
            groups = {names[code]: rows[positions] for code, positions in by_code.items()}
        return self._push(groups, meanings, stamps, values, last)

    def _push(
        self,
        groups: dict[str, Any],
        meanings: list[Meaning],
        stamps: Array,
        values: Array,
        last: bool,
    ) -> list[Portion]:
        dialect = (self._pivot or self._survey).dialect
        for name in groups:
            if name not in self._stations:
                named = name_sites(meanings, name, self._report)
                self._stations[name] = Station(
                    named, dialect, self._context, self._angle_units, self._survey.advice
                )
        pieces = {}
        # The longest station goes first, since it shows the rate and the units best.
        for name in sorted(self._stations, key=lambda n: -len(stamps[groups.get(n, slice(0))])):
            rows = groups.get(name, slice(0))
            is_over = last or name not in groups
            pieces[name] = self._stations[name].push(
                stamps[rows], values[rows], self._stamping.reader, is_over
            )
        reader, zone = self._stamping.reader, self._context.options.timezone
        self._context.note_zone(reader.dated and (reader.is_utc or bool(zone)))
        return [piece for name in self._stations if (piece := pieces[name])]


def _joined(blocks: list[dict[int, Any]], measured: list[int]) -> tuple[Columns, Array]:
    """The other columns and the matrix of measured ones. Blocks are freed as they are used."""
    others = {i: pa.concat_arrays([b[i] for b in blocks]) for i in blocks[0].keys() - measured}
    sizes = [len(next(iter(block.values()))) for block in blocks]
    values = np.empty((sum(sizes), len(measured)), order="F")
    for start, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
        block = blocks.pop(0)
        for j, i in enumerate(measured):
            values[start : start + size, j] = block[i]
    pa.default_memory_pool().release_unused()
    return others, values
