"""A grid and the noise that drives it, as one stochastic process about its equilibrium."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.linalg
from sklearn.utils import Bunch

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, PerSite
from skpmu.datasets._events import Forcing
from skpmu.estimators._mode_table import mode_table
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.frame._layout import StateLayout
from skpmu.grid import Grid
from skpmu.grid._builds import Order
from skpmu.grid._dynamics import Dynamics
from skpmu.grid._equations import GridEquations, Loads
from skpmu.grid._grid import overlay, system_of
from skpmu.grid._modes import angle_share, oscillations
from skpmu.grid._network import OperatingPointError
from skpmu.grid._screening import unstable_units
from skpmu.grid._small_signal import NO_DAMPING, SmallSignal
from skpmu.numerics._modal import mode_order

_DEFAULT_NOISE = 0.01
_WIDEST_SWING = 0.1  # rad rms; much beyond it, machines slip poles within minutes
_IDLE = 1e-6  # 1/s; an integrator that nothing reaches has an eigenvalue of zero
_ADD_DAMPING = "Add damping with with_damping."
_OF_AN_EQUILIBRIUM = (
    "state_matrix",
    "jacobian",
    "full_state_matrix",
    "input_matrix",
    "modes",
    "swing_modes",
    "angles",
    "speed",
)
_MANY_SOURCES = 200  # beyond this, a filter state for each load costs more than the grid itself


@dataclass(frozen=True)
class Noise:
    """The keywords of `make_ambient` that drive the grid."""

    grid: Grid  # before any event: its machines are the ones that the keywords name
    level: PerSite | None
    at: str
    power: PerSite | None
    turbine: PerSite
    correlation_time: float
    load_p: PerSite | None
    load_q: PerSite | None
    forcing: Sequence[Forcing]
    is_seen: bool  # whether anything but the rotors depends on each load's own noise

    def __post_init__(self) -> None:
        if self.at not in ("machines", "loads"):
            raise ValueError(f"noise_at must be 'machines' or 'loads', got {self.at!r}.")
        if self.power is not None and (self.level is not None or self.at == "loads"):
            raise ValueError("power_noise replaces noise and noise_at. Give one or the other.")
        if not 0 <= self.correlation_time < np.inf:
            raise ValueError(
                f"correlation_time must be zero or more seconds, got {self.correlation_time}."
            )

    def by_machine(self, given: PerSite | None, default: float, grid: Grid, name: str) -> Array:
        """A level for each machine that `grid` still has."""
        levels = pd.Series(_levels(given, default, self.grid.machines, name), self.grid.machines)
        return levels.reindex(grid.machines, fill_value=default).to_numpy()


class Process:
    """dz = (A z + remainder(z)) dt + B dW, where z is the departure from ``centre``.

    After the grid's states come, with a correlation time, one low-pass filtered state for each
    noise source, which makes ``n_random`` states, and then two for each forcing. ``names`` has
    them all. ``centre`` itself turns at the common ``speed``.

    Without an equilibrium, ``centre`` is the state of the power flow, and the linear model is not
    the grid's.
    """

    def __init__(
        self, grid: Grid, order: Order, loads: Loads, noise: Noise, restore_frequency: bool
    ) -> None:
        self.grid, self.system = grid, system_of(grid)
        self._forcing = noise.forcing
        self._moves_loads = noise.at == "loads" or any(one.at == "load" for one in noise.forcing)
        self.equations = equations = GridEquations(self.system, order, loads, self._moves_loads)
        self._fault: ValueError | None = None if equations.is_damped else ValueError(NO_DAMPING)
        try:
            self.linear, self.has_equilibrium = SmallSignal(equations), True
        except OperatingPointError as error:
            self.linear, self.has_equilibrium = SmallSignal(equations, settles=False), False
            self._fault = self._fault or error
        self.dynamics = Dynamics(self.linear, self._moves_loads)
        eigenvalues = np.linalg.eigvals(self.linear.state_matrix).astype(complex)
        self.eigenvalues = eigenvalues[mode_order(eigenvalues, drop_zero=True)]
        moving = self.eigenvalues[np.abs(self.eigenvalues) > _IDLE]
        self._growth = moving.real.max(initial=-np.inf)
        self.is_stationary = self._fault is None and self._growth < -1e-8
        self._set_noise(noise)
        self._set_forcing(noise.forcing)

        n = equations.n_machines
        self.centre, self.rotation = np.zeros((2, len(self.A)))
        self.centre[: len(equations.states)] = self.linear.x
        self.rotation[: len(equations.states)] = equations.rotation
        self.speed = 0.0 if restore_frequency else float(self.linear.x[n])
        self.centre[n : 2 * n] = self.speed

    def fault(self) -> ValueError:
        """Why there is no stationary state."""
        if self._fault:
            return self._fault
        alone = unstable_units(self.linear)
        return OperatingPointError(
            f"The equilibrium of {self.grid!r} is not stable (an eigenvalue has real part "
            f"{self._growth:+.3g}), so it has no stationary state. "
            + (f"Unstable by themselves: {listed(alone)}." if alone else _ADD_DAMPING)
        )

    @cached_property
    def stationary_covariance(self) -> Array:
        """The covariance of the random states, with angles counted from the first machine's.

        Without a stationary state it is zero, so that a run starts at rest.
        """
        random = slice(self.n_random)
        if not self.is_stationary or not self.B.any():
            return np.zeros((self.n_random,) * 2)
        A, B = (
            part[1:] - np.outer(self.rotation[1 : self.n_random], part[0])
            for part in (self.A[random, 1 : self.n_random], self.B[random])
        )
        A -= np.eye(len(A)) * 10 * _IDLE * (self.eigenvalues.real.max() > -_IDLE)
        return np.pad(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), (1, 0))

    def start(self, noise: Array) -> Array:
        """z at time zero: `noise`, and the steady response to what is forced from the outset."""
        z, random = np.pad(noise, (0, 2 * len(self._forcing))), slice(self.n_random)
        for one, drive in zip(self._forcing, self.A[random, self.n_random + 1 :: 2].T, strict=True):
            if one.start <= 0:
                shifted = 2j * np.pi * one.frequency * np.eye(len(drive)) - self.A[random, random]
                z[random] += np.linalg.solve(shifted, drive * one._phasor(0.0)).imag
        return z

    def shunted(self, bus: int, admittance: complex, is_fault: bool) -> Self:
        """The process with a fault or a brake at a bus position, all of it in the remainder."""
        other = copy(self)
        other.dynamics = self.dynamics.shunted(bus, admittance, is_fault=is_fault)
        return other

    def tempered_default(self) -> float | None:
        """A lower σ, with a warning, if the default one is too much for this grid."""
        n = self.equations.n_machines
        centred = np.eye(n) - 1 / n
        swing = np.sqrt(np.diag(centred @ self.stationary_covariance[:n, :n] @ centred).max())
        if swing <= _WIDEST_SWING:
            return None
        level = _DEFAULT_NOISE / 10 ** math.ceil(math.log10(swing / _WIDEST_SWING))
        statement = (
            f"The default noise={_DEFAULT_NOISE} swings a rotor of {self.grid.name} by "
            f"{swing:.2g} rad rms, which is not ambient; using noise={level:g}."
        )
        voice(Doubt("noise lowered", statement, "Pass noise= to choose.", DataWarning))
        return level

    def split(self, z: Array) -> tuple[Array, Array]:
        """The grid's states, and the relative change u in each load. White noise has no value."""
        d = len(self.equations.states)
        return z[:, :d], z[:, d:] @ self._to_load_change

    def remainder(self, z: Array, voltage: Array | None) -> tuple[Array, Array]:
        """What the linear model leaves out of the rates after the angles, and better voltages."""
        (departure, u), rows = self.split(z), slice(self.equations.n_machines, None)
        rest, voltage = self.dynamics.rates(departure + self.linear.x, u, voltage)
        rest = rest.T[rows] - self.linear.state_matrix[rows] @ departure.T
        if u.size:
            rest -= self._load_input[rows] @ u.T
        return rest.T, voltage

    def truth(self) -> Bunch:
        grid, n, inertia = self.grid, self.equations.n_machines, self.system.inertia
        layout, states = StateLayout.of(grid.machines), self.equations.states
        matrix = self.linear.state_matrix
        modes = mode_table(self.eigenvalues)
        power = inertia * np.linalg.norm(self._input[n : 2 * n], axis=1)
        truth = Bunch(
            grid=grid,
            state_matrix=layout.label(matrix[: 2 * n, : 2 * n]),
            jacobian=layout.label_jacobian(-inertia[:, None] * matrix[n : 2 * n, :n]),
            full_state_matrix=pd.DataFrame(matrix, states, states),
            input_matrix=pd.DataFrame(self._input, states, self.sources),
            modes=modes,
            swing_modes=modes.iloc[self._swing_modes()],
            inertia=grid.inertia,
            damping=grid.damping,
            noise=pd.Series(power, grid.machines, name="noise"),
            angles=pd.Series(self.centre[:n], grid.machines, name="angle"),
            speed=self.speed,
            sigma=self._sigma,
        )
        if loads := self.equations.dynamic_loads:
            truth.tau = (
                self.system.tables["dynamic_load"][["tau_g", "tau_b"]].rename_axis("load").copy()
            )
            for name, values in self._load_noise.items():
                truth[name] = pd.Series(values, loads, name=name)
        if not self.has_equilibrium:
            truth.update(dict.fromkeys(_OF_AN_EQUILIBRIUM))
        return truth

    def _swing_modes(self) -> Array:
        """Rows of `eigenvalues`: the n − 1 oscillations in which the angles take most part."""
        n, oscillating = self.equations.n_machines, np.flatnonzero(self.eigenvalues.imag > 0)
        if len(self.equations.states) == 2 * n and len(oscillating) < n:
            return oscillating
        modes = oscillations(self.linear.state_matrix)
        share = angle_share(modes, n)
        same = np.abs(self.eigenvalues[oscillating, None] - modes.eigenvalues).argmin(axis=1)
        return np.sort(oscillating[np.argsort(-share[same])[: n - 1]])

    def _set_noise(self, noise: Noise) -> None:
        grid, at_loads = self.grid, noise.at == "loads"
        self.sources = grid.loads if at_loads else grid.machines
        default = 0.0 if self.equations.dynamic_loads and not at_loads else _DEFAULT_NOISE
        if at_loads:
            sigma = _levels(noise.level, default, self.sources, "noise")
        else:
            sigma = noise.by_machine(noise.level, default, grid, "noise")
        self._sigma = pd.Series(sigma, self.sources, name="sigma") if noise.power is None else None
        main = self._load_input * sigma if at_loads else self._machine_input(sigma, noise)
        self._input = np.hstack([main, self._dynamic_load_input(noise), self._turbine_input(noise)])

        inputs, sources = self._input, self.sources
        driven = inputs.any(axis=1)
        if not noise.is_seen and len(sources) > max(_MANY_SOURCES, driven.sum()):
            # Only B Bᵀ matters, and its rank is at most the number of states that are driven.
            inputs = np.zeros((len(inputs), driven.sum()))
            inputs[driven] = np.linalg.qr(self._input[driven].T).R.T
            sources, sigma = sources[: driven.sum()], np.zeros_like(sigma)
        d, m = inputs.shape
        self.A, self.B, self.names = self.linear.state_matrix, inputs, self.equations.states
        if noise.correlation_time:
            filters = np.eye(m) / noise.correlation_time
            self.A = np.block([[self.A, inputs], [np.zeros((m, d)), -filters]])
            self.B = np.vstack([np.zeros((d, m)), filters])
            self.names = self.names + [f"noise_{source}" for source in sources]
        self.n_random = len(self.A)
        n_loads = self._load_input.shape[1]
        self._to_load_change = np.eye(len(self.A) - d, n_loads) * (sigma if at_loads else 0)

    def _set_forcing(self, forcing: Sequence[Forcing]) -> None:
        """Append a cosine and a sine state for each forcing; the sine drives the grid."""
        machines, d = self.grid.machines, len(self.equations.states)
        extra = (0, 2 * len(forcing))
        self.A, self.B = np.pad(self.A, extra), np.pad(self.B, [extra, (0, 0)])
        self._to_load_change = np.pad(self._to_load_change, [extra, (0, 0)])
        for k, one in enumerate(forcing):
            sine, speed = self.n_random + 2 * k + 1, 2 * np.pi * one.frequency
            self.A[sine, sine - 1], self.A[sine - 1, sine] = speed, -speed
            self.names = [*self.names, f"cos_{k}", f"sin_{k}"]
            if one.at == "load":
                self.A[:d, sine] = self._load_input[:, self.grid.loads.index(one.site)]
                self._to_load_change[sine - d, self.grid.loads.index(one.site)] = 1
            elif one.site in machines:  # or else it has tripped
                unit, weights = (
                    np.array([machines.index(one.site)]),
                    (1, 0) if one.at == "governor" else (0, 1),
                )
                self.A[:d, sine] = self.linear.input_matrix(unit, weights)[:, 0]
                if not self.A[:d, sine].any():
                    raise ValueError(
                        f"{one.site} has no exciter to force. Use a grid with exciters and an "
                        "order above 2, or at='governor'."
                    )

    @cached_property
    def _power_input(self) -> Array:
        """The rates' response to each machine's mechanical power."""
        n = self.equations.n_machines
        return np.eye(len(self.equations.states), n, -n) / self.system.inertia

    @cached_property
    def _load_input(self) -> Array:
        if not self._moves_loads:
            return np.zeros((len(self.equations.states), 0))
        return self.linear.input_matrix(self.equations.load_members, (1, 1))

    def _machine_input(self, sigma: Array, noise: Noise) -> Array:
        """E²Gσ, as in (8) of Wang, Bialek and Turitsyn, unless the power is given."""
        grid = self.grid
        if noise.power is None:
            power = (
                np.abs(self.system.point.emf**2 * self.system.admittance.diagonal().real) * sigma
            )
        else:
            power = noise.by_machine(noise.power, 0.0, grid, "power_noise")
        return self._power_input * -power

    def _turbine_input(self, noise: Noise) -> Array:
        sigma = noise.by_machine(noise.turbine, 0.0, self.grid, "turbine_noise")
        names = np.array(self.grid.machines)[sigma > 0]
        self.sources = [*self.sources, *(f"turbine_{name}" for name in names)]
        return (self._power_input * sigma * self.system.point.mechanical_power)[:, sigma > 0]

    def _dynamic_load_input(self, noise: Noise) -> Array:
        """Wang's (9) and (10), for the states g and b, which come last."""
        states, loads = self.equations.states, self.equations.dynamic_loads
        given = {"noise_p": noise.load_p, "noise_q": noise.load_q}
        if not loads:
            if any(value is not None for value in given.values()):
                raise ValueError(
                    "noise_p and noise_q drive dynamic loads, and this model has none. Use the "
                    "grid 'wscc9_paper_load' or 'ieee39_paper_load', or leave them out."
                )
            return np.zeros((len(states), 0))
        table = self.system.tables["dynamic_load"]
        self._load_noise = {
            name: _levels(value, table[name].to_numpy(), loads, name)
            for name, value in given.items()
        }
        gains = np.ravel(list(self._load_noise.values()) / table[["tau_g", "tau_b"]].to_numpy().T)
        self.sources = [*self.sources, *states[-len(gains) :]]
        return np.eye(len(states))[:, -len(gains) :] * gains


def _levels(given: PerSite | None, default: float | Array, sites: list[str], name: str) -> Array:
    defaults = default * np.ones(len(sites))
    return defaults if given is None else overlay(defaults, given, sites, name)
