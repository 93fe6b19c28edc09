"""The flags that several commands share, and the types of their values."""

import argparse
import math
import os
from pathlib import Path
from typing import Any


def add_grid(group: Any, *, required: bool = False) -> None:
    """The flags that `read_grid` and `read_sites` read, on a parser or a group of arguments."""
    add = group.add_argument
    network = "the network: a built-in grid, a folder, or a MATPOWER or PSS/E case"
    add("--grid", required=required, help=network)
    machines = "the dyr file of a raw --grid, or a table of machines"
    add("--machines", type=path, metavar="FILE", help=machines)
    add("--base-mva", type=positive, metavar="MVA", help="system base of per-unit values")
    place = "where a PMU is in the grid: G1, B5 or 5-6, or nothing to leave it out; may be repeated"
    add("--site", type=_pair, action="append", metavar="NAME=PLACE", help=place)
    add("--sites", type=path, metavar="FILE", help="the same as a table with name and place")


def add_units(group: Any) -> None:
    unit = "a site that may be the source of a forced oscillation; may be repeated"
    group.add_argument("--unit", action="append", metavar="SITE", help=unit)


def add_range(group: Any) -> None:
    since = "seconds from the first frame, ISO stamp or HH:MM:SS"
    group.add_argument("--start", metavar="TIME", help=since)
    group.add_argument("--end", metavar="TIME", help="likewise")


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The flags that `reader_options` reads."""
    add = parser.add_argument_group("reading, for what a file leaves open").add_argument
    add(
        "--columns",
        action="append",
        metavar="[COLUMN=]MEANING",
        help="what a column holds, as in 'U1 phase=va_Bus1', '0=time [ms]' or, for all, va; "
        "COLUMN is a name, a position from 0 or a pattern; may be repeated",
    )
    add("--rate", type=positive, help="frames per second")
    add(
        "--angle-unit",
        type=str.lower,
        choices=["deg", "rad", "1e-4 rad", "0.01 deg"],
        metavar="UNIT",
        help="deg or rad; for integers '1e-4 rad' or '0.01 deg'",
    )
    add("--frequency-unit", type=str.lower, choices=["hz", "mhz", "pu"])
    add("--nominal-frequency", type=positive, metavar="HZ", help="usually 50 or 60")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--timezone", metavar="ZONE", help="of stamps that name none, such as Europe/Oslo")
    add("--encoding", help="of a text file whose names come out garbled, such as cp1250")
    add("--sheet", help="of a workbook, by name or by position from 0")


def filled(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return text


def path(text: str) -> Path:
    return Path(os.path.expanduser(filled(text)))


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, not {text!r}")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    name, _, place = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"must be NAME=PLACE, as in North=B5, not {text!r}")
    return name.strip(), place.strip()
