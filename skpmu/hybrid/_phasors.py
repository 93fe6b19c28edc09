"""Each unit's voltage and current in per unit, with the faults of its PMU mended or masked."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import channel_name, listed, sites_of
from skpmu.frame._phasors import phasors_of, require_phasors
from skpmu.frame._records import as_records, columns_of, each_record
from skpmu.frame._stations import voltage_sites
from skpmu.frame._time import check_same_rate
from skpmu.frame._units import per_unit_bases
from skpmu.grid import Grid
from skpmu.grid._grid import system_of
from skpmu.grid._sites import names_network_site
from skpmu.observation import Observation, observe
from skpmu.observation._high_side import Pmu, unit_pmus
from skpmu.preprocessing._screen import screened

BASE_MVA = 100.0  # without a grid, for phasors in volts and amperes
_LONGEST_GAP_SECONDS = 10.0  # a longer gap is shortened to this, which changes no result
_LARGEST_POWER = 200.0  # p.u.: 20 GW on 100 MVA, more than any plant


class UnitPhasors(NamedTuple):
    """As the PMUs have them: on either side of a transformer, and in either direction."""

    names: list[str]
    records: list[Array]  # each (n_frames, n_sites, 2): the voltage and the current
    dt: float
    pmus: list[Pmu]  # of each unit
    observations: list[Observation]  # if there is a grid


def phasors_in_grid(
    X: Frames,
    grid: Grid,
    owner: str,
    sites: Mapping[str, str | None] | None,
    window: float | None,
    dt: float | None,
) -> UnitPhasors:
    system, places = system_of(grid), _places(X, owner, sites)
    of_units = [site for site, place in places.items() if place in system.units]
    for site in of_units:
        if [places[other] for other in of_units].count(places[site]) > 1:
            twins = [other for other in of_units if places[other] == places[site]]
            raise ValueError(
                f"Sites {listed(twins)} stand for one machine. Map all but one to None."
            )
    observations = observe(X, grid, sites, dt=dt, window=window)
    placed = observations[0].sites
    for other in observations[1:]:
        check_same_rate(other.dt, observations[0].dt)
        if other.sites != placed:
            raise ValueError(f"{owner} needs the same sites, in the same order, in every record.")
    candidates = unit_pmus(placed, system)
    if not candidates:
        raise ValueError(
            f"{owner} needs the voltage and the current of a unit, and the sites "
            f"{listed([site.name for site in placed])} have none. Place a site at a unit, such as "
            "G1, or on the branch 'high-low' of a step-up transformer that serves one unit. For "
            "PMUs elsewhere, use ModelCalibrator."
        )
    records = [each.phasors for each in observations]
    counts = np.sum([np.isfinite(record).all(axis=2).sum(axis=0) for record in records], axis=0)
    # Of several PMUs that see a unit, the nearest counts, unless another has far more data.
    best: dict[int, Pmu] = {}
    for pmu in candidates:
        if pmu.unit not in best or counts[pmu.site] > 2 * counts[best[pmu.unit].site]:
            best[pmu.unit] = pmu
    pmus, names = list(best.values()), [system.units[unit] for unit in best]
    return UnitPhasors(names, records, observations[0].dt, pmus, observations)


def phasors_alone(
    X: Frames,
    owner: str,
    sites: Mapping[str, str | None] | None,
    window: float | None,
    dt: float | None,
) -> UnitPhasors:
    """Every site with a current, unless its name is that of a bus, a line or a load."""
    places, X = _places(X, owner, sites), screened(X, dt, window)
    first, named = each_record(X)[0], dict(sites if sites is not None else {})
    currents = [
        site
        for site in sites_of(columns_of(X), "im")
        if places.get(site, site) is not None and (site in named or not names_network_site(site))
    ]
    paired = voltage_sites(first)
    voltages = [paired.get(site, site) for site in currents]
    columns = [
        channel_name(part, site)
        for part in ("vm", "va", "im", "ia")
        for site in (voltages if part[0] == "v" else currents)
    ]
    if not currents or not set(columns) <= set(columns_of(X)):
        require_phasors(columns_of(X), currents, owner)
    known, distinct = per_unit_bases(first, BASE_MVA), list(dict.fromkeys(columns))
    bases = np.array([known.get(column, 1.0) for column in columns])
    records = as_records(X, distinct, dt=dt)
    longest, at = (
        round(_LONGEST_GAP_SECONDS / records[0].period),
        list(map(distinct.index, columns)),
    )
    values = [record.padded(longest)[:, at] for record in records]
    is_live = ~np.isnan(np.concatenate(values)).all(axis=0)
    if unknown := [name for name, x in zip(columns, np.isnan(bases) & is_live, strict=True) if x]:
        raise ValueError(
            f"The unit of {listed(unknown)} is not known. Give the grid, or convert the phasors to "
            "per unit."
        )
    phasors = [np.stack(phasors_of(own / bases), axis=2) for own in values]
    if (is_large := (np.abs(phasors[0].prod(axis=2)) > _LARGEST_POWER).mean(axis=0) > 0.5).any():
        statement = (
            f"The current of {listed(np.array(currents)[is_large])} is over {_LARGEST_POWER:g} "
            "p.u. If it is in amperes, the inertia is wrong by its base."
        )
        voice(Doubt("large current", statement, "Convert it, or give the grid.", DataWarning))
    names = [str(places.get(site, site)) for site in currents]
    return UnitPhasors(
        names, phasors, records[0].period, [Pmu(k, k, k) for k in range(len(names))], []
    )


def _places(X: Frames, owner: str, sites: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """Where each site with a phasor stands. Half a phasor is an error."""
    if sites is not None and not isinstance(sites, Mapping | pd.Series):
        raise ValueError("sites must map the record's names to machines, as in {'North': 'G1'}.")
    columns, named = columns_of(X), {} if sites is None else {str(k): v for k, v in sites.items()}
    parts = {part: sites_of(columns, part) for part in ("vm", "va", "im", "ia")}
    places = {site: named.get(site, site) for own in parts.values() for site in own}
    if not places:
        require_phasors(columns, [], owner)
    halves = [s for s in {*parts["im"]} ^ {*parts["ia"]} if places[s] and s in parts["vm"]]
    halves += [s for s in {*parts["vm"]} ^ {*parts["va"]} if places[s] and s in parts["im"]]
    if halves:
        require_phasors(columns, sorted(halves), owner)
    return places
