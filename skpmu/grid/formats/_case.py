"""What every grid format is read into."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from skpmu.grid.devices._model import Device
from skpmu.io._errors import ReadError
from skpmu.io.containers._encoding import decoded, encoding_of

Tables: TypeAlias = dict[str, pd.DataFrame]

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4


class Dyr(NamedTuple):
    """A dyr file: its text, and by unit the devices in use and the models that are not."""

    text: str
    devices: Mapping[str, tuple[Device, ...]]
    lacking: Mapping[str, tuple[str, ...]]


@dataclass
class Case:
    """A grid's tables in the columns of a grid folder, not yet checked."""

    tables: Tables
    base_mva: float
    frequency: float
    notes: list[str] = field(default_factory=list)  # what the model leaves out or simplifies
    extras: Tables = field(default_factory=dict)  # by table, columns that a folder cannot have
    has_dynamics: bool = True
    is_solved: bool = False  # whether the bus table claims to hold the power flow's solution
    dyr: Dyr | None = None


def read_text(path: Path) -> str:
    """A text file, in any encoding that a recording may have."""
    content = path.read_bytes()
    if (encoding := encoding_of(content)) is None:
        raise ReadError("This is a binary file. Save the case as text.")
    return re.sub("\r\n?", "\n", decoded(content, encoding))


def numbered_lines(text: str, longest: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.removesuffix("\n").split("\n"), 1):
        if len(line) > longest:
            raise ReadError(f"Line {number} is longer than {longest:,} characters.")
        yield number, line.rstrip(" \x1a\0").replace("\ufeff", " ")
