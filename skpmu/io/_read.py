"""``read_pmu``: the whole recording at once, or chunk by chunk."""

from collections.abc import Callable, Iterable, Iterator
from datetime import tzinfo
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.frame._dataframes import _foreign_frame
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, UnusableFile, listing
from skpmu.io._options import ColumnMap, Options
from skpmu.io._paths import files_of
from skpmu.io._report import QualityReport, concerns, mention
from skpmu.io.frames._context import Context, Portion
from skpmu.io.frames._join import Joiner, Outline, file_labels, labelled
from skpmu.io.frames._source import batches_of, name_of

OneSource: TypeAlias = str | PathLike[str] | pd.DataFrame

# Chunks are cut from batches of this many cells, so no decision depends on the chunk size.
BATCH_CELLS = 2_000_000
# Rows may arrive so many seconds late without missing their chunk.
_PATIENCE = 5.0


def read_pmu(
    source: OneSource | Iterable[OneSource],
    *,
    columns: ColumnMap | None = None,
    rate: float | None = None,
    angle_unit: str | None = None,
    frequency_unit: str | None = None,
    nominal_frequency: float | None = None,
    dayfirst: bool | None = None,
    timezone: str | tzinfo | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    chunksize: int | None = None,
    return_report: bool = False,
) -> Any:
    """Read a PMU recording or a simulator's output into a PMU frame.

    The program that wrote the table is recognised from its header, and the units from the header
    and the physics. Stamps are put on the frame grid, a solver's steps are resampled, dropouts
    become NaN and angles are unwrapped. The keywords are for what a table leaves open, and an
    error names the one that is needed.

    Parameters
    ----------
    source : path, data frame, or list of them
        CSV or other delimited text (also compressed), Parquet, a spreadsheet, a COMTRADE record, a
        capture of IEEE C37.118 frames, or a pandas, polars or Arrow frame. A path may be a folder
        or a pattern. Several sources are joined in time or aligned side by side, and a file among
        them that is empty, damaged or no recording is skipped.
    columns : dict, list or str, optional
        What columns hold, where their names do not say. A key is a name, a position from 0, or
        a pattern such as ``"U*"``. A value is a channel (``"va_Bus1"``), a quantity (``"va"``,
        the site then being the column's name or position), or ``"time"``, ``"date"``,
        ``"fraction"`` (of a second), ``"station"``, ``"tag"``, ``"value"``, ``"status"`` or
        ``"ignore"``. It may end in a unit, as in ``"time [ms]"``. A list goes by position, and
        one string applies to every column but the time.
    rate : float, optional
        Frames per second. Needed if there is no time column, and checked against a PMU's stamps.
        A simulator's output and irregular stamps are resampled to it, with an anti-alias filter.
    angle_unit : {"deg", "rad", "1e-4 rad", "0.01 deg"}, optional
        Unit of all angles in the source. Overrides the header. The last two are for integers.
    frequency_unit : {"hz", "mhz", "pu"}, optional
        Unit of the frequencies, be they absolute or a deviation from nominal. A column that is
        plainly in Hz, or states its unit beside others that do not, keeps its own.
    nominal_frequency : float, optional
        In Hz. It is added to a frequency deviation, and scales speeds that are per unit.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    timezone : str or tzinfo, optional
        Zone of stamps that name none, such as ``"Europe/Oslo"`` or ``"+02:00"``.
    encoding : str, optional
        Of a text file, such as ``"cp1251"``, if its names come out garbled.
    sheet : str or int, optional
        Name of a workbook's sheet, or its position from 0. By default it is the fullest one.
    chunksize : int, optional
        Return an iterator over frames of this many rows (fewer in the last), in bounded memory.
    return_report : bool, default=False
        Also return the quality report. With ``chunksize`` it fills as the chunks are read.

    Returns
    -------
    frame : DataFrame of shape (n_frames, n_channels), or an iterator of them
        Angles in rad, speeds in rad/s less synchronous speed, frequency in Hz, magnitudes and
        powers in the source's unit, which ``frame.attrs["units"]`` holds.
        The index is datetimes without a zone (UTC wherever the zone is known), or
        seconds if the source has no date. A gap of up to 60 s is rows of NaN, and a longer one is
        left out of the index.
        ``frame.attrs["base_kv"]`` holds the buses' base voltages, if the column names give them.
    report : QualityReport
        Only if ``return_report`` is true.

    Raises
    ------
    ReadError
        If the source is no PMU table, is ambiguous, has more than 10,000 columns, or spans more
        than 92 days.

    Warns
    -----
    DataWarning
        Once, with a summary, if anything was changed, dropped or assumed.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.io import read_pmu
    >>> table = pd.DataFrame(
    ...     {
    ...         "Time": [0.00, 0.02, 0.04],
    ...         "North Voltage Angle [deg]": [179.0, 179.8, -179.4],
    ...         "North Frequency": [50.11, 50.11, 50.11],
    ...     }
    ... )
    >>> read_pmu(table).round(3)
          va_North  freq_North
    time
    0.00     3.124       50.11
    0.02     3.138       50.11
    0.04     3.152       50.11
    """
    options = Options(
        *(columns, rate, angle_unit, frequency_unit, nominal_frequency),
        *(dayfirst, timezone, encoding, sheet),
    )
    if chunksize is not None and (not isinstance(chunksize, Integral) or chunksize < 1):
        raise ReadError(f"chunksize must be a positive number of rows, got {chunksize!r}.")
    sources = _as_sources(source)
    report = QualityReport(
        [name_of(s) for s in sources], nominal_frequency=options.nominal_frequency
    )
    context = Context(options, report)
    result: Any
    if chunksize is None:
        result = _read_whole(sources, context)
        _conclude(report)
    else:
        result = _in_chunks(_read_batches(sources, context), chunksize, report)
    return (result, report) if return_report else result


