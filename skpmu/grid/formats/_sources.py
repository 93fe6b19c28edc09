"""Unchecked tables: of a built-in case, of a folder, and of a MATPOWER case's machines."""

from pathlib import Path

import pandas as pd

from skpmu.grid.formats._case import Tables
from skpmu.grid.formats._reader import read_table
from skpmu.io._errors import blaming

_REQUIRED = ("bus", "branch", "gen")
DEVICE_TABLES = ("exciter", "pss", "governor", "dynamic_load")
# In order of preference, if a folder has a table in several forms.
_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".ods", ".txt")

# Each built-in case, and the case whose cells its own tables overwrite.
BUILT_IN = {
    "wscc9": None,
    "wscc9_paper": "wscc9",
    "wscc9_paper_avr": "wscc9",
    "wscc9_paper_load": "wscc9",
    "ieee39": None,
    "ieee39_paper": "ieee39",
    "ieee39_paper_damping": "ieee39_paper",
    "ieee39_paper_stability": "ieee39_paper_damping",
    "ieee39_paper_load": "ieee39_paper",
    "ieee145": None,
    "ieee145_pst": "ieee145",
    "ieee145_detailed": "ieee145",
    "valley": None,  # a raw file and its dyr
}
CASES = Path(__file__).parents[1] / "cases"


def read_built_in(name: str) -> Tables:
    base = BUILT_IN[name]
    tables = read_built_in(base) if base else {}
    for key, path in table_paths(CASES / name).items():
        table = pd.read_csv(path)
        if key in tables:
            table = table.set_index("bus").combine_first(tables[key].set_index("bus")).reset_index()
        tables[key] = table
    return tables


def table_paths(folder: Path) -> dict[str, Path]:
    """The file of each table that a folder has, named in any letter case or in the plural."""
    files, paths = sorted(filter(Path.is_file, folder.iterdir()), reverse=True), {}
    for key in _REQUIRED + DEVICE_TABLES:
        names = [key + plural + suffix for suffix in _SUFFIXES for plural in ("", "s", "es")]
        if found := [path for name in names for path in files if path.name.casefold() == name]:
            paths[key] = found[0]
    return paths


def read_folder(folder: Path, notes: list[str]) -> Tables:
    paths = table_paths(folder)
    absent = [f"{key}.csv" for key in _REQUIRED if key not in paths]
    if absent:
        raise ValueError(
            f"{folder} has no {', '.join(absent)}. A grid folder holds bus.csv, branch.csv "
            "and gen.csv."
        )
    return {key: _read(path, key, notes) for key, path in paths.items()}


def _read(source: Path | pd.DataFrame, key: str, notes: list[str]) -> pd.DataFrame:
    name, own = source.name if isinstance(source, Path) else "machines", list[str]()
    with blaming(name):
        table = read_table(source, key, own)
    notes += [f"In {name}: {note}" for note in own]
    return table


def join_machines(gen: pd.DataFrame, source: Path | pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Match rows by bus and, on one bus, by order. Idle generators may be left out."""
    machines = _read(source, "gen", notes)
    if "bus" not in machines:
        raise ValueError("machines has no column 'bus'. Give the bus number of each machine.")
    if not (is_bus := machines["bus"].isin(gen["bus"])).all():
        row = is_bus.argmin()
        raise ValueError(
            f"Data row {row + 1} of machines has bus {machines['bus'][row]}, "
            "where the case has no generator. Give the bus number of each machine."
        )
    parameters = machines.drop(columns=gen.columns, errors="ignore")
    parts = []
    for bus in dict.fromkeys(gen["bus"]):
        here = gen[gen["bus"] == bus]
        running = here[here["status"] > 0]
        given = parameters[machines["bus"] == bus]
        if len(given) not in (len(here), len(running)):
            raise ValueError(
                f"machines has {len(given)} row(s) for bus {bus:g}, where the case has "
                f"{len(running)} generator(s) in service. Give one row for each."
            )
        parts.append(given.set_axis((here if len(given) == len(here) else running).index))
    return gen.join(pd.concat(parts))
