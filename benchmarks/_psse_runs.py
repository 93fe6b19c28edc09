"""The runs that PSS/E computed, repeated. Their events and models are as in the folder's README."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _common import SHARED
from scipy.optimize import brentq

from skpmu.datasets import GeneratorTrip, LineTrip, make_ambient
from skpmu.grid import Grid, load_grid
from skpmu.grid._dynamics import Dynamics
from skpmu.grid._equations import GridEquations
from skpmu.grid._grid import system_of
from skpmu.grid._small_signal import SmallSignal

RUNS = SHARED / "formats" / "psse_runs"
PLANT = "REGCA1_REECB1_REPCA1"
# By folder: the bus whose voltage is compared, and the event.
EVENTS = dict.fromkeys(["SEXS", "ESAC1A", "HYGOV", "IEEEST", "LOADS"], (102, LineTrip(101, 102)))
EVENTS |= dict.fromkeys(["EXST1", "EXAC1", "ESST1A"], (2, LineTrip(1, 4)))
EVENTS |= {PLANT: (103, LineTrip(101, 103)), "MULTIGEN": (102, GeneratorTrip("INV2"))}
# Folder, the end of the dyr's name, the end of the result's name, and the voltage's column.
FILES = [
    ("SEXS", "SEXS", "RESULTS", 2),
    ("SEXS", "noTE", "NoTE", 2),
    ("ESAC1A", "ESAC1A", "ESAC1A", 3),
    ("ESAC1A", "SAT", "SAT", 3),
    ("HYGOV", "", "", 2),
    ("IEEEST", "IEEEST", "NOFILT", 3),
    ("IEEEST", "filter", "_FILT", 3),
    ("LOADS", "", "power", 2),
    ("LOADS", "", "current", 2),
    ("EXST1", "", "", 3),
    ("EXAC1", "", "", 3),
    ("ESST1A", "", "", 2),
    (PLANT, "DEFAULT_FLAG", "DEFAULT_FLAGS", 4),
    (PLANT, "A_FREQ_FLAG", "A_FREQ_FLAG", 4),
    (PLANT, "REF_FLAG", "REF_FLAG", 3),
    (PLANT, "no_V_FLAG", "REF_FLAG", 3),
    (PLANT, "_Q_FLAG", "_Q_FLAG", 3),
    ("MULTIGEN", "", "trip_results", 49),
]
ESST1A = (
    "2 'ESST1A' 1 1 1 .01 5 -5 14.1421356 20 14.1421356 20 200 .1 6.3 2.1 6 0 .5 .01 .01 .01 2.8 /"
)
ONE_MACHINE = """1 'GENROU' 1 7 999 .4 999 4 0 2.2 2.2 .3 .3 .3 .2 0 0 /
1 'SEXS' 1 1 1 120 .4 -10 10 /
2 'GENCLS' 1 0 0 /
1 '{}' 1 1 0 3 0 5 1 1.5 1.5 0 1.5 0 1.5 .1875 1 .5 .1 2 .59451 .0447 .59451 .0447 {} .1 -.1 /"""


def _from_texts(raw: str, dyr: str) -> Grid:
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "case.raw", Path(folder) / "case.dyr"
        for path, text in zip(paths, (raw, dyr), strict=True):
            path.write_text(text)
        return load_grid(*paths)


def _only(folder: str, ending: str) -> Path:
    return next((RUNS / folder).glob(f"*{ending}"))


def _truth(result: Path, column: int) -> pd.Series:
    table = pd.read_csv(result, header=None).apply(pd.to_numeric, errors="coerce").dropna(subset=0)
    return table.groupby(table[0].round(3)).last().loc[0:, column - 1]


def _stepped_alike(grid: Grid, truth: pd.Series) -> float:
    """The plant's error in per cent, stepped by Adams and Bashforth's rule at PSS/E's 5 ms."""
    equations = GridEquations(system_of(grid.without_line(101, 103)))
    dynamics, still = Dynamics(SmallSignal(equations, settles=False), False), np.zeros((1, 0))
    port = equations.sensed_buses.tolist().index(grid.base_kv.index.get_loc(103))
    x, before, sizes, after = equations.start[None], None, [], truth.loc[1:]
    for _ in after:
        rates, voltage = dynamics.rates(x, still, dynamics.voltage(x, still))
        sizes.append(abs(voltage[port, 0]))
        x, before = x + 0.005 * (1.5 * rates - 0.5 * (rates if before is None else before)), rates
    error, change = (after - sizes).iloc[1:], (after - truth.iloc[0]).iloc[1:]
    return 100 * np.sqrt((error**2).mean() / (change**2).mean())


def _errors(grid: Grid, event: Any, result: Path, column: int, bus: int, loads: str) -> dict:
    truth = _truth(result, column)
    quiet = {"order": "full", "rate": 200, "noise": 0, "loads": loads, "sites": [f"B{bus}"]}
    own = make_ambient(grid, duration=truth.index[-1], events={1: event}, **quiet).frame
    own = own[f"vm_B{bus}"].set_axis(own.index.to_numpy().round(3)).loc[1.001:]
    error, change = (own - truth).dropna(), (truth - truth.iloc[0]).loc[1.001:]
    rms = np.sqrt((error**2).mean())
    return {
        "of the largest change (%)": 100 * rms / change.abs().max(),
        "largest error (p.u.)": error.abs().max(),
        "of the r.m.s. change (%)": 100 * rms / np.sqrt((change**2).mean()),
    }


def _reference(voltage: float) -> float:
    """The exciter's reference that holds the one machine's terminal at this voltage."""
    terminal = voltage * np.exp(1j * np.arcsin(0.9 * 0.45 / voltage / 0.95512))
    return voltage + abs(terminal + 2.2 * (terminal - 0.95512) / 0.45) / 120


def compared() -> Iterator[dict[str, Any]]:
    for folder, dyr, result, column in FILES:
        raw, records = (_only(folder, end).read_text() for end in (".raw", f"{dyr}.dyr"))
        if folder == "ESST1A":
            records = "\n".join(ESST1A if "EXST1" in row else row for row in records.splitlines())
        (bus, event), loads = EVENTS[folder], result if folder == "LOADS" else "impedance"
        path = _only(folder, f"{result}.csv.xz")
        errors = _errors(grid := _from_texts(raw, records), event, path, column, bus, loads)
        if folder == PLANT:
            errors["the same, in steps like PSS/E's (%)"] = _stepped_alike(
                grid, _truth(path, column)
            )
        variant = result if folder == "LOADS" else dyr.removeprefix(folder).lstrip("_")
        yield {"run": f"{folder} {variant}".strip()} | errors
    stepped = brentq(lambda voltage: _reference(voltage) - 1.04691, 1, 1.1)
    for model, more in {"PSS2A": "", "PSS2B": "1 1 .00035 -.00055 .915 .895"}.items():
        raw, records = _only(model, ".raw").read_text(), ONE_MACHINE.format(model, more)
        after = raw.replace("-9999.000, 1.00000,", f"-9999.000, {stepped},")
        after = after.replace("1.00000, 25.0850", f"{stepped}, 25.0850")
        grids = _from_texts(raw, records), _from_texts(after, records)
        yield {"run": model} | _errors(*grids, _only(model, ".csv.xz"), 3, 1, "impedance")
