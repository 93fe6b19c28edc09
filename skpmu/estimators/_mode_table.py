"""The ``modes_`` table."""

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.numerics._modal import frequency_and_damping


def mode_table(eigenvalues: Array, **known: Array) -> pd.DataFrame:
    """A row for each mode; `known` adds ``frequency_se``, ``damping_se`` and ``sustained``."""
    eigenvalues = np.asarray(eigenvalues, dtype=complex)
    frequency, damping = frequency_and_damping(eigenvalues)
    columns = {"frequency_hz": frequency, "damping_ratio": damping, "eigenvalue": eigenvalues}
    return pd.DataFrame(columns | known, index=mode_index(len(eigenvalues)))


def mode_index(n_modes: int) -> pd.Index:
    """The labels of the modes, in ``modes_`` and in the tables that go with it."""
    return pd.RangeIndex(n_modes, name="mode")
