"""One name for a mode, for as long as it is the same mode."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skpmu._typing import Array

# What one mode moves by from one estimate to the next: as a share of its frequency, beside the
# estimate's own error, and as the share of its shape that is new.
_FREQUENCY_REACH, _STANDARD_ERRORS, _SHAPE_REACH = 0.08, 2.0, 0.5
_MEMORY = 0.7  # the weight of the past in a mode's usual frequency and shape


class ModeNames:
    """Names the modes of successive estimates M1, M2, ..., by their frequencies and shapes."""

    def __init__(self) -> None:
        self._hertz = np.empty(0)
        self._shapes = pd.DataFrame(dtype=complex)  # a column for each name, of unit length

    def of(self, modes: pd.DataFrame, shapes: pd.DataFrame) -> list[str]:
        """A name for each row of `modes`. `shapes` has a column for each, in that order."""
        hertz, errors = modes["frequency_hz"].to_numpy(), modes["frequency_se"].fillna(0).to_numpy()
        sites = pd.Index(list(dict.fromkeys([*self._shapes.index, *shapes.index])))
        known, own = (np.array(table.reindex(sites), complex) for table in (self._shapes, shapes))
        own, overlaps = _unit(own), _overlaps(own, known)
        reach = _FREQUENCY_REACH * self._hertz + _STANDARD_ERRORS * errors[:, None]
        unlike = (1 - np.abs(overlaps) ** 2) / _SHAPE_REACH
        costs = np.hypot((hertz[:, None] - self._hertz) / reach, unlike)
        new, old = linear_sum_assignment(np.minimum(costs, 1))
        new, old = (side[costs[new, old] < 1] for side in (new, old))

        self._hertz[old] += (1 - _MEMORY) * (hertz[new] - self._hertz[old])
        turned = own[:, new] * np.exp(-1j * np.angle(overlaps[new, old]))
        parts = np.array([_MEMORY * known[:, old], (1 - _MEMORY) * turned])
        known[:, old] = _unit(np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, 0)))
        fresh, numbers = np.setdiff1d(np.arange(len(hertz)), new), np.empty(len(hertz), int)
        numbers[new], numbers[fresh] = old, len(self._hertz) + np.arange(len(fresh))
        self._hertz = np.r_[self._hertz, hertz[fresh]]
        self._shapes = pd.DataFrame(np.hstack([known, own[:, fresh]]), sites)
        return [f"M{number + 1}" for number in numbers]


def _unit(shapes: Array) -> Array:
    sizes = np.linalg.norm(np.nan_to_num(shapes), axis=0)
    return shapes / np.where(sizes > 0, sizes, 1)


def _overlaps(own: Array, known: Array) -> Array:
    """The cosine between each two shapes at the sites that both have; one if they share none."""
    has, had = ~np.isnan(own), ~np.isnan(known)
    own, known = np.nan_to_num(own), np.nan_to_num(known)
    sizes = np.sqrt((np.abs(own.T) ** 2 @ had) * (has.T @ np.abs(known) ** 2))
    return np.divide(own.T @ known.conj(), sizes, np.ones(sizes.shape, complex), where=sizes > 0)
