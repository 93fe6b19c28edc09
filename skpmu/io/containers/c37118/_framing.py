"""Cut bytes into checked frames, and write the commands (IEEE Std C37.118.2-2011, clause 6)."""

import re
import struct
import time
from binascii import crc_hqx
from collections import Counter
from enum import IntEnum

HEADER_SIZE, CHECKSUM_SIZE = 14, 2
# SYNC, which holds one of six frame types and one of three versions, and FRAMESIZE.
_START = re.compile(
    b"\xaa[%s].." % b"".join(b"\\x%d1-\\x%d3" % (kind, kind) for kind in range(6)), re.DOTALL
)
# Random bytes hold about 20 false starts in the longest frame.
_MOST_OPEN_STARTS = 32
# Checksums that fail may cost 32 bytes for each byte passed, and a megabyte more. That bounds the
# time spent on bytes that are all false starts of long frames.
_CREDIT_A_BYTE, _MOST_DEBT = 32, 1_000_000


class Kind(IntEnum):
    """The frame type in SYNC."""

    DATA = 0
    HEADER = 1
    CFG_1 = 2
    CFG_2 = 3
    COMMAND = 4
    CFG_3 = 5


class DeviceCommand(IntEnum):
    """The only commands that are ever sent."""

    STOP = 1
    START = 2
    SEND_CFG_2 = 5
    SEND_CFG_3 = 6


def starts_like_a_frame(data: bytes) -> bool:
    return _START.match(data) is not None


def idcode_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def command_frame(idcode: int, command: DeviceCommand) -> bytes:
    """A command in the oldest version that has it, which every device understands."""
    version = 2 if command is DeviceCommand.SEND_CFG_3 else 1
    sync = 0xAA00 | Kind.COMMAND << 4 | version
    body = struct.pack(">HHHIIH", sync, 18, idcode, int(time.time()), 0, command)
    return body + crc_hqx(body, 0xFFFF).to_bytes(CHECKSUM_SIZE)


class Splitter:
    """Finds the frames with a good checksum, however the bytes are cut. It holds under 64 kB."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._rest = b""
        self._n_skipped = 0
        self._debt = 0

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that these bytes complete."""
        buffer = self._rest + data
        frames: list[bytes] = []
        open_starts: list[int] = []
        done = at = 0
        while len(open_starts) < _MOST_OPEN_STARTS and (match := _START.search(buffer, at)):
            start = match.start()
            size = buffer[start + 2] << 8 | buffer[start + 3]
            self._debt = max(0, self._debt - _CREDIT_A_BYTE * (start + 1 - at))
            at = start + 1
            if start + size > len(buffer):
                # The size may be what is corrupt, so a whole frame further on overrules it.
                open_starts.append(start)
            elif size >= HEADER_SIZE + CHECKSUM_SIZE and self._debt < _MOST_DEBT:
                frame = buffer[start : start + size]
                if crc_hqx(frame, 0xFFFF):  # a frame with its own checksum leaves zero
                    self._debt += size
                    continue
                if n_skipped := self._n_skipped + start - done:
                    self._counts["corrupt_frames"] += max(1, round(n_skipped / size))
                frames.append(frame)
                done = at = start + size
                self._n_skipped, open_starts = 0, []
        keep = open_starts[0] if open_starts else max(done, len(buffer) - 3)
        self._n_skipped += keep - done
        self._rest = buffer[keep:]
        return frames

    def finish(self) -> None:
        """Count what is left at the end of a file or a connection."""
        if self._rest or self._n_skipped:
            self._counts["corrupt_frames"] += 1
        self._rest, self._n_skipped = b"", 0
