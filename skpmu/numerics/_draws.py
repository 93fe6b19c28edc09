"""The same normal draws at every call, so that a sampled p-value is a function of the record."""

from functools import lru_cache

import numpy as np

from skpmu._typing import Array


@lru_cache(maxsize=4)
def normal_draws(n_rows: int, n_columns: int, dtype: type = np.float64) -> Array:
    draws: Array = np.random.default_rng(0).standard_normal((n_rows, n_columns), dtype)
    draws.flags.writeable = False
    return draws
