"""Build a grid from its tables."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.grid._grid import Grid
from skpmu.grid._network import Network
from skpmu.grid._operating_point import Schedule, solve_operating_point
from skpmu.grid._screening import screen_units
from skpmu.grid._stored_solution import settle
from skpmu.grid._system import PowerSystem
from skpmu.grid.formats._case import PQ, SLACK, Case
from skpmu.grid.formats._matpower import read_matpower
from skpmu.grid.formats._sources import BUILT_IN, CASES, join_machines, read_built_in, read_folder
from skpmu.grid.formats._tables import clean_tables
from skpmu.grid.formats.psse._read import read_psse
from skpmu.io._errors import blaming

_SCHEDULED = ["bus", "Pg_mw", "Qg_mvar", "Vset"]
_LONG_LIST = re.compile(r"('[^']*'(?:, '[^']*'){5})(?:, '[^']*')+")


def list_grids() -> list[str]:
    """Names of the built-in grids.

    Examples
    --------
    >>> from skpmu.grid import list_grids
    >>> list_grids()[:2]
    ['wscc9', 'wscc9_paper']
    """
    return list(BUILT_IN)


def load_grid(
    source: str | Path | Grid,
    machines: pd.DataFrame | str | Path | None = None,
    *,
    frequency: float = 60.0,
    base_mva: float = 100.0,
) -> Grid:
    """Load a built-in grid or your own, and solve its power flow.

    Parameters
    ----------
    source : str, path or Grid
        A name from :func:`list_grids`, a folder with ``bus.csv``, ``branch.csv`` and
        ``gen.csv``, a MATPOWER case (``.m``), or a PSS/E case (``.raw``, versions 32 to 35).
        A Grid is returned as it is.
    machines : DataFrame or path, optional
        With a PSS/E case, its dyr file, with the machines, controls and inverter plants;
        without one the grid has only its network. Required
        with a MATPOWER case: a table with a row for each generator in service, with ``bus``,
        ``xd_p``, and ``H`` and ``D`` or ``M_rad`` and ``D_rad``. Values are on the case's
        base unless the table has a column ``mbase_mva``.
    frequency : float, default=60
        Nominal frequency of your grid in Hz. Left at 60, it yields to that of a PSS/E case.
    base_mva : float, default=100
        System base of a folder's tables. MATPOWER and PSS/E cases state their own.

    Returns
    -------
    Grid

    Warns
    -----
    DataWarning
        With the grid's ``notes``, if part of the files is netted or ignored, and if the power
        flow misses the voltages stored in a PSS/E case.

    Examples
    --------
    >>> from skpmu.grid import load_grid
    >>> load_grid("ieee39_paper")
    <Grid ieee39_paper: 39 buses, 10 machines>
    """
    for name, value in {"frequency": frequency, "base_mva": base_mva}.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive, got {value}.")
    if isinstance(source, Grid) or source in BUILT_IN:
        if machines is not None or (frequency, base_mva) != (60, 100):
            raise ValueError(
                f"machines, frequency and base_mva describe your own files, not {source!r}. "
                "Leave them out."
            )
        return source if isinstance(source, Grid) else _load_built_in(source)

    case = _read_case(Path(source), machines, frequency, base_mva)
    grid = _build(Path(source).resolve().stem, case)
    if grid.notes:
        brief = _LONG_LIST.sub(r"\1 and more (all are in the grid's notes)", " ".join(grid.notes))
        voice(Doubt("grid notes", f"{Path(source).name}: {brief}", category=DataWarning))
    return grid


def _read_case(
    path: Path, machines: pd.DataFrame | str | Path | None, frequency: float, base_mva: float
) -> Case:
    suffix = path.suffix.lower() if path.is_file() else None
    notes: list[str] = []
    if not (machines is None or isinstance(machines, pd.DataFrame) or Path(machines).is_file()):
        raise FileNotFoundError(f"machines={str(machines)!r} is no file.")
    table = machines if machines is None or isinstance(machines, pd.DataFrame) else Path(machines)
    if path.is_dir():
        if machines is not None:
            raise ValueError("machines goes with a case file. A folder has them in gen.csv.")
        return Case(read_folder(path, notes), base_mva, frequency, notes)
    if suffix == ".m":
        if table is None:
            raise ValueError(
                "A MATPOWER case has no dynamic data. Pass machines=, a table with the "
                "columns bus, H, D and xd_p."
            )
        with blaming(path.name):
            tables, base_mva = read_matpower(path, notes)
        tables["gen"] = join_machines(tables["gen"], table, notes)
        return Case(tables, base_mva, frequency, notes)
    if suffix == ".raw":
        if isinstance(table, pd.DataFrame) or (table and table.suffix.lower() == ".csv"):
            raise ValueError("With a raw file, machines is its dyr file, not a table.")
        return read_psse(path, table, frequency)
    raise ValueError(
        f"source={str(path)!r} is no folder, no MATPOWER .m or PSS/E .raw file and none of the "
        f"built-in grids: {', '.join(BUILT_IN)}."
    )


@cache
def _load_built_in(name: str) -> Grid:
    if (raw := CASES / name / "case.raw").exists():
        return _build(name, read_psse(raw, raw.with_suffix(".dyr"), 60.0))
    return _build(name, Case(read_built_in(name), 100.0, 60.0))


def _build(name: str, case: Case) -> Grid:
    tables, base_mva = clean_tables(case), case.base_mva
    gen = tables["gen"]
    network = Network.from_tables(tables["bus"], tables["branch"], base_mva)
    if cut_off := network.cut_off_buses():
        raise ValueError(
            f"The network has islands: no branch in service joins buses {cut_off} to the rest. "
            "Connect them, or give them type 4 to leave them out."
        )
    units = pd.concat([table[_SCHEDULED] for table in (gen, tables["inverter"]) if len(table)])
    terminals = network.positions(units["bus"])
    reactance = gen["xd_p"].to_numpy()
    schedule = _schedule(tables["bus"], units, terminals, base_mva)
    if case.is_solved:
        schedule = settle(name, network, schedule, terminals, tables["bus"])
    system = PowerSystem(
        name=name,
        frequency=case.frequency,
        base_mva=base_mva,
        tables=tables,
        network=network,
        terminals=terminals,
        inertia=gen["M_rad"].to_numpy(),
        damping=gen["D_rad"].to_numpy(),
        reactance=reactance,
        point=solve_operating_point(network, schedule, terminals, reactance),
        dyr=case.dyr,
    )
    return Grid(system, notes=(*case.notes, *(screen_units(system) if case.dyr else ())))


def _schedule(
    bus: pd.DataFrame, gen: pd.DataFrame, terminals: np.ndarray, base_mva: float
) -> Schedule:
    kinds = np.where(bus.get("n_netted", 0) > 0, bus["type"], PQ)
    kinds[terminals] = bus["type"].to_numpy()[terminals]
    if SLACK not in kinds:
        raise ValueError(
            "The grid has no slack bus. In the bus table, give type 3 to a bus whose machine "
            "is in service."
        )
    magnitude = np.where(bus["Vm"] > 0, bus["Vm"], 1.0)
    is_held = kinds[terminals] != PQ
    magnitude[terminals[is_held]] = gen["Vset"][is_held]
    return Schedule(
        kinds=kinds,
        demand=(bus["Pd_mw"] + 1j * bus["Qd_mvar"]).to_numpy() / base_mva,
        generation=(gen["Pg_mw"] + 1j * gen["Qg_mvar"]).to_numpy() / base_mva,
        voltage=magnitude * np.exp(1j * np.deg2rad(bus["Va_deg"].to_numpy())),
    )
