"""Cut a raw file into its sections, and each section into devices of one or more lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from math import ceil
from pathlib import Path
from typing import NamedTuple, TypeAlias

from skpmu.grid.formats._case import numbered_lines, read_text
from skpmu.grid.formats.psse._records import LONGEST_LINE, RawRecord, split
from skpmu.io._errors import ReadError

Device: TypeAlias = list[RawRecord]

_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer"),
    *("area", "two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS", "switched shunt"),
    *("GNE", "induction machine"),
)
_WORD = re.compile(r"[A-Za-z]{2}")


class Bus(NamedTuple):
    number: int
    kv: float  # zero if not given
    kind: int
    vm: float
    va_deg: float


@dataclass
class Raw:
    """A raw file's header and devices. Substation data, which repeat the buses, are left."""

    version: int
    base_mva: float
    frequency: float  # zero if not given
    devices: dict[str, list[Device]]
    notes: list[str]
    buses: dict[int, Bus] = field(default_factory=dict)
    _named: dict[str, Bus] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for record in self.records("bus"):
            bus = Bus(
                record.integer(0, "the bus number"),
                record.number(2, "BASKV", 0),
                abs(record.code(3, "IDE", range(-4, 5))) or 1,  # negative at a reactive limit
                record.positive(7, "VM", 1),
                record.number(8, "VA", 0),
            )
            if bus.number < 0 or bus.number in self.buses:
                raise record.error(f"bus {bus.number} must be positive and listed once")
            self.buses[bus.number] = self._named[f"{record.text(1)} {bus.kv:g}"] = bus

    def records(self, section: str) -> list[RawRecord]:
        """The first line of each device of a section."""
        return [device[0] for device in self.devices[section]]

    def bus(self, record: RawRecord, at: int) -> Bus:
        """The bus that a field gives by number, or by 12 characters of name and its kV."""
        if record.is_quoted(at) and not record.text(at).isdigit():
            name = record.fields[at][1:-1]
            kv = RawRecord(record.line, record.kind, [name[12:].strip()]).number(0, "the bus's kV")
            bus = self._named.get(f"{name[:12].strip().upper()} {kv:g}")
        else:
            # A minus sign marks the metered end.
            bus = self.buses.get(abs(record.integer(at, "the bus number")))
        if bus is None:
            raise record.error(f"bus {record.text(at)[:40]!r} is not in the bus data")
        return bus


def read_raw(path: Path) -> Raw:
    """Read the sections in the fixed order of the file's version."""
    numbered = numbered_lines(read_text(path), LONGEST_LINE)
    stripped = ((line, text.strip()) for line, text in numbered)
    lines = (pair for pair in stripped if not pair[1].startswith("@!"))
    line, text = next((pair for pair in lines if pair[1]), (1, ""))
    header = RawRecord(line, "case identification", split(text, line)[0])
    version = _version(header)
    rest = (pair for pair in islice(lines, 2, None) if pair[1])  # after two lines of title
    reader = _Reader(_after_system_data(rest), version, line)
    devices = {section: reader.section(section) for section in _SECTIONS}
    if not devices["bus"]:
        raise ReadError(f"Line {reader.line}: the file has no bus data.")
    base_mva, frequency = header.positive(1, "SBASE", 100), header.number(5, "BASFRQ", 0)
    return Raw(version, base_mva, frequency and header.positive(5, "BASFRQ"), devices, reader.notes)


def _version(header: RawRecord) -> int:
    if not re.fullmatch("[01]?", header.text(0)) or not header.fields:
        raise header.error("a PSS/E raw file starts with a line such as '0, 100.0, 33'")
    if header.text(0) == "1":
        raise header.error("IC is 1, so this holds only changes to a case. Save the whole case")
    version = header.integer(2, "REV", 0)
    if not 32 <= version <= 35:
        stated = f"version {version}" if version else "no version, as before version 31"
        raise header.error(f"the file states {stated}. Save it as version 32, 33, 34 or 35")
    return version


def _after_system_data(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Skip version 34's solver settings, which start with keywords, and the zero after them."""
    for line, text in lines:
        if not _WORD.match(text):
            return lines if split(text, line)[0][:1] == ["0"] else chain([(line, text)], lines)
    return lines


class _Reader:
    """Takes one section after another from the lines of a file."""

    def __init__(self, lines: Iterator[tuple[int, str]], version: int, line: int) -> None:
        self._lines, self._version, self.line = lines, version, line
        self._has_ended, self._comment = False, ""
        self.notes: list[str] = []

    def section(self, name: str) -> list[Device]:
        devices: list[Device] = []
        # Some writers of version 34 leave the switching devices out, and say so in the comment.
        is_skipped = self._version < 34 or "BEGIN TRANSFORMER" in self._comment.upper()
        if self._has_ended or (name == "switching device" and is_skipped):
            return devices
        while (record := self._next(name)) and record.fields[0].upper() not in ("0", "Q"):
            devices.append(self._device(record))
        self._has_ended = record is None or record.fields[0] != "0"
        if record is None and _SECTIONS.index(name) <= _SECTIONS.index("switched shunt"):
            if devices or _SECTIONS.index(name) <= _SECTIONS.index("transformer"):
                raise self._cut_short(name)
            self.notes.append(
                f"The raw file stops at line {self.line} without a Q, before its {name} data, so "
                "it may have lost its switched shunts."
            )
        return devices

    def _next(self, section: str) -> RawRecord | None:
        for line, text in self._lines:
            self.line = line
            fields, comment = split(text, self.line)
            if fields:
                self._comment = comment or ""
                return RawRecord(self.line, section, fields)
        return None

    def _more(self, section: str, n_lines: int) -> list[RawRecord]:
        records = []
        for _ in range(n_lines):
            if (record := self._next(section)) is None:
                raise self._cut_short(section)
            records.append(record)
        return records

    def _cut_short(self, section: str) -> ReadError:
        return ReadError(f"Line {self.line}: the file is cut short in the {section} data.")

    def _device(self, first: RawRecord) -> Device:
        device, section = [first], first.kind
        if section == "transformer":
            device += self._more(section, 3 if first.text(2, "0") == "0" else 4)
        elif section in ("two-terminal DC", "VSC DC"):
            device += self._more(section, 2)
        elif section == "multi-terminal DC":
            device += self._more(section, sum(first.integer(k, "a count", 0) for k in (1, 2, 3)))
        elif section == "GNE":
            at = 3 + max(first.integer(2, "NTERM", 1), 0)
            counts = (first.integer(at + k, "a count", 0) for k in range(3))
            device += self._more(section, 1 + sum(ceil(count / 10) for count in counts))
        elif section == "impedance correction" and self._version >= 34:
            # Six points fill a line, and a point of zeros ends the table.
            while len(last := device[-1].fields) >= 18 and device[-1].pair(len(last) - 2, "F", "F"):
                device += self._more(section, 1)
        return device
