"""Record a stream as Parquet files, each of which is whole from the moment that it has its name."""

import os
import time
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu.cli._files import write_all
from skpmu.frame._time import seconds_of
from skpmu.io import QualityReport
from skpmu.numerics._unwrap import wrap

# A Parquet file opens only once it is closed. So a small one is written every two seconds, and
# those of five minutes are then replaced by one.
_PIECE_SECONDS, _FILE_SECONDS = 2.0, 300.0


class Recorder:
    """Writes to a folder, and replaces no file that it did not write itself."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise ValueError(f"--record {folder}: the folder cannot be written to.")
        self._folder = folder
        self._chunks: list[pd.DataFrame] = []
        self._pieces: list[Path] = []
        self._n_written = 0  # chunks
        self._last_write = time.monotonic()
        self._form: tuple[dict[str, str | None], str | None, float] = ({}, None, 0.0)

    def add(self, chunk: pd.DataFrame | None, report: QualityReport, rate: float) -> None:
        """Take a chunk, or None to say that time has passed."""
        if chunk is not None and chunk.notna().to_numpy().any():
            form = ({name: report.units.get(name) for name in chunk}, report.timezone, rate)
            if self._chunks and (form != self._form or not self._continues(chunk)):
                self.close()
            self._form = form
            self._chunks.append(chunk)
        is_due = time.monotonic() - self._last_write >= _PIECE_SECONDS
        if is_due and len(self._chunks) > self._n_written:
            self._last_write = time.monotonic()
            self._pieces.append(self._write(self._chunks[self._n_written :], "_part"))
            self._n_written = len(self._chunks)

    def close(self) -> None:
        """Replace the pieces by one file. Until they are gone, the reader merges the repeats."""
        chunks, pieces = self._chunks, self._pieces
        # If the disk is full, the pieces stay, and what cannot be written does not fill memory.
        self._chunks, self._pieces, self._n_written = [], [], 0
        if chunks:
            self._write(chunks, "")
        for piece in pieces:
            piece.unlink(missing_ok=True)

    def _continues(self, chunk: pd.DataFrame) -> bool:
        """Whether a chunk belongs to the open file, which it does not if the clock was set back."""
        stamps = pd.Index([self._chunks[0].index[0], self._chunks[-1].index[-1], chunk.index[0]])
        first, last, new = seconds_of(stamps)
        return bool(last < new < first + _FILE_SECONDS)

    def _write(self, chunks: list[pd.DataFrame], suffix: str) -> Path:
        # Joined by name, since a new configuration may list the same PMUs in another order.
        table = as_stored(pd.concat(chunks), *self._form[:2])
        stem = name_of(table.index[0]) + suffix
        paths = (self._folder / f"{stem}{f'_{n}' if n else ''}.parquet" for n in count())
        path = next(path for path in paths if not path.exists())
        write_all({path: table.to_parquet()}, force=False)
        return path


def as_stored(frame: pd.DataFrame, units: dict[str, str | None], zone: str | None) -> pd.DataFrame:
    """With units in the names, and phasors wrapped, so that files of several runs join."""
    values = frame.to_numpy(copy=True)
    is_angle = frame.columns.str.startswith(("va_", "ia_"))
    values[:, is_angle] = wrap(values[:, is_angle])
    names = [f"{name} [{units[name]}]" if units.get(name) else name for name in frame]
    return pd.DataFrame(values, frame.index.tz_localize(zone) if zone else frame.index, names)


def name_of(start: Any) -> str:
    if isinstance(start, pd.Timestamp):
        return f"{start:%Y%m%dT%H%M%S}_{start.microsecond // 1000:03d}"
    return f"{start:012.3f}s".replace(".", "_")
