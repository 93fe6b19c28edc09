"""What the user tells of a recording: its grid, where the PMUs stand, and which are units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu.analysis._recording import site_of
from skpmu.estimators.forced._terminals import Terminal, terminals_of
from skpmu.frame._channels import channel_name, listed, parse_channel, sites_of
from skpmu.frame._spelling import spelled
from skpmu.grid import Grid
from skpmu.grid._grid import system_of
from skpmu.grid._sites import Site, locate


class MeasuredUnit(NamedTuple):
    """A plant or a load whose whole current a site measures."""

    kind: str  # "generator" or "load"
    machine: str | None = None  # of the grid


@dataclass(frozen=True)
class Setting:
    """The record keeps the user's names. Only what needs the grid sees their `places`."""

    grid: Grid | None = None
    sites: Mapping[str, str | None] = field(default_factory=dict)
    units: Sequence[str] | None = None
    base_mva: float | None = None

    def __post_init__(self) -> None:
        for name, place in self.sites.items():
            if self.grid is not None and place is not None:
                try:
                    locate(self.grid, place)
                except ValueError as error:
                    raise ValueError(f"{spelled(sites={name: place})}: {error}") from None

    @property
    def mva(self) -> float | None:
        return self.base_mva or (self.grid.base_mva if self.grid else None)

    def check_names(self, names: list[str]) -> None:
        """Refuse a site or a unit that is none of the record's `names`."""
        known = {*names, *self.sites.values()}
        unknown = [name for name in self.sites if name not in names]
        if unknown := unknown + [name for name in self.units or () if name not in known]:
            raise ValueError(f"The record has no site {listed(unknown)}. It has {listed(names)}.")

    def check(self, frame: pd.DataFrame) -> None:
        """Refuse a name that the record lacks, and two PMUs in one place."""
        self.check_names(list(dict.fromkeys(map(site_of, frame))))
        placed = self.in_places(self.chosen(frame)).columns
        if placed.has_duplicates:
            twice = listed(placed[placed.duplicated()])
            raise ValueError(f"Two PMUs are put in one place, so that {twice} stand twice.")

    def chosen(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Without the sites that the user leaves out."""
        return frame[[name for name in frame if self.sites.get(site_of(name), "") is not None]]

    def in_places(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the grid's names in place of the user's."""
        names = {
            name: channel_name(*channel._replace(site=place))
            for name in frame
            if (channel := parse_channel(name)) and (place := self.sites.get(channel.site))
        }
        placed = frame.rename(columns=names)
        if units := frame.attrs.get("units"):
            placed.attrs["units"] = {names.get(name, name): unit for name, unit in units.items()}
        return placed

    def name_of(self, place: str) -> str:
        """The user's name for a place in the grid."""
        return next((name for name, own in self.sites.items() if own == place), place)

    def places(self, frame: pd.DataFrame) -> dict[str, str | None]:
        """Each phasor's site to its place in the grid, or to None if it has none."""
        names = dict.fromkeys(sites_of(frame.columns, "va") + sites_of(frame.columns, "ia"))
        return {name: site.name if (site := self._located(name)) else None for name in names}

    def terminals(self, frame: pd.DataFrame) -> tuple[list[Terminal], str]:
        """The sites that have a power, and its unit. The user or the grid may know the units."""
        terminals, power_unit = terminals_of(frame, None, self.mva)
        known = {one.name: unit.kind for one in terminals if (unit := self.unit_at(one.name))}
        names = [one.name for one in terminals]
        told = [name if name in names else self.name_of(name) for name in self.units or ()]
        if unknown := [name for name in told if name not in names]:
            raise ValueError(
                f"{listed(unknown)} has no power, so it cannot be a unit. Choose from: "
                f"{listed(names, 12) or 'none'}."
            )
        units = told or [one.name for one in terminals if one.is_unit or one.name in known]
        return [
            one._replace(
                kind=known.get(one.name, "load" if one.kind == "load" else "generator"),
                is_unit=True,
            )
            if one.name in units
            else one._replace(is_unit=False)
            for one in terminals
        ], power_unit

    def _located(self, name: str) -> Site | None:
        place = self.sites.get(name, name)
        try:
            return locate(self.grid, place) if self.grid and place else None
        except ValueError:
            return None

    def unit_at(self, name: str) -> MeasuredUnit | None:
        """What the grid has behind a site, if the site measures all of its current."""
        if self.grid is None or (site := self._located(name)) is None or site.kind == "bus":
            return None
        if site.kind == "load":
            return MeasuredUnit("load")
        system = system_of(self.grid)
        network, unit = system.network, site.unit
        if site.branch is not None:
            # A bus's only branch carries all of that bus's plant or load.
            degrees = np.bincount(
                network.ends[network.closed].ravel(), minlength=len(network.buses)
            )
            ends = [bus for bus in network.ends[site.branch] if degrees[bus] == 1]
            there = np.flatnonzero(np.isin(system.terminals, ends))
            if not len(there):
                return (
                    MeasuredUnit("load")
                    if (system.point.schedule.demand[ends].real > 0).any()
                    else None
                )
            unit = int(there[0])
        assert unit is not None
        return MeasuredUnit(
            "generator", system.machines[unit] if unit < len(system.machines) else None
        )
