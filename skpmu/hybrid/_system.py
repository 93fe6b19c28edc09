"""Units joined by the network: the closed loop, its state matrix and its modes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.hybrid.network._reduction import Reduction
from skpmu.hybrid.units._unit import LinearUnit
from skpmu.numerics._modal import Modes, decompose


class Loop(NamedTuple):
    """Responses of [θ, ln V of the ports; P, Q of the units]."""

    to_units: Array  # to the errors of each unit's two equations
    to_loads: Array  # to power drawn at the ports


@dataclass(frozen=True, eq=False)
class System:
    """The running units on the reduced network."""

    reduction: Reduction
    units: list[LinearUnit]

    @cached_property
    def voltage_rows(self) -> Array:
        """Where each unit's θ and ln V stand among the ports': (n, 2)."""
        return 2 * self.reduction.port_of[:, None] + [0, 1]

    @cached_property
    def channel_rows(self) -> Array:
        """Where each unit's four channels stand in a `Loop`: (n, 4)."""
        power = len(self.reduction.jacobian) + np.arange(2 * len(self.units)).reshape(-1, 2)
        return np.hstack([self.voltage_rows, power])

    def loop(self, points: Array) -> Loop:
        """The mean over each row of values of s."""
        network, pooling = self.reduction.jacobian, self.reduction.pooling
        n, size, rows = len(self.units), len(network), self.voltage_rows
        equations = np.stack([unit.equations(points.ravel()) for unit in self.units], axis=1)
        by_error = np.linalg.inv(equations[..., 2:])
        admittance = (-by_error @ equations[..., :2]).reshape(*points.shape, n, 2, 2)
        # What each unit's errors, and then its voltage, make its port supply.
        gains = pooling[rows[..., None], np.arange(2 * n).reshape(n, 1, 2)]
        by_error = by_error.reshape(admittance.shape)
        means = np.empty((len(points), size + 2 * n, 2 * n + size), complex)
        at = np.arange(2 * n).reshape(n, 2)
        at_ports = np.arange(points.shape[1])[:, None, None, None], rows[..., None], rows[:, None]
        for mean, own, direct in zip(means, admittance, by_error, strict=True):
            closed = np.tile(network + 0j, (len(own), 1, 1))
            np.subtract.at(closed, at_ports, gains @ own)
            impedance = np.linalg.inv(closed)
            by_units = impedance[:, :, rows].swapaxes(1, 2) @ (gains @ direct)
            voltage = np.concatenate(
                [by_units.swapaxes(1, 2).reshape(len(own), size, -1), -impedance], 2
            )
            power = (own @ voltage[:, rows]).reshape(len(own), 2 * n, -1)
            power[:, at[..., None], at[:, None]] += direct
            mean[:size], mean[size:] = voltage.mean(axis=0), power.mean(axis=0)
        return Loop(means[:, :, : 2 * n], means[:, :, 2 * n :])

    @cached_property
    def _state_space(self) -> tuple[Array, Array, Array]:
        """A; B, for power injected at the ports; and C, for the outputs of a `Loop`."""
        parts = zip(*(unit.state_space() for unit in self.units), strict=True)
        a, b, c, d = (linalg.block_diag(*part) for part in parts)
        network, pooling = self.reduction.jacobian, self.reduction.pooling
        pick = np.eye(len(network))[self.voltage_rows.ravel()]
        impedance = np.linalg.inv(network - pooling @ d @ pick)
        voltage = impedance @ pooling @ c
        outputs = np.vstack([voltage, c + d @ pick @ voltage])
        return a + b @ pick @ voltage, b @ pick @ impedance, outputs

    @property
    def state_matrix(self) -> Array:
        """Over each unit's states in turn."""
        return self._state_space[0]

    @cached_property
    def modes(self) -> Modes:
        return decompose(self.state_matrix, drop_zero=True)

    def by_unit(self, vectors: Array) -> list[Array]:
        """Each unit's rows of columns over the states."""
        return np.split(vectors, np.cumsum([len(unit.states) for unit in self.units])[:-1])

    def residues(self, chosen: Array) -> tuple[Array, Array]:
        """Of the chosen modes: their shapes in a `Loop`, and how power at the ports drives them."""
        _, inputs, outputs = self._state_space
        return outputs @ self.modes.right[:, chosen], self.modes.left[:, chosen].T @ inputs

    def sensitivities(self, chosen: Array) -> list[Array]:
        """∂λ of the chosen modes by each unit's parameters."""
        eigenvalues, (shape, by_port) = self.modes.eigenvalues[chosen], self.residues(chosen)
        by_power = np.split(by_port @ self.reduction.pooling, len(self.units), axis=1)
        slopes = []
        for unit, rows, own in zip(self.units, self.channel_rows, by_power, strict=True):
            weights = -(own[:, None] @ np.linalg.inv(unit.equations(eigenvalues)[..., 2:]))[:, 0]
            slopes.append(
                np.einsum("me,mpec,cm->mp", weights, unit.slopes(eigenvalues), shape[rows])
            )
        return slopes

    def damping_contributions(self, chosen: Array) -> Array:
        """What each unit adds to the modes' damping ratios: (n_units, n_modes).

        The energy is that of Chen, Min and Hu, "An energy-based method for location of power
        system oscillation source", IEEE Transactions on Power Systems 28, 2013.
        """
        eigenvalues = self.modes.eigenvalues[chosen]
        channels = self.residues(chosen)[0][self.channel_rows].mT
        dissipated, passed = (
            np.array(
                [u.absorbed_energy(s, own) for u, own in zip(self.units, channels, strict=True)]
            )
            for s in (1j * eigenvalues.imag, eigenvalues)
        )
        # A unit dissipates what passes its terminal, and what its stored energy falls by.
        released = np.sum(dissipated - passed, axis=0)
        return dissipated / released * -eigenvalues.real / np.abs(eigenvalues)
