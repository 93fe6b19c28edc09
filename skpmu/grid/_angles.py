"""Measured rotor angles as one angle for each machine of a model."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from skpmu._typing import Array, PerSite
from skpmu.frame._channels import parse_channel

Angles: TypeAlias = pd.DataFrame | PerSite


def measured_angles(angles: Angles, machines: Sequence[str], inertia: Array) -> Array:
    """Angles in machine order, up to a common shift; NaN for a machine without a PMU."""
    if isinstance(angles, pd.DataFrame):
        named = _angles_of_frame(angles, machines, inertia)
    elif isinstance(angles, Mapping | pd.Series):
        named = dict(angles)
    else:
        values = np.asarray(angles, dtype=float)
        if values.shape != (len(machines),):
            raise ValueError(
                f"angles has shape {values.shape}, but the grid has {len(machines)} machines. "
                "Pass one angle for each, a mapping by machine name, or a PMU frame."
            )
        named = dict(zip(machines, values, strict=True))
    unknown = [name for name in named if name not in machines]
    if unknown:
        raise ValueError(
            f"angles names {unknown}, which the grid does not have. Rename or drop them; "
            f"its machines are {', '.join(machines)}."
        )
    result = np.array([named.get(name, np.nan) for name in machines], dtype=float)
    if np.isinf(result).any() or np.isnan(result).all():
        raise ValueError("angles must be finite, and given for at least one machine.")
    return result


def fill_angles(measured: Array, model: Array, jacobian: Array) -> Array:
    """Give machines without a PMU the angles at which they keep the model's power."""
    seen = ~np.isnan(measured)
    shift = (measured - model)[seen]
    shift = shift[0] + np.angle(np.exp(1j * (shift - shift[0])))
    filled = measured.copy()
    filled[~seen] = model[~seen] - np.linalg.solve(
        jacobian[np.ix_(~seen, ~seen)], jacobian[np.ix_(~seen, seen)] @ shift
    )
    return filled


def _angles_of_frame(
    frame: pd.DataFrame, machines: Sequence[str], inertia: Array
) -> dict[str, float]:
    channels = {column: parse_channel(column) for column in frame.columns}
    found = {column: c for column, c in channels.items() if c and c.quantity == "delta"}
    references = {channel.reference for channel in found.values()}
    if len(references) != 1 or frame.columns.has_duplicates:
        raise ValueError(
            "angles needs distinct delta_<machine> columns that share one reference, but the "
            f"frame has {list(found) or 'none'}."
        )
    (reference,) = references
    sites = [channel.site for channel in found.values()]
    values = frame[list(found)].to_numpy(dtype=float)
    if np.isinf(values).any():
        raise ValueError("angles has infinite values. Replace them with NaN to mark a gap.")

    unseen = [name for name in machines if name not in sites]
    if reference == "coi":
        # With further machines missing, the centre is that of an unknown subset.
        if len(unseen) == 1 and len(sites) == len(machines) - 1:
            weights = dict(zip(machines, inertia, strict=True))
            eliminated = -values @ [weights[site] for site in sites] / weights[unseen[0]]
            sites, values = [*sites, unseen[0]], np.column_stack([values, eliminated])
    elif reference is not None:
        sites, values = [*sites, reference], np.column_stack([values, np.zeros(len(values))])
    return dict(zip(sites, _mean_differences(values), strict=True))


def _mean_differences(values: Array) -> Array:
    """Mean angle of each column from the most complete one, whatever the drift or wrapping."""
    anchor = np.isfinite(values).sum(axis=0).argmax()
    differences = values - values[:, [anchor]]
    mean = np.angle(np.nansum(np.exp(1j * differences), axis=0))
    return np.where(np.isfinite(differences).any(axis=0), mean, np.nan)
