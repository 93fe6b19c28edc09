"""The devices of a system, placed in its network: dx/dt = f(x, V, u), and currents that balance."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.grid._builds import Order, load_build, sensed_at_rest, sensors, unit_builds
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Bank, Build, by_form
from skpmu.grid.devices._model import Device
from skpmu.grid.formats._tables import load_name

Loads: TypeAlias = str | tuple[float, float] | None

_EXPONENT = {"impedance": 2.0, "current": 1.0, "power": 0.0, "dynamic": 2.0}


class Placed(NamedTuple):
    """A bank, with the positions of its members, their states and what they sense."""

    bank: Bank
    members: Array  # (n,) among the units, and then the loads that are devices
    states: Array  # (n_states, n)
    sensed: Array  # (n_sensed, n) rows of `GridEquations.sensing`


class Slopes(NamedTuple):
    """Sparse derivatives of the rates f and of the currents g that are left over at the buses.

    They are by the states x, by the buses' real and imaginary voltages v, and by each member's two
    drives u.
    """

    fx: sparse.csr_array
    fv: sparse.csr_array
    fu: sparse.csr_array
    gx: sparse.csr_array
    gv: sparse.csr_array
    gu: sparse.csr_array


class GridEquations:
    """The members are the units, and then the loads that are more than a fixed admittance.

    The states are the rotor angles, the speeds, each unit's other states, and those of the loads.
    """

    def __init__(
        self,
        system: PowerSystem,
        order: Order = "full",
        loads: Loads = None,
        moves_loads: bool = False,
    ) -> None:
        self.system, self.order, point = system, order, system.point
        self.exponents, is_dynamic = load_model(system, loads)
        table = system.tables["dynamic_load"][: None if is_dynamic else 0]
        self.dynamic_loads = table.index.tolist()
        self.n_machines, self.n_units = len(system.machines), len(system.terminals)
        self.builds = unit_builds(system, order)
        self.builds += [
            Build(
                row.Index, (Device("dynamic_load", {"tau_g": row.tau_g, "tau_b": row.tau_b}),), {}
            )
            for row in table.itertuples()
        ]
        at = system.network.positions(table["bus"]).tolist() if is_dynamic else []
        if moves_loads or self.exponents != (2, 2):
            static = np.setdiff1d(system.load_positions, at).tolist()
            names = map(load_name, system.network.buses[static])
            self.builds += [load_build(name, self.exponents) for name in names]
            at += static
        self.buses = np.append(system.terminals, at).astype(int)
        self.fixed_loads = point.load_admittance
        drawn = (self.fixed_loads * point.schedule.voltage)[at]
        self.fixed_loads[at] = 0
        self._place(np.append(point.current, -drawn))

    @cached_property
    def load_members(self) -> Array:
        """The member that each of the grid's loads is, if all are members."""
        members = {bus: k for k, bus in enumerate(self.buses) if k >= self.n_units}
        return np.array([members[bus] for bus in self.system.load_positions], dtype=int)

    @cached_property
    def admittance(self) -> sparse.csc_matrix:
        return self.system.network.admittance(self.fixed_loads)

    @property
    def is_classical(self) -> bool:
        """Whether only rotors move, in a network of fixed admittances."""
        return (
            len(self.states) == 2 * self.n_machines and self.exponents == (2, 2) and self.order == 2
        )

    @property
    def is_damped(self) -> bool:
        """Whether anything opposes a change of the common speed."""
        has_governor = any(name.startswith("governor") for name in self.states)
        is_from_dyr = self.order == "full" and self.system.dyr is not None
        return bool(self.system.damping.any() or has_governor or is_from_dyr)

    def evaluate(
        self, x: Array, sensed: Array, drives: Array | None = None, wants_rates: bool = True
    ) -> tuple[Array, Array]:
        """The rates and the members' currents, for a column of each argument in each case.

        ``drives`` multiply each member's power by 1 + drive, and count for loads alone.
        """
        rates = np.empty(x.shape if wants_rates else 0)
        currents = np.empty((len(self.buses), x.shape[1]), complex)
        for bank, members, states, rows in self.placed:
            inputs = [part for row in rows for part in (sensed[row].real, sensed[row].imag)]
            drive = 0.0 if drives is None or members[0] < self.n_units else drives[members]
            own, current = bank.evaluate(x[states], inputs, (drive, drive), wants_rates)
            currents.real[members], currents.imag[members] = current
            for row, value in zip(states, own, strict=False):
                rates[row] = value
        return rates, currents

    def residual(self, x: Array, voltage: Array) -> tuple[Array, Array]:
        """The rates, and the real and imaginary current that is left over at each bus."""
        rates, currents = self.evaluate(x[:, None], (self.sensing @ voltage)[:, None])
        left = -(self.admittance @ voltage)
        np.add.at(left, self.buses, currents[:, 0])
        return rates[:, 0], left.view(float)

    def slopes(self, x: Array, voltage: Array) -> Slopes:
        sensed = self.sensing @ voltage
        n, n_v, n_z = len(x), 2 * len(voltage), 2 * len(sensed)
        values, rows, columns = [], [], []
        for bank, members, states, at in self.placed:
            model = bank.linearize(x[states], sensed.view(float)[_pairs(at)])
            block = np.block([[model.a, model.b], [model.c, model.d]])
            own_rows = np.vstack([states, n + _pairs(self.buses[members][None])]).T
            own = np.vstack([states, n + _pairs(at), n + n_z + _pairs(members[None])]).T
            member, row, column = np.nonzero(block)
            values.append(block[member, row, column])
            rows.append(own_rows[member, row])
            columns.append(own[member, column])
        shape = n + n_v, n + n_z + 2 * len(self.buses)
        whole = sparse.csc_array((np.hstack(values), (np.hstack(rows), np.hstack(columns))), shape)
        by_x, by_u = whole[:, :n].tocsr(), whole[:, n + n_z :].tocsr()
        by_v = (whole[:, n : n + n_z] @ self._real_sensing).tocsr()
        gv = by_v[n:] - self._real_admittance
        return Slopes(by_x[:n], by_v[:n], by_u[:n], by_x[n:], gv, by_u[n:])

    @cached_property
    def _real_sensing(self) -> sparse.csr_array:
        return as_real(self.sensing)

    @cached_property
    def _real_admittance(self) -> sparse.csr_array:
        return as_real(self.admittance)

    def _place(self, currents: Array) -> None:
        system, builds = self.system, self.builds
        own = [sensors(b, bus, system.network) for b, bus in zip(builds, self.buses, strict=True)]
        first = np.cumsum([0, *map(len, own)])
        at, weights = (np.array([sensor[k] for unit in own for sensor in unit]) for k in (0, 1))
        self.sensing = sparse.csr_array(
            (weights.ravel().astype(complex), at.ravel(), 2 * np.arange(len(at) + 1)),
            (len(at), len(system.network.buses)),
        )
        self.sensed_buses = np.unique(at)
        groups = by_form(builds)
        banks = [
            started([builds[k] for k in group], self.buses[group], currents[group], system)
            for group in groups
        ]
        names = {k: bank.states for group, bank in zip(groups, banks, strict=True) for k in group}
        machines, loads = range(self.n_machines), range(self.n_units, len(builds))
        order = [(k, j) for j in (0, 1) for k in machines]
        order += [(k, j) for k in range(self.n_units) for j in range(len(names[k]))]
        order += [(k, j) for j in (0, 1) for k in loads if names[k]]
        position = {key: at for at, key in enumerate(dict.fromkeys(order))}
        self.states = [f"{names[k][j]}_{builds[k].name}" for k, j in position]
        self.owners = np.array([k for k, _ in position], dtype=int)
        self.start, self.rotation = np.zeros((2, len(position)))
        self.placed = []
        for group, bank in zip(groups, banks, strict=True):
            rows = [[position[k, j] for k in group] for j in range(len(bank.states))]
            states = np.array(rows, dtype=int).reshape(-1, len(group))
            sensed = first[group] + np.arange(len(own[group[0]]))[:, None]
            self.start[states], self.rotation[states] = bank.start, bank.is_angle[:, None]
            self.placed.append(Placed(bank, np.array(group), states, sensed))


