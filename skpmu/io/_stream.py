"""``stream_pmu``: a live IEEE C37.118.2 stream as PMU frames."""

import math
import time
import weakref
from collections import Counter, deque
from numbers import Integral
from typing import Self

import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.frame._spelling import spelled
from skpmu.frame._time import check_positive
from skpmu.io._errors import ReadError
from skpmu.io._meaning import Meaning
from skpmu.io._report import QualityReport, concerns, count
from skpmu.io.containers.c37118._configuration import Configuration
from skpmu.io.containers.c37118._decoder import Block, Decoder
from skpmu.io.containers.c37118._files import note_configuration, stamps_of
from skpmu.io.containers.c37118._receiver import Address, Receiver
from skpmu.io.frames._context import Portion
from skpmu.io.frames._join import Joiner
from skpmu.io.time._frame_grid import FrameGrid
from skpmu.io.time._order import in_order

# A backlog is decoded in blocks of this many bytes: large enough to be quick, and small in memory.
_BLOCK_BYTES = 1_000_000
_LONGEST_WAIT = 1.0  # s before the frames that have come are decoded, however few


def stream_pmu(
    url: str,
    idcode: int = 1,
    *,
    interval: float = 1.0,
    timeout: float | None = 10.0,
    buffer: float = 900.0,
    listen: bool | None = None,
) -> "LiveStream":
    """Receive an IEEE C37.118.2 stream from a PMU or a concentrator, as PMU frames.

    Frames that are corrupt, repeated, late or wildly stamped, or that STAT marks bad, are counted
    and become gaps. A broken connection is made again with back-off, and a change of configuration
    is followed. The only commands sent are those that ask for the configuration and start and stop
    the data.

    Parameters
    ----------
    url : str
        ``"tcp://host:port"`` or ``"udp://host:port"``.
    idcode : int, default=1
        The stream's IDCODE, as set in the device.
    interval : float, default=1.0
        Seconds of data in each PMU frame.
    timeout : float or None, default=10.0
        Seconds without a good data frame after which to give up. None waits for ever.
    buffer : float, default=900.0
        Seconds of data, and at most 128 MB, that are kept while the consumer is busy. Beyond that
        the oldest frames are dropped, with a warning.
    listen : bool, optional
        For UDP: whether the address is this machine's, to which the device sends unasked, and not
        the device's, to which commands go. By default it is listened at if it can be bound.

    Returns
    -------
    iterator of DataFrame
        Frames as :func:`read_pmu` gives them, indexed in UTC, with magnitudes in V and A. The
        iterator's ``report`` is a :class:`QualityReport` that fills as they are read. Its
        ``close()``, or the end of a ``with`` block, stops the data.

    Raises
    ------
    TimeoutError
        While iterating, after the last data, if no more come. The message says what came instead.

    Warns
    -----
    DataWarning
        The first time that each kind of fault occurs, and whenever the buffer overflows or the
        channels change.

    Examples
    --------
    >>> from skpmu.io import stream_pmu
    >>> with stream_pmu("tcp://pmu.example:4712", idcode=7) as stream:  # doctest: +SKIP
    ...     for frame in stream:
    ...         print(frame.mean())
    """
    address = Address.of(url)
    if isinstance(idcode, bool) or not isinstance(idcode, Integral) or not 0 <= idcode <= 0xFFFF:
        raise ReadError(f"idcode must be a whole number from 0 to 65535, not {idcode!r}.")
    interval, buffer = check_positive(interval, "interval"), check_positive(buffer, "buffer")
    patience = math.inf if timeout is None else check_positive(timeout, "timeout")
    receiver = Receiver(address, int(idcode), listen, patience, max(buffer, 2 * interval))
    return LiveStream(url, receiver, interval, patience)


