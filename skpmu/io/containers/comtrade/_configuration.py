"""The configuration of a COMTRADE record: its .cfg file, or that part of a .cff file."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from skpmu.io._errors import ReadError, UnusableFile, check_width
from skpmu.io.containers._encoding import plain_name

DATA_TYPES = {"ASCII": None, "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_OPEN_COUNT = 2**31 - 1  # a writer that streams states this many samples or more


class Analog(NamedTuple):
    """A channel whose value is `gain` times the stored number plus `offset`."""

    name: str
    phase: str
    circuit: str  # the component that is monitored; openHistorian puts the device here
    unit: str
    gain: float
    offset: float
    to_primary: float  # the transformer's ratio, if the value is of its secondary side


class Status(NamedTuple):
    name: str
    phase: str


@dataclass
class RecordSetup:
    """What a configuration says. `rates` pairs samples a second with the last sample's number."""

    revision: int
    analogs: list[Analog]
    statuses: list[Status]
    line_frequency: float
    rates: list[tuple[float, int]]
    start: pd.Timestamp  # in UTC, and marked so, if there is a time code
    has_nanoseconds: bool
    data_type: str
    time_multiplier: float

    @property
    def n_samples(self) -> int:
        """Zero if the count was left open."""
        return self.rates[-1][1] if self.rates[-1][1] < _OPEN_COUNT else 0


class _Lines:
    """Hands out the fields of each line, and remembers which line is to blame."""

    def __init__(self, text: str) -> None:
        self._lines: Iterator[str] = iter(re.split(r"\r\n|\r|\n", text.strip("\x1a \r\n")))
        self.number, self.text = 0, ""

    def fields(self, n_fields: int) -> list[str]:
        """The next line's first fields, empty where it has fewer."""
        self.number, self.text = self.number + 1, next(self._lines, "")
        return ([field.strip() for field in self.text.split(",")] + [""] * n_fields)[:n_fields]


def parse_configuration(text: str) -> RecordSetup:
    lines = _Lines(text)
    try:
        return _configuration(lines)
    except ReadError:
        raise
    except (ValueError, OverflowError, ZeroDivisionError):
        raise UnusableFile(
            f"Line {lines.number} of the COMTRADE configuration is not as the standard has it: "
            f"{lines.text[:80]!r}."
        ) from None


def _configuration(lines: _Lines) -> RecordSetup:
    revision = int(lines.fields(3)[2] or 1991)
    _, n_analogs, n_statuses = (int(n.rstrip("AaDd")) for n in lines.fields(3))
    check_width(max(n_analogs, n_statuses // 16))
    analogs = [_analog(lines.fields(13)) for _ in range(n_analogs)]
    statuses = [_status(lines.fields(3)) for _ in range(n_statuses)]
    line_frequency = _number(lines.fields(1)[0] or "0")
    n_rates = int(lines.fields(1)[0])
    rates = [_rate(*lines.fields(2)) for _ in range(max(n_rates, 1))]
    day, clock = lines.fields(2)
    start = _stamp(day, clock, is_month_first=revision == 1991)
    lines.fields(2)  # the trigger
    data_type = lines.fields(1)[0].upper()
    if data_type not in DATA_TYPES:
        raise ValueError(data_type)
    multiplier = _number(lines.fields(1)[0] or "1")
    if (time_code := lines.fields(1)[0]) and time_code.lower() != "x":
        start = (start - _time_offset(time_code)).tz_localize("UTC")
    has_nanoseconds = len(clock.partition(".")[2]) > 6
    return RecordSetup(
        *(revision, analogs, statuses, line_frequency, rates),
        *(start, has_nanoseconds, data_type, multiplier),
    )


def _number(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def _analog(fields: list[str]) -> Analog:
    _, name, phase, circuit, unit, gain, offset, _, _, _, primary, secondary, side = fields
    ratio = _number(primary) / _number(secondary) if side.upper() == "S" else 1.0
    return Analog(
        plain_name(name),
        phase,
        plain_name(circuit),
        plain_name(unit),
        _number(gain),
        _number(offset),
        ratio,
    )


def _status(fields: list[str]) -> Status:
    int(fields[0])  # refuses a line that is no channel
    return Status(plain_name(fields[1]), fields[2])


def _rate(rate: str, last_sample: str) -> tuple[float, int]:
    return _number(rate or "0"), int(last_sample)


def _stamp(day: str, clock: str, is_month_first: bool) -> pd.Timestamp:
    order = "%m/%d" if is_month_first else "%d/%m"
    year = "%Y" if len(day.rpartition("/")[2]) > 2 else "%y"
    form = f"{order}/{year} %H:%M:%S" + ".%f" * ("." in clock)
    return pd.to_datetime(f"{day} {clock}", format=form).as_unit("ns")


def _time_offset(code: str) -> pd.Timedelta:
    """How far the stamps are ahead of UTC, from a code such as ``-5h30``."""
    match = re.fullmatch(r"(?i)([+-]?)(\d{1,2})(?:h(\d\d)?)?|z|ut|utc", code)
    if match is None:
        raise ValueError(code)
    minutes = 60 * int(match[2] or 0) + int(match[3] or 0)
    return pd.Timedelta(minutes=-minutes if match[1] == "-" else minutes)
