"""A record seen in a grid: its sites, their phasors in per unit, their faults, and the state."""

from skpmu.observation._observe import Observation, observe
from skpmu.observation._state import StateEstimate

__all__ = ["Observation", "StateEstimate", "observe"]
