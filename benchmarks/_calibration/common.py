"""Wrong planning models of third-party systems, and scores against a truth."""

import sys
import tempfile
import time
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from _common import SHARED
from scipy.optimize import linear_sum_assignment

from skpmu.grid import Grid, load_grid

DETAILED = SHARED / "detailed"
if not DETAILED.exists():
    sys.exit("This benchmark needs the folder shared beside the checkout.")
sys.path.append(str(DETAILED))
planning = import_module("planning")


def wrong_model(system: str, seed: int, **errors: Any) -> Grid:
    with tempfile.TemporaryDirectory() as folder:
        return load_grid(*planning.wrong_model(DETAILED / system, seed, folder, **errors)[:2])


def true_constants(system: str) -> pd.DataFrame:
    return load_grid(DETAILED / system / "case.raw", DETAILED / system / "case.dyr").parameters


def timed_fit(estimator: Any, frame: pd.DataFrame) -> tuple[Any, float]:
    start = time.process_time()
    return estimator.fit(frame), time.process_time() - start


def judged(modes: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """For each true mode, whether its match is right, and whether the intervals hold the truth."""
    values, truth = ["frequency_hz", "damping_ratio"], truth.reset_index(drop=True)
    found, true = (
        (one["frequency_hz"] * (1j - one["damping_ratio"])).to_numpy() for one in (modes, truth)
    )
    rows, matches = linear_sum_assignment(abs(true[:, None] - found))
    own = modes.iloc[matches].set_axis(rows).reindex(truth.index)
    miss = (own[values] - truth[values]).abs()
    right = (miss["frequency_hz"] < 0.01 * truth["frequency_hz"]) & (miss["damping_ratio"] < 0.01)
    errors = own.reindex(columns=["frequency_se", "damping_se"]).to_numpy(float)
    return (miss < 1.96 * errors).assign(right=right)


def against_truth(parameters: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    table = parameters.merge(truth)
    miss = (table["estimate"] - table["value"]).abs()
    return table.assign(error=miss / np.abs(table["value"]), sigmas=miss / table["se"])


def percent(share: float, decimals: int = 0) -> str:
    return f"{100 * share:.{decimals}f} %"
