"""Judging fitted estimators: diagnostics, tracking, cross-validation and comparison."""

from skpmu.model_selection._compare import compare_estimators
from skpmu.model_selection._diagnose import Diagnosis, diagnose
from skpmu.model_selection._duration import required_duration
from skpmu.model_selection._scorers import make_matrix_scorer, make_mode_scorer, prediction_score
from skpmu.model_selection._split import SecondsSplit
from skpmu.model_selection._track import track
from skpmu.model_selection._tracked import Track

__all__ = [
    "Diagnosis",
    "SecondsSplit",
    "Track",
    "compare_estimators",
    "diagnose",
    "make_matrix_scorer",
    "make_mode_scorer",
    "prediction_score",
    "required_duration",
    "track",
]
