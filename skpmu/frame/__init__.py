"""The PMU frame: channel names, the time axis and reference frames."""

from skpmu.frame._reference import change_reference
from skpmu.frame._time import sampling_period

__all__ = ["change_reference", "sampling_period"]
