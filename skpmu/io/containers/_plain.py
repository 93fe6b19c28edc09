"""A small table, such as a list of machines, read whole."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from skpmu.io._errors import ReadError
from skpmu.io._report import QualityReport
from skpmu.io.containers._cells import NumberStyle, as_text
from skpmu.io.containers._header import plain_header
from skpmu.io.containers._tables import open_table


class PlainTable(NamedTuple):
    """Headings and cells, with the columns by position and the empty rows left out."""

    names: list[str]
    cells: pd.DataFrame  # text, "" in an empty cell
    numbers: pd.DataFrame  # NaN in an empty cell, infinity in one that holds no number


def read_table(
    source: Path | pd.DataFrame, is_known: Callable[[str], object] = lambda name: False
) -> PlainTable:
    """Any text file, sheet or Parquet file, whatever its encoding, separator and title rows.

    ``is_known`` says whether a cell is an expected heading, which tells the header from titles.
    """
    table, losses = open_table(source, partial(plain_header, is_known=is_known)), QualityReport()
    positions = list(range(len(table.header.names)))
    blocks = list(table.blocks(losses))
    if n_lost := losses.changes.get("malformed_rows"):
        raise ReadError(f"{n_lost} row(s) do not have as many cells as the header.")
    columns = [
        pa.concat_arrays([block[i] for block in blocks]) if blocks else pa.array([], pa.string())
        for i in positions
    ]
    style = NumberStyle.of(columns)
    cells = pd.DataFrame({i: as_text(columns[i]).fill_null("").to_pylist() for i in positions})
    numbers = pd.DataFrame({i: style.numbers(columns[i]) for i in positions})
    filled = (cells != "").any(axis=1)
    return PlainTable(
        table.header.names, *(part[filled].reset_index(drop=True) for part in (cells, numbers))
    )
