"""The ``parameters_`` table of a calibration, and the grid that it makes."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from skpmu._typing import Array
from skpmu.calibration._unknowns import Constant
from skpmu.grid._parameters import Parameter
from skpmu.grid._system import PowerSystem

_FALSE_SUSPICION = 0.05  # the chance that a right model has any suspect, at most
# An error matters if it moves a swing mode by 1 % or one point of damping, or else if it is so many
# times the usual one. A unit that is judged by itself has no modes, and the usual error matters.
_MODE_SHIFT, _GROSS = 0.01, 2.5
_LEAST_MATTERS = 1 / 3  # of the usual error: 5 % in H, and 14 % in a gain
# D stands in for any damping that the dyr lacks, and simulators differ by one in its convention.
_DAMPING_THAT_MATTERS = 2.0
# A machine's constants mean a little more or less in each form of its equations, which no data can
# show. These are the shares of the usual error that remain.
_OF_WINDINGS, _OF_LEAKAGE = 0.35, 1.0
_DETERMINED = 0.6  # the share of the prior's width that is left at most


def parameter_table(
    system: PowerSystem,
    errors: Iterable[tuple[Constant, float, float]],
    prior_width: float,
    effects: Array | None = None,
) -> pd.DataFrame:
    """``errors`` are as in `Constant`, each with its standard deviation. ``effects`` are the most
    that an error of one in each moves a swing mode."""
    buses = dict(zip(system.units, system.network.buses[system.terminals], strict=True))
    errors, rows = list(errors), []
    threshold = stats.norm.isf(_FALSE_SUSPICION / 2 / len(errors))
    for k, (constant, error, spread) in enumerate(errors):
        matters = usual = constant.width / prior_width
        if constant.is_structural:
            form = usual * (_OF_LEAKAGE if constant.name == "Xl" else _OF_WINDINGS)
            spread = np.sqrt(spread**2 + form**2 * max(1 - (spread / constant.width) ** 2, 0))
        if constant.name == "D":
            matters = _DAMPING_THAT_MATTERS
        elif constant.name == "Xl":  # it only shapes the dampers, whose form differs by simulator
            matters = np.inf
        elif effects is not None:
            moves = _MODE_SHIFT / max(effects[k], 1e-12)
            matters = np.clip(moves, _LEAST_MATTERS * usual, _GROSS * usual)
        rows.append(
            {
                "unit": constant.unit,
                "bus": buses[constant.unit],
                "model": constant.model,
                "parameter": constant.name,
                "planned": constant.planned,
                "estimate": constant.admissible(error),
                "se": abs(constant.slope(error)) * spread,
                "suspect": bool(abs(error) > max(threshold * spread, matters)),
                "determined": bool(spread < _DETERMINED * constant.width),
                "z": error / spread * np.sign(constant.slope(error)),
            }
        )
    return pd.DataFrame(rows)


def estimates(table: pd.DataFrame) -> dict[Parameter, float]:
    return dict(table.set_index(["unit", "model", "parameter"])["estimate"].items())
