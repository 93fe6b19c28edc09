"""Power-grid dynamics from ambient PMU recordings, as scikit-learn estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skpmu import _released

if TYPE_CHECKING:
    from skpmu.analysis import Analysis, analyze
    from skpmu.calibration import ModelCalibrator, PlantCalibrator
    from skpmu.detection import TopologyChangeDetector
    from skpmu.estimators import (
        DampingEstimator,
        ForcedOscillationLocator,
        LoadTauEstimator,
        LyapunovJacobian,
        MaxLikelihoodA,
        ModalAnalysis,
        ModeEstimator,
        RegressionTheoremA,
        RingdownEstimator,
        StructuredA,
    )
    from skpmu.hybrid import HybridA, InertiaEstimator

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "DampingEstimator",
    "ForcedOscillationLocator",
    "HybridA",
    "InertiaEstimator",
    "LoadTauEstimator",
    "LyapunovJacobian",
    "MaxLikelihoodA",
    "ModalAnalysis",
    "ModeEstimator",
    "ModelCalibrator",
    "PlantCalibrator",
    "RegressionTheoremA",
    "RingdownEstimator",
    "StructuredA",
    "TopologyChangeDetector",
    "analyze",
]
_ROOMS = {
    "Analysis": "analysis",
    "analyze": "analysis",
    "HybridA": "hybrid",
    "InertiaEstimator": "hybrid",
    "ModelCalibrator": "calibration",
    "PlantCalibrator": "calibration",
    "TopologyChangeDetector": "detection",
}

_released.keep_old_paths()


# The estimators load on first use, so that the command line answers --help at once.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'skpmu' has no attribute {name!r}")
    room = _ROOMS.get(name, "estimators")
    return getattr(import_module(f"skpmu.{room}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
