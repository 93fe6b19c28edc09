"""Plots of fitted estimators, as scikit-learn Display classes.

Each class keeps the values that it shows, so ``plot(ax=...)`` can draw them again on any axes.
"""

from skpmu.plotting._eigenvalues import EigenvalueDisplay
from skpmu.plotting._errors import ErrorDisplay
from skpmu.plotting._matrix import MatrixDifferenceDisplay
from skpmu.plotting._shapes import ModeShapeDisplay
from skpmu.plotting._spectrum import SpectrumDisplay
from skpmu.plotting._tracking import TrackingDisplay

__all__ = [
    "EigenvalueDisplay",
    "ErrorDisplay",
    "MatrixDifferenceDisplay",
    "ModeShapeDisplay",
    "SpectrumDisplay",
    "TrackingDisplay",
]
