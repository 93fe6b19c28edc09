"""Reproduce the power flow that a PSS/E case was saved with."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.grid._flows import power_flow
from skpmu.grid._network import Network
from skpmu.grid._operating_point import Schedule

# In p.u. and degrees. Solved cases come within a third of the first and a tenth of the second.
_TOLERANCE = (1e-3, 0.1)
# PSS/E merges the buses of a line up to this impedance (p.u.), so their voltages hide its flow.
_BUS_TIE = 1e-4


def settle(
    name: str, network: Network, schedule: Schedule, terminals: Array, bus: pd.DataFrame
) -> Schedule:
    """The schedule that the stored voltages imply, with a warning if it does not give them."""
    stored, converters = schedule.voltage, np.flatnonzero(bus["has_converter"])
    demand = schedule.demand.copy()
    # A converter draws whatever balances its bus, together with the buses tied to it.
    group = network.parts(network.closed & (np.hypot(*network.parameters[:, :2].T) <= _BUS_TIE))
    surplus = np.zeros(len(stored), complex)
    np.add.at(surplus, group, schedule.unscheduled(network, terminals, stored))
    demand[converters] -= (
        surplus[group[converters]] / np.bincount(group[converters])[group[converters]]
    )
    schedule = replace(schedule, demand=demand)

    voltage = power_flow(network, schedule.kinds, schedule.injection(terminals), stored)
    listed = ~bus["is_star"].to_numpy()
    _warn_of_miss(name, network.buses[listed], voltage[listed], stored[listed])
    # A bus's generators, netted ones too, share equally what it supplies beyond PG and QG.
    n_netted = bus["n_netted"].to_numpy()
    n_units = np.bincount(terminals, minlength=len(stored)) + n_netted
    share = schedule.unscheduled(network, terminals, voltage) / np.maximum(n_units, 1)
    generation = schedule.generation + share[terminals]
    return Schedule(schedule.kinds, demand - n_netted * share, generation, voltage)


def _warn_of_miss(name: str, buses: Array, voltage: Array, stored: Array) -> None:
    magnitude = np.abs(np.abs(voltage) - np.abs(stored))
    angle = np.abs(np.angle(voltage / stored, deg=True))
    if magnitude.max() > _TOLERANCE[0] or angle.max() > _TOLERANCE[1]:
        statement = (
            f"The power flow of {name} misses the stored voltages by up to {magnitude.max():.2g} "
            f"p.u. (bus {buses[magnitude.argmax()]}) and {angle.max():.2g} degrees (bus "
            f"{buses[angle.argmax()]}). The grid is at the new solution."
        )
        remedy = "If the case was saved unsolved, solve it and save it again."
        voice(Doubt("unsolved case", statement, remedy, DataWarning))
