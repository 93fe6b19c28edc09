"""The records of a dyr file, read as devices and written back in place."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from skpmu.grid.devices._model import Device, models
from skpmu.grid.formats._case import numbered_lines
from skpmu.grid.formats.psse._records import LONGEST_LINE, RawRecord, matched
from skpmu.io._errors import ReadError

# A user model's name and six counts come before its constants.
_USER_MODEL_HEAD = 10
_QUOTES = str.maketrans("‘’", "''")
# PSS2A's filter has M times N states, of which PSS/E allows eight.
_COUNTS = {"M": range(9), "N": range(9)}


class Entry(NamedTuple):
    """One record. ``unit`` is a generator's bus and ID, if the record could be for one."""

    name: str
    unit: tuple[int, str] | None
    record: RawRecord
    first: int  # the field of its first flag or constant
    spans: list[tuple[int, int, int]]  # each field's line, start and end

    @property
    def role(self) -> str | None:
        """None for a model that skpmu lacks."""
        return models()[self.name].role if self.name in models() else None

    def device(self) -> Device:
        model, record = models()[self.name], self.record
        names, flags = model.fields, model.flags.split()
        if (n_given := len(record.fields) - self.first) < len(names):
            raise record.error(f"{self.name} needs {len(names)} constants, but has {n_given}")
        values: dict = {}
        for at, name in enumerate(names, self.first):
            if name == "CKT":
                values[name] = int(record.text(at)) if record.text(at).isdecimal() else 1
            elif name in flags and name in _COUNTS:
                values[name] = record.code(at, name, _COUNTS[name])
            else:
                values[name] = (record.integer if name in flags else record.number)(at, name)
        for name in ("H", "X'd") if model.role == "machine" else ():
            # GENCLS with H = 0 is an infinite bus.
            if name in values and (values[name] or self.name != "GENCLS"):
                record.positive(self.first + names.index(name), name)
        return Device(self.name, values, record.line)


def entries(text: str) -> list[Entry]:
    """Every record of a dyr file."""
    found = []
    for record, spans in _records(text):
        is_user = record.text(1).startswith("USR")
        name = record.text(3 if is_user else 1)[:16]
        for at in range(4 if is_user else 2, len(record.fields)):
            if record.text(at) in models():
                raise record.error(f"the record does not end with a slash before {record.text(at)}")
        unit = None
        if name in models() or record.text(0).isdecimal():
            unit = record.integer(0, "the bus number"), record.text(2, "1")
        found.append(Entry(name, unit, record, _USER_MODEL_HEAD if is_user else 3, spans))
    return found


def rewritten(text: str, devices: Iterable[Device]) -> str:
    """The file with these devices' constants. All else in it stays as it is."""
    by_line, lines = {entry.record.line: entry for entry in entries(text)}, text.split("\n")
    for device in devices:
        entry, names = by_line[device.line], models()[device.model].fields
        written = entry.device().values
        for at, name in reversed(list(enumerate(names, entry.first))):
            if device.values[name] != written[name]:
                line, start, end = entry.spans[at]
                old = lines[line - 1]
                lines[line - 1] = f"{old[:start]}{float(device.values[name])!r}{old[end:]}"
    return "\n".join(lines)


def _records(text: str) -> Iterator[tuple[RawRecord, list[tuple[int, int, int]]]]:
    """A record runs over any number of lines, up to a slash."""
    start, fields, spans = 0, list[str](), list[tuple[int, int, int]]()
    for line, row in numbered_lines(text, LONGEST_LINE):
        if row.lstrip().startswith(("@!", "!", "#", "%")):
            continue
        matches, comment = matched(row.translate(_QUOTES), line)
        # A comma that opens a line only separates it from the one before.
        matches = matches[1:] if matches and not matches[0][1] else matches
        start = start if fields else line
        fields += [match[1] for match in matches]
        spans += [(line, *match.span(1)) for match in matches]
        if comment is not None and fields:
            yield RawRecord(start, "dynamic", fields), spans
            fields, spans = [], []
    if fields:
        raise ReadError(f"Line {start}: the last record does not end with a slash.")
