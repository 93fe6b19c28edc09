"""Warnings that skpmu issues, so that a program can filter each kind."""

__all__ = ["DataWarning", "EstimateWarning", "UnstableEstimateWarning"]


class DataWarning(UserWarning):
    """Part of the input was changed, masked or left out."""


class EstimateWarning(UserWarning):
    """An estimate was returned, but there is a reason to doubt it."""


class UnstableEstimateWarning(EstimateWarning):
    """The estimated state matrix has an eigenvalue in the right half-plane."""
