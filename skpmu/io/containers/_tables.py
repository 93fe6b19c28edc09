"""Open any source as a header and blocks of Arrow columns."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from skpmu.frame._connection import AS_SENT
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, UnusableFile, check_width, listing
from skpmu.io._report import QualityReport, mention
from skpmu.io.containers._cells import Columns, is_text
from skpmu.io.containers._header import Head, Header, HeaderFinder, clean, is_datum, plain_header
from skpmu.io.containers._text import TextTable

BLOCK_CELLS = 500_000
_ROWS_BY_COLUMN = 20_000, 300_000  # such columns are smaller than the buffers that stream them
_UNREAD_MAGIC = {
    b"MATLAB": "a MATLAB MAT file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"FuP_pHyS": "a binary channel file of PSS/E",
}


class RowSource(Protocol):
    """A source of rows."""

    header: Header

    def blocks(self, report: QualityReport) -> Iterator[Columns]:
        """Consecutive rows, as Arrow arrays by column position."""


def open_table(
    source: Path | pd.DataFrame,
    header_of: HeaderFinder = plain_header,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> RowSource:
    """Choose the reader by the content, since extensions are often wrong."""
    if isinstance(source, pd.DataFrame):
        return FrameTable(source)
    magic = magic_of(source)
    for kind in (kind for mark, kind in _UNREAD_MAGIC.items() if magic.startswith(mark)):
        raise UnusableFile(
            f"This looks like {kind}, which is not read. Export it as CSV or Parquet."
        )
    if magic.startswith(b"PAR1"):
        return ParquetTable(source)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return SheetTable(source, header_of, sheet)
    return TextTable(source, header_of, encoding)


def magic_of(path: Path) -> bytes:
    """The first bytes, which tell a file's kind."""
    with path.open("rb") as file:
        return file.read(16)


def _saved_header(names: list[str], attrs: Mapping[Any, Any]) -> Header:
    """The header of a data frame, with what a PMU frame carries in its ``attrs``."""
    units, base_kv, phases = (
        dict(own) if isinstance(own := attrs.get(key), Mapping) else {}
        for key in ("units", "base_kv", "phases")
    )
    stated = [str(units.get(name, "")) for name in names]
    return Header(names, stated, base_kv=base_kv, phases=phases, as_sent=AS_SENT in attrs)


def _block_rows(n_columns: int) -> int:
    return max(1, BLOCK_CELLS // max(1, n_columns))


class FrameTable:
    """A DataFrame, whose index counts as columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        check_width(frame.shape[1])
        names = [
            clean(" ".join(map(clean, name)) if isinstance(name, tuple) else name)
            for name in frame.columns
        ]
        # The index comes last, so that positions in a column map are those of the DataFrame.
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        names += [clean(level.name or "") for level in levels]
        self._columns = [frame.iloc[:, i].array for i in range(frame.shape[1])]
        self._columns += [level.array for level in levels]
        self.header = _saved_header(names, frame.attrs)
        if frame.columns.nlevels > 1:
            self.header.groups = [clean(name[0]) for name in frame.columns] + [""] * len(levels)

    def blocks(self, report: QualityReport) -> Iterator[Columns]:
        step = _block_rows(len(self._columns))
        for start in range(0, len(self._columns[0]), step):
            yield dict(enumerate(_to_arrow(own[start : start + step]) for own in self._columns))


def _to_arrow(values: Any) -> Any:
    series = pd.Series(values)
    if series.dtype.kind not in "biufmM" or isinstance(series.dtype, pd.SparseDtype):
        series = series.astype(object).astype("string")
    array = pa.array(series)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


class ParquetTable:
    """A Parquet file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            schema = parquet.read_schema(path)
            attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        except (pa.ArrowException, OSError, ValueError) as error:
            raise _damaged("Parquet file", error) from None
        check_width(len(schema.names))
        self.header = _saved_header([clean(name) for name in schema.names], attrs)

    def blocks(self, report: QualityReport) -> Iterator[Columns]:
        rows = _block_rows(len(self.header.names))
        try:
            # Without a buffer size, Arrow loads a whole row group at once.
            with parquet.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
                for at in range(file.num_row_groups):
                    for batch in _batches(file, at, rows):
                        yield dict(enumerate(map(_plain, batch.columns)))
        except (pa.ArrowException, OSError, ValueError) as error:
            raise _damaged("Parquet file", error) from None


def _batches(file: parquet.ParquetFile, group: int, n_rows: int) -> Iterable[pa.RecordBatch]:
    names, (few, many) = file.schema_arrow.names, _ROWS_BY_COLUMN
    if few < file.metadata.row_group(group).num_rows < many and len(set(names)) == len(names):
        columns = [file.read_row_group(group, [name], use_threads=False)[0] for name in names]
        return pa.table(columns, names).to_batches(n_rows)
    return file.iter_batches(n_rows, [group], use_threads=False)


def _plain(column: Any) -> Any:
    """A column without the layouts for which Arrow lacks functions: views and dictionaries."""
    if not is_text(column):
        return column
    column.validate(full=True)
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        return pa.array(
            column.to_pylist(), pa.string() if pa.types.is_string_view(column.type) else pa.binary()
        )
    return column


class SheetTable:
    """The chosen sheet of a workbook, or else the one that holds the most numbers."""

    def __init__(self, path: Path, header_of: HeaderFinder, sheet: str | int | None) -> None:
        try:
            from python_calamine import CalamineError, CalamineWorkbook
        except ImportError:
            raise ReadError(
                "Reading a spreadsheet needs `pip install 'skpmu[spreadsheets]'`."
            ) from None
        try:
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
            sheets = {
                name: book.get_sheet_by_name(name, load_merged_cells=False).to_python()
                for name in book.sheet_names
            }
        except CalamineError as error:
            raise _damaged("spreadsheet (unpack it if it is a ZIP archive)", error) from None
        texts = {
            name: [[str(cell) for cell in row] for row in rows]
            for name, rows in sheets.items()
            if rows
        }
        if not texts:
            raise UnusableFile("The workbook is empty.")
        by_key = {str(at): name for at, name in enumerate(sheets)} | {n.lower(): n for n in sheets}
        if sheet is None:
            self._name = max(texts, key=lambda n: len(texts[n]) * sum(map(is_datum, texts[n][-1])))
        else:
            is_position = isinstance(sheet, int) and 0 <= sheet < len(sheets)
            self._name = (
                list(sheets)[int(sheet)] if is_position else by_key.get(str(sheet).lower(), "")
            )
        if self._name not in texts:
            raise ReadError(f"The workbook has no filled sheet {sheet!r}, only {listing(texts)}.")
        self._others = [name for name in texts if name != self._name and sheet is None]
        rows = texts[self._name]
        check_width(len(rows[0]))
        self.header = header_of(Head(rows[:200], len(rows[0])))
        self._rows = rows[self.header.n_rows :]

    def blocks(self, report: QualityReport) -> Iterator[Columns]:
        if self._others:
            line = f"Sheet {self._name!r} was read, and not {listing(self._others)}"
            mention(report.assumptions, f"{line}; {spelled(sheet=self._others[0])} reads another")
        yield {
            i: pa.array([row[i] or None for row in self._rows], pa.string())
            for i in range(len(self.header.names))
        }


def _damaged(kind: str, error: Exception) -> ReadError:
    return UnusableFile(f"This is not a readable {kind}: {str(error)[:100]!r}.")
