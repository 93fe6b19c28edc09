"""The parts of a report, whatever it is rendered as."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from skpmu.model_selection import Diagnosis
from skpmu.model_selection._diagnose import verdict

# The sizes of plots, in inches. Two of the last stand side by side.
STRIP, WIDE, HALF = (9.0, 2.3), (9.0, 3.4), (5.4, 3.2)


class Link(NamedTuple):
    """A paragraph or a cell that leads to a file beside the page."""

    text: str
    target: str


class Table(NamedTuple):
    """Cells as text. `align` has ``<`` or ``>`` for each column; the first names the row."""

    headings: list[str]
    rows: list[list[Any]]  # of str or Link
    align: str


class Item(NamedTuple):
    """An entry of a list, whose `mark` may be a verdict."""

    text: str
    mark: str = "-"


class Headline(NamedTuple):
    """A finding; its `level` is "alert", "warning" or "info"."""

    text: str
    detail: str
    level: str


class Command(NamedTuple):
    """Something to type, which stays on one line."""

    text: str


class Heading(NamedTuple):
    """A title within a section."""

    text: str


class Plot(NamedTuple):
    """Drawn by ``draw(ax=...)`` only on a page. One that raises a ValueError is left out."""

    caption: str
    draw: Callable[..., Any]
    size: tuple[float, float] = WIDE
    panels: tuple[int, int] = (1, 1)  # with more than one, `ax` is an array


Block: TypeAlias = str | Link | Table | Item | Headline | Heading | Command | Plot


class Section(NamedTuple):
    """A heading over paragraphs, tables and list entries."""

    title: str
    blocks: list[Block]


MODE_HEADINGS = ["frequency (Hz)", "interval (Hz)", "damping (%)", "interval (%)"]


def mode_cells(mode: pd.Series) -> list[str]:
    """The cells under `MODE_HEADINGS`."""
    low, ratio, high = 100 * mode[["damping_low", "damping_ratio", "damping_high"]]
    return [
        f"{mode['frequency_hz']:.3f}",
        _interval(mode["frequency_low"], mode["frequency_high"], 3),
        f"{ratio:.1f}",
        _interval(low, high, 1),
    ]


def _interval(low: float, high: float, digits: int) -> str:
    return f"{low:.{digits}f} to {high:.{digits}f}" if pd.notna(high - low) else "unknown"


def check_items(diagnosis: Diagnosis) -> list[Block]:
    """Each check of a diagnosis with its verdict."""
    return [
        Item(f"{check.Index}: {check.message}", verdict(check))
        for check in diagnosis.checks.itertuples()
    ]
