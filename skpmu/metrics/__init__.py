"""How far an estimate is from a truth or a model."""

from skpmu.metrics._matrices import matrix_difference, relative_error
from skpmu.metrics._modes import match_modes, mode_error

__all__ = ["match_modes", "matrix_difference", "mode_error", "relative_error"]
