"""The state matrix and the modes that given values of the unknowns mean, with their slopes."""

from functools import cached_property

import numpy as np
import scipy.linalg

from skpmu._typing import Array
from skpmu.calibration.ambient._density import static_sources, unit_models
from skpmu.calibration.ambient._network import Sources
from skpmu.calibration.ambient._units import PlannedUnits
from skpmu.grid._modes import oscillations
from skpmu.numerics._modal import Modes


class Linearised:
    """The states are the rotor angles, the speeds, and each unit's others."""

    def __init__(
        self, units: PlannedUnits, sources: Sources, values: dict[str, Array], has_slopes: bool
    ) -> None:
        self._sources, self.n_machines = sources, len(units.system.machines)
        self._linears = unit_models(units, values["units"], has_slopes)
        self._ports = [(2 * ports[:, None] + [0, 1]).ravel() for ports in units.ports]
        keys = [(k, j) for j in (0, 1) for k in range(self.n_machines)]
        keys += [(k, j) for k, own in enumerate(self._linears) for j in range(len(own.states))]
        position = {key: at for at, key in enumerate(dict.fromkeys(keys))}
        self.states = [f"{self._linears[k].states[j]}_{units.builds[k].name}" for k, j in position]
        self.owners = np.array([k for k, _ in position])
        self._rows = [
            np.array([position[k, j] for j in range(len(own.states))], int)
            for k, own in enumerate(self._linears)
        ]
        stiffness = sources.stiffness(static_sources(sources, values["exponents"], values["lines"]))
        n = len(position)
        self.matrix, self._by_z, to_power = np.zeros((n, n)), *np.zeros((2, n, len(stiffness)))
        for own, rows, ports in zip(self._linears, self._rows, self._ports, strict=True):
            self.matrix[np.ix_(rows, rows)] = own.matrix[:-2, : len(rows)]
            self._by_z[np.ix_(rows, ports)] = own.matrix[:-2, len(rows) : -1]
            to_power[np.ix_(rows, ports[:2])] = own.matrix[-2:, : len(rows)].T
            stiffness[np.ix_(ports[:2], ports)] -= own.matrix[-2:, len(rows) : -1]
        self._network = scipy.linalg.lu_factor(stiffness)
        self._to_z = scipy.linalg.lu_solve(self._network, to_power.T)
        self.matrix += self._by_z @ self._to_z

    @cached_property
    def modes(self) -> Modes:
        return oscillations(self.matrix)

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of the oscillations, which cost less than the `modes`."""
        eigenvalues = np.linalg.eigvals(self.matrix)
        return eigenvalues[eigenvalues.imag > 1e-3]

    @property
    def growth(self) -> float:
        return float(self.poles.real.max(initial=-np.inf))

    def slopes(self, modes: Modes) -> Array:
        """Of these eigenvalues by the units', loads' and lines' errors, a row for each."""
        z = self._to_z @ modes.right
        adjoint = scipy.linalg.lu_solve(self._network, self._by_z.T @ modes.left, trans=1)
        parts = []
        for own, rows, ports in zip(self._linears, self._rows, self._ports, strict=True):
            left = np.vstack([modes.left[rows], adjoint[ports[:2]]])
            right = np.vstack([modes.right[rows], z[ports]])
            parts.append((own.slopes[..., :-1] @ right * left).sum(axis=1))
        sources = self._sources
        static = (sources.entry.T @ adjoint) * (sources.drivers @ z)
        lines = static[sources.load_rows.stop :]
        return np.vstack([*parts, static[sources.load_rows], lines[0::2] + lines[1::2]])
