"""The log of alarms, in JSON Lines. A later run goes on where an earlier one ended."""

import json
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu.analysis._alarms import Condition
from skpmu.analysis._monitor import BAD_DATA, NO_DATA, Monitor
from skpmu.report._json import plain
from skpmu.report._watch import Board

_MOST_UNWRITTEN = 10_000  # lines, which wait for room on the disk
_OWN_KEYS = ("time", "alarm", "state", "since")


class Log:
    def __init__(self, path: Path | None) -> None:
        self._path, self._unwritten = path, deque[str](maxlen=_MOST_UNWRITTEN)

    def add(self, entry: dict[str, Any], zone: str | None) -> str:
        """Keep an entry for `flush`, and return it as its line."""
        stamps = {
            key: value.isoformat(timespec="milliseconds") + "Z" * (zone == "UTC")
            for key, value in entry.items()
            if isinstance(value, pd.Timestamp)
        }
        line = json.dumps(plain(entry | stamps)) + "\n"
        self._unwritten.extend([line] if self._path else [])
        return line

    def flush(self) -> None:
        while self._path and self._unwritten:
            with self._path.open("ab+", buffering=0) as file:
                # A line that a crash or a full disk cut short must not swallow the next.
                file.seek(max(file.tell() - 1, 0))
                text = (b"" if file.read() in (b"", b"\n") else b"\n") + self._unwritten[0].encode()
                if file.write(text) == len(text):
                    self._unwritten.popleft()

    def resume(self, monitor: Monitor, board: Board) -> None:
        """Let the alarms that stood at the end of the file stand on."""
        if self._path is None:
            return
        self._path.touch()
        with self._path.open(encoding="utf-8", errors="replace") as file:
            for line in file:
                with suppress(ValueError, KeyError, TypeError, AttributeError):  # not a whole entry
                    _replay(json.loads(line), monitor, board)


def _replay(entry: dict[str, Any], monitor: Monitor, board: Board) -> None:
    for key in {"time", "since"} & entry.keys():
        if isinstance(entry[key], str):
            entry[key] = pd.Timestamp(entry[key]).tz_localize(None)
    board.recall(entry)
    if (latch := monitor.latches.get(kind := entry["alarm"])) is None:
        return
    key = (
        NO_DATA if kind == NO_DATA else entry["site"] if kind == BAD_DATA else entry["frequency_hz"]
    )
    latch.forget(key, entry["since"])
    if entry["state"] != "cleared":
        details = {name: value for name, value in entry.items() if name not in _OWN_KEYS}
        subject = entry.get("fault") or tuple(entry.get("sources") or ()) or None
        channel = entry.get("channel") or entry.get("largest_channel")
        latch.restore(Condition(key, True, details, None, subject, channel), entry["since"])
