"""Type aliases that every floor shares."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NewType, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from numpy.typing import ArrayLike as ArrayLike
else:  # help() would spell out NumPy's alias, which fills a screen
    ArrayLike = NewType("ArrayLike", object)

# Unparametrised, because numpy's stubs lose the dtype in most arithmetic.
Array: TypeAlias = NDArray
Frames: TypeAlias = pd.DataFrame | Sequence[pd.DataFrame] | ArrayLike
PerSite: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
