"""Order statistics, without the overhead that NumPy's have on short vectors and with NaN."""

import numpy as np

from skpmu._typing import Array


def rank_value(values: Array, share: float) -> float:
    """The least of a vector's values that exceeds this share of the others."""
    rank = int(np.ceil(share * (len(values) - 1)))
    return float(np.partition(values, rank)[rank])


def median_of(values: Array) -> Array:
    """Over the first axis, without NaN; NaN where all are."""
    counts = np.isfinite(values).sum(axis=0, keepdims=True)
    middle = np.concatenate([np.maximum(counts - 1, 0) // 2, counts // 2])
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0).mean(axis=0)
