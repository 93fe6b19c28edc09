"""What the user says about a recording, checked once."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from numbers import Real
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError

ColumnMap: TypeAlias = Mapping[Any, str] | Sequence[str] | str

_ANGLE_UNITS = ("deg", "rad", "1e-4 rad", "0.01 deg")
_FREQUENCY_UNITS = ("hz", "mhz", "pu")


@dataclass(frozen=True)
class Options:
    """The keywords of ``read_pmu`` in one spelling."""

    columns: dict[Any, str]
    rate: float | None
    angle_unit: str | None
    frequency_unit: str | None
    nominal_frequency: float | None
    dayfirst: bool | None
    timezone: tzinfo | None
    encoding: str | None
    sheet: str | int | None


def column_map(columns: ColumnMap | None) -> dict[Any, str]:
    """The ``columns`` argument as a dict from name, pattern or position to meaning."""
    if columns is None:
        return {}
    if isinstance(columns, str):
        return {"*": columns}
    if isinstance(columns, Mapping):
        return {key: str(meaning) for key, meaning in columns.items()}
    return {position: str(meaning) for position, meaning in enumerate(columns)}


def positive(name: str, value: Any) -> float | None:
    """A rate or frequency, if one is given."""
    if value is None:
        return None
    if not isinstance(value, Real) or not 1e-3 <= float(value) <= 1e5:
        raise ReadError(f"{name} must be a number from 0.001 to 100000, got {value!r}.")
    return float(value)


def angle_unit_of(text: str | None) -> str | None:
    """The ``angle_unit`` argument in one spelling."""
    short = {"degrees": "deg", "radians": "rad"}.get(str(text).lower(), text)
    return _choice("angle_unit", short, _ANGLE_UNITS)


def frequency_unit_of(text: str | None) -> str | None:
    """The ``frequency_unit`` argument in lower case."""
    return _choice("frequency_unit", text, _FREQUENCY_UNITS)


def codec_of(encoding: str | None) -> str | None:
    """The ``encoding`` argument by Python's name."""
    try:
        return encoding and codecs.lookup(encoding).name
    except (LookupError, TypeError):
        raise ReadError(
            f"{spelled(encoding=encoding)} is unknown. Give a name such as cp1251 or gbk."
        ) from None


def _choice(name: str, text: str | None, allowed: tuple[str, ...]) -> str | None:
    if text is not None and str(text).lower() not in allowed:
        raise ReadError(f"{name} must be one of {allowed}, got {text!r}.")
    return None if text is None else text.lower()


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
