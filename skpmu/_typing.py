"""Type aliases that every floor shares."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

# Unparametrised, because numpy's stubs lose the dtype in most arithmetic.
Array: TypeAlias = NDArray
Frames: TypeAlias = pd.DataFrame | Sequence[pd.DataFrame] | ArrayLike
PerSite: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
