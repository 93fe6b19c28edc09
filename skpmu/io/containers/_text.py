"""Delimited text: its separator, its header, and blocks of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import xor
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv as arrow_csv
from xopen import xopen

from skpmu.io._errors import ReadError, UnusableFile, check_width
from skpmu.io._report import QualityReport, count
from skpmu.io.containers._cells import Columns
from skpmu.io.containers._encoding import decoded, encoding_of
from skpmu.io.containers._header import Head, Header, HeaderFinder, is_datum

BLOCK_CHARACTERS = 1 << 21
_HEAD_LINES, _HEAD_BYTES = 200, 1 << 17
_LONGEST_LINE = 1 << 21
# A comma comes late because it can be a decimal mark, and a space can be anywhere.
_SEPARATORS = "\t;|, "
_SPACED_NUMBERS = re.compile(r"(?i) *(?:(?:-?\d+(?:,\d+)?(?:e[-+]?\d+)?|nan)(?: +|$)){3,}")
_OPENPMU = re.compile(r"\$([^,*]*(?:,[^,*]*){5})\*([0-9A-Fa-f]{2})\s*")
_OPENPMU_NAMES = ["station", "station", "time [s]", "V Mag", "Frequency [Hz]", "V Angle [deg]"]


class TextTable:
    """A CSV, TSV or OpenPMU file, plain or compressed."""

    def __init__(self, path: Path, header_of: HeaderFinder, encoding: str | None) -> None:
        self.path = path
        with self._bytes() as file:
            # A logger that was cut off leaves a run of zeros.
            head = re.sub(rb"\0{8,}", b"", file.read(_HEAD_BYTES))
        if not (found := encoding or encoding_of(head)):
            raise UnusableFile(
                "This is a binary file of an unknown kind. Export it as CSV or Parquet."
            )
        self._encoding = found
        with self._text() as file:
            lines = _head(file)
        self._is_openpmu = 2 * sum(bool(_OPENPMU.fullmatch(line)) for line in lines) > len(lines)
        if self._is_openpmu:
            self._separator, self.header = ",", Header(list(_OPENPMU_NAMES))
            return
        self._separator, width = _separator_of(lines)
        check_width(width)
        self.header = header_of(Head((_split(line, self._separator) for line in lines), width))

    def blocks(self, report: QualityReport) -> Iterator[Columns]:
        """Arrow arrays of text by column position, a few megabytes at a time."""
        with self._text() as file:
            for _ in range(self.header.n_rows):
                file.readline()
            while text := file.read(BLOCK_CHARACTERS):
                text = self._repair(text + file.readline(_LONGEST_LINE), report)
                if text and not text.isspace():
                    yield self._parse(_as_utf8(text), report)

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        # Given an open file, xopen goes by the content and not by the name.
        with self.path.open("rb") as raw:
            try:
                with xopen(raw, "rb", threads=0) as file:
                    yield file
            except (ReadError, MemoryError):
                raise
            except Exception as error:  # each decompressor has errors of its own
                raise UnusableFile(f"The file is damaged ({error}). Export it again.") from None

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        with self._bytes() as file:
            errors = "surrogateescape" if self._encoding == "utf-8" else "replace"
            yield io.TextIOWrapper(file, self._encoding, errors)

    def _repair(self, text: str, report: QualityReport) -> str:
        """Drop the lines that the parser must not see, and give it one separator."""
        if self._is_openpmu:
            lines = text.split()
            kept = [body for line in lines if (body := _checked_sentence(line))]
        elif '"' in text:
            # An unclosed quote would swallow the lines after it.
            lines = text.split("\n")
            kept = [line for line in lines if line.count('"') % 2 == 0]
        elif self._separator == " ":
            lines = kept = text.split("\n")
        else:
            return text
        count(report, "malformed_rows", len(lines) - len(kept))
        return "\n".join(
            " ".join(line.split()) if self._separator == " " else line for line in kept
        )

    def _parse(self, data: bytes, report: QualityReport) -> Columns:
        def skip(row: Any) -> str:
            count(report, "malformed_rows", bool(row.text.strip(" \t,;`\x1a\0")))
            return "skip"

        quote = b'"' in data and '"'  # the parser is quicker without one
        names = [str(position) for position in range(len(self.header.names))]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                arrow_csv.ParseOptions(
                    delimiter=self._separator, quote_char=quote, invalid_row_handler=skip
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            raise UnusableFile(f"The text is no table: {str(error)[:100]!r}.") from None
        batches = table.to_batches()
        return dict(enumerate(batches[0].columns if batches else table.columns))


def _as_utf8(text: str) -> bytes:
    """A file that began as plain ASCII may show its encoding only in a later block."""
    data = text.encode("utf-8", "surrogateescape")
    return (
        data if text.isascii() or not re.search("[\udc80-\udcff]", text) else decoded(data).encode()
    )


def _head(file: IO[str]) -> list[str]:
    lines: list[str] = []
    while len(lines) < _HEAD_LINES and (line := file.readline(_LONGEST_LINE)):
        if len(line) == _LONGEST_LINE:
            raise ReadError(
                f"Line {len(lines) + 1} is longer than the limit of {_LONGEST_LINE:,} characters. "
                "Export fewer columns, with one frame in each row."
            )
        check_width(max(map(line.count, ";\t")) + 1)
        lines.append(_as_utf8(line.rstrip("\n")).decode())
        if len(lines) >= 20 and sum(map(len, lines)) > _LONGEST_LINE:
            break
    if not any(line.strip(" \t\0\ufeff") for line in lines):
        raise UnusableFile("The file is empty.")
    if len(lines) > 1 and re.fullmatch(r"(?i)\d+,\s*\d+A,\s*\d+D\s*", lines[1]):
        raise UnusableFile("This looks like a COMTRADE configuration. Give it the ending .cfg.")
    if re.match(r'\s*(?:<[?!a-zA-Z]|\{\s*"|\[\s*[{\[]|\{\s*$)', lines[0]):
        raise UnusableFile("This looks like JSON, XML or HTML. Export the table as CSV.")
    return lines


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r"""(?<!\S)(?:"[^"]*"|'.{0,300}?')(?!\S)|\S+""", line.lstrip("#%"))
        return [cell.strip('"') for cell in cells]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)


def _separator_of(lines: list[str]) -> tuple[str, int]:
    """The separator that cuts most lines into the same number of fields, and that number."""
    sample = [line for line in lines if line.strip(" \t,;|`")][-40:]
    is_spaced = 2 * sum(bool(_SPACED_NUMBERS.fullmatch(line)) for line in sample) > len(sample)
    for separator in "\t " if is_spaced else _SEPARATORS:
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        rows = [_split(line, separator) for line in sample]
        rows = [row for row in rows if any(is_datum(cell.strip()) for cell in row)] or rows
        widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
        if 2 * widths.total() > len(rows):
            return separator, widths.most_common(1)[0][0]
    return ",", 1


def _checked_sentence(line: str) -> str | None:
    """The fields of an OpenPMU line, if its checksum holds."""
    match = _OPENPMU.fullmatch(line)
    return match[1] if match and reduce(xor, match[1].encode()) == int(match[2], 16) else None
