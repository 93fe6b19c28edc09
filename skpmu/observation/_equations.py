"""The network equations of one snapshot, linearised, with all that may be wrong in them.

The state is ln V of every bus, as pairs (log magnitude, angle), and then a few levels that the
whole grid shares. At each bus, the power into the branches, the shunt and the load, less that of
the machines, is zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.grid._flows import branch_flows, series_flows
from skpmu.grid._network import Network
from skpmu.observation._least_squares import Entries
from skpmu.observation._model import NetworkModel, Wiring
from skpmu.observation._snapshot import Correction, Snapshot

# The shared states: the level of all loads, of their reactive parts relative to that, and of all
# dispatch; the exponent of the loads' voltage dependence; and a common turn of the rotors.
LOAD, REACTIVE, DISPATCH, EXPONENT, TURN = range(5)
LEVELS = np.array([1.0, 1.0, 1.0, 0.0, 0.0])


class LevelPrior(NamedTuple):
    """What is known of the operating point as a whole."""

    level_means: Array
    level_sd: Array
    set_point_sd: float  # p.u.
    free_slack: bool


# The model is a power flow of this hour, in which the machines share any imbalance.
CURRENT = LevelPrior(LEVELS, np.array([0.003, 0.003, 0.02, 0.01, 0]), 0.003, free_slack=False)
# It is of another hour, and loads lie anywhere between constant power and constant impedance.
OTHER = LevelPrior(
    np.array([1, 1, 1, 1, 0]), np.array([0.3, 0.05, 0.3, 0.8, 0]), 0.01, free_slack=True
)
# In the first instant after a jump, before motors and controls answer, loads are nearer impedances.
SUDDEN = LevelPrior(np.array([1, 1, 1, 1.3, 0]), np.array([0.3, 0.05, 0.3, 0.6, 0]), 0.01, True)

_UNIFORM_SD = 0.6  # of errors spread evenly within ±1
_OWN_EXPONENT = 0.6  # spread of one load's exponent, as a share of the shared one's
_REACTIVE_FLOOR = 0.1  # of P: a small Q is a difference of large ones
_RESPONSE_SD = 0.3  # share by which a machine's response to a jump may miss its model's
# A current that is off reads as a little, in p.u., and as its own rectified noise.
_LEAST_CURRENT, _RECTIFIED = 1e-3, 3.0
_ROUNDING = 1e-5  # p.u.; no equation is trusted further

# The families of errors. Two snapshots share more of some than of others.
SENSORS, IMPEDANCES, INJECTIONS, SHARED = range(4)

Errors = tuple[tuple[Array, Array], ...]  # columns of D, and standard deviations


class Columns:
    """Where each error stands among the columns of D, alike for every record of a grid."""

    def __init__(self, model: NetworkModel) -> None:
        n, branches, machines = model.n_buses, model.n_branches, model.n_units
        self._families: list[Array] = []
        self.size = 0
        self.sites = self._block(SENSORS, 2 * (n + branches) + machines, 4)
        self.clocks = self._block(SENSORS, n)  # a turn of all phasors at a bus
        self.branches = self._block(IMPEDANCES, branches, 3)  # r, x and charging
        self.taps = self._block(IMPEDANCES, branches)
        self.shunts = self._block(IMPEDANCES, n)
        self.exponents = self._block(IMPEDANCES, n)
        self.loads = self._block(INJECTIONS, n, 2)
        self.units = self._block(INJECTIONS, machines, 2)
        self.set_points = self._block(INJECTIONS, n)
        self.levels = self._block(SHARED, len(LEVELS))
        self.family = np.concatenate(self._families)

    def _block(self, family: int, *shape: int) -> Array:
        block = self.size + np.arange(np.prod(shape)).reshape(shape)
        self._families.append(np.full(block.size, family))
        self.size += block.size
        return block


class Equations(NamedTuple):
    """c + H dx = D ε at one state. Each ε has a systematic part, and this snapshot's noise."""

    state: Array
    residual: Array  # c
    jacobian: sparse.csr_array  # H
    directions: sparse.csr_array  # D
    buses: Array  # of each row; one past the last for the shared levels
    systematic: Array  # standard deviations
    noise: Array  # variances
    flows: Array  # (n_branches, 2), complex power into each end if the branch is in service
    flow_gradients: Array  # (n_branches, 2, 4), by the states of both ends


class Transient(NamedTuple):
    """The moment after a jump, before a unit's states have moved."""

    before: Array  # the state
    drift: Array  # how far their internal voltages may have moved since, in angle and in magnitude
    turn: float  # rad; how far they may all have turned against the measured voltages


