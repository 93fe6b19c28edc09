"""What the parts share: scores, and third-party systems with errors put into their models."""

import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
from _common import SHARED, markdown_table
from sklearn.metrics import roc_auc_score

from skpmu.grid import Grid, load_grid

DETAILED = SHARED / "detailed"


def section(title: str, method: str, table: pd.DataFrame) -> None:
    print(f"### {title}\n\n{method}\n\n{markdown_table(table)}\n", flush=True)


def ranking(y: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    threshold = np.quantile(scores[y == 0], 0.99)
    return {"ROC AUC": roc_auc_score(y, scores), "recall": np.mean(scores[y == 1] > threshold)}


def moved(grid: Grid, seed: int) -> Grid:
    rng = np.random.default_rng(seed)
    load, dispatch = (rng.uniform(0.95, 1.05, len(x)) for x in (grid.loads, grid.machines))
    return grid.with_loading(load=load, dispatch=dispatch)


def sampler() -> ModuleType:
    """The module that draws records from the third-party simulators' linear models."""
    sys.path.append(str(DETAILED))
    return import_module("sampler")


def wrong_model(
    system: str, seed: int, reactances: float = 0.02, loads: float = 0.0, level: float = 1.0
) -> Grid:
    """The system with normal errors in its reactances, and uniform ones in its loads."""
    rng = np.random.default_rng(seed)
    tables = {
        key: pd.read_csv(DETAILED / system / f"{key}.csv") for key in ("bus", "branch", "gen")
    }
    bus, demand = tables["bus"], tables["bus"]["Pd_mw"].sum()
    tables["branch"]["x"] *= 1 + reactances * rng.standard_normal(len(tables["branch"]))
    for column in ("Pd_mw", "Qd_mvar"):
        bus[column] *= level * (1 + loads * rng.uniform(-1, 1, len(bus)))
    tables["gen"]["Pg_mw"] *= bus["Pd_mw"].sum() / demand
    with tempfile.TemporaryDirectory() as folder:
        for key, table in tables.items():
            table.to_csv(Path(folder) / f"{key}.csv", index=False)
        truth = json.loads((DETAILED / system / "truth.json").read_text())
        return load_grid(folder, frequency=truth["frequency_hz"])
