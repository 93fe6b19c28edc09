"""Writing to the terminal, or to whatever stands in for it."""

import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from skpmu.report._printable import printable

if TYPE_CHECKING:
    from skpmu.report._document import Section

_WIDEST = 110


def show(sections: "Sequence[Section]") -> None:
    """Print sections to fit the terminal."""
    from skpmu.report._text import as_text

    width = min(shutil.get_terminal_size((_WIDEST, 24)).columns, _WIDEST)
    emit(as_text(sections, width, sys.stdout.encoding or "utf-8"))


def emit(text: str) -> None:
    """Print text now, so that a closed pipe or a full disk shows while it can be handled."""
    sys.stdout.write(text)
    sys.stdout.flush()


@contextmanager
def status_line() -> Iterator[Callable[[str], object]]:
    """A function that tells a person at a terminal which part is being worked on."""

    from rich.console import Console

    if not (console := Console(stderr=True)).is_terminal:
        yield lambda part: None
        return
    with console.status("Reading") as status:
        yield lambda part: status.update(f"Working on the {part}")


def complain(message: str) -> None:
    """Print an error as one line."""
    line = printable(" ".join(message.split()), sys.stderr.encoding or "utf-8")
    print(f"skpmu: error: {line}", file=sys.stderr)
