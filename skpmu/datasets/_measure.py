"""From simulated states to the exact channels at the PMUs' sites."""

from collections.abc import Iterable

import numpy as np

from skpmu._typing import Array
from skpmu.datasets._process import Process
from skpmu.frame._channels import channel_name
from skpmu.grid import Grid
from skpmu.grid._grid import system_of
from skpmu.grid._sites import Site, locate

_ROWS_AT_ONCE = 2048  # to stay in the processor's cache
_NUDGE = 1e-5  # s, for the derivative of an angle


class Pmus:
    """Which channels a record has. `grid` is the one before any event."""

    def __init__(self, grid: Grid, phasors: bool | str, sites: Iterable[str]) -> None:
        if phasors not in (False, True, "only"):
            raise ValueError(f"phasors must be True, False or 'only', got {phasors!r}.")
        self._grid, self._phasors = grid, phasors
        names = [sites] if isinstance(sites, str) else sites
        self.sites = [locate(grid, str(name)) for name in names]

    def channels(self, process: Process, states: Array) -> dict[str, Array]:
        """The columns of the PMU frame, for rows of the process's absolute states."""
        dynamics, equations, grid = process.dynamics, process.equations, self._grid
        system = system_of(grid)
        x, u = process.split(states)
        seen = [*range(2 * equations.n_machines), *range(-2 * len(equations.dynamic_loads), 0)]
        columns = {} if self._phasors == "only" else {equations.states[k]: x[:, k] for k in seen}

        table = system.tables["dynamic_load"].loc[equations.dynamic_loads]
        loads = [
            Site(name, "load", bus)
            for name, bus in zip(table.index, system.network.positions(table["bus"]), strict=True)
        ]
        units = enumerate(zip(system.units, system.terminals, strict=True) if self._phasors else ())
        machines = [Site(name, "machine", bus, k) for k, (name, bus) in units]
        if not (sites := machines + loads + self.sites):
            return columns
        voltages, currents = _phasors(process, sites, x, u)
        # Without phasors, a dynamic load still reports its voltage magnitude.
        bare = set() if self._phasors else set(table.index) - {site.name for site in self.sites}
        for kind, values in {"v": voltages, "i": currents}.items():
            for form in "ma":
                columns |= {
                    channel_name(kind + form, name): np.abs(phasor)
                    if form == "m"
                    else np.angle(phasor)
                    for name, phasor in values.items()
                    if name not in bare or kind + form == "vm"
                }
        if self._phasors and self._phasors != "only":
            # How fast the machines turn the voltages. The loads are held still, because their
            # noise has no derivative.
            motion = np.vstack(
                [dynamics.rates(x[k], u[k], dynamics.voltage(x[k], u[k]))[0] for k in _blocks(x)]
            )
            motion[:, x.shape[1] - 2 * len(loads) :] = 0
            for name, later in _phasors(process, machines, x + _NUDGE * motion, u)[0].items():
                turning = np.angle(later / voltages[name]) / _NUDGE
                columns[channel_name("freq", name)] = grid.frequency + turning / (2 * np.pi)
        return columns


def _phasors(
    process: Process, sites: list[Site], x: Array, u: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The voltages and the currents that the sites measure, by name."""
    network = process.system.network
    ends = [network.ends[site.branch] for site in sites if site.kind == "line"]
    buses = np.unique(np.concatenate([[site.bus for site in sites], *ends]))
    evaluate = process.dynamics.phasors(buses)
    blocks = [evaluate(x[k], u[k]) for k in _blocks(x)]
    stator, voltage, drawn = (np.vstack(parts) for parts in zip(*blocks, strict=True))
    running = dict(zip(process.system.units, stator.T, strict=True))

    voltages, currents = {}, {}
    for site in sites:
        at = np.searchsorted(buses, site.bus)
        if site.kind == "line":
            at_ends = voltage[:, np.searchsorted(buses, network.ends[site.branch])]
            stamp = network.stamps[site.branch, site.end]
            currents[site.name] = at_ends @ stamp * network.closed[site.branch]
            continue
        voltages[site.name] = voltage[:, at]
        if site.unit is not None:
            currents[site.name] = running.get(site.name, np.zeros(len(x), complex))
        elif site.kind == "load":
            currents[site.name] = drawn[:, at]
    return voltages, currents


def _blocks(rows: Array) -> list[slice]:
    return [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(rows), _ROWS_AT_ONCE)]
