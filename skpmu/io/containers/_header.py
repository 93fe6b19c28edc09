"""Find the row of names among the first rows of a text file or a sheet."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from skpmu.io._errors import UnusableFile
from skpmu.io._meaning import Meaning

_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,\s']*|[.,]\d+)(?:e[-+]?\d+)?|nan", re.IGNORECASE)
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\ufeff\u200b\ud800-\udfff]")
_CLOCK = re.compile(r"(?<![\w:])\d{1,2}:\d\d|\dT\d\d:\d\d")
# A few rows of numbers can be details of the export; more than this many are the data.
_MOST_DETAIL_ROWS = 8


@dataclass
class Header:
    """The names of a table's columns, and what further header rows say about each."""

    names: list[str]
    units: list[str] = field(default_factory=list)
    types: list[str] = field(default_factory=list)  # the second of four header rows
    descriptions: list[str] = field(default_factory=list)  # the fourth
    groups: list[str] = field(default_factory=list)  # a row above the names
    n_rows: int = 0  # rows above the data
    file: str = ""  # some exports give the quantity or the start only in the file's name
    meanings: list[Meaning | None] = field(default_factory=list)  # if the format states them
    base_kv: dict[str, float] = field(default_factory=dict)  # by bus
    phases: dict[str, str] = field(default_factory=dict)  # by name, as a saved frame has them
    as_sent: bool = False  # a saved frame says so of its phasors


def clean(name: object) -> str:
    """A name without stray spaces, quotes and marks. Pandas' names for no name become empty."""
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", str(name)))
    text = " ".join(text.split()).strip('"')
    if len(text) > 1 and text[0] == text[-1] == "'":
        text = text[1:-1].strip()
    return "" if re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", text) else text


def is_datum(cell: str) -> bool:
    """Whether a cell holds a number or a time stamp."""
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell) or _CLOCK.search(cell))


class Head:
    """The first rows of a table whose data rows have ``width`` fields."""

    def __init__(self, rows: Iterable[list[str]], width: int) -> None:
        self.rows: list[list[str]] = []
        self.width = width
        # The rows that hold anything, as far as a header can reach.
        self.filled: list[int] = []
        n_data = 0
        for i, row in enumerate(rows):
            self.rows.append([clean(cell) for cell in row])
            if any(self.rows[i]):
                self.filled.append(i)
                n_data += self.is_data(i)
            if n_data > _MOST_DETAIL_ROWS:
                break
        if not self.filled:
            raise UnusableFile("The table is empty.")

    def cells(self, row: int | None) -> list[str]:
        """A row at the table's width; empty if there is no such row."""
        return [] if row is None else (self.rows[row] + [""] * self.width)[: self.width]

    def above(self, row: int) -> int | None:
        """The nearest row above that holds anything."""
        return next((i for i in reversed(self.filled) if i < row), None)

    def below(self, row: int) -> int | None:
        """The nearest row below that holds anything."""
        return next((i for i in self.filled if i > row), None)

    def is_full(self, row: int) -> bool:
        """Whether a row has enough cells to name the columns, unlike a title."""
        cells, width = self.rows[row], self.width
        return 2 * sum(map(bool, cells)) > width or (width == len(cells) == 2 and bool(cells[1]))

    def is_data(self, row: int) -> bool:
        """Whether a row is as wide as the table, and numbers make up a third of it."""
        cells = self.rows[row]
        n_data = sum(map(is_datum, cells))
        return len(cells) >= self.width and n_data > 0 and 3 * n_data >= sum(map(bool, cells))

    def names_row(self, is_known: Callable[[str], object]) -> int | None:
        """The row with the most known names, or else the last row of words above the numbers."""
        candidates, has_data = [], False
        for i in self.filled:
            cells = self.rows[i]
            if _is_numbering(cells) and not has_data and self.is_full(i):
                return i
            # Columns may be named by numbers, after a first name such as "Time".
            if self.is_data(i) and (has_data or is_datum(cells[0]) or not is_known(cells[0])):
                has_data = True
                continue
            known = sum(bool(is_known(cell)) for cell in cells if cell)
            if known > 1 or (self.is_full(i) and (known or not has_data)):
                candidates.append((known, -i if known else i))
        return abs(max(candidates)[1]) if candidates else None

    def header(self, row: int | None) -> Header:
        """The header whose names are in this row. Without one the columns are numbered."""
        if row is None:
            first = next(filter(self.is_data, self.filled), self.filled[0])
            return Header([str(position) for position in range(self.width)], n_rows=first)
        names = self.cells(row)
        names[0] = names[0].lstrip("#% ")
        return Header(names, groups=self.cells(self.above(row)), n_rows=row + 1)

    def check_alignment(self, row: int) -> None:
        """Names that do not line up with the fields would label every channel wrongly."""
        names = self.rows[row]
        data = (self.rows[i] for i in self.filled if i > row and len(self.rows[i]) == self.width)
        if any(any(cells[len(names) :]) for cells in data) or any(names[self.width :]):
            raise UnusableFile(
                f"The header has {len(names)} fields but most rows have {self.width}. Give each "
                "column a name, and check that the separator is not also used inside numbers or "
                "stamps."
            )


HeaderFinder: TypeAlias = Callable[[Head], Header]


def plain_header(head: Head, is_known: Callable[[str], object] = lambda name: False) -> Header:
    """A header of one row."""
    row = head.names_row(is_known)
    if row is not None:
        head.check_alignment(row)
    return head.header(row)


def _is_numbering(row: list[str]) -> bool:
    """The names 0, 1, 2, ... that pandas writes for a bare array."""
    cells = row[1:] if row and not row[0] else row
    return len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
