"""The spellings of units in headers."""

import re

from skpmu.frame._connection import LINE_TO_LINE, TO_GROUND
from skpmu.frame._units import connected
from skpmu.io.containers._header import is_datum


def lookup(**spellings: str) -> dict[str, str]:
    """From each of the spellings, which spaces separate, to its keyword."""
    return {word: key for key, words in spellings.items() for word in words.split()}


_UNITS = lookup(
    deg="deg degs degree degrees °",
    rad="rad rads radian radians",
    Hz="hz hertz",
    mHz="mhz",
    V="v volt volts",
    kV="kv kilovolt kilovolts",
    A="a amp amps ampere amperes",
    kA="ka kiloampere kiloamperes kiloamps",
    pu="pu p.u",
    s="s sec secs second seconds",
    ms="ms msec millis milliseconds",
    us="us µs μs usec microseconds",
    ns="ns nanoseconds",
    UTC="utc gmt",
    W="w watt watts",
    kW="kw",
    MW="mw megawatt megawatts",
    var="var vars",
    kvar="kvar kvars",
    Mvar="mvar mvars mvr",
) | {unit: unit for unit in ("rad/s", "hz/s", "rpm", "%")}
_UNITS |= {unit: unit for unit in ("1e-4 rad", "0.01 deg")}  # angles stored as integers
_CONNECTIONS = {
    LINE_TO_LINE: r"(?:line|phase|ph)[ -](?:to[ -])?(?:line|phase|ph)|l-?l|leiter-leiter|verkettet",
    TO_GROUND: r"(?:line|phase|ph)[ -](?:to[ -])?(?:ground|gnd|earth|neutral|[nge])|l-[nge]|"
    r"(?:(?<=v.)|(?<=voltage.)|(?<=magnitude.))l[ng]$",
}


POWER_OF_UNIT = lookup(p="W kW MW", q="var kvar Mvar")


def unit_of(text: str) -> str | None:
    """The one spelling of a unit, or None if the text is no unit."""
    text = re.sub(r"[ _]?rms\b|\.$", "", text.strip(" [](){}").lower())
    rest, connection = split_connection(re.sub(r"^(k?v)(l[lng])$", r"\1 \2", text))
    return _UNITS.get(text) or (connection and connected(_UNITS.get(rest), connection)) or None


def split_connection(name: str) -> tuple[str, str]:
    """Take out the words that say whether a voltage is line to line or to ground."""
    for connection, words in _CONNECTIONS.items():
        if match := re.search(rf"(?i)[ _,(-]*(?<![a-z0-9])(?:{words})(?![a-z0-9])\)?", name):
            return (name[: match.start()] + name[match.end() :]).strip(" _"), connection
    return name, ""


def is_row_of_units(row: list[str]) -> bool:
    """Whether half of the cells that a row fills are units, and none is a number."""
    cells = [cell for cell in row if cell]
    known = sum(bool(unit_of(cell)) or cell in ("-", "[-]") for cell in cells)
    return 2 * known >= len(cells) and not any(map(is_datum, cells))


def split_unit(name: str) -> tuple[str, str | None]:
    """Separate the unit that ends a name, in brackets or after "in" or a slash."""
    match = re.search(r"(?i)[\[({]([^\[\]()]*)[\])}]$|\s(?:in|/) (\S+)$", name)
    if match and (unit := unit_of(match[1] or match[2] or "")):
        return name[: match.start()].rstrip(" _"), unit
    return name, None
