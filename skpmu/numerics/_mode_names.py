"""One name for a mode, for as long as it is the same mode."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

# What one mode moves by from one estimate to the next: as a share of its frequency, beside the
# estimate's own error, and as the share of its shape that is new.
_FREQUENCY_REACH, _STANDARD_ERRORS, _SHAPE_REACH = 0.08, 2.0, 0.5
_MEMORY = 0.7  # the weight of the past in a mode's usual frequency and shape


@dataclass
class _Known:
    hertz: float
    shape: pd.Series  # of unit length


class ModeNames:
    """Names the modes of successive estimates M1, M2, ..., by their frequencies and shapes."""

    def __init__(self) -> None:
        self._known: list[_Known] = []

    def of(self, modes: pd.DataFrame, shapes: pd.DataFrame) -> list[str]:
        """A name for each row of `modes`. `shapes` has a column for each, in that order."""
        hertz, errors = modes["frequency_hz"].to_numpy(), modes["frequency_se"].fillna(0).to_numpy()
        own = [_unit(shapes.iloc[:, at]) for at in range(len(modes))]
        costs = np.zeros((len(modes), len(self._known)))
        for at, other in np.ndindex(costs.shape):
            known = self._known[other]
            reach = _FREQUENCY_REACH * known.hertz + _STANDARD_ERRORS * errors[at]
            unlike = 1 - abs(_overlap(known.shape, own[at])) ** 2
            costs[at, other] = np.hypot((hertz[at] - known.hertz) / reach, unlike / _SHAPE_REACH)
        pairs = zip(*linear_sum_assignment(np.minimum(costs, 1)), strict=True)
        partners = {at: other for at, other in pairs if costs[at, other] < 1}
        for at, shape in enumerate(own):
            if at in partners:
                known = self._known[partners[at]]
                turned = shape * np.exp(-1j * np.angle(_overlap(known.shape, shape)))
                known.hertz += (1 - _MEMORY) * (hertz[at] - known.hertz)
                known.shape = _unit(
                    (_MEMORY * known.shape).add((1 - _MEMORY) * turned, fill_value=0)
                )
            else:
                partners[at] = len(self._known)
                self._known.append(_Known(hertz[at], shape))
        return [f"M{partners[at] + 1}" for at in range(len(modes))]


def _unit(shape: pd.Series) -> pd.Series:
    shape = shape.dropna()
    return shape / (np.linalg.norm(shape) or 1.0)


def _overlap(one: pd.Series, other: pd.Series) -> complex:
    """The cosine between two shapes at the sites that both have; one if they share none."""
    first, second = (own.to_numpy() for own in one.align(other, join="inner"))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return complex(np.vdot(first, second) / size) if size else 1.0
