"""The samples of a COMTRADE record, in any of the four data types, and their times."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.io._errors import UnusableFile
from skpmu.io._report import QualityReport, mention
from skpmu.io.containers.comtrade._configuration import DATA_TYPES, RecordSetup

_STAMP_RANGE = 2**32
_MISSING_IN_TEXT = 99999  # until 2013, which leaves the field empty


class StoredRows(NamedTuple):
    """The fields of each row, with NaN for a missing one."""

    numbers: Array
    stamps: Array
    analogs: Array  # as stored
    statuses: Array


def read_samples(data: bytes, configuration: RecordSetup) -> StoredRows:
    dtype = DATA_TYPES[configuration.data_type]
    if dtype is None:
        return _text_samples(data, configuration)
    n_analogs, n_statuses = len(configuration.analogs), len(configuration.statuses)
    row = np.dtype(
        [
            *(("number", "<u4"), ("stamp", "<u4"), ("analogs", dtype, (n_analogs,))),
            ("statuses", "u1", (2 * -(-n_statuses // 16),)),
        ]
    )
    _check_length(len(data) // row.itemsize, configuration)
    rows = np.frombuffer(data, row, len(data) // row.itemsize)
    with np.errstate(invalid="ignore"):
        analogs = rows["analogs"].astype(float)
    limits = np.finfo(np.float32) if dtype == "<f4" else np.iinfo(dtype)
    analogs[analogs == limits.min] = np.nan
    stamps = np.where(rows["stamp"] == _STAMP_RANGE - 1, np.nan, rows["stamp"])
    statuses = np.unpackbits(rows["statuses"], axis=1, bitorder="little")[:, :n_statuses]
    return StoredRows(rows["number"].astype(float), stamps, analogs, statuses == 1)


def _text_samples(data: bytes, configuration: RecordSetup) -> StoredRows:
    n_analogs = len(configuration.analogs)
    n_fields = 2 + n_analogs + len(configuration.statuses)
    lines = [line for line in data.splitlines() if line.strip(b" \t\x1a\0")]
    _check_length(len(lines), configuration)
    for number, line in enumerate(lines, 1):
        if (n_found := line.count(b",") + 1) < n_fields:
            raise UnusableFile(
                f"Row {number:,} of the COMTRADE data is short: it has {n_found} of {n_fields} "
                "fields. The file is cut or damaged; copy or export it again."
            )
    try:
        table = pd.read_csv(
            io.BytesIO(b"\n".join(lines).replace(b"\x1a", b"")),
            header=None,
            usecols=range(n_fields),
            dtype=float,
            skipinitialspace=True,
        ).to_numpy(copy=True)
    except ValueError as error:
        raise UnusableFile(
            f"The COMTRADE data are not all numbers: {str(error)[:100]!r}."
        ) from None
    analogs = table[:, 2 : 2 + n_analogs]
    if configuration.revision < 2013:
        analogs[analogs == _MISSING_IN_TEXT] = np.nan
    return StoredRows(table[:, 0], table[:, 1], analogs, table[:, 2 + n_analogs :] == 1)


def _check_length(n_rows: int, configuration: RecordSetup) -> None:
    if n_rows < max(configuration.n_samples, 1):
        raise UnusableFile(
            f"The COMTRADE data file is short: it has {n_rows:,} of the "
            f"{configuration.n_samples:,} samples that the configuration states. Copy it again."
        )


def seconds_of_samples(
    samples: StoredRows, configuration: RecordSetup, report: QualityReport
) -> Array:
    """Each row's time after the start: by its own stamp, and only without stamps by the rate."""
    by_rate = _by_rate(samples.numbers, configuration.rates)
    stamps = _unwrapped(samples.stamps)
    steps = np.diff(stamps)
    if not (steps > 0).any():
        if by_rate is None:
            raise UnusableFile("The COMTRADE record has neither a rate nor stamps that advance.")
        return by_rate
    units = [1e-9, 1e-6] if configuration.has_nanoseconds else [1e-6]
    unit = units[0] * configuration.time_multiplier
    if by_rate is not None:
        # Writers disagree on whether nanoseconds in the start make the stamps nanoseconds too.
        step = np.median(steps[steps > 0]) * configuration.time_multiplier
        stated = np.median(np.diff(by_rate))
        if fitting := [u for u in units if abs(u * step - stated) < 0.05 * stated]:
            unit = fitting[0] * configuration.time_multiplier
        else:
            line = f"The rows' stamps were followed, not the stated {1 / stated:g} samples a second"
            mention(report.assumptions, line)
    return stamps * unit


def _unwrapped(stamps: Array) -> Array:
    """Microseconds overflow four bytes after 71 minutes, and some writers cut text the same way."""
    stamps, is_stamped = stamps.copy(), ~np.isnan(stamps)
    falls = -np.diff(stamps[is_stamped], prepend=0) / _STAMP_RANGE
    if np.abs(stamps[is_stamped]).max(initial=0) < _STAMP_RANGE:
        stamps[is_stamped] += _STAMP_RANGE * np.cumsum(falls > 0.5, dtype=float)
    return stamps


def _by_rate(numbers: Array, rates: list[tuple[float, int]]) -> Array | None:
    speeds, ends = np.array(rates, dtype=float).T
    if (speeds <= 0).any():
        return None
    if not (np.diff(numbers) > 0).all():
        numbers = np.arange(1.0, len(numbers) + 1)
    periods = 1 / speeds[np.minimum(np.searchsorted(ends, numbers[1:]), len(speeds) - 1)]
    return np.r_[0, np.cumsum(np.diff(numbers) * periods)]
