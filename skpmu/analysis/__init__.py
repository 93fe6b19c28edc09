"""From a recording to its findings, as tables."""

from skpmu.analysis._pipeline import analyze
from skpmu.analysis._result import Analysis

__all__ = ["Analysis", "analyze"]
