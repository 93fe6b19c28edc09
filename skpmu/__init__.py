"""Power-grid dynamics from ambient PMU recordings, as scikit-learn estimators."""

from skpmu.detection import TopologyChangeDetector
from skpmu.estimators import (
    DampingEstimator,
    LoadTauEstimator,
    LyapunovJacobian,
    MaxLikelihoodA,
    ModalAnalysis,
    ModeEstimator,
    RegressionTheoremA,
    StructuredA,
)

__version__ = "0.1.0"

__all__ = [
    "DampingEstimator",
    "LoadTauEstimator",
    "LyapunovJacobian",
    "MaxLikelihoodA",
    "ModalAnalysis",
    "ModeEstimator",
    "RegressionTheoremA",
    "StructuredA",
    "TopologyChangeDetector",
]
