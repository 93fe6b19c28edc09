"""Transformers that turn a recorded PMU frame into one that an estimator can use."""

from skpmu.preprocessing._cleaning import DropBadChannels, MaskGlitches
from skpmu.preprocessing._filtering import Decimate, Detrend
from skpmu.preprocessing._phasors import LoadAdmittance, RotorState
from skpmu.preprocessing._reference import CenterOfInertia, ReferenceMachine
from skpmu.preprocessing._speed import SpeedFromAngle

__all__ = [
    "CenterOfInertia",
    "Decimate",
    "Detrend",
    "DropBadChannels",
    "LoadAdmittance",
    "MaskGlitches",
    "ReferenceMachine",
    "RotorState",
    "SpeedFromAngle",
]
