"""What earlier releases stored of `estimators`."""

from typing import Any

import numpy as np

from skpmu.estimators import LyapunovJacobian, ModeEstimator, StructuredA
from skpmu.estimators.modes._stream import ModeStream
from skpmu.estimators.moments._estimator import MomentEstimator

MOVED = {
    "estimators._covariance_solution": "estimators.moments._covariance_solution",
    "estimators._damping": "estimators.moments._damping",
    "estimators._likelihood_solution": "estimators.moments._likelihood_solution",
    "estimators._load_solution": "estimators.loads._solution",
    "estimators._load_sums": "estimators.loads._sums",
    "estimators._load_tau": "estimators.loads._estimator",
    "estimators._lyapunov": "estimators.moments._lyapunov",
    "estimators._max_likelihood": "estimators.moments._max_likelihood",
    "estimators._mode_estimator": "estimators.modes._estimator",
    "estimators._moment_sums": "estimators.moments._sums",
    "estimators._regression_theorem": "estimators.moments._regression_theorem",
    "estimators._solution": "estimators.moments._solution",
    "estimators._structured": "estimators.swing._estimator",
    "numerics._change_watch": "estimators.moments._change_watch",
    "numerics._forgetting": "estimators.moments._forgetting",
    "numerics._loads.variogram": "estimators.loads._variogram",
    "numerics._modes.identify": "estimators.modes._identify",
    "numerics._modes.predictor": "estimators.modes._predictor",
    "numerics._structured.errors": "estimators.swing._errors",
    "numerics._structured.filter": "estimators.swing._filter",
}


def migrate(thing: object, state: dict[str, Any]) -> dict[str, Any]:
    if isinstance(thing, MomentEstimator):
        state["plain"] = True  # its sums lack the instruments, and its results must stay
    if isinstance(thing, LyapunovJacobian) and (solution := state.get("_solution")):
        vars(solution).setdefault("to_machines", np.eye(solution.rates.shape[1]))
    if isinstance(thing, StructuredA) and "_estimate" in state:
        state.setdefault("_seconds", np.nan)
    if isinstance(thing, ModeEstimator) and "_modes" in state:
        state["_stream"] = ModeStream()
    return state
