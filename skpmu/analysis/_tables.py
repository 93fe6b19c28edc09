"""Rows as a table whose columns keep their types when it is empty."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def table_of(
    rows: Sequence[Mapping[str, Any]], columns: Sequence[str], kinds: Mapping[str, type]
) -> pd.DataFrame:
    """A cell that a row lacks is NaN. `watch` makes many of these, and ``astype`` is slow."""
    cells = {name: [row.get(name, np.nan) for row in rows] for name in columns}
    return pd.DataFrame(
        {
            name: np.array(own, kinds.get(name, object)) if name in kinds or not own else own
            for name, own in cells.items()
        }
    )
