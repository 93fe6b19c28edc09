"""Power-grid dynamics from ambient PMU recordings, as scikit-learn estimators."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "DampingEstimator": "estimators._damping",
    "LoadTauEstimator": "estimators._load_tau",
    "LyapunovJacobian": "estimators._lyapunov",
    "MaxLikelihoodA": "estimators._max_likelihood",
    "ModalAnalysis": "estimators._modal_analysis",
    "ModeEstimator": "estimators._mode_estimator",
    "RegressionTheoremA": "estimators._regression_theorem",
    "StructuredA": "estimators._structured",
    "TopologyChangeDetector": "detection",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'skpmu' has no attribute {name!r}")
    return getattr(import_module(f"skpmu.{_HOMES[name]}"), name)
