"""What earlier releases stored of `model_selection`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.estimators import ModalAnalysis
from skpmu.model_selection import Diagnosis, Track
from skpmu.model_selection._windows import mean_angles

MOVED = {"model_selection._track_result": "_migrations.model_selection"}
__all__ = ["Track", "Windows"]


class Windows(NamedTuple):
    times: pd.Index
    starts: Array
    stops: Array
    slots: Array
    size: int
    step: int


def migrate(thing: object, state: dict[str, Any]) -> dict[str, Any]:
    if isinstance(thing, Diagnosis):
        checks = state["checks"]
        return state | {"checks": checks.assign(checked=checks.get("checked", True), cause="")}
    windows, results = state["_windows"], dict(state["_results"])
    if state["_slid"] is not None:  # matrices that were found from running sums
        layout, stack = state["_slid"]
        for at in np.flatnonzero(~np.isnan(stack[:, 0, 0])).tolist():
            matrix = layout.label(stack[at])
            results[at] = {"state_matrix_": matrix, "modes_": ModalAnalysis(matrix).modes}
    return {
        "times": state["times"],
        "failures": state["failures"],
        "unread_files": state.get("unread_files", pd.Series(dtype=object)),
        "_results": dict(sorted(results.items())),
        "_angles": pd.DataFrame(mean_angles(state["_frame"], windows.starts, windows.stops)),
    }
