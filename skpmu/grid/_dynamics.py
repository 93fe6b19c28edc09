"""A grid's nonlinear equations with the network solved, for many rows of states at once."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.grid._equations import GridEquations
from skpmu.grid._network import OperatingPointError
from skpmu.grid._small_signal import SmallSignal, solve_network


class Dynamics:
    """dx/dt = f(x, u) near a linearisation. u multiplies each load by 1 + u, if loads move.

    The network is seen from its ports, the buses that devices feed or sense. Port voltages, of
    shape (n_ports, n_rows), are held in a frame that turns with the mean rotor angle. There they
    stay near their values at the linearisation, so one inverse Jacobian solves every row.
    """

    def __init__(self, linear: SmallSignal, moves_loads: bool) -> None:
        self.linear, self.equations, self._moves_loads = linear, linear.equations, moves_loads
        self._bus_voltage = linear.voltage

    def shunted(self, bus: int, admittance: complex, *, is_fault: bool) -> Self:
        """The same equations with a shunt at a bus position, and the old linearisation.

        No load holds its power or current through a fault, so there they become admittances.
        """
        old, other = self.equations, copy(self)
        vars(other).pop("_ports", None)
        network = old.system.network
        shunt = network.shunt + admittance * (np.arange(len(network.buses)) == bus)
        system = replace(old.system, network=replace(network, shunt=shunt))
        loads = "dynamic" if old.dynamic_loads else (2, 2) if is_fault else old.exponents
        other.equations = GridEquations(system, old.order, loads, self._moves_loads)
        other._bus_voltage = solve_network(other.equations, self.linear.x, self.linear.voltage)
        return other

    def refine(self, x: Array, u: Array, voltage: Array | None = None) -> Array:
        """One step towards the port voltages, from a guess or from the linearisation's."""
        return self._refined(*self._columns(x, u), voltage)

    def rates(self, x: Array, u: Array, voltage: Array | None = None) -> tuple[Array, Array]:
        """dx/dt for each row, after one step from a guess at the port voltages, and those."""
        columns, drives = self._columns(x, u)
        voltage = self._refined(columns, drives, voltage)
        return self.equations.evaluate(columns, self._ports.sensing @ voltage, drives)[0].T, voltage

    def voltage(self, x: Array, u: Array) -> Array:
        """The port voltages of each row."""
        columns, drives = self._columns(x, u)
        voltage = self._refined(columns, drives, None)
        if self.equations.is_classical and not u.any():
            return voltage
        for _ in range(200):
            previous, voltage = voltage, self._refined(columns, drives, voltage)
            change = np.abs(voltage - previous).max()
            if change < 1e-11:
                return voltage
            if not change < 10:
                break
        raise OperatingPointError(
            "The network equations lost their solution: the voltages collapse. Lower the noise "
            "or choose a milder event."
        )

    def phasors(self, buses: Array) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """A function of x and u: the units' currents, and the voltages and loads' currents at the
        bus positions ``buses``."""
        equations, ports, n = self.equations, self._ports, self.equations.n_units
        both = np.append(buses, ports.buses)
        transfer = equations.system.network.impedance(ports.shunt, both)[: len(buses), len(buses) :]
        moving, member = np.nonzero(buses[:, None] == equations.buses[n:])

        def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
            currents, injected = self._injections(*self._columns(x, u), self.voltage(x, u))
            turn = np.exp(1j * self._turn(x))
            at_buses, currents = (transfer @ injected).T * turn, currents.T * turn
            drawn = at_buses * equations.fixed_loads[buses]
            drawn[:, moving] = -currents[:, n + member]
            return currents[:, :n], at_buses, drawn

        return evaluate

    @cached_property
    def _ports(self) -> "_Ports":
        return _Ports(self.equations, self.linear.x, self._bus_voltage)

    def _turn(self, x: Array) -> Array:
        n = self.equations.n_machines
        return (x[:, :n] - self.linear.x[:n]).mean(axis=1, keepdims=True)

    def _columns(self, x: Array, u: Array) -> tuple[Array, Array | None]:
        """The states in the turning frame, and each member's drive, with a column for each row."""
        equations, columns, drives = self.equations, x.T.copy(), None
        columns[equations.rotation > 0] -= self._turn(x).T
        if u.size:
            drives = np.zeros((len(equations.buses), len(x)))
            drives[equations.load_members] = u.T
        return columns, drives

    def _injections(self, x: Array, drives: Array | None, voltage: Array) -> tuple[Array, Array]:
        """The members' currents, and what enters each port beyond the current of its shunt."""
        ports = self._ports
        currents = self.equations.evaluate(x, ports.sensing @ voltage, drives, False)[1]
        return currents, ports.gather @ currents + ports.own_shunt * voltage

    def _refined(self, x: Array, drives: Array | None, voltage: Array | None) -> Array:
        ports = self._ports
        voltage = ports.voltage if voltage is None else voltage
        implied = ports.impedance @ self._injections(x, drives, voltage)[1]
        if ports.chord is None:
            return implied
        miss = implied - voltage
        real, imaginary = np.split(ports.chord @ np.vstack([miss.real, miss.imag]), 2)
        return voltage + real + 1j * imaginary


class _Ports:
    """The network among the ports, with each member's own admittance as a shunt."""

    def __init__(self, equations: GridEquations, x: Array, voltage: Array) -> None:
        self.buses = buses = equations.sensed_buses
        self.voltage, self.sensing = voltage[buses, None], equations.sensing[:, buses]
        members = np.arange(len(equations.buses))
        at = np.searchsorted(buses, equations.buses)
        self.gather = sparse.csr_array((np.ones(len(at)), (at, members)), (len(buses), len(at)))
        # A member's current depends at once on its own voltage alone: di = own dV + mirrored dV*.
        own, mirrored = np.zeros((2, len(buses)), complex)
        sensed = (equations.sensing @ voltage).view(float)
        for bank, group, states, rows in equations.placed:
            inputs = sensed[(2 * rows[:, None] + np.c_[[0, 1]]).reshape(-1, len(group))]
            by_real, by_imaginary = ([1, 1j] @ bank.linearize(x[states], inputs).d[:, :, :2]).T
            np.add.at(own, at[group], (by_real - 1j * by_imaginary) / 2)
            np.add.at(mirrored, at[group], (by_real + 1j * by_imaginary) / 2)
        self.own_shunt, self.shunt = -own[:, None], equations.fixed_loads.copy()
        self.shunt[buses] -= own
        self.impedance = equations.system.network.impedance(self.shunt, buses)
        self.chord = None  # the inverse Jacobian, unless it is the identity
        if np.abs(loop := self.impedance * mirrored).max() > 1e-12:
            slope = np.block([[loop.real, loop.imag], [loop.imag, -loop.real]])
            self.chord = np.linalg.inv(np.eye(len(slope)) - slope)
