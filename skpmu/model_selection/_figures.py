"""How far a fit is from the truth of a simulation, in each result that it has."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._typing import Array
from skpmu.frame import change_reference
from skpmu.frame._channels import COI
from skpmu.frame._layout import state_layout
from skpmu.metrics import match_modes, matrix_difference, mode_error, relative_error
from skpmu.model_selection._fitted import result_of
from skpmu.model_selection._scorers import in_coordinates_of
from skpmu.numerics._intervals import Z_95

FIGURES = (
    "matrix_error", "mode_error", "modes_found", "inertia_error", "jacobian_error",
    "damping_error", "tau_error", "parameter_error", "coverage",
)  # fmt: skip
_FOUND_WITHIN = [0.03, 0.02]  # of a mode's frequency, and in its damping ratio
_PARAMETER = ["unit", "model", "parameter"]

Read = Callable[[str], Any]
# Figures by name, and the errors in units of their standard errors.
Judged = tuple[dict[str, float], Array]
_NOTHING: Judged = ({}, np.empty(0))


def figures_of(model: Any, frame: pd.DataFrame, truth: Bunch) -> dict[str, float]:
    """Those of `FIGURES` that apply to a model that was fitted on this frame."""

    def read(name: str) -> Any:
        return result_of(model, name, frame)

    judged = [
        _matrix(read, truth),
        _modes(read("modes_"), truth.swing_modes),
        _jacobian(read("jacobian_"), truth),
        _values("inertia", read("inertia_"), read("inertia_se_"), truth.inertia),
        _values("damping", read("damping_"), read("damping_se_"), truth.damping),
        _values("tau", read("tau_"), read("standard_errors_"), truth.get("tau")),
        _parameters(read("parameters_"), truth),
    ]
    figures = {name: value for own, _ in judged for name, value in own.items()}
    if not figures:
        raise ValueError(
            "The fit has no state_matrix_, modes_, jacobian_, damping_, inertia_, tau_ or "
            "parameters_ of which this simulation knows the truth."
        )
    scores = [own[np.isfinite(own)] for _, own in judged]
    if shares := [np.mean(np.abs(own) <= Z_95) for own in scores if own.size]:
        figures["coverage"] = float(np.mean(shares))
    return figures


def _standardised(misses: Any, errors: Any) -> Array:
    """An entry that is fixed has no interval."""
    if errors is None:
        return np.empty(0)
    errors = np.asarray(errors, dtype=float)
    return np.asarray(misses, dtype=float) / np.where(errors > 0, errors, np.nan)


def _in_common_coordinates(
    estimate: pd.DataFrame, truth: Bunch
) -> tuple[pd.DataFrame, pd.DataFrame]:
    layout = state_layout(estimate.columns)
    if layout.is_absolute and layout.n_angles == len(truth.inertia):
        estimate = change_reference(estimate, COI, truth.inertia)
    true = in_coordinates_of(estimate, truth.state_matrix, truth.inertia)
    return estimate, true


def _matrix(read: Read, truth: Bunch) -> Judged:
    estimate = read("state_matrix_")
    # Further states are the estimator's own, and have no true counterpart.
    if estimate is None or len(state_layout(estimate.columns).columns) < len(estimate.columns):
        return _NOTHING
    error = relative_error(*_in_common_coordinates(estimate, truth))
    misses = matrix_difference(
        estimate, in_coordinates_of(estimate, truth.state_matrix, truth.inertia)
    )
    return {"matrix_error": error}, _standardised(misses, read("standard_errors_"))


def _jacobian(estimate: Any, truth: Bunch) -> Judged:
    """It changes its reference as the block of a state matrix does."""
    if estimate is None:
        return _NOTHING
    if not isinstance(estimate, pd.DataFrame):
        estimate = pd.DataFrame(estimate, *truth.jacobian.axes)
    layout = state_layout(
        [*estimate, *(str(name).replace("delta", "omega", 1) for name in estimate)]
    )
    n, inertia = layout.n_angles, truth.inertia[list(layout.machines)].to_numpy()
    matrix = layout.label(np.pad(-estimate.to_numpy() / inertia[:, None], [(n, 0), (0, n)]))
    matrix, true = _in_common_coordinates(matrix, truth)
    layout = state_layout(matrix.columns)
    angles, speeds = np.split(np.array(layout.columns), 2)
    inertia = truth.inertia[list(layout.machines)].to_numpy()[:, None]
    error = relative_error(*(inertia * own.loc[speeds, angles] for own in (matrix, true)))
    return {"jacobian_error": error}, np.empty(0)


def _modes(modes: Any, true: pd.DataFrame) -> Judged:
    if modes is None or true.empty:
        return _NOTHING
    matches = match_modes(modes, true)
    is_found = (matches[["frequency_error", "damping_error"]].abs() <= _FOUND_WITHIN).all(axis=1)
    figures = {"mode_error": mode_error(modes, true), "modes_found": float(is_found.mean())}
    if not {"frequency_se", "damping_se"} <= set(getattr(modes, "columns", ())):
        return figures, np.empty(0)
    matches = matches.dropna()
    misses = np.c_[matches["frequency_error"] * matches["frequency_hz"], matches["damping_error"]]
    return figures, _standardised(
        misses, modes.loc[matches["match"], ["frequency_se", "damping_se"]]
    )


def _values(name: str, estimate: Any, errors: Any, true: Any) -> Judged:
    """Of constants by site. One that is truly zero has no relative error."""
    if estimate is None or true is None:
        return _NOTHING
    if not isinstance(estimate, pd.Series | pd.DataFrame):
        estimate = type(true)(estimate, *true.axes)
    true = true.reindex_like(estimate).to_numpy(dtype=float)
    misses = estimate.to_numpy(dtype=float) - true
    judged = np.isfinite(true) & (true != 0)
    if not judged.any():
        return _NOTHING
    # A value that the fit could not give is wholly wrong.
    error = np.median(np.nan_to_num(np.abs(misses[judged] / true[judged]), nan=1.0))
    return {f"{name}_error": float(error)}, _standardised(misses, errors)


def _parameters(table: Any, truth: Bunch) -> Judged:
    if not isinstance(table, pd.DataFrame) or not {*_PARAMETER, "estimate"} <= set(table):
        return _NOTHING
    table, true = table.set_index(_PARAMETER), truth.grid.parameters.set_index(_PARAMETER)["value"]
    return _values("parameter", table["estimate"], table.get("se"), true)
