"""Runs of True in a vector of flags."""

import numpy as np

from skpmu._typing import Array


def run_edges(flags: Array, bridge: int = 0) -> tuple[Array, Array]:
    """The start and the stop of each run, joined across at most `bridge` False values."""
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    starts, stops = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).T
    apart = np.ones(len(starts) + 1, bool)
    apart[1:-1] = starts[1:] - stops[:-1] > bridge
    return starts[apart[:-1]], stops[apart[1:]]


def runs(flags: Array, bridge: int = 0) -> list[slice]:
    """`run_edges` as slices."""
    return list(map(slice, *run_edges(flags, bridge)))
