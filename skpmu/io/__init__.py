"""Read PMU recordings, as they are exported and saved, into PMU frames."""

from skpmu.io._errors import ReadError
from skpmu.io._read import read_pmu
from skpmu.io._report import QualityReport

__all__ = ["QualityReport", "ReadError", "read_pmu"]
