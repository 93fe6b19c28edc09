"""Transformers that turn a recorded PMU frame into one that an estimator can use."""

from skpmu.preprocessing._reference import CenterOfInertia, ReferenceMachine

__all__ = ["CenterOfInertia", "ReferenceMachine"]
