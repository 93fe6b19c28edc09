"""What a calibration has learnt of the grid, as plain data, and the tables that follow from it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skpmu._typing import Array
from skpmu.calibration._unknowns import Constant, Unknowns
from skpmu.calibration.ambient._layout import Layout, Leeway, grid_groups
from skpmu.calibration.ambient._modes import Linearised
from skpmu.calibration.ambient._network import Sources
from skpmu.calibration.ambient._units import PlannedUnits
from skpmu.grid._flows import with_series_errors
from skpmu.grid._modes import BAND_HZ, is_swing
from skpmu.grid._network import OperatingPointError
from skpmu.grid._operating_point import solve_operating_point
from skpmu.grid._system import PowerSystem
from skpmu.numerics._modal import Modes, frequency_and_damping, mode_standard_errors, unit_shapes

OF_THE_UNITS = ("constant", "shared", "idle governor", "torque")  # first words of keys
_MOST_DAMPING = 0.5  # beyond it, a mode of the controls is no oscillation to speak of


class ModeTables(NamedTuple):
    modes: pd.DataFrame
    shapes: pd.DataFrame
    participation: pd.DataFrame
    effects: Array  # by constant, the most that an error of one moves a swing mode, as a share


@dataclass(frozen=True, eq=False)
class Posterior:
    """The unknowns of ``keys``, in their priors' widths, for a system as it was planned."""

    system: PowerSystem
    leeway: Leeway
    prior_width: float
    keys: list[Hashable]
    mean: Array
    covariance: Array

    def estimate(self, *terms: tuple[Hashable, float]) -> tuple[float, float]:
        """The value and the standard error of a weighted sum of unknowns."""
        at, weights = [self._index[key] for key, _ in terms], np.array([w for _, w in terms])
        variance = weights @ self.covariance[np.ix_(at, at)] @ weights
        return float(weights @ self.mean[at]), float(np.sqrt(variance))

    def common_error(self, key: tuple, width: float) -> tuple[float, float]:
        """That of an unknown which the grid may lack, and which then has its prior."""
        return self.estimate((key, width)) if key in self._index else (0.0, width)

    def errors_of_constants(self) -> list[tuple[Constant, float, float]]:
        """Each constant with its error and the standard deviation of that."""
        matrix, mean, covariance = self._quantities
        rows = matrix[self._constant_rows]
        errors, spreads = rows @ mean, np.sqrt((rows * (rows @ covariance)).sum(axis=1))
        return list(zip(chain(*self._units.constants), errors, spreads, strict=True))

    def calibrated_network(self) -> PowerSystem:
        """The system with its lines as estimated, at the same loads and dispatch."""
        system, errors = self.system, np.zeros(len(self.system.network.lines))
        errors[self._sources.lines] = self._values(self._quantities[1])["lines"]
        network = with_series_errors(system.network, errors)
        try:
            point = solve_operating_point(
                network, system.point.schedule, system.terminals, system.reactance
            )
        except OperatingPointError:
            raise OperatingPointError(
                "The phasors fit only lines so unlike the case's that no power flow exists. Check "
                "that each site is in its right place, and the sign of the angles."
            ) from None
        return replace(system, network=network, point=point)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self._units, self._sources, self._values(self._quantities[1]), True)

    def mode_tables(self) -> ModeTables:
        linear, (matrix, mean, covariance) = self.linearised, self._quantities
        swing, (frequency, damping) = (
            is_swing(linear.modes, linear.n_machines),
            frequency_and_damping(linear.modes.eigenvalues),
        )
        kept = (frequency >= BAND_HZ[0]) & (
            swing | ((frequency <= BAND_HZ[1]) & (damping < _MOST_DAMPING))
        )
        modes = Modes(*(part[..., kept] for part in linear.modes))
        by_quantity = linear.slopes(modes)
        effects = (np.abs(by_quantity / modes.eigenvalues) * swing[kept]).max(axis=1, initial=0)
        slopes = matrix.T @ by_quantity
        spread = covariance @ slopes
        variances = (slopes.conj() * spread).sum(axis=0).real, (slopes * spread).sum(axis=0)
        frequency_se, damping_se = mode_standard_errors(modes.eigenvalues, *variances)
        as_planned = mean * ~self._unknowns.among(OF_THE_UNITS)
        planned = Linearised(self._units, self._sources, self._values(as_planned), False).modes
        planned_frequency, planned_damping = frequency_and_damping(_partners(modes, planned))
        table = pd.DataFrame(
            {
                "frequency_hz": frequency[kept],
                "damping_ratio": damping[kept],
                "eigenvalue": modes.eigenvalues,
                "frequency_se": frequency_se,
                "damping_se": damping_se,
                "swing": swing[kept],
                "planned_frequency_hz": planned_frequency,
                "planned_damping_ratio": planned_damping,
            }
        ).rename_axis("mode")
        n, units = linear.n_machines, self.system.units
        parts = np.equal.outer(np.arange(len(units)), linear.owners) @ np.abs(
            modes.left * modes.right
        )
        return ModeTables(
            table,
            pd.DataFrame(unit_shapes(modes.right[n : 2 * n]), self.system.machines, table.index),
            pd.DataFrame(parts / parts.sum(axis=0), units, table.index),
            effects[self._constant_rows],
        )

    @cached_property
    def _constant_rows(self) -> Array:
        return np.flatnonzero(
            [k < len(own) for own in self._units.constants for k in range(len(own) + 3)]
        )

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        return {key: at for at, key in enumerate(self.keys)}

    @cached_property
    def _units(self) -> PlannedUnits:
        return PlannedUnits(self.system, self.prior_width)

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self.system)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.keys)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(
            self._unknowns, grid_groups(self._unknowns, self._units, self._sources, self.leeway)
        )

    @cached_property
    def _quantities(self) -> tuple:
        """The layout's matrix, and the moments of its unknowns. One that is new has its prior."""
        matrix, n = self._layout.matrix(), len(self.keys)
        mean, covariance = np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
        mean[:n], covariance[:n, :n] = self.mean, self.covariance
        return matrix, mean, covariance

    def _values(self, x: Array) -> dict[str, Array]:
        return self._layout.named(self._quantities[0] @ x)


def _partners(modes: Modes, others: Modes) -> Array:
    """For each mode the eigenvalue of the other one most like it, in place and in shape."""
    own, theirs = (np.abs(m.left * m.right) for m in (modes, others))
    own, theirs = (part / part.sum(axis=0) for part in (own, theirs))
    unlike = np.array([np.abs(theirs - column[:, None]).sum(axis=0) / 2 for column in own.T])
    distance = np.abs(modes.eigenvalues[:, None] - others.eigenvalues) / np.abs(
        modes.eigenvalues[:, None]
    )
    rows, columns = linear_sum_assignment(unlike.reshape(distance.shape) + 2 * distance)
    partners = np.full(len(modes.eigenvalues), complex(np.nan, np.nan))
    partners[rows] = others.eigenvalues[columns]
    return partners
