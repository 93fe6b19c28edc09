"""The recordings, the grid and the sites that a command line names."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.grid import Grid, list_grids, load_grid
from skpmu.grid.formats._sources import table_paths
from skpmu.io._errors import ReadError, blaming
from skpmu.io._paths import files_of
from skpmu.io.containers._plain import read_table

_READER_OPTIONS = [
    *("rate", "angle_unit", "frequency_unit", "nominal_frequency", "dayfirst", "timezone"),
    *("encoding", "sheet"),
]
_SITE_HEADINGS = {
    **dict.fromkeys(["name", "site", "pmu", "station"], "name"),
    **dict.fromkeys(["place", "location"], "place"),
}


def input_paths(files: Sequence[Path], arguments: Namespace) -> list[Path]:
    """Every file that will be read, so that none is written to. A pipe is refused."""
    paths = [*files, *filter(None, [arguments.machines, arguments.sites])]
    paths += [part for path in files for part in files_of(path)]
    if arguments.grid is not None:
        grid = Path(arguments.grid)
        paths += table_paths(grid).values() if grid.is_dir() else [grid]
    for path in paths:
        if path.is_fifo() or path.is_char_device():  # the reader opens its file more than once
            raise ValueError(f"{path} is a pipe or a device. Save the data, and give that file.")
    return paths


def reader_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of ``read_pmu`` that the flags give. A bare meaning is for all columns."""
    pairs = (entry.rpartition("=") for entry in arguments.columns or [])
    columns = {name.strip() if sign else "*": meaning.strip() for name, sign, meaning in pairs}
    return {name: getattr(arguments, name) for name in _READER_OPTIONS} | {"columns": columns}


def completes_case(arguments: Namespace) -> bool:
    """Whether ``--machines`` belongs to the case of ``--grid``: a MATPOWER table, or a dyr file."""
    if arguments.machines is None:
        return False
    case, is_dyr = Path(arguments.grid or "").suffix.lower(), arguments.machines.suffix.lower()
    return case == ".m" or (case, is_dyr) == (".raw", ".dyr")


def read_grid(arguments: Namespace, frequency: float | None) -> Grid | None:
    """The grid of ``--grid`` and ``--machines``, for a record of this nominal frequency."""
    machines = arguments.machines if completes_case(arguments) else None
    if arguments.machines and not machines and arguments.machines.suffix.lower() == ".dyr":
        raise ValueError("A dyr file goes with its raw file. Give that as --grid.")
    if (source := arguments.grid) is None:
        return None
    if source in list_grids():
        return load_grid(source)
    if not Path(source).exists():
        raise ValueError(
            f"--grid {source!r} is no folder, no MATPOWER .m or PSS/E .raw file and none of the "
            f"built-in grids: {', '.join(list_grids())}."
        )
    if frequency is None and Path(source).suffix.lower() != ".raw":
        statement = "The grid was taken to run at 60 Hz; --nominal-frequency overrides it."
        voice(Doubt("assumed_frequency", statement, category=DataWarning))
    mva = arguments.base_mva or 100.0
    return load_grid(source, machines, frequency=frequency or 60.0, base_mva=mva)


def read_sites(arguments: Namespace) -> dict[str, str | None]:
    """Each PMU's place, or None to leave it out. ``--site`` overrides the table of ``--sites``."""
    pairs = [*(_site_table(arguments.sites) if arguments.sites else []), *(arguments.site or [])]
    return {name: place or None for name, place in pairs}


def _site_table(path: Path) -> list[tuple[str, str]]:
    with blaming(path.name):
        headings, cells, _ = read_table(path, lambda heading: heading.casefold() in _SITE_HEADINGS)
        meanings = [_SITE_HEADINGS.get(heading.casefold()) for heading in headings]
        if cells.empty or not {"name", "place"} <= set(meanings):
            raise ReadError("The table of sites needs rows under the header: name, place")
        names, places = (cells[meanings.index(key)].str.strip("\0 \t") for key in ("name", "place"))
        if (names == "").any():
            raise ReadError("Each row of the table of sites needs a PMU's name.")
        if len(twice := names[names.duplicated()]):
            raise ReadError(f"It lists {listed(twice)} more than once.")
    return list(zip(names, places, strict=True))
