"""What the user says about a recording, checked once."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

from skpmu.frame._spelling import spelled
from skpmu.frame._time import check_positive
from skpmu.io._errors import ReadError

ColumnMap: TypeAlias = Mapping[Any, str] | Sequence[str] | str

_CHOICES = {
    "angle_unit": ("deg", "rad", "1e-4 rad", "0.01 deg"),
    "frequency_unit": ("hz", "mhz", "pu"),
}
_MOST_HERTZ = 1e5  # more frames a second would fill the memory with a short gap


@dataclass
class Options:
    """The keywords of ``read_pmu`` in one spelling. `columns` is by name, pattern or position."""

    columns: Any
    rate: float | None
    angle_unit: str | None
    frequency_unit: str | None
    nominal_frequency: float | None
    dayfirst: bool | None
    timezone: Any
    encoding: str | None
    sheet: str | int | None

    def __post_init__(self) -> None:
        given = {} if self.columns is None else self.columns
        given = {"*": given} if isinstance(given, str) else given
        pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
        self.columns = {key: str(meaning) for key, meaning in pairs}
        self.timezone = zone_of(self.timezone)
        for name in ("rate", "nominal_frequency"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check_positive(value, name, "Hz", _MOST_HERTZ, ReadError))
        for name, allowed in _CHOICES.items():
            if (text := getattr(self, name)) is not None:
                setattr(self, name, re.sub("(?:rees|ians)$", "", str(text).lower()))
                if getattr(self, name) not in allowed:
                    raise ReadError(f"{name} must be one of {allowed}, got {text!r}.")
        try:
            self.encoding = self.encoding and codecs.lookup(self.encoding).name
        except (LookupError, TypeError):
            raise ReadError(
                f"{spelled(encoding=self.encoding)} is unknown. Give a name such as cp1251 or gbk."
            ) from None


def offset_seconds(text: str) -> int | None:
    """Seconds east of UTC in a text such as ``+02:00`` or ``UTC-5``."""
    match = re.fullmatch(r"(?:utc|gmt)?\s*([+-])([01]?\d):?([0-5]\d)?", text.lower())
    if not match:
        return None
    return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def zone_of(zone: str | tzinfo | None) -> tzinfo | None:
    """The ``timezone`` argument as a tzinfo."""
    if zone is None or isinstance(zone, tzinfo):
        return zone
    if (offset := offset_seconds(str(zone))) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo("UTC" if str(zone).lower() == "utc" else str(zone))
    except (KeyError, ValueError, OSError):
        raise ReadError(
            f"{spelled(timezone=...).rstrip('=')} {zone!r} is unknown. "
            "Give a name such as Europe/Oslo, or +02:00."
        ) from None
