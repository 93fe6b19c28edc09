"""Each unit as a linear system from its buses' [θ, ln V] and its turbine's noise to its [P, Q]."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.calibration._unknowns import Constant, constants_of, with_errors
from skpmu.grid._builds import sensors, unit_builds
from skpmu.grid._equations import started
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Build, by_form

_NUDGE = 1e-6


class Linear(NamedTuple):
    """[[A, B], [C, D]] of a unit, and its derivatives by the unit's errors if asked for."""

    states: list[str]
    matrix: Array
    slopes: Array

    def response(self, s: Array) -> tuple[Array, Array]:
        """At each s, the transfer matrix, (2, n_inputs), and its derivatives."""
        n = len(self.states)
        inverse = np.linalg.inv(s[:, None, None] * np.eye(n) - self.matrix[:n, :n])
        n_inputs = self.matrix.shape[1] - n
        right = np.concatenate(
            [inverse @ self.matrix[:n, n:], np.tile(np.eye(n_inputs), (len(s), 1, 1))], 1
        )
        left = np.concatenate(
            [self.matrix[n:, :n] @ inverse, np.tile(np.eye(2), (len(s), 1, 1))], 2
        )
        slopes = left[:, None] @ np.tensordot(right, self.slopes, (1, 2)).transpose(0, 2, 3, 1)
        return self.matrix[n:] @ right, slopes


class PlannedUnits:
    """The units of a system. A unit's errors are those of its ``constants``, and then how far its
    governor falls short of acting, and its errors in P and in Q."""

    def __init__(self, system: PowerSystem, prior_width: float) -> None:
        self.system, self.builds = system, unit_builds(system)
        self.constants: list[list[Constant]] = [constants_of(b, prior_width) for b in self.builds]
        self.ports: list[Array] = []  # the buses that each senses, its own first
        self._sensing, voltage = [], system.point.schedule.voltage
        for build, bus in zip(self.builds, system.terminals, strict=True):
            own = sensors(build, bus, system.network)
            ports = list(dict.fromkeys(int(at) for buses, _ in own for at in buses))
            weights = np.zeros((len(own), len(ports)), complex)
            for row, (buses, values) in zip(weights, own, strict=True):
                np.add.at(row, [ports.index(at) for at in buses], values * voltage[list(buses)])
            by_polar = (weights[..., None] * [1j, 1]).reshape(len(own), -1)
            self.ports.append(np.array(ports))
            self._sensing.append(
                np.stack([by_polar.real, by_polar.imag], 1).reshape(2 * len(own), -1)
            )
        self._groups = by_form(self.builds)

    def linear(self, errors: list[Array], has_slopes: bool) -> list[Linear]:
        found: dict[int, Linear] = {}
        for group in self._groups:
            cases = [
                errors[k] + _NUDGE * np.eye(1 + len(errors[k]) * has_slopes, len(errors[k]), -1)
                for k in group
            ]
            owners = np.repeat(group, [len(own) for own in cases])
            rows = np.vstack(cases)
            voltage = self.system.point.terminal_voltage[owners]
            power = self.system.point.schedule.generation[owners] + rows[:, -2:] @ [1, 1j]
            builds = [build for k in group for build in self._changed(k, errors[k], has_slopes)]
            current = np.conj(power / voltage)
            bank = started(builds, self.system.terminals[owners], current, self.system)
            a, b, c, d = bank.linearize()
            # δS = V δI* + S (δ ln V + j δθ)
            to_power = np.array([[voltage.real, voltage.imag], [voltage.imag, -voltage.real]]).T
            whole = np.block([[a, b], [to_power @ c, to_power @ d]])
            n = len(bank.states)
            for k in group:
                own, s = whole[owners == k], power[owners == k]
                by_ports = own[..., n:-2] @ self._sensing[k]
                by_ports[:, n:, :2] += np.array([[-s.imag, s.real], [s.real, s.imag]]).T
                own = np.concatenate([own[..., :n], by_ports, own[..., -2:-1]], axis=2)
                found[k] = Linear(bank.states, own[0], (own[1:] - own[0]) / _NUDGE)
        return [found[k] for k in range(len(self.builds))]

    def _changed(self, unit: int, errors: Array, has_slopes: bool) -> list[Build]:
        """The unit with these errors, and for slopes with each of them nudged in turn."""
        constants = self.constants[unit]
        build = with_errors(self.builds[unit], constants, errors)
        build, idler = (
            replace(build, rating={**build.rating, "governing": 1 - errors[-3] - nudge})
            for nudge in (0, _NUDGE)
        )
        if not has_slopes:
            return [build]
        nudged = (
            with_errors(build, [c], [e + _NUDGE]) for c, e in zip(constants, errors, strict=False)
        )
        return [build, *nudged, idler, build, build]
