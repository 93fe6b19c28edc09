"""Runs of True in a vector of flags."""

import numpy as np

from skpmu._typing import Array


def run_edges(flags: Array, bridge: int = 0) -> tuple[Array, Array]:
    """The start and the stop of each run, joined across at most `bridge` False values."""
    starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    joined = np.flatnonzero(starts[1:] - stops[:-1] <= bridge)
    return np.delete(starts, joined + 1), np.delete(stops, joined)


def runs(flags: Array, bridge: int = 0) -> list[slice]:
    """`run_edges` as slices."""
    return list(map(slice, *run_edges(flags, bridge)))
