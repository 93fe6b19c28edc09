"""Where the chunks come from. A source yields None while it waits, so that the view stays live."""

import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from skpmu._doubts import gathering
from skpmu.io import QualityReport, read_pmu, stream_pmu

# Seconds without good data after which to say so, and to begin anew. That also follows a clock that
# was set back. A device that is not commanded sends its configuration only once a minute.
_SILENCE, _UDP_PATIENCE = 10.0, 70.0
_MOST_QUEUED = 120  # chunks of a second; the stream's own buffer takes what comes after
_TICK = 0.25  # s
_ROWS_A_READ = 6000

Keeper: TypeAlias = Callable[[pd.DataFrame | None, QualityReport, float], object]


class Chunk(NamedTuple):
    frame: pd.DataFrame
    rate: float


class Silence(NamedTuple):
    seconds: float
    reason: str


class Live:
    """A stream. A thread receives and records it, so that an analysis holds up neither."""

    def __init__(self, url: str, idcode: int, timeout: float | None, keep: Keeper) -> None:
        self.name, self._idcode, self._timeout, self._keep = url, idcode, timeout, keep
        self._patience = _UDP_PATIENCE if url.lower().startswith("udp") else _SILENCE
        self._stream = stream_pmu(
            url, idcode, timeout=min(timeout or self._patience, self._patience)
        )
        self.report = self._stream.report
        self._queue: queue.Queue[Chunk | Exception] = queue.Queue(_MOST_QUEUED)
        self._stopping = threading.Event()
        self._last_data, self._reason = time.monotonic(), ""

    @property
    def silence(self) -> float:
        return time.monotonic() - self._last_data if self._queue.empty() else 0.0

    @property
    def status(self) -> str:
        if (silence := self.silence) > 3:
            return f"NO DATA for {silence:.0f} s"
        backlog = self._stream.backlog + self._queue.qsize()
        return f"{backlog:.0f} s behind" if backlog > 5 else "live"

    def chunks(self) -> Generator[Chunk | Silence | None, None, None]:
        feeder = threading.Thread(target=copy_context().run, args=[self._feed], daemon=True)
        feeder.start()
        try:
            while True:
                try:
                    item = self._queue.get(timeout=_TICK)
                except queue.Empty:
                    # A second later, the stream has said why.
                    is_silent = (silence := self.silence) > _SILENCE + 1.5
                    yield Silence(silence, self._reason) if is_silent else None
                    continue
                if isinstance(item, Exception):
                    raise item
                yield item
        finally:
            self._stopping.set()
            feeder.join()

    def _feed(self) -> None:
        try:
            while not self._stopping.is_set():
                self._receive()
        except Exception as error:  # raised again in the main thread, after the last data
            self._put(error)

    def _receive(self) -> None:
        """Until the stream gives up. Then begin another, unless the user's timeout is over."""
        try:
            with self._stream as stream:
                while not self._stopping.is_set():
                    with gathering():  # the report counts the same
                        frame = stream.poll()
                    self._keep(frame, stream.report, stream.rate)
                    if frame is not None:
                        self.report, self._reason = stream.report, ""
                        self._put(Chunk(frame, stream.rate))
                        self._last_data = time.monotonic()
        except TimeoutError as error:
            left = (self._timeout or float("inf")) - (time.monotonic() - self._last_data)
            if left < _TICK:
                raise
            self._reason, changes = str(error), Counter(self._stream.report.changes)
            self._stream = stream_pmu(self.name, self._idcode, timeout=min(left, self._patience))
            self._stream.report.changes.update(changes)

    def _put(self, item: Chunk | Exception) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                self._queue.put(item, timeout=_TICK)
                return


class FileReplay:
    """Files, read in bounded memory, at `speed` times real time."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: dict[str, Any],
        speed: float,
        seconds: float,
        keep: Keeper,
    ) -> None:
        self._frames, self.report = read_pmu(
            list(paths), chunksize=_ROWS_A_READ, return_report=True, **options
        )
        self.silence = 0.0
        self.name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        self.status = "replay" if speed == float("inf") else f"replay at {speed:g} × real time"
        self._speed, self._keep = speed, keep
        self._n_rows = max(1, round(seconds * self.report.rate))

    def chunks(self) -> Generator[Chunk | None, None, None]:
        rate, due = self.report.rate, time.monotonic()
        while (frame := self._read()) is not None:
            for start in range(0, len(frame), self._n_rows):
                chunk = frame.iloc[start : start + self._n_rows]
                due = max(due + len(chunk) / rate / self._speed, time.monotonic())
                while (wait := due - time.monotonic()) > 0:
                    time.sleep(min(wait, _TICK))
                    yield None
                self._keep(chunk, self.report, rate)
                yield Chunk(chunk, rate)

    def _read(self) -> pd.DataFrame | None:
        with gathering():  # the report counts the same
            return next(self._frames, None)
