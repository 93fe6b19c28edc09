"""Whether the assumed grid still fits a record, and where it does not."""

from skpmu.detection._detector import TopologyChangeDetector

__all__ = ["TopologyChangeDetector"]