def _as_sources(source: Any) -> list[Path | pd.DataFrame]:
    kinds = (str, PathLike, pd.DataFrame)
    source = _as_table(source)
    is_many = isinstance(source, Iterable) and not isinstance(source, kinds)
    sources = list(map(_as_table, source)) if is_many and not hasattr(source, "read") else [source]
    if not sources or not all(isinstance(one, kinds) for one in sources):
        raise ReadError("source must be a path, a data frame, or a list of at least one of them.")
    return [
        part
        for one in sources
        for part in ([one] if isinstance(one, pd.DataFrame) else files_of(one))
    ]


def _as_table(source: Any) -> Any:
    """A polars or Arrow frame as pandas, with its columns where they were."""
    try:
        foreign = _foreign_frame(source)
    except ValueError:
        raise ReadError(
            "source is a lazy frame. Compute it first, as in source.collect()."
        ) from None
    return source if foreign is None else foreign.to_pandas()


def _usable(
    sources: list[Path | pd.DataFrame],
    context: Context,
    report: QualityReport,
    read: Callable[[Any], Any],
) -> tuple[list[Path | pd.DataFrame], list[Any]]:
    """The sources that are not skipped, and what `read` gives for each."""
    kept, results, refusals = [], [], []
    for source in sources:
        settled = context.grid, context.extent
        try:
            results.append(read(source))
            kept.append(source)
        except UnusableFile as error:
            if isinstance(source, pd.DataFrame):
                raise
            refusals.append(error)
            context.grid, context.extent = settled
            report.skipped[str(source)] = str(error).removeprefix(f"{source}: ")
    if not kept:
        raise refusals[0]
    report.sources = list(map(name_of, kept))
    return kept, results


def _plan(
    sources: list[Path | pd.DataFrame], outlines: list[Outline], context: Context
) -> tuple[Joiner, list[str]]:
    """Fix the frame's columns and each file's label."""
    if unused := [key for key in context.options.columns if key not in context.used_keys]:
        raise ReadError(
            f"{spelled(columns=...)} names {listing(unused)}, which no table has. "
            "Check the spelling."
        )
    assert context.grid is not None
    labels = file_labels(sources, outlines, context.report)
    channels = [c for o, x in zip(outlines, labels, strict=True) for c in labelled(o.channels, x)]
    return Joiner(channels, context.grid, context.report, context.base_kv), labels