@dataclass(frozen=True, eq=False)
class Scenario:
    """A snapshot, with one hypothesis of how the grid differs from the model."""

    model: NetworkModel
    snapshot: Snapshot
    wiring: Wiring
    columns: Columns
    switched: frozenset[int] = frozenset()
    corrections: tuple[Correction, ...] = ()
    tapped: Network | None = None  # the model's, with other taps
    level_prior: LevelPrior = OTHER
    spread: float = 1.0  # factor on the tolerance
    reconfiguration: float = 0.0  # a further error of every impedance, as a share
    inaccuracy: float = 1.0  # factor on the errors of sensors and impedances
    offsets: Errors = ()  # further systematic errors
    gross_errors: Errors = ()  # further errors of this snapshot alone
    fluctuation: float = 0.01  # share by which ambient noise moves a load in the snapshot
    transient: Transient | None = None
    tripped: int | None = None  # a machine

    @classmethod
    def of(cls, model: NetworkModel, snapshot: Snapshot) -> "Scenario":
        return cls(model, snapshot, Wiring(model, snapshot), Columns(model))

    @property
    def network(self) -> Network:
        return self.tapped or self.model.network

    @cached_property
    def measured(self) -> Snapshot:
        """The snapshot with its corrections made."""
        return self.snapshot.corrected(self.corrections, np.exp(split(self.start())[0]))

    @property
    def load_error(self) -> float:
        """The standard deviation of each load's and each unit's error, as a share."""
        return _UNIFORM_SD * self.model.accuracy.tolerance * self.spread

    @cached_property
    def closed(self) -> Array:
        return self.model.closed(self.switched)

    @cached_property
    def branch_states(self) -> Array:
        """The four states of each branch's ends."""
        return pairs(self.model.network.ends)

    @cached_property
    def set_points(self) -> Array:
        """The buses whose voltage is known only from the machine that holds it."""
        return self.wiring.set_points[: 0 if self.transient else None]

    @cached_property
    def _row_buses(self) -> Array:
        levels = [self.model.n_buses] * len(LEVELS)
        return np.r_[np.repeat(self.wiring.row_buses, 2), levels, self.set_points]

    def start(self) -> Array:
        """The state before the jump, or the model's own, to whose angle the frames were turned."""
        if self.transient is not None:
            return self.transient.before
        return np.r_[np.log(self.model.voltage.astype(complex)).view(float), LEVELS]

    def linearise(self, state: Array) -> Equations:
        parts = _Assembly(self, state)
        flows, gradients = parts.branches()
        parts.loads()
        parts.machines()
        parts.currents()
        parts.voltages()
        residual = np.r_[parts.residual.view(float), parts.priors()]
        for columns, sd in self.offsets:
            parts.systematic[columns] = np.hypot(parts.systematic[columns], sd)
        for columns, sd in self.gross_errors:
            parts.noise[columns] += sd**2
        return Equations(
            state,
            residual,
            parts.H.matrix((len(residual), len(state))),
            parts.D.matrix((len(residual), self.columns.size)),
            self._row_buses,
            parts.systematic,
            parts.noise,
            flows,
            gradients,
        )

    def responses(self, state: Array) -> tuple[Array, Array, Array]:
        """After a jump: the modelled units, their change of power, and its gradient by ln V."""
        assert self.transient is not None
        machines = np.flatnonzero(self.wiring.modelled)
        machines = machines[machines != self.tripped]
        (log_before, levels), (log_now, now) = map(split, (self.transient.before, state))
        buses, (a, b) = self.model.terminals[machines], self.model.instant_response[machines].T
        before, voltage = np.exp(log_before[buses]), np.exp(log_now[buses] - 1j * now[TURN])
        b = b * np.exp(2j * np.angle(before / self.model.voltage[buses]))
        power = self.model.generation[machines]
        power = levels[DISPATCH] * power.real + 1j * power.imag

        def answer(change: Array) -> Array:
            return voltage * np.conj(a * change + b * change.conj())

        after = voltage * power / before + answer(voltage - before)
        gradients = [after + answer(voltage), 1j * after + answer(1j * voltage)]
        return machines, after - power, np.stack(gradients, axis=-1)


def split(state: Array) -> tuple[Array, Array]:
    """The complex ln V of the buses, and the levels."""
    return state[: -len(LEVELS)].view(complex), state[-len(LEVELS) :]


