"""The planning model, fitted to what PMUs recorded."""

from skpmu.calibration._model import ModelCalibrator
from skpmu.calibration._plant import PlantCalibrator

__all__ = ["ModelCalibrator", "PlantCalibrator"]
