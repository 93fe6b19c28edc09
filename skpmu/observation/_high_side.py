"""Which unit a PMU sees, at its terminal or from the high side of its step-up transformer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.grid._network import Network
from skpmu.grid._sites import Site
from skpmu.grid._system import PowerSystem

_LARGEST_OWN_LOAD = 0.15  # of a unit's output; the noise of a larger load would pass for its own


class Pmu(NamedTuple):
    """A unit's voltage and current, by their positions among the sites."""

    unit: int
    site: int
    voltage_site: int
    branches: tuple[int, ...] = ()  # between the site and the terminal


def unit_pmus(sites: Sequence[Site], system: PowerSystem) -> list[Pmu]:
    """Each site that sees one unit alone, by unit and then from the terminal outwards."""
    found = []
    for at, site in enumerate(sites):
        voltages = [
            k for k in (at, *range(len(sites))) if sites[k].bus == site.bus and sites[k].has_voltage
        ]
        if not (site.has_current and voltages):
            continue
        if site.unit is not None:
            found.append(Pmu(site.unit, at, voltages[0]))
        elif site.branch is not None and system.network.bridges[site.branch]:
            is_beyond = _beyond(system.network, site)
            units, schedule = np.flatnonzero(is_beyond[system.terminals]), system.point.schedule
            load = np.abs(schedule.demand[is_beyond]).sum()
            if len(units) == 1 and load <= _LARGEST_OWN_LOAD * abs(schedule.generation[units[0]]):
                branches = np.flatnonzero(is_beyond[system.network.ends].any(axis=1))
                found.append(Pmu(int(units[0]), at, voltages[0], tuple(branches.tolist())))
    return sorted(found, key=lambda pmu: (pmu.unit, len(pmu.branches)))


def to_terminal(system: PowerSystem, site: Site, unit: int) -> Array:
    """The matrix from a site's V and I to those at the terminal of the unit beyond it."""
    network, terminal = system.network, system.terminals[unit]
    if site.branch is None or site.end is None:
        return np.eye(2, dtype=complex)
    buses = np.flatnonzero(_beyond(network, site))
    rows = network.admittance(system.point.load_admittance).tocsr()[buses]
    inner, outer = rows[:, buses].toarray(), rows[:, [site.bus]].toarray()[:, 0]
    own, across = network.stamps[site.branch, site.end, [site.end, 1 - site.end]]
    far = network.ends[site.branch, 1 - site.end]
    # The unknowns are the voltages beyond the site, and the unit's current.
    equations = np.block(
        [[inner, -1.0 * (buses == terminal)[:, None]], [across * (buses == far), 0]]
    )
    solved = np.linalg.solve(
        equations, np.block([[-outer[:, None], 0 * outer[:, None]], [-own, 1]])
    )
    return solved[[np.searchsorted(buses, terminal), -1]]


def _beyond(network: Network, site: Site) -> Array:
    """A mask of the buses that only the site's branch joins to its bus."""
    parts = network.parts(network.closed & (np.arange(len(network.closed)) != site.branch))
    return parts != parts[site.bus]
