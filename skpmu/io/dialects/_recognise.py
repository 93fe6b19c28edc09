"""Tell which program wrote a table, from its header."""

import re
from pathlib import Path

from skpmu.io.containers._header import Head, Header
from skpmu.io.containers._unit_names import is_row_of_units
from skpmu.io.dialects._andes import ANDES
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.dialects._dynawo import DYNAWO
from skpmu.io.dialects._guess import native_meaning, vendor_meaning
from skpmu.io.dialects._jsis import JSIS, four_row_header
from skpmu.io.dialects._micro_pmu import MICRO_PMU
from skpmu.io.dialects._openpdc import HISTORIAN_VIEW, OPENPDC
from skpmu.io.dialects._phasorpoint import PHASORPOINT
from skpmu.io.dialects._powerfactory import POWERFACTORY
from skpmu.io.dialects._powerworld import POWERWORLD
from skpmu.io.dialects._psse import PSSE
from skpmu.io.dialects._tsat import TSAT

# The first that fits is taken, so the most distinctive come first.
DIALECTS = (
    JSIS,
    PSSE,
    TSAT,
    POWERFACTORY,
    POWERWORLD,
    DYNAWO,
    ANDES,
    OPENPDC,
    HISTORIAN_VIEW,
    PHASORPOINT,
    MICRO_PMU,
)
# Its table is empty, so every name is guessed at.
UNKNOWN = Dialect("")
_STATED = Dialect("", loses_whole_phasors=True)  # of a format that says what each channel is


def dialect_of(header: Header) -> Dialect:
    """The dialect of a header, ``UNKNOWN`` if it has none."""
    if header.meanings:
        return _STATED
    return next((dialect for dialect in DIALECTS if dialect.wrote(header)), UNKNOWN)


def header_of(head: Head) -> Header:
    """A dialect's header among the first rows, or else the row whose names mean the most."""
    if header := four_row_header(head):
        return header
    worded = [i for i in reversed(head.filled) if head.is_full(i) and not head.is_data(i)]
    row = next((i for i in worded if dialect_of(head.header(i)) is not UNKNOWN), None)
    if row is None:
        row = head.names_row(lambda name: native_meaning(name) or vendor_meaning(name))
    if row is None:
        return head.header(None)
    # "deg" and "Hz" under unknown names are units, not the names themselves.
    if is_row_of_units(head.rows[row]):
        row = next((i for i in worded if i < row), row)
    head.check_alignment(row)
    header, below = head.header(row), head.below(row)
    if below is not None and is_row_of_units(head.cells(below)):
        header.units, header.n_rows = head.cells(below), below + 1
    return header


def files_of_record(folder: Path) -> list[Path]:
    """The files of a folder that a dialect knows as the parts of one record."""
    patterns = [dialect.files for dialect in DIALECTS if dialect.files]
    return sorted(
        path
        for path in folder.iterdir()
        if path.is_file() and not path.name.startswith(".")
        if any(re.fullmatch(pattern, path.name, re.IGNORECASE) for pattern in patterns)
    )
