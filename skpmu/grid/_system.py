"""The numbers behind a grid: what its equations read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skpmu._typing import Array
from skpmu.grid import _classical
from skpmu.grid._network import Network
from skpmu.grid._operating_point import OperatingPoint
from skpmu.grid.formats._case import Dyr, Tables

# Matrix entries worked on at once, which keeps the temporary arrays within a few megabytes.
_BLOCK_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class PowerSystem:
    """A network and its units at an operating point, in p.u. on the system base.

    The units are the machines and then the inverter plants. Without machine data, ``inertia``,
    ``damping`` and ``reactance``, which are by machine, are NaN.
    """

    name: str
    frequency: float
    base_mva: float
    tables: Tables
    network: Network
    terminals: Array  # bus position of each unit
    inertia: Array
    damping: Array
    reactance: Array
    point: OperatingPoint
    dyr: Dyr | None = None

    @cached_property
    def machines(self) -> list[str]:
        return self.tables["gen"].index.tolist()

    @cached_property
    def inverters(self) -> list[str]:
        return self.tables["inverter"].index.tolist()

    @property
    def units(self) -> list[str]:
        return self.machines + self.inverters

    @property
    def machine_terminals(self) -> Array:
        return self.terminals[: len(self.inertia)]

    @property
    def load_positions(self) -> Array:
        return self.point.load_positions

    def with_dynamics(self) -> Self:
        """The system itself, if it has machine data."""
        if not np.isfinite(self.inertia).all():
            raise ValueError(
                f"Grid {self.name} has no machine data (H, D and x'd), which this needs. Load it "
                "with its dyr file, as in load_grid('case.raw', 'case.dyr')."
            )
        return self

    def at(
        self, voltage: Array, generation: Array, demand: Array, network: Network | None = None
    ) -> Self:
        """At rest in another solution of the power flow, by bus, by unit and by bus."""
        schedule = replace(
            self.point.schedule, voltage=voltage, generation=generation, demand=demand
        )
        network = network or self.network
        point = OperatingPoint(schedule, voltage[self.terminals], self.reactance, network)
        return replace(self, network=network, point=point)

    def without_unit(self, unit: str) -> Self:
        """After a unit trips. The others keep their set points."""
        kept, point = np.array(self.units) != unit, self.point
        machines = kept[: len(self.machines)]
        tables = self.tables | {
            name: self.tables[name].drop(unit, errors="ignore")
            for name in ("gen", "inverter", "exciter", "pss", "governor")
        }
        point = replace(
            point,
            schedule=replace(point.schedule, generation=point.schedule.generation[kept]),
            terminal_voltage=point.terminal_voltage[kept],
            reactance=point.reactance[machines],
        )
        arrays = {key: getattr(self, key)[machines] for key in ("inertia", "damping", "reactance")}
        return replace(self, tables=tables, terminals=self.terminals[kept], point=point, **arrays)

    @cached_property
    def admittance(self) -> Array:
        """The admittances among the machines' internal voltages."""
        return _classical.kron_reduction(self.impedance(self.machine_terminals), self.reactance)

    @cached_property
    def equilibrium(self) -> Array:
        """The rotor angles of the classical model."""
        # A surplus settles at the common speed whose damping absorbs it. With no damping at
        # all, the machines accelerate together.
        return self.balanced_angles(self.damping if self.damping.any() else self.inertia)

    def impedance(self, at: Array) -> Array:
        """Bus impedances among the positions ``at``, with loads and units as shunts."""
        shunt, point = self.point.load_admittance, self.point
        own = -point.current / point.terminal_voltage  # an inverter plant is a negative load
        own[: len(self.reactance)] = 1 / (1j * self.reactance)
        np.add.at(shunt, self.terminals, own)
        return self.network.impedance(shunt, at)

    def balanced_angles(self, share: Array) -> Array:
        """The rotor angles at which the machines take a power surplus in proportion to `share`."""
        return _classical.equilibrium_angles(
            self.admittance, self.point.emf, self.point.mechanical_power, self.inertia, share
        )

    def emf(self, angles: Array) -> Array:
        return np.abs(self.point.emf) * np.exp(1j * angles)

    def jacobian(self, angles: Array) -> Array:
        """∂Pe/∂δ of the classical model at these rotor angles."""
        return _classical.power_jacobian(self.admittance, self.emf(angles))

    def switched_jacobians(self, branches: Array, angles: Array) -> Array:
        """`jacobian` with each of these branches switched in turn."""
        network, n = self.network, len(self.inertia)
        stamps = np.where(network.closed[:, None, None], -network.stamps, network.stamps)
        jacobians, step = np.empty((len(branches), n, n)), 1 + _BLOCK_ENTRIES // n**2
        for start in range(0, len(branches), step):
            block = branches[start : start + step]
            impedance = _classical.switched_impedances(
                self._full_impedance, n, n + network.ends[block], stamps[block]
            )
            admittance = _classical.kron_reduction(impedance, self.reactance)
            jacobians[start : start + step] = _classical.power_jacobian(
                admittance, self.emf(angles)
            )
        return jacobians

    def load_sensitivity(self, angles: Array) -> Array:
        """∂Pe/∂u when each load's admittance is multiplied by 1 + u."""
        n, loads = len(self.inertia), self.load_positions
        impedance = self.impedance(np.concatenate([self.machine_terminals, loads]))
        source = self.emf(angles) / (1j * self.reactance)
        drawn = self.point.load_admittance[loads] * (impedance[n:, :n] @ source)
        return -(np.conj(source)[:, None] * impedance[:n, n:] * drawn).real

    @cached_property
    def _full_impedance(self) -> Array:
        """Among the terminals, and then all the buses."""
        return self.impedance(np.append(self.machine_terminals, np.arange(len(self.network.buses))))
