"""A unit without a PMU: the grid's own model of it, as uncertain as unchecked data are."""

from dataclasses import dataclass

import numpy as np

from skpmu._typing import Array
from skpmu.grid._builds import sensed_at_rest, sensors, unit_builds
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Bank, Build
from skpmu.hybrid.network._reduction import Reduction, as_pairs
from skpmu.hybrid.units._machine_prior import unknown_machine
from skpmu.hybrid.units._unit import LinearUnit, PowerStateSpace, Prior

_DAMPING_ERROR = 0.5  # of D / M in 1/s, as from a stabiliser that the data lack
_TYPICAL = 0.3, 0.025  # x′d and M on a machine's own rating, for a grid without machine data
_STEP = 1e-4  # of finite differences, in standard deviations


@dataclass(frozen=True, eq=False)
class StandIn(LinearUnit):
    """Its constants are the entries of [[a, b], [c, d]]."""

    state_names: list[str]

    @property
    def states(self) -> list[str]:
        return self.state_names

    def state_space(self) -> PowerStateSpace:
        return self._parts(self.constants)

    def _equations(self, constants: Array, s: Array) -> Array:
        a, b, c, d = self._parts(constants[:, None])
        response = c @ np.linalg.solve(s[:, None, None] * np.eye(a.shape[-1]) - a, b + 0j) + d
        return np.concatenate([-response, np.broadcast_to(np.eye(2), response.shape)], axis=3)

    def _parts(self, constants: Array) -> PowerStateSpace:
        n = len(self.states)
        x = constants.reshape(*constants.shape[:-1], n + 2, n + 2)
        return PowerStateSpace(x[..., :n, :n], x[..., :n, n:], x[..., n:, :n], x[..., n:, n:])


def stand_ins(
    system: PowerSystem, at: Reduction, powers: dict[int, complex], names: list[str]
) -> dict[int, LinearUnit]:
    """For the units at these positions among the running `names`, which deliver these powers."""
    has_data, units = np.isfinite(system.inertia).all(), dict[int, LinearUnit]()
    builds = unit_builds(system) if has_data and powers else []
    for k, power in powers.items():
        unit, voltage = system.units.index(names[k]), abs(at.voltage[at.terminals[k]])
        if not has_data:
            rating = max(abs(power), 10 / system.base_mva)
            units[k] = unknown_machine(
                voltage, power, _TYPICAL[0] / rating, _TYPICAL[1] * rating, 0
            )
        elif _is_classical(builds[unit]):
            data = system.reactance[unit], system.inertia[unit], system.damping[unit]
            units[k] = unknown_machine(voltage, power, *data)
        else:
            units[k] = _from_devices(builds[unit], at, k, power)
    return units


def _from_devices(build: Build, at: Reduction, position: int, power: complex) -> StandIn:
    bus = at.terminals[position]
    voltage, values = at.voltage[bus], {device.model: device.values for device in build.devices}
    builds = [build]
    for (model, name), error in build.uncertain().items():
        factor = 1 + _STEP * error
        builds.append(build.with_values({(model, name): values[model][name] * factor}))
    sensed = np.tile(sensed_at_rest(build, bus, at.network, at.voltage)[:, None], len(builds))
    bank = Bank(builds, sensed, np.full(len(builds), np.conj(power / voltage)))
    matrices = _at_terminal(bank, _sensing(build, at, position), voltage, power)
    spread = (matrices[1:] - matrices[0]) / _STEP
    if bank.states[:1] == ["delta"]:
        spread = np.pad(spread, ((0, 1), (0, 0), (0, 0)))
        spread[-1, 1, 1] = _DAMPING_ERROR
    prior = Prior.linear(matrices[0].ravel(), spread.reshape(len(spread), -1))
    return StandIn(abs(voltage), power, prior, np.zeros(len(spread)), bank.states)


def _is_classical(build: Build) -> bool:
    first = build.devices[0]
    return first.role == "machine" and not (first.values.get("T'do") or first.values.get("Td0_p"))


def _sensing(build: Build, at: Reduction, position: int) -> Array:
    """What the devices sense, in terms of the terminal's θ, ln V, P and Q: (2 n_sensed, 4).

    That is exact for a bus or a branch that only this unit feeds, and else the nearest match.
    """
    rows = 2 * at.port_of[position] + np.arange(2)
    own = np.vstack([np.eye(len(at.jacobian))[rows], at.jacobian[rows]])
    phasors = []
    for pair, weights in sensors(build, at.terminals[position], at.network):
        buses = np.array(pair)
        phasors.append((at.voltage[buses] * weights) @ ([1j, 1] @ at.bus_response[buses]))
    # Its own voltage needs no power, which at a lone port would do as well.
    changes = as_pairs(np.array(phasors))
    by_voltage = changes[:, rows]
    rest = np.linalg.lstsq(own.T, (changes - by_voltage @ own[:2]).T)[0].T
    return rest + np.pad(by_voltage, ((0, 0), (0, 2)))


def _at_terminal(bank: Bank, sensing: Array, voltage: complex, power: complex) -> Array:
    """[[a, b], [c, d]] of each build, from θ and ln V to P and Q."""
    a, b, c, d = bank.linearize()
    b, d = b[..., :-2] @ sensing, d[..., :-2] @ sensing
    by_current = as_pairs(voltage * np.array([[1, -1j]]))
    direct = by_current @ d + as_pairs(power * np.array([[1j, 1, 0, 0]]))
    outputs = np.concatenate([by_current @ c, direct[..., :2]], axis=2)
    outputs = np.linalg.solve(np.eye(2) - direct[..., 2:], outputs)
    rates = np.concatenate([a, b[..., :2]], axis=2) + b[..., 2:] @ outputs
    return np.concatenate([rates, outputs], axis=1)
