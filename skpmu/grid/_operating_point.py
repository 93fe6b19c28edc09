"""The solved power flow, and the constants of the dynamic model that it fixes."""

from dataclasses import dataclass

import numpy as np

from skpmu._typing import Array
from skpmu.grid._flows import power_flow
from skpmu.grid._network import Network
from skpmu.grid.formats._case import PQ


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a power flow is asked to meet, in p.u."""

    kinds: Array  # PQ, PV or SLACK, by bus
    demand: Array  # complex, by bus
    generation: Array  # complex, by unit: the machines, then the inverter plants
    voltage: Array  # complex, by bus: the set points, and elsewhere the start

    def injection(self, terminals: Array) -> Array:
        """The power that enters the network at each bus."""
        injection = -self.demand
        np.add.at(injection, terminals, self.generation)
        return injection

    def unscheduled(self, network: Network, terminals: Array, voltage: Array) -> Array:
        """What each bus supplies at these voltages beyond its schedule."""
        return voltage * np.conj(network.admittance() @ voltage) - self.injection(terminals)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A met schedule, with the network and the machines' transient reactances at the time."""

    schedule: Schedule
    terminal_voltage: Array  # by unit
    reactance: Array
    network: Network

    @property
    def current(self) -> Array:
        return np.conj(self.schedule.generation / self.terminal_voltage)

    @property
    def emf(self) -> Array:
        n = len(self.reactance)
        return self.terminal_voltage[:n] + 1j * self.reactance * self.current[:n]

    @property
    def mechanical_power(self) -> Array:
        return self.schedule.generation.real[: len(self.reactance)]

    @property
    def load_positions(self) -> Array:
        return np.flatnonzero(self.schedule.demand)

    @property
    def load_admittance(self) -> Array:
        return np.conj(self.schedule.demand) / np.abs(self.schedule.voltage) ** 2


def solve_operating_point(
    network: Network, schedule: Schedule, terminals: Array, reactance: Array
) -> OperatingPoint:
    """Run the power flow for units at the bus positions ``terminals``."""
    voltage = power_flow(network, schedule.kinds, schedule.injection(terminals), schedule.voltage)
    unscheduled = schedule.unscheduled(network, terminals, voltage)
    # Machines on one bus share what it must supply beyond their schedule, by 1 / x'd if known.
    # Inverter plants take it only where there is no machine.
    weight = np.full(len(terminals), 1e-12)
    weight[: len(reactance)] = np.nan_to_num(1 / reactance, nan=1)
    total = np.bincount(terminals, weight, len(voltage))
    generation = schedule.generation + weight / total[terminals] * unscheduled[terminals]
    # A bus that holds its voltage without a machine has a generator netted in its demand.
    demand = schedule.demand - np.where((schedule.kinds != PQ) & (total == 0), unscheduled, 0)
    met = Schedule(schedule.kinds, demand, generation, voltage)
    return OperatingPoint(met, voltage[terminals], reactance, network)