def _relabel(pieces: list[Portion], label: str) -> list[Portion]:
    return [Portion(piece.ticks, piece.values, labelled(piece.channels, label)) for piece in pieces]


def _read_whole(sources: list[Path | pd.DataFrame], context: Context) -> pd.DataFrame | None:
    sources, files = _usable(
        sources, context, context.report, lambda s: next(batches_of(s, context, np.inf))
    )
    pa.default_memory_pool().release_unused()
    joiner, labels = _plan(sources, [Outline.of(pieces) for pieces in files], context)
    return joiner.frame([piece for label in labels for piece in _relabel(files.pop(0), label)])


def _read_batches(sources: list[Path | pd.DataFrame], context: Context) -> Iterator[pd.DataFrame]:
    """Look at the start of every file now, and return the frames that reading on gives."""
    report, context.report = context.report, QualityReport()
    context.report.nominal_frequency = report.nominal_frequency
    sources, outlines = _usable(
        sources, context, report, lambda s: Outline.of(next(batches_of(s, context, BATCH_CELLS)))
    )
    context.report = report  # the look ahead must not be counted twice
    joiner, labels = _plan(sources, outlines, context)
    readers = [batches_of(source, context, BATCH_CELLS) for source in sources]
    if len(report.sources) + len(report.skipped) > 1:
        readers = [_up_to_damage(reader, report) for reader in readers]
    return _merge(readers, [o.first for o in outlines], labels, joiner, _PATIENCE * report.rate)


def _up_to_damage(
    batches: Iterator[list[Portion]], report: QualityReport
) -> Iterator[list[Portion]]:
    try:
        yield from batches
    except UnusableFile as error:
        mention(report.assumptions, f"{error} It was read up to that place")


def _merge(
    readers: list[Iterator[list[Portion]]],
    starts: list[int],
    labels: list[str],
    joiner: Joiner,
    patience: float,
) -> Iterator[pd.DataFrame]:
    """Always read on in the file that is furthest behind, and release what all have passed."""
    reached = dict(enumerate(starts))
    waiting: list[Portion] = []
    while reached:
        behind = min(reached, key=reached.__getitem__)
        pieces = next(readers[behind], None)
        if pieces is None:
            del reached[behind]
        elif pieces:
            waiting += _relabel(pieces, labels[behind])
            # Not the very last frame number, which may be a stray stamp.
            reached[behind] = min(int(p.ticks[-min(10, len(p.ticks))]) for p in pieces)
        horizon = min(reached.values(), default=np.inf) - patience
        cuts = [(piece, int(np.searchsorted(piece.ticks, horizon))) for piece in waiting]
        ready = [Portion(p.ticks[:cut], p.values[:cut], p.channels) for p, cut in cuts]
        waiting = [
            Portion(p.ticks[cut:].copy(), p.values[cut:].copy(), p.channels) if cut else p
            for p, cut in cuts
            if cut < len(p.ticks)
        ]
        if any(joiner.n_late(piece) > max(100, 0.1 * len(piece.ticks)) for piece in ready):
            raise ReadError(
                "The rows are not in time order. Sort the table by time, or give no chunksize."
            )
        if (frame := joiner.frame(ready)) is not None:
            yield frame


def _in_chunks(
    frames: Iterator[pd.DataFrame], chunksize: int, report: QualityReport
) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for frame in frames:
        held.append(frame)
        if (n_rows := sum(map(len, held))) >= chunksize:
            joined, n_whole = pd.concat(held), n_rows - n_rows % chunksize
            for start in range(0, n_whole, chunksize):
                yield joined.iloc[start : start + chunksize].copy()
            held = [joined.iloc[n_whole:].copy()]
    if sum(map(len, held)):
        yield pd.concat(held)
    _conclude(report)


def _conclude(report: QualityReport) -> None:
    """Refuse a record without values, and give the one warning."""
    summary = "; ".join(concerns(report))
    if not report.n_frames:
        raise ReadError(
            f"{report.sources[0]}: There is no usable value ({summary}). If a status column is "
            f"to blame, map it to 'ignore' in {spelled(columns=...)}."
        )
    if summary:
        voice(Doubt("reading", f"{summary}.", "See return_report=True.", DataWarning))
