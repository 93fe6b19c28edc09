"""The solved power flow, and the constants of the dynamic model that it fixes."""

from dataclasses import dataclass

import numpy as np

from skpmu._typing import Array
from skpmu.grid._network import Network


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a power flow is asked to meet, in p.u."""

    kinds: Array  # PQ, PV or SLACK, by bus
    demand: Array  # complex, by bus
    generation: Array  # complex, by machine
    voltage: Array  # complex, by bus: the set points, and elsewhere the start


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A met schedule, with the transient reactances that the machines had at the time."""

    schedule: Schedule
    terminal_voltage: Array
    reactance: Array

    @property
    def current(self) -> Array:
        return np.conj(self.schedule.generation / self.terminal_voltage)

    @property
    def emf(self) -> Array:
        return self.terminal_voltage + 1j * self.reactance * self.current

    @property
    def mechanical_power(self) -> Array:
        return self.schedule.generation.real

    @property
    def load_admittance(self) -> Array:
        return np.conj(self.schedule.demand) / np.abs(self.schedule.voltage) ** 2


def solve_operating_point(
    network: Network, schedule: Schedule, terminals: Array, reactance: Array
) -> OperatingPoint:
    """Run the power flow for machines at the bus positions ``terminals``."""
    injection = -schedule.demand
    np.add.at(injection, terminals, schedule.generation)
    voltage = network.power_flow(schedule.kinds, injection, schedule.voltage)
    unscheduled = voltage * np.conj(network.admittance() @ voltage) - injection
    # Machines on one bus share what it must supply beyond their schedule, by 1 / x'd.
    share = 1 / reactance / np.bincount(terminals, 1 / reactance)[terminals]
    generation = schedule.generation + share * unscheduled[terminals]
    met = Schedule(schedule.kinds, schedule.demand, generation, voltage)
    return OperatingPoint(met, voltage[terminals], reactance)
