"""Match each checked frame of a stream with its configuration, and decode it."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from skpmu._typing import Array
from skpmu.io._errors import ReadError
from skpmu.io.containers.c37118._configuration import Configuration, parse_configuration
from skpmu.io.containers.c37118._framing import CHECKSUM_SIZE, HEADER_SIZE, Kind
from skpmu.io.containers.c37118._values import Values
from skpmu.io.containers.c37118._wild_stamps import StampVote

_CHANGE_BIT = 0x04  # bit 10 of STAT, in its first byte
_LAST_FRAGMENT = 0xFFFF
# Data frames wait this long for a configuration: two requests, of which the first may fail.
_HELD_SECONDS, _MOST_HELD_BYTES = 5.0, 20_000_000
_ASSUMED_RATE = 60.0  # frames/s, before any configuration
_LONGEST_CFG_3 = 4_000_000  # bytes: the most channels that are read, with the longest names


class Run(NamedTuple):
    """Data frames of one configuration, end to end."""

    configuration: Configuration
    frames: bytes

    @property
    def n_frames(self) -> int:
        return len(self.frames) // self.configuration.frame_size


class Block(NamedTuple):
    """Values, a column for each of the configuration's channels, and their frames as they came."""

    configuration: Configuration
    ticks: Array
    values: Array


