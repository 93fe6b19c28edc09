"""The papers' statistic: the relative Frobenius distance of an estimate from the model."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skpmu._doubts import gathering, voice
from skpmu._typing import Frames
from skpmu.exceptions import EstimateWarning
from skpmu.frame import change_reference
from skpmu.frame._channels import COI, listed
from skpmu.frame._layout import state_layout
from skpmu.frame._records import as_records
from skpmu.grid import Grid
from skpmu.metrics import relative_error


def estimated_matrix(estimator: Any, X: Frames, dt: float | None) -> pd.DataFrame:
    """The state matrix of a fitted clone, or its Jacobian if it has only that."""
    estimator = clone(estimator)
    last = _last_step(estimator)
    if dt is not None and "dt" in last.get_params():
        last.set_params(dt=dt)
    with gathering() as doubts:
        estimator.fit(X)
    # A poor estimate is a large distance, which is the answer asked for.
    voice(*(doubt for doubt in doubts if not issubclass(doubt.category, EstimateWarning)))
    for name in ("state_matrix_", "jacobian_"):
        if hasattr(last, name):
            return getattr(last, name)
    raise ValueError(
        f"estimator must give state_matrix_ or jacobian_, and {type(last).__name__} gives neither. "
        "Pass one such as RegressionTheoremA(plain=True), or None."
    )


def distance_from_grid(estimator: Any, frame: pd.DataFrame, grid: Grid, dt: float | None) -> float:
    """Compare with the model at the measured angles, on the machines that the frame has."""
    estimate = estimated_matrix(estimator, frame, dt)
    if window := getattr(_last_step(estimator), "window", None):
        (record,) = as_records(frame, state_layout(frame.columns).columns, dt=dt, window=window)
        frame = frame.iloc[-len(record.values) :]
    states = _as_state_matrix(estimate, grid.inertia)
    layout = state_layout(states.columns)
    reference = layout.reference
    if layout.is_absolute:
        observed = [name for name in grid.machines if name in layout.machines]
        reference = COI if observed == grid.machines else observed[-1]
        order = [f"{quantity}_{name}" for quantity in ("delta", "omega") for name in observed]
        states = change_reference(states.loc[order, order], reference, grid.inertia)
    model = grid.state_matrix(reference, angles=frame, keep_speed=layout.has_reference_speed)
    model = _matching(model, states)
    if len(estimate) == len(layout.columns):
        return relative_error(states, model)
    return relative_error(_as_jacobian(states, grid.inertia), _as_jacobian(model, grid.inertia))


def distance_from_reference(
    estimator: Any, frame: pd.DataFrame, reference: pd.DataFrame, dt: float | None
) -> float:
    """Compare with the same estimator's matrix for the reference period."""
    estimate = estimated_matrix(estimator, frame, dt)
    return relative_error(estimate, _matching(reference, estimate))


def _last_step(estimator: Any) -> Any:
    return estimator[-1] if isinstance(estimator, Pipeline) else estimator


def _matching(model: pd.DataFrame, estimate: pd.DataFrame) -> pd.DataFrame:
    if unknown := [name for name in estimate.columns if name not in model.columns]:
        raise ValueError(
            f"The estimate has state(s) {listed(unknown)}, but the model has "
            f"{listed(model.columns)}. Pass absolute angles, or refer them to one machine."
        )
    return model.loc[estimate.index, estimate.columns]


def _as_state_matrix(estimate: pd.DataFrame, inertia: pd.Series) -> pd.DataFrame:
    """Embed a Jacobian in an undamped state matrix, so that its reference can be changed."""
    speeds = [name.replace("delta", "omega", 1) for name in estimate.columns]
    if speeds[0] in estimate.columns:
        return estimate
    layout = state_layout([*estimate.columns, *speeds])
    stiffness = estimate.to_numpy() / inertia[list(layout.machines)].to_numpy()[:, None]
    zero = np.zeros_like(stiffness)
    return layout.label(np.block([[zero, np.eye(len(zero))], [-stiffness, zero]]))


def _as_jacobian(states: pd.DataFrame, inertia: pd.Series) -> pd.DataFrame:
    layout = state_layout(states.columns)
    block = states.to_numpy()[layout.n_angles :, : layout.n_angles]
    return layout.label_jacobian(-inertia[list(layout.machines)].to_numpy()[:, None] * block)
