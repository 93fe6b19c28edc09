"""The reader's error, and the limits past which it refuses a table."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from skpmu.frame._channels import listed

MAX_COLUMNS = 10_000
MAX_SPAN_DAYS = 92


class ReadError(ValueError):
    """A table cannot be read without a guess. The message gives the cause and the remedy."""


class UnusableFile(ReadError):
    """A file is empty, damaged or no recording. Among several it is skipped."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the file's name in front of any ReadError raised inside."""
    try:
        yield
    except ReadError as error:
        raise type(error)(f"{name}: {error}") from None


def check_width(n_columns: int) -> None:
    """Refuse more columns than any real export has."""
    if n_columns > MAX_COLUMNS:
        raise ReadError(
            f"{n_columns:,} columns or channels are more than the limit of {MAX_COLUMNS:,}. "
            "Export fewer channels, with one frame in each row."
        )


def check_filling(n_cells: int, n_values: int) -> None:
    """Refuse to allocate a large table that would be almost empty."""
    if n_cells > 20 * n_values + 10_000_000:
        raise ReadError(
            f"The stamps spread {n_values:,} values over {n_cells:,} cells, nearly all empty. "
            "Check the time column, or read the files or stations one at a time."
        )


def late_channels(names: list[str]) -> ReadError:
    """The error for channels that the first chunks did not have."""
    return ReadError(
        f"{listing(names)} first appears far into the table, but all chunks have the same columns. "
        "Sort the table by time, or read it without chunksize."
    )


def listing(names: Iterable[object]) -> str:
    """The first few names, quoted and cut short, for a one-line message."""
    return listed(str(name)[:60] for name in names)