def pairs(numbers: Array) -> Array:
    """The real rows or states of complex ones: (n,) gives (n, 2), and (n, k) gives (n, 2k)."""
    return (2 * numbers[..., None] + [0, 1]).reshape(
        len(numbers), 2 * np.prod(numbers.shape[1:], dtype=int)
    )


class _Assembly:
    """One pass over the devices, each of which adds its power, gradients and errors."""

    def __init__(self, scenario: Scenario, state: Array) -> None:
        self.scenario, self.state = scenario, state
        self.model, self.wiring, self.columns = scenario.model, scenario.wiring, scenario.columns
        self.log_voltage, self.levels = split(state)
        self.voltage = np.exp(self.log_voltage)
        self.level_states = len(state) - len(LEVELS) + np.arange(len(LEVELS))
        accuracy = self.model.accuracy
        self.tolerance = scenario.load_error
        self.impedance_error = (
            accuracy.impedance_error * scenario.inaccuracy + scenario.reconfiguration
        )
        self.sensor_error = accuracy.sensor_error * scenario.inaccuracy
        self.residual = np.zeros(self.wiring.n_rows, complex)
        self.H, self.D = Entries(), Entries()
        self.systematic, self.noise = np.zeros((2, self.columns.size))

    def branches(self) -> tuple[Array, Array]:
        network, y = self.scenario.network, self.model.series_admittance
        flows, gradients = branch_flows(network, self.voltage)
        gradients = gradients[..., ::-1].reshape(-1, 2, 4)
        series, (r, x) = series_flows(network, self.voltage), network.parameters[:, :2].T
        by_r, by_x = (series * np.conj(y * z)[:, None] for z in (r, 1j * x))
        errors = np.stack([by_r, by_x, flows - series], axis=-1)

        on = self.scenario.closed
        rows = self.wiring.end_rows[on]
        np.add.at(self.residual, rows, flows[on])
        self.H.add(rows[..., None], self.scenario.branch_states[on, None], gradients[on])
        self.D.add(rows[..., None], self.columns.branches[on, None], errors[on])

        self.D.add(rows, self.columns.taps[on, None], gradients[on, :, 0])

        buses = np.flatnonzero(network.shunt)
        shunts = np.abs(self.voltage[buses]) ** 2 * np.conj(network.shunt[buses])
        self.residual[buses] += shunts
        self.H.add(buses, 2 * buses, 2 * shunts)
        self.D.add(buses, self.columns.shunts[buses], shunts)
        for columns in (self.columns.branches, self.columns.shunts):
            self.systematic[columns] = self.impedance_error
        return flows, gradients

    def loads(self) -> None:
        rows, columns, levels = self.wiring.load_rows, self.columns.loads, self.levels
        self.D.add(rows[:, None], columns, np.array([1, 1j]))
        self.noise[columns] = _ROUNDING**2
        buses = np.flatnonzero(self.model.demand)
        rows, columns = rows[buses], columns[buses]
        rise = self.log_voltage[buses].real - np.log(np.abs(self.model.voltage[buses]))
        demand = self.model.demand[buses] * np.exp(levels[EXPONENT] * rise)
        unit = demand.real + 1j * levels[REACTIVE] * demand.imag
        power = levels[LOAD] * unit
        self.residual[rows] += power
        self.H.add(rows, 2 * buses, levels[EXPONENT] * power)
        by_level = np.array([unit, 1j * levels[LOAD] * demand.imag, rise * power])
        self.H.add(rows, self.level_states[[LOAD, REACTIVE, EXPONENT], None], by_level)
        level_prior = self.scenario.level_prior
        self.D.add(rows, self.columns.exponents[buses], rise * power)
        self.systematic[self.columns.exponents] = _OWN_EXPONENT * level_prior.level_sd[EXPONENT]
        sizes = power_sizes(self.model.demand[buses])
        self.systematic[columns] = self.tolerance * sizes
        self.noise[columns] += (self.scenario.fluctuation * sizes) ** 2

    def machines(self) -> None:
        model, machines = self.model, np.flatnonzero(self.wiring.modelled)
        machines = machines[machines != self.scenario.tripped]
        if len(machines) == 0:
            return
        buses, power = model.terminals[machines], model.generation[machines]
        columns = self.columns.units[machines]
        np.subtract.at(self.residual, buses, self.levels[DISPATCH] * power.real + 1j * power.imag)
        self.H.add(buses, self.level_states[DISPATCH], -power.real)
        self.D.add(buses[:, None], columns, np.array([1, 1j]))
        free = np.c_[model.balances & self.scenario.level_prior.free_slack, model.regulates][
            machines
        ]
        scheduled = np.hypot(self.tolerance, self.scenario.fluctuation) * power_sizes(power)
        self.systematic[columns] = np.where(free, 1 + np.abs(power)[:, None], scheduled)
        if (transient := self.scenario.transient) is not None:
            _, change, gradients = self.scenario.responses(self.state)
            np.subtract.at(self.residual, buses, change)
            self.H.add(buses[:, None], pairs(buses), -gradients)
            self.H.add(buses, self.level_states[TURN], gradients[:, 1])
            drift = transient.drift * model.unit_admittance[machines, None]
            self.noise[columns] = drift**2 + np.abs(_RESPONSE_SD * change[:, None]) ** 2

    def currents(self) -> None:
        """Each as a power, at its site's own voltage if that is measured too."""
        wiring, snapshot = self.wiring, self.scenario.measured
        sites = wiring.currents
        buses, own_rows = wiring.bus[sites], wiring.own_rows[sites]
        voltage, current = snapshot.phasors[sites].T
        alone = np.isnan(voltage)
        voltage = np.where(alone, self.voltage[buses], voltage)
        unit = voltage * np.exp(-1j * np.angle(current))
        power = unit * np.abs(current)
        by_voltage = power[:, None] * [1, 1j]
        errors = np.c_[by_voltage * ~alone[:, None], unit[:, None] * [1, -1j]]
        columns = self.columns.sites[wiring.place[sites]]
        turned = -1j * power * alone  # a power at the site's own voltage does not feel the clock
        drawn = own_rows >= 0  # out of the bus, by a line or a load
        # The measurement stands for its device in the bus's balance, and against it in its own.
        for at, rows, sign in (
            (slice(None), buses, np.where(drawn, 1, -1)[:, None]),
            (drawn, own_rows[drawn], -1),
        ):
            np.add.at(self.residual, rows, np.ravel(sign * power[at, None]))
            self.D.add(rows[:, None], columns[at], sign * errors[at])
            self.D.add(rows, self.columns.clocks[buses[at]], np.ravel(sign * turned[at, None]))
            self.H.add(rows[:, None], pairs(buses[at]), sign * (by_voltage * alone[:, None])[at])
        floor = _LEAST_CURRENT + _RECTIFIED * snapshot.noise[sites, 1, 0]
        self.systematic[columns[:, 2:]] = np.hypot(self.sensor_error * np.abs(current), floor)[
            :, None
        ]
        self.noise[columns[:, 2:]] = snapshot.noise[sites, 1] ** 2 + _ROUNDING**2

    def voltages(self) -> None:
        wiring, snapshot = self.wiring, self.scenario.measured
        sites, rows = wiring.voltages, wiring.voltage_rows
        buses, columns = wiring.bus[sites], self.columns.sites[wiring.place[sites], :2]
        self.residual[rows] = np.log(snapshot.phasors[sites, 0] / self.voltage[buses])
        self.H.add_real(pairs(rows), pairs(buses), -1.0)
        self.D.add_real(pairs(rows), columns, 1.0)
        self.D.add_real(2 * rows + 1, self.columns.clocks[buses], 1.0)
        self.systematic[columns] = self.sensor_error
        self.noise[columns] = snapshot.noise[sites, 0] ** 2 + _ROUNDING**2

    def priors(self) -> Array:
        """The residuals of the real equations: levels, and the voltages that machines hold."""
        buses = self.scenario.set_points
        states = np.r_[self.level_states, 2 * buses]
        columns = np.r_[self.columns.levels, self.columns.set_points[buses]]
        rows = 2 * self.wiring.n_rows + np.arange(len(states))
        self.H.add_real(rows, states, 1.0)
        self.D.add_real(rows, columns, 1.0)
        level_prior = self.scenario.level_prior
        self.systematic[self.columns.levels] = level_prior.level_sd
        self.systematic[self.columns.set_points] = level_prior.set_point_sd * self.scenario.spread
        self.noise[columns] = _ROUNDING**2
        if self.scenario.transient is not None:
            self.noise[self.columns.levels[TURN]] += self.scenario.transient.turn**2
        set_points = np.log(np.abs(self.model.voltage[buses]))
        return self.state[states] - np.r_[level_prior.level_means, set_points]


def power_sizes(power: Array) -> Array:
    """The scales of the errors in P and in Q: (n, 2)."""
    return np.c_[np.abs(power.real), np.hypot(power.imag, _REACTIVE_FLOOR * power.real)]