class Matcher:
    """Gives each data frame the configuration that it was sent under.

    The configuration is in doubt when a frame has another size, or when the bit of STAT that
    announces a change is set or cleared. Frames are then held until the next configuration frame.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self.configuration: Configuration | None = None
        self.wants_configuration = self._is_holding = True
        self.refusal: str | None = None  # why the last configuration frame was of no use
        self._counts = counts
        self._held: list[bytes] = []
        self._n_held_bytes = 0
        self._fragments: tuple[int, bytes] | None = None
        self._status_bytes: Callable[[bytes], Any] = itemgetter(0, 0)
        self._last_status: tuple[int, ...] = ()
        self._change_bits: list[int] = []
        self._is_used = False

    @property
    def n_held(self) -> int:
        return len(self._held)

    def doubt(self) -> None:
        """Hold data frames until a configuration comes."""
        self.wants_configuration = self._is_holding = True

    def feed(self, frames: Iterable[bytes]) -> list[Run]:
        """The data frames that can now be decoded."""
        matched: list[tuple[Configuration, bytes]] = []
        for frame in frames:
            kind = frame[1] >> 4
            if kind == Kind.DATA:
                self._take(frame, matched)
            elif kind in (Kind.CFG_1, Kind.CFG_2, Kind.CFG_3) and (new := self._parsed(frame)):
                matched += self._adopt(new)
        return _runs(matched)

    def adopt(self, new: Configuration) -> list[Run]:
        """Take a configuration that came by another connection."""
        return _runs(self._adopt(new))

    def flush(self) -> list[Run]:
        """Stop waiting for a configuration."""
        return _runs(self._give_up())

    def _take(self, frame: bytes, matched: list[tuple[Configuration, bytes]]) -> None:
        known = self.configuration
        if known is None or len(frame) != known.frame_size:
            self.doubt()
        elif (status := self._status_bytes(frame)) != self._last_status:
            bits = [byte & _CHANGE_BIT for byte in status]
            if self._change_bits and bits != self._change_bits:
                self.doubt()
            self._last_status, self._change_bits = status, bits
        if known is not None and not self._is_holding:
            matched.append((known, frame))
            self._is_used = True
            return
        self._held.append(frame)
        self._n_held_bytes += len(frame)
        seconds = (len(self._held) - 1) / (known.rate if known else _ASSUMED_RATE)
        if seconds > _HELD_SECONDS or self._n_held_bytes > _MOST_HELD_BYTES:
            matched += self._give_up()

    def _release(self) -> list[bytes]:
        held, self._held, self._n_held_bytes = self._held, [], 0
        return held

    def _give_up(self) -> list[tuple[Configuration, bytes]]:
        held, known = self._release(), self.configuration
        fitting = [(known, frame) for frame in held if known and len(frame) == known.frame_size]
        self._counts["unconfigured_frames"] += len(held) - len(fitting)
        if fitting:
            self._counts["unconfirmed_frames"] += len(fitting)
            self._is_holding = False
        return fitting

    def _adopt(self, new: Configuration) -> list[tuple[Configuration, bytes]]:
        old = self.configuration
        if old is not None and old.kind is not Kind.CFG_1:
            if new.kind is Kind.CFG_1:  # what the device could send, not what it does
                return []
            new = old if new == old or (self._is_used and new.restates(old)) else new
        is_change = old is not None and new != old
        if new is not old:
            self._counts["configuration_changes"] += is_change and self._is_used
            # The first byte comes again, since one index alone would give no tuple.
            self._status_bytes = itemgetter(*new.starts[:-1], new.starts[0])
            self._last_status, self._change_bits = (), []
        self.configuration, self.wants_configuration, self._is_holding = new, False, False
        held, matched = self._release(), []
        for frame in held:
            fits = [
                c for c in (new, old if is_change else None) if c and len(frame) == c.frame_size
            ]
            # The 2005 edition sets the bit after a change, and the 2011 edition before it.
            is_ambiguous = len(fits) == 2 and any(
                b & _CHANGE_BIT for b in self._status_bytes(frame)
            )
            if fits and not is_ambiguous:
                matched.append((fits[0], frame))
        self._counts["unconfigured_frames"] += len(held) - len(matched)
        return matched

    def _parsed(self, frame: bytes) -> Configuration | None:
        kind = Kind(frame[1] >> 4)
        body: bytes | None = frame[HEADER_SIZE:-CHECKSUM_SIZE]
        if kind is Kind.CFG_3:
            body = self._reassembled(frame[HEADER_SIZE:-CHECKSUM_SIZE])
        try:
            return None if body is None else parse_configuration(body, kind)
        except ReadError as error:
            self._counts["corrupt_frames"] += 1
            self.refusal = str(error)
            return None

    def _reassembled(self, body: bytes) -> bytes | None:
        """A whole CFG-3. CONT_IDX is 0 in a lone frame; fragments count from 1, but the last."""
        index, part = int.from_bytes(body[:2]), body[2:]
        (before, parts), self._fragments = self._fragments or (0, b""), None
        if index <= 1:
            parts = b""
        elif not before or index not in (before + 1, _LAST_FRAGMENT) or len(parts) > _LONGEST_CFG_3:
            return None
        if index in (0, _LAST_FRAGMENT):
            return parts + part
        self._fragments = (index, parts + part)
        return None


def _runs(matched: list[tuple[Configuration, bytes]]) -> list[Run]:
    groups = (list(group) for _, group in groupby(matched, key=lambda pair: id(pair[0])))
    return [Run(group[0][0], b"".join(frame for _, frame in group)) for group in groups]


class Decoder:
    """Decodes the runs of one stream, in the order of their arrival."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._stages: tuple[Values, StampVote] | None = None

    def decode(self, runs: Iterable[Run]) -> list[Block]:
        """The good frames, but for the few whose stamps are yet to be borne out."""
        blocks = []
        for _, group in groupby(runs, key=lambda run: id(run.configuration)):
            configurations, frames = zip(*group, strict=True)
            if self._stages is None or self._stages[0].configuration != configurations[0]:
                blocks += self.flush()
                self._stages = self._stages_for(configurations[0])
            values, vote = self._stages
            good = vote.push(*values.decode(b"".join(frames)))
            blocks.append(Block(values.configuration, *good))
        return [block for block in blocks if len(block.ticks)]

    def flush(self) -> list[Block]:
        """The good frames among those that were held back."""
        if self._stages is None or (good := self._stages[1].flush()) is None or not len(good[0]):
            return []
        return [Block(self._stages[0].configuration, *good)]

    def _stages_for(self, configuration: Configuration) -> tuple[Values, StampVote]:
        last = None
        if self._stages is not None and (before := self._stages[1]).last is not None:
            last = int(before.last * configuration.rate // before.rate)
        vote = StampVote(configuration.rate, self._counts, last)
        return Values(configuration, self._counts), vote
