"""Where a frame's PMUs stand in a grid, and their phasors in per unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array, Frames
from skpmu.frame._channels import channel_name, listed, sites_of
from skpmu.frame._records import columns_of, each_record, values_of
from skpmu.frame._units import UnitError, per_unit_bases
from skpmu.grid._grid import Grid, system_of

_BUS = re.compile(r"([BL])(-?[0-9]{1,18})")
_LINE = re.compile(r"([0-9]{1,18})-([0-9]{1,18})(?:-([0-9]{1,18}))?")
_FORMS = (
    "A site is a unit's name, B5 for the voltage of bus 5, or 5-6 or 5-6-2 for the current "
    "that leaves bus 5 for bus 6."
)


class Site(NamedTuple):
    """One PMU channel set in a grid. Buses, units and branches are given by position."""

    name: str  # as in the frame's columns
    kind: Literal["machine", "inverter", "bus", "line", "load"]
    bus: int  # where the voltage is taken
    unit: int | None = None  # among the machines, and then the inverter plants
    branch: int | None = None
    end: int | None = None  # 0 if `bus` is the branch's from end, else 1
    has_voltage: bool = False
    has_current: bool = False  # out of a unit, from `bus` into a branch, or into a load


@dataclass(frozen=True, eq=False)
class Placement:
    """The sites of a record, and what one per unit is in each of their magnitude columns."""

    sites: tuple[Site, ...]
    voltage_base: Array
    current_base: Array

    def phasors(self, record: pd.DataFrame) -> tuple[Array, Array]:
        """Voltages and currents in p.u., each (n_samples, n_sites), NaN where not measured."""
        voltage, current = (_phasors(record, self.sites, part) for part in "vi")
        # A PMU that has lost its signal reports zero volts.
        voltage[voltage == 0] = np.nan
        return voltage * (1 / self.voltage_base), current * (1 / self.current_base)


def place_sites(grid: Grid, X: Frames, sites: Mapping[str, str | None] | None = None) -> Placement:
    """Place every site of X that has a phasor, and settle its units once.

    ``sites`` maps the record's own names to places in the grid, or to None to leave them out.
    Of a list of records, the first gives the columns and the units.
    """
    columns = set(columns_of(X))
    measured = {
        part: [s for s in sites_of(columns_of(X), f"{part}m") if f"{part}a_{s}" in columns]
        for part in "vi"
    }
    if sites is not None and not isinstance(sites, Mapping | pd.Series):
        raise ValueError(f"sites must map names to places, as in {{'North': 'B5'}}. {_FORMS}")
    places = {} if sites is None else {str(name): place for name, place in sites.items()}
    placed = []
    for name in dict.fromkeys(measured["v"] + measured["i"]):
        if (place := places.get(name, name)) is None:
            continue
        try:
            site = locate(grid, str(place))
        except ValueError as error:
            raise ValueError(
                f"Site {name!r} has no place in the grid. {error} Map it with "
                f"sites={{{name!r}: place}}, or leave it out with sites={{{name!r}: None}}."
            ) from None
        # A current at a bus belongs to a feeder that the name does not identify.
        has_current = name in measured["i"] and site.kind != "bus"
        if (has_voltage := name in measured["v"]) or has_current:
            placed.append(
                site._replace(name=name, has_voltage=has_voltage, has_current=has_current)
            )
    if not placed:
        raise ValueError(
            "The record has no phasor to place in the grid: no vm_<site> with va_<site>, or "
            f"im_<site> with ia_<site>, among {listed(columns_of(X))}. {_FORMS}"
        )
    return Placement(tuple(placed), *_bases(grid, each_record(X)[0], placed))


def _bases(grid: Grid, record: pd.DataFrame, sites: list[Site]) -> tuple[Array, Array]:
    """One p.u. as each site's voltage and current show it."""
    kv, buses = grid.base_kv.to_numpy(), system_of(grid).network.buses
    names = [[channel_name(part, site.name) for site in sites] for part in ("vm", "im")]
    used = np.transpose([(site.has_voltage, site.has_current) for site in sites])
    magnitudes = record[np.array(names)[used].tolist()]
    try:
        bases = per_unit_bases(
            magnitudes,
            grid.base_mva,
            {site.name: kv[site.bus] for site in sites},
            expected={site.name: model_current(grid, site) for site in sites},
        )
    except UnitError as error:
        bus = next(buses[site.bus] for site in sites if site.name == error.site)
        raise ValueError(
            f"{error} That is the voltage of bus {bus}. Correct its place with "
            f"sites={{{error.site!r}: place}}, or leave it out with sites={{{error.site!r}: None}}."
        ) from None
    for site, name in zip(sites * 2, names[0] + names[1], strict=True):
        if np.isnan(kv[site.bus]) and bases.get(name, 1) != 1 and magnitudes[name].max() > 0:
            raise ValueError(
                f"{name} is not per unit, and the grid has no base voltage for bus "
                f"{buses[site.bus]}. Add a column base_kv to its bus table, or convert the phasors."
            )
    voltage, current = (np.array([bases.get(name, np.nan) for name in each]) for each in names)
    return voltage, current


def names_network_site(name: str) -> bool:
    """Whether a name has the form of a bus's, a load's or a line's."""
    return bool(_BUS.fullmatch(name) or _LINE.fullmatch(name))


def locate(grid: Grid, place: str) -> Site:
    """The site that a name such as G1, B5, L5 or 5-6-2 stands for."""
    system = system_of(grid)
    network, units = system.network, system.units
    if place in units:
        unit, is_machine = units.index(place), place in system.machines
        return Site(
            place, "machine" if is_machine else "inverter", int(system.terminals[unit]), unit
        )
    if match := _BUS.fullmatch(place):
        (bus,) = network.positions(np.array([int(match[2])]))
        if bus < 0:
            raise ValueError(f"The grid has no bus {match[2]}.")
        return Site(place, "bus" if match[1] == "B" else "load", int(bus))
    if match := _LINE.fullmatch(place):
        from_bus, to_bus, circuit = map(int, match.groups("1"))
        branch = network.find(from_bus, to_bus, circuit)
        end = int(network.lines[branch].from_bus != from_bus)
        return Site(place, "line", int(network.ends[branch, end]), None, branch, end)
    raise ValueError(f"{_FORMS} The units are {listed(units)}, not {place!r}.")


def model_current(grid: Grid, site: Site) -> complex:
    """The site's current at the grid's operating point, in p.u."""
    network, point = system_of(grid).network, system_of(grid).point
    voltage = point.schedule.voltage
    if site.unit is not None:
        return point.current[site.unit]
    if site.branch is not None:
        flow = network.stamps[site.branch, site.end] @ voltage[network.ends[site.branch]]
        return flow * network.closed[site.branch]
    return point.load_admittance[site.bus] * voltage[site.bus]


def _phasors(record: pd.DataFrame, sites: tuple[Site, ...], part: str) -> Array:
    has = np.array([site.has_voltage if part == "v" else site.has_current for site in sites])
    names = [site.name for site, is_measured in zip(sites, has, strict=True) if is_measured]
    columns = [channel_name(part + form, name) for form in "ma" for name in names]
    phasors = np.full((len(record), len(sites)), np.nan, complex)
    if columns:
        magnitude, angle = np.split(values_of(record, columns).values, 2, axis=1)
        phasors[:, has] = magnitude * np.exp(1j * angle)
    return phasors