def started(builds: Sequence[Build], buses: Array, currents: Array, system: PowerSystem) -> Bank:
    """Builds of one form at these bus positions, at rest in the system's power flow."""
    point = system.point
    sensed = point.schedule.voltage[buses][None]
    if len(sensors(builds[0], buses[0], point.network)) > 1:
        pairs = zip(builds, buses, strict=True)
        sensed = np.array(
            [sensed_at_rest(b, bus, point.network, point.schedule.voltage) for b, bus in pairs]
        ).T
    return Bank(builds, sensed, currents)


def load_model(system: PowerSystem, loads: Loads) -> tuple[tuple[float, float], bool]:
    """The exponents of the voltage in P and Q, and whether the dynamic loads are used."""
    listed = not system.tables["dynamic_load"].empty
    if loads is None:
        loads = "dynamic" if listed else "impedance"
    if not isinstance(loads, str) and np.shape(loads) == (2,) and np.isfinite(loads).all():
        return (float(loads[0]), float(loads[1])), False
    if not isinstance(loads, str) or loads not in _EXPONENT:
        raise ValueError(
            "loads must be 'impedance', 'current', 'power' or 'dynamic', or the two exponents of "
            f"the voltage in P and Q, got {loads!r}."
        )
    if loads == "dynamic" and not listed:
        raise ValueError(
            f"loads='dynamic' needs a dynamic_load table, and {system.name} has none. Add one, or "
            "use the grid 'wscc9_paper_load' or 'ieee39_paper_load'."
        )
    return (_EXPONENT[loads],) * 2, loads == "dynamic"


def as_real(matrix: sparse.sparray | sparse.spmatrix) -> sparse.csr_array:
    """A complex matrix, as it acts on interleaved real and imaginary parts."""
    own = matrix.tocoo()
    rows, columns = 2 * own.row + np.c_[[0, 0, 1, 1]], 2 * own.col + np.c_[[0, 1, 0, 1]]
    values = np.array([own.data.real, -own.data.imag, own.data.imag, own.data.real])
    shape = 2 * own.shape[0], 2 * own.shape[1]
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)


def _pairs(rows: Array) -> Array:
    """The real rows of complex ones: (k, n) gives (2k, n)."""
    return (2 * rows[:, None] + np.c_[[0, 1]]).reshape(-1, rows.shape[1])
