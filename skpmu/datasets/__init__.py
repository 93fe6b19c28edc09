"""Simulated PMU records with their ground truth."""

from skpmu.datasets._ambient import make_ambient, make_ieee39, make_ieee145, make_wscc9
from skpmu.datasets._classification import make_topology_classification

__all__ = [
    "make_ambient",
    "make_ieee39",
    "make_ieee145",
    "make_topology_classification",
    "make_wscc9",
]
