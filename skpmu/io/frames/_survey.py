"""Settle a table's layout from its header and its first rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import UnusableFile, listing
from skpmu.io._meaning import Meaning
from skpmu.io._report import QualityReport, mention
from skpmu.io.containers._cells import Columns, NumberStyle, as_text, is_text
from skpmu.io.containers._header import Header, is_datum
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.dialects._layout import Advice, ColumnJobs, layout_of, title_of
from skpmu.io.dialects._recognise import dialect_of
from skpmu.io.frames._context import Context


@dataclass
class Survey:
    """How to read the rows of one table."""

    header: Header
    dialect: Dialect
    layout: ColumnJobs
    style: NumberStyle
    advice: Advice
    counts_frames: bool  # whether its time is only the rows' numbers, or their order


def survey(header: Header, first: Columns, context: Context) -> Survey:
    """Refuse a table without a time, and note the columns that are left out."""
    options, report, dialect = context.options, context.report, dialect_of(header)
    layout = layout_of(header, dialect, options.columns, context.used_keys)
    context.base_kv |= dialect.base_voltages(header) | header.base_kv
    numeric = [*layout.measured, layout.value, layout.time, *layout.unknown[:1]]
    style = NumberStyle.of([first[i] for i in numeric if i is not None])
    if dialect.is_simulator:
        mention(report.notes, f"The columns were read as {dialect.name} writes them")
        _drop_copies(layout.measured, first, style, report)
    counts_frames = layout.time is None and not _find_time(layout, header.names, first, style)
    advice = Advice(header, layout)
    if layout.time is None and (layout.stations or layout.tags):
        raise UnusableFile(
            f"A table of several stations needs a time column. Name it, as in {advice.clock}."
        )
    if counts_frames and not options.rate:
        raise UnusableFile(
            f"No time column is recognised in {listing(header.names)}. Give the frames per "
            f"second, as in {spelled(rate=30)}, or name the column, as in {advice.clock}."
        )
    for i in sorted(layout.unknown):
        if header.names[i] or not _is_filler(style.numbers(first[i])):
            mention(report.unrecognised_columns, title_of(header, dialect, i) or f"column {i}")
    return Survey(header, dialect, layout, style, advice, counts_frames)


def _drop_copies(
    measured: dict[int, Meaning], first: Columns, style: NumberStyle, report: QualityReport
) -> None:
    """Of a variable that was selected twice, keep the copy that lacks fewer values."""
    kept: dict[Meaning, int] = {}
    for i, meaning in list(measured.items()):
        if (other := kept.setdefault(meaning, i)) == i:
            continue
        old, new = (style.numbers(first[j]) for j in (other, i))
        both = np.isfinite(old) & np.isfinite(new)
        if (old[both] == new[both]).all():
            kept[meaning], copy = (
                (i, other) if np.isfinite(new).sum() > np.isfinite(old).sum() else (other, i)
            )
            del measured[copy]
            mention(report.notes, "Columns that repeat another were read once")


def _find_time(layout: ColumnJobs, names: list[str], first: Columns, style: NumberStyle) -> bool:
    """Look for stamps under an unknown name. Without any, row numbers stand in for them."""
    row_numbers = None
    for i in layout.unknown:
        is_time = _holds_stamps(first[i])
        if not is_time and not names[i]:
            numbers = style.numbers(first[i])
            if _are_row_numbers(numbers):
                row_numbers = i
                continue
            steps = np.diff(numbers[np.isfinite(numbers)])
            is_time = len(steps) > 0 and bool(np.mean(steps >= 0) > 0.9)
        if is_time:
            layout.time = i
            layout.unknown.remove(i)
            return True
    # Row numbers show dropped rows, but run across the stations of a long table.
    if not layout.stations and not layout.tags:
        layout.time = row_numbers
    return False


def _holds_stamps(column: Any) -> bool:
    if not is_text(column):
        return pa.types.is_temporal(column.type)
    cells = [cell for cell in as_text(column[:20]).to_pylist() if cell]
    return 2 * sum(":" in cell and is_datum(cell) for cell in cells) > len(cells)


def _is_filler(numbers: Array) -> bool:
    """Whether a column without a name is empty or numbers the rows."""
    return bool(np.isnan(numbers).all() or _are_row_numbers(numbers))


def _are_row_numbers(numbers: Array) -> bool:
    numbers = numbers[np.isfinite(numbers)]
    is_whole = len(numbers) > 0 and (numbers % 1 == 0).all() and np.abs(numbers).max() < 1e8
    return bool(is_whole and (len(numbers) == 1 or np.median(np.diff(numbers)) >= 1))