class LiveStream:
    """The iterator that `stream_pmu` returns."""

    def __init__(self, url: str, receiver: Receiver, interval: float, timeout: float) -> None:
        self.report = QualityReport([url], timezone="UTC")
        self.timeout = timeout
        self.rate = 0.0  # of the frame that was last returned
        self._url, self._receiver, self._interval = url, receiver, interval
        self._counts, self._counted = Counter[str](), Counter[str]()
        self._decoder = Decoder(self._counts)
        self._configuration: Configuration | None = None
        self._joiner: Joiner
        self._origin, self._n_rows = 0, 1
        self._partial: pd.DataFrame | None = None
        self._ready: deque[tuple[pd.DataFrame, float]] = deque()
        self._last_data = time.monotonic()
        self._is_over = False
        self._stop = weakref.finalize(self, receiver.stop)
        receiver.start()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> pd.DataFrame:
        while self._stop.alive:
            if (frame := self.poll()) is not None:
                return frame
        raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the data, and close the connection."""
        self._stop()

    @property
    def backlog(self) -> float:
        """Seconds of data that have come and are yet to be read."""
        return self._receiver.backlog + len(self._ready) * self._interval

    def poll(self) -> pd.DataFrame | None:
        """The next PMU frame, or None if it is not complete within a second."""
        if not self._ready and not self._is_over:
            self._receive()
        if self._ready:
            frame, self.rate = self._ready.popleft()
            return frame
        if self._is_over:
            self.close()
            raise TimeoutError(
                f"No data came from {self._url} for {self.timeout:g} s. {self._diagnosis()}"
            )
        return None

    def _receive(self) -> None:
        n_lacking = self._n_rows - (0 if self._partial is None else len(self._partial))
        runs = self._receiver.take(n_lacking, min(_LONGEST_WAIT, self.timeout / 4), _BLOCK_BYTES)
        known = Counter(self.report.changes)
        for block in self._decoder.decode(runs):
            self._add(block)
        if self._is_overdue():
            for block in self._decoder.flush():
                self._add(block)
            if self._is_overdue():
                self._is_over = True
                self._release_partial()
        self._account(known)

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._last_data > self.timeout

    def _add(self, block: Block) -> None:
        new, old = block.configuration, self._configuration
        channels = new.channels
        is_other = old is None or (new.channels, new.rate) != (old.channels, old.rate)
        if is_other:
            self._start_anew(block, channels)
        self._configuration = new
        ticks, values, _ = in_order(block.ticks - self._origin, block.values, self.report)
        if (frame := self._joiner.frame([Portion(ticks, values, channels)])) is None:
            return
        self._last_data = time.monotonic()
        frame = frame if self._partial is None else pd.concat([self._partial, frame])
        n_whole = len(frame) - len(frame) % self._n_rows
        starts = range(0, n_whole, self._n_rows)
        self._ready.extend((frame.iloc[at : at + self._n_rows].copy(), new.rate) for at in starts)
        self._partial = frame.iloc[n_whole:].copy() if n_whole < len(frame) else None
        if is_other and old is not None:
            message = f"{self._url} now sends {len(channels)} channels at {new.rate:g} frames/s"
            message += ", so the frames' columns or rate change."
            voice(Doubt("stream changed", message, category=DataWarning))

    def _start_anew(self, block: Block, channels: list[Meaning]) -> None:
        """Begin frames of other columns, or of another rate. The report's counts run on."""
        self._release_partial()
        configuration, report = block.configuration, self.report
        rate, first = configuration.rate, block.ticks[:1]
        returned = -math.inf
        if self._configuration is not None:
            returned = (self._joiner.returned + self._origin) * rate / self._configuration.rate
        self._origin = int(first[0] - first[0] % max(1, round(rate)))  # the top of a second
        report.units, report.origins, report.missing, report.n_frames = {}, {}, {}, 0
        report.gaps, report.n_gaps, report.unrecognised_columns = [], 0, []
        report.nominal_frequency = None
        note_configuration(configuration, report)
        grid = FrameGrid(rate, int(stamps_of(first * 0 + self._origin, rate)[0]), True)
        self._joiner = Joiner(channels, grid, report)
        self._joiner.returned = returned - self._origin
        self._n_rows = max(1, round(self._interval * rate))

    def _release_partial(self) -> None:
        if self._partial is not None:
            self._ready.append((self._partial, self.report.rate))
        self._partial = None

    def _account(self, known: Counter[str]) -> None:
        """Add the receiver's counts to the report, and warn of each fault that was not `known`."""
        total = self._counts + Counter(dict(self._receiver.counts))
        for change, n in (total - self._counted).items():
            count(self.report, change, n)
        self._counted, news = total, self._faults() - known
        told = {k: n for k, n in news.items() if k not in known or "overflow" in k}
        if told:
            summary = "; ".join(concerns(QualityReport(changes=told)))
            statement, remedy = f"{self._url}: {summary}.", "See the stream's report."
            voice(Doubt("stream faults", statement, remedy, DataWarning, figures=told))

    def _faults(self) -> Counter[str]:
        return Counter({k: n for k, n in self.report.changes.items() if k != "missing_frames"})

    def _diagnosis(self) -> str:
        receiver, counts = self._receiver, self._counted
        if receiver.matcher.configuration is None:
            if (other := receiver.other_idcode) is not None:
                return f"Frames of another stream came; for those, give {spelled(idcode=other)}."
            if receiver.matcher.refusal:
                return receiver.matcher.refusal
            if counts["unconfigured_frames"] or receiver.matcher.n_held:
                return (
                    "Data frames came, but no configuration. A device that is not commanded "
                    f"usually sends it once a minute, so give {spelled(timeout=70)}."
                )
            if receiver.has_heard:
                return "Bytes came, but no IEEE C37.118 configuration. Check the port."
        if receiver.problem:
            return f"{receiver.problem}. Check the address, and the IDCODE set in the device."
        if faults := {k: n for k, n in self._faults().items() if k.endswith(("_frames", "_rows"))}:
            return f"Until then: {'; '.join(concerns(QualityReport(changes=faults)))}."
        if receiver.is_listening:
            return "Check that the device sends to this address and port."
        return (
            "The device is silent. Check the IDCODE set in it, and that it may send to this host."
        )
