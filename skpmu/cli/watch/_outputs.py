"""Outputs that may fail or stall, and that must then stop nothing else."""

import queue
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from skpmu.report._printable import printable

_LONGEST_COMMAND, _LAST_WAIT = 30.0, 5.0  # s
_MOST_WAITING = 100  # alarms


class Throttle:
    """Due at first, and then `seconds` after each restart."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._due = seconds, 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def restart(self) -> None:
        self._due = time.monotonic() + self._seconds


class Outputs:
    """Reports each output's failure once, at once, and keeps it in view while it lasts."""

    def __init__(self) -> None:
        self.faults: dict[str, str] = {}
        self.has_failed = False
        self._reported: set[str] = set()

    def attempt(
        self, name: str, write: Callable[..., Any], *arguments: Any, can_recover: bool = True
    ) -> bool:
        """Whether it went well."""
        try:
            write(*arguments)
        except (OSError, subprocess.SubprocessError) as error:
            self.fail(name, getattr(error, "strerror", None) or str(error).rstrip("."))
            return False
        if can_recover:
            self.faults.pop(name, None)
        return True

    def fail(self, name: str, reason: str) -> None:
        self.faults[name] = message = f"{name} fails: {reason}. The rest goes on."
        self.has_failed = True
        if message not in self._reported:
            self._reported.add(message)
            with suppress(OSError):
                print(f"skpmu: error: {printable(message)}", file=sys.stderr, flush=True)


class AlarmCommand:
    """Runs a command for each alarm in turn, on a thread of its own."""

    def __init__(self, command: str, outputs: Outputs) -> None:
        self._words, self._outputs = shlex.split(command, posix=sys.platform != "win32"), outputs
        if not self._words or shutil.which(self._words[0]) is None:
            raise ValueError(f"--on-alarm {command!r} names no program that can be run.")
        self._queue: queue.Queue[str | None] = queue.Queue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def send(self, line: str) -> None:
        if self._queue.qsize() < _MOST_WAITING:
            self._queue.put(line)
        else:
            self._outputs.fail("--on-alarm", "it is too slow, and misses alarms")

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(_LAST_WAIT)

    def _work(self) -> None:
        for line in iter(self._queue.get, None):
            self._outputs.attempt("--on-alarm", self._run, line)

    def _run(self, line: str) -> None:
        quiet = subprocess.DEVNULL
        options = {"timeout": _LONGEST_COMMAND, "check": True, "stdout": quiet, "stderr": quiet}
        subprocess.run(self._words, input=line.encode(), **options)  # type: ignore[call-overload]
