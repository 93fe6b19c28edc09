"""Any PMU channels as they were recorded, for the estimators that need no model of the grid."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import channel_name, is_angle, parse_channel, quantities_of
from skpmu.frame._records import Record, numeric_columns, values_of
from skpmu.numerics._gaps import longest_interpolation
from skpmu.numerics._unwrap import unwrap_in_place

# Across a longer outage the phase of a forced oscillation is not followed.
_LONGEST_GAP_SECONDS = 60


def as_frames(items: list[Any], columns: Sequence[Hashable] | None = None) -> list[pd.DataFrame]:
    """Frames or arrays as frames of these columns; by default of the first one's numeric ones."""
    columns = numeric_columns(items) if columns is None else columns
    frames = []
    for item in items:
        if not isinstance(item, pd.DataFrame):
            item = pd.DataFrame(values_of(item, columns).values, columns=list(columns), copy=False)
        elif tuple(item) != tuple(columns):
            values_of(item.iloc[:1], columns)  # names those that it lacks
            item = item[list(columns)]
        frames.append(item)
    return frames


def rows_end_to_end(records: Sequence[Record]) -> list[Array]:
    """Where each record's rows stand on one grid of frames, with unbridged gaps between them."""
    dt = records[0].period
    divider, first, rows = longest_interpolation(dt) + 5, 0, []
    for record in records:
        rows.append(first + record.padded_rows(max(round(_LONGEST_GAP_SECONDS / dt), divider)))
        first = rows[-1][-1] + 1 + divider
    return rows


def end_to_end(records: Sequence[Record], columns: Sequence[Hashable]) -> Array:
    """The unwrapped records on that grid."""
    rows = rows_end_to_end(records)
    values = np.full((rows[-1][-1] + 1, len(columns)), np.nan, order="F")
    for own, record in zip(rows, records, strict=True):
        values[own] = record.values
    return unwrap_in_place(values, is_angle(columns))


def per_unit(columns: Sequence[Hashable], levels: Array, eigenvalues: Array) -> Array:
    """Factors, (n_channels, n_modes), from each channel's unit to a swing of its phasor.

    `levels` are the magnitudes of the channels' means.
    """
    level, quantities = dict(zip(columns, levels, strict=True)), quantities_of(columns)
    largest_current = levels[np.equal(quantities, "im")].max(initial=0)
    largest_power = levels[np.isin(quantities, ["p", "q"])].max(initial=0)
    factors = np.ones((len(columns), len(eigenvalues)))
    for at, quantity in enumerate(quantities):
        if quantity in ("omega", "freq"):
            factors[at] = (2 * np.pi if quantity == "freq" else 1) / np.abs(eigenvalues)
        elif quantity == "vm" and levels[at] > 0:
            factors[at] = 1 / levels[at]
        elif quantity == "im" and largest_current > 0:
            factors[at] = 1 / largest_current
        elif quantity in ("p", "q") and largest_power > 0:
            factors[at] = 1 / largest_power
        elif quantity == "ia" and largest_current > 0 and (own := parse_channel(columns[at])):
            factors[at] = level.get(channel_name("im", own.site), largest_current) / largest_current
    return factors
