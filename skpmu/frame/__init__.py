"""The PMU frame: channel names, units, the time axis and reference frames."""

from skpmu.frame._reference import change_reference
from skpmu.frame._sequence import positive_sequence
from skpmu.frame._time import sampling_period
from skpmu.frame._units import per_unit

__all__ = ["change_reference", "per_unit", "positive_sequence", "sampling_period"]
