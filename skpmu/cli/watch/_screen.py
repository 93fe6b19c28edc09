"""What the user sees: one screen that is redrawn, or a line for each step if it is no terminal."""

import os
import sys
from collections.abc import Callable
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from skpmu.cli._terminal import emit, show
from skpmu.cli.watch._outputs import Outputs, Throttle
from skpmu.report._printable import printable
from skpmu.report._text import as_text
from skpmu.report._watch import Board, entry_text, step_text, watch_sections

_REDRAW_SECONDS = 0.25


class Screen:
    """A reader that goes away ends the watch only if nothing else `is_served`."""

    def __init__(self, board: Board, outputs: Outputs, is_served: bool) -> None:
        self._board, self._outputs, self._is_served = board, outputs, is_served
        self._encoding, self._console = sys.stdout.encoding or "utf-8", Console()
        self._live: Live | None = None
        if sys.stdout.isatty() and not self._console.is_dumb_terminal:
            self._live = Live(console=self._console, screen=True, auto_refresh=False)
        self._redrawing = Throttle(_REDRAW_SECONDS)

    def __enter__(self) -> Self:
        if self._live is not None:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._live is not None:
            self._write(self._live.stop)

    def redraw(self, *, now: bool = False) -> None:
        if (live := self._live) is not None and (now or self._redrawing.is_due()):
            text = Text(as_text(watch_sections(self._board), self._console.width, self._encoding))
            text.highlight_regex(r"(?m)^\S.*$", "bold")
            text.highlight_regex(r"(?m)^  (ALARM|EVENT).*$", "bold red")
            self._write(lambda: live.update(text, refresh=True))
            self._redrawing.restart()

    def announce(self, entry: dict[str, Any]) -> None:
        self._print(entry_text(entry))

    def analysed(self) -> None:
        self._print(step_text(self._board))

    def conclude(self) -> None:
        """Leave the last state in the terminal's history."""
        self._write(lambda: emit("\n" if self._live is None else ""))
        self._write(lambda: show(watch_sections(self._board)))

    def _print(self, line: str) -> None:
        if self._live is None:
            self._write(lambda: emit(printable(line, self._encoding) + "\n"))
        self.redraw(now=True)

    def _write(self, write: Callable[[], object]) -> None:
        if not self._is_served:
            write()
        elif not self._outputs.attempt("The standard output", write, can_recover=False):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
