"""Remake every sample in this folder: python datasets/make_samples.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skpmu.datasets import (
    Forcing,
    GeneratorTrip,
    LineTrip,
    make_ambient,
    make_detailed,
    make_ieee39,
    make_wscc9,
)
from skpmu.grid import load_grid

# An invented grid of two areas and a double tie line. Bus 101 has two machines, and line
# 120-220 is normally open. Machine data are on each machine's own rating.
OWN_GRID = {
    "bus": [
        ("bus", "type", "Pd_mw", "Qd_mvar"),
        (101, 3, 0, 0),
        (110, 1, 180, 45),
        (120, 1, 120, 30),
        (201, 2, 0, 0),
        (202, 2, 0, 0),
        (210, 1, 260, 60),
        (220, 1, 140, 35),
    ],
    "branch": [
        ("from_bus", "to_bus", "r", "x", "b", "status"),
        (101, 110, 0, 0.025, 0, 1),
        (110, 120, 0.006, 0.06, 0.1, 1),
        (110, 210, 0.03, 0.3, 0.25, 1),
        (110, 210, 0.03, 0.3, 0.25, 1),
        (120, 220, 0.035, 0.35, 0.3, 0),
        (201, 210, 0, 0.05, 0, 1),
        (202, 220, 0, 0.07, 0, 1),
        (210, 220, 0.008, 0.08, 0.12, 1),
    ],
    "gen": [
        ("bus", "Pg_mw", "Vset", "mbase_mva", "H", "D", "xd_p"),
        (101, 240, 1.03, 320, 5.5, 10, 0.28),
        (101, 140, 1.03, 180, 3.5, 7, 0.32),
        (201, 200, 1.025, 260, 6.0, 11, 0.3),
        (202, 125, 1.02, 170, 4.0, 8, 0.26),
    ],
}
# Two substations, and the high side of G4.
VALLEY_SITES = {
    "Alder": "B13",
    "AlderToDam": "13-11",
    "AlderToNorthfield": "13-12",
    "Cedar": "B18",
    "CedarToHarbour": "18-16",
    "CedarToMesa": "18-15",
    "Southport": "B17",
    "SouthportUnit": "17-4",
}
VALLEY_ERRORS = {("G4", "GENROU", "H"): 5.4, ("G2", "PSS2A", "Ks1"): 12.0}  # for 3.6 and 3


def simulator_run() -> pd.DataFrame:
    """A fault without noise, under the headings and in the units that ANDES writes."""
    quiet = {"noise": 0, "turbine_noise": 0, "sensor_noise": 0}
    trip = {1: LineTrip(5, 7, fault_cycles=3)}
    run = make_detailed("wscc9", duration=15, events=trip, phasors=False, **quiet).frame
    run[run.filter(like="omega").columns] = 1 + run.filter(like="omega") / (2 * np.pi * 60)
    return run.rename(columns=lambda name: name.replace("_G", " GENROU ")).rename_axis("Time [s]")


def valley(folder: Path) -> dict[str, pd.DataFrame]:
    """A planning model with two errors, and records of the true grid under the stations' names."""
    grid = load_grid("valley")
    grid.with_parameters(VALLEY_ERRORS).to_dyr(folder / "valley_planned.dyr")
    places = pd.Series(VALLEY_SITES, name="place").rename_axis("name")
    places.to_csv(folder / "valley_sites.csv")
    options = {"sites": list(places), "missing": grid.machines + grid.inverters, "random_state": 0}
    records = {
        "valley_ambient.parquet": make_detailed(grid, duration=300, rate=15, **options),
        "valley_trip.parquet": make_detailed(
            grid, duration=20, events={4: GeneratorTrip("G5")}, **options
        ),
    }
    names = {
        f"{q}_{at}": f"{q}_{name}" for name, at in places.items() for q in ("vm", "va", "im", "ia")
    }
    return {name: data.frame.rename(columns=names) for name, data in records.items()}


def main(folder: Path) -> None:
    (folder / "own_grid").mkdir(parents=True, exist_ok=True)
    for name, (header, *rows) in OWN_GRID.items():
        pd.DataFrame(rows, columns=header).to_csv(folder / "own_grid" / f"{name}.csv", index=False)

    tripped = load_grid("ieee39_paper").without_line(22, 23)
    records = {
        "wscc9_ambient.csv": make_wscc9(duration=300, rate=10, random_state=0),
        "wscc9_loads.parquet": make_wscc9(
            "wscc9_paper_load", duration=300, rate=10, random_state=0
        ),
        "ieee39_line_trip.parquet": make_ieee39(
            duration=240, rate=10, events={120: tripped}, restore_frequency=True, random_state=0
        ),
        "ieee39_forced.parquet": make_detailed(
            duration=240, rate=15, forcing=[Forcing("G3", 0.7, 0.15, start=180)], random_state=0
        ),
        "own_grid_ambient.parquet": make_ambient(
            folder / "own_grid", duration=300, rate=10, random_state=0
        ),
    }
    for name, data in records.items():
        if name.endswith(".csv"):
            data.frame.to_csv(folder / name, float_format="%.7g")
        else:
            data.frame.astype("float32").to_parquet(folder / name)
    for name, frame in valley(folder).items():
        frame.astype("float32").to_parquet(folder / name)
    simulator_run().to_csv(folder / "wscc9_fault.csv", float_format="%.7g")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
