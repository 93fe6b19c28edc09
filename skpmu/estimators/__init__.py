"""The estimators; import them from :mod:`skpmu`."""

from skpmu.estimators._damping import DampingEstimator
from skpmu.estimators._load_tau import LoadTauEstimator
from skpmu.estimators._lyapunov import LyapunovJacobian
from skpmu.estimators._max_likelihood import MaxLikelihoodA
from skpmu.estimators._modal_analysis import ModalAnalysis
from skpmu.estimators._mode_estimator import ModeEstimator
from skpmu.estimators._regression_theorem import RegressionTheoremA
from skpmu.estimators._structured import StructuredA

__all__ = [
    "DampingEstimator",
    "LoadTauEstimator",
    "LyapunovJacobian",
    "MaxLikelihoodA",
    "ModalAnalysis",
    "ModeEstimator",
    "RegressionTheoremA",
    "StructuredA",
]
