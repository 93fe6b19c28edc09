"""Measured modes beside those of the planning model."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skpmu.grid import Grid

PLANNED_COLUMNS = ["planned_frequency_hz", "planned_damping_ratio", "contradicts"]
# What a sound model misses by at another operating point: as a share of the frequency, and in
# damping. The measurement's own errors come on top.
_FREQUENCY_MARGIN, _DAMPING_MARGIN, _STANDARD_ERRORS = 0.07, 0.03, 3.0
_MOST_DAMPING = 0.15  # a mode with more may be several, and is not held against the model
_NO_SWING = 0.5  # damping with which a pole shows no cycle
_WITHOUT_CONTROLS = {"gen", "GENCLS"}
_MOST_MACHINES = 150  # the modes of a larger model take minutes
_FURTHEST = 4.0  # margins, beyond which two modes have nothing to do with each other


def planned_modes(grid: Grid | None) -> pd.DataFrame | None:
    """The grid's modes, if it has the machines' controls, without which its damping is a guess."""
    if grid is None or not grid.has_dynamics or set(grid.parameters["model"]) <= _WITHOUT_CONTROLS:
        return None
    if len(grid.machines) > _MOST_MACHINES:
        return None
    return grid.modes().query(f"damping_ratio < {_NO_SWING}")


def beside_planned(modes: pd.DataFrame, planned: pd.DataFrame | None) -> pd.DataFrame:
    """With each mode's planned partner, and whether no planned mode comes near it."""
    modes = modes.assign(**dict.fromkeys(PLANNED_COLUMNS[:2], np.nan), contradicts=False)
    if planned is None or planned.empty or modes.empty:
        return modes
    hertz, damping = (modes[[name]].to_numpy(float) for name in ("frequency_hz", "damping_ratio"))
    errors = _STANDARD_ERRORS * modes[["frequency_se", "damping_se"]].to_numpy(float)
    distances = np.maximum(
        abs(hertz - planned["frequency_hz"].to_numpy())
        / (_FREQUENCY_MARGIN * hertz + errors[:, :1]),
        abs(damping - planned["damping_ratio"].to_numpy()) / (_DAMPING_MARGIN + errors[:, 1:]),
    )
    distances = np.fmin(distances, 2 * _FURTHEST)
    # The frequency decides who is whose partner, since it is the damping that a model gets wrong.
    apart = np.abs(np.log(hertz / planned["frequency_hz"].to_numpy())) / _FREQUENCY_MARGIN
    rows, partners = linear_sum_assignment(np.minimum(apart, _FURTHEST) + distances / 2)
    is_near = apart[rows, partners] < _FURTHEST
    values = planned[["frequency_hz", "damping_ratio"]].to_numpy()[partners[is_near]]
    modes.loc[modes.index[rows[is_near]], PLANNED_COLUMNS[:2]] = values
    is_in_band = modes["frequency_hz"].between(0.1, 2.5) & (modes["damping_ratio"] < _MOST_DAMPING)
    return modes.assign(contradicts=is_in_band & (distances.min(axis=1) > 1))
