"""The operator's network, how far it may be off, and where a record's sensors stand in it."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.grid import Grid
from skpmu.grid._builds import unit_builds
from skpmu.grid._equations import started
from skpmu.grid._flows import series_admittances
from skpmu.grid._grid import system_of
from skpmu.grid._sites import Site, model_current
from skpmu.grid.devices._bank import by_form
from skpmu.grid.formats._tables import PQ, SLACK
from skpmu.observation._selected_inverse import Elimination, EliminationTree, blocks_of
from skpmu.observation._snapshot import Snapshot

_TYPICAL_REACTANCE = 0.2  # x''d on the machine's own output, where the grid has no machine data
_LIKELY_LINES = 20


class Accuracy(NamedTuple):
    """The detector's parameters of these names."""

    tolerance: float
    impedance_error: float
    sensor_error: float


class NetworkModel:
    """The grid's arrays, by position. It needs no machine data."""

    def __init__(self, grid: Grid, accuracy: Accuracy) -> None:
        self.grid, self.accuracy = grid, accuracy
        self.system = system = system_of(grid)
        self.network, self.terminals = system.network, system.terminals
        schedule = system.point.schedule
        self.voltage, self.demand = schedule.voltage, schedule.demand
        self.generation = schedule.generation
        self.regulates = schedule.kinds[self.terminals] != PQ
        self.balances = schedule.kinds[self.terminals] == SLACK
        self.n_buses, self.n_branches = len(self.voltage), len(self.network.lines)
        self.n_units = len(self.terminals)
        self.tree = EliminationTree.of(self.n_buses, self.network.ends)
        self.verdicts: dict[int, Any] = {}
        self.switching_odds = lru_cache(maxsize=16)(self._switching_odds)

    @cached_property
    def series_admittance(self) -> Array:
        return series_admittances(self.network)[0]

    def current(self, site: Site) -> complex:
        """The site's current at the case's operating point."""
        return model_current(self.grid, site)

    @cached_property
    def instant_response(self) -> Array:
        """Each unit's a and b, (n_units, 2), in δI = a δV + b conj(δV), before any state moves."""
        system, response = self.system, np.zeros((self.n_units, 2), complex)
        if not self.grid.has_dynamics:
            machines = slice(len(system.machines))
            response[machines, 0] = 1j * np.abs(self.generation[machines]) / _TYPICAL_REACTANCE
            return response
        builds = unit_builds(system, 2 if system.dyr is None else "full")
        for at in by_form(builds):
            own = [builds[unit] for unit in at]
            slopes = (
                started(own, self.terminals[at], system.point.current[at], system).linearize().d
            )
            by_real, by_imaginary = (slopes[:, :, axis] @ [1, 1j] for axis in (0, 1))
            response[at] = np.c_[by_real - 1j * by_imaginary, by_real + 1j * by_imaginary] / 2
        return response

    @cached_property
    def unit_admittance(self) -> Array:
        """How much current a change of voltage may draw from each unit, once its controls act."""
        return np.maximum(np.abs(self.instant_response[:, 0]), np.abs(self.generation) + 1e-3)

    def closed(self, switched: frozenset[int]) -> Array:
        """Which branches are in service once these have switched."""
        closed = self.network.closed.copy()
        closed[list(switched)] ^= True
        return closed

    def _switching_odds(self, switched: frozenset[int], sudden: bool) -> Array:
        """What switching each branch adds to the log evidence; −inf if that islands the grid.

        The priors are on loads and dispatch, while the evidence integrates over voltages. The
        Jacobian between the two changes with the topology, by the factor 1 − PTDF of an outage
        distribution factor: once for the angles and once for the magnitudes.
        """
        closed = self.closed(switched)
        stiff = np.abs(self.series_admittance).max()
        if sudden:
            factor = self._detour(closed, self._unit_shunts) ** 2
        else:
            held = np.bincount(self.terminals, stiff * self.regulates, self.n_buses)
            angles = self._detour(closed, np.bincount([0], [stiff], self.n_buses))
            factor = angles * self._detour(closed, 1e3 * held)
        whole = ~replace(self.network, closed=closed).bridges & (factor > 0)
        return np.log(factor, out=np.full(self.n_branches, -np.inf), where=whole)

    def _detour(self, closed: Array, grounding: Array) -> Array:
        """The factor by which switching each branch changes the determinant of a Laplacian."""
        factors = Elimination(
            self._laplacian(closed, grounding), np.arange(self.n_buses), self.tree
        )
        across = blocks_of(factors.selected_inverse(), self.network.ends) @ [1, -1] @ [1, -1]
        return 1 + np.where(closed, -1, 1) * np.abs(self.series_admittance) * across

    def machine_shares(self, branches: Array, probabilities: Array) -> Array:
        """The share of a current across the likeliest of `branches` that each machine takes up."""
        likely = np.argsort(-probabilities)[:_LIKELY_LINES]
        factors = splu(self._laplacian(self.network.closed, self._unit_shunts))
        across = factors.solve(self._incidence[:, branches[likely]].toarray())[self.terminals]
        shares = self.unit_admittance * (np.abs(across) @ probabilities[likely])
        shares = shares[: len(self.system.machines)]
        return shares / max(shares.sum(), np.finfo(float).tiny)

    @cached_property
    def _unit_shunts(self) -> Array:
        return np.bincount(self.terminals, self.unit_admittance, self.n_buses)

    @cached_property
    def _incidence(self) -> sparse.csc_array:
        branches = np.repeat(np.arange(self.n_branches), 2)
        signs = np.tile([1.0, -1.0], self.n_branches)
        return sparse.csc_array((signs, (self.network.ends.ravel(), branches)))

    def _laplacian(self, closed: Array, grounding: Array) -> sparse.csc_array:
        """The network with each admittance replaced by its size."""
        weights = sparse.diags_array(np.abs(self.series_admittance) * closed)
        laplacian = self._incidence @ weights @ self._incidence.T + sparse.diags_array(grounding)
        return sparse.csc_array(laplacian)


@lru_cache(maxsize=4)
def network_model(grid: Grid | None, accuracy: Accuracy) -> NetworkModel:
    """One model for every clone of a detector, so that they share their work."""
    if grid is None:
        raise ValueError(
            "The network equations need a grid: pass one from load_grid. A reference period "
            "works on rotor states alone, which skpmu.preprocessing.RotorState makes."
        )
    return NetworkModel(grid, accuracy)


class Wiring:
    """The equation that each device and each measured phasor enters.

    Every bus has a power balance. A measured current takes its device's place there, and a line
    or a load then gets an equation of its own, model against measurement. A measured machine
    needs none: whatever it does, the network equations hold. Rows are complex.
    """

    def __init__(self, model: NetworkModel, snapshot: Snapshot) -> None:
        n_buses, sites = model.n_buses, snapshot.sites
        self.bus = np.array([site.bus for site in sites])
        self.voltages, self.currents = map(np.flatnonzero, np.isfinite(snapshot.phasors.T))
        self.end_rows, self.load_rows = model.network.ends.copy(), np.arange(n_buses)
        self.modelled = np.ones(model.n_units, bool)  # the units without a measured current
        self.own_rows = np.full(len(sites), -1)
        self.place = np.empty(len(sites), int)  # a number for the site, the same in every record
        n_rows = n_buses
        for at, site in enumerate(sites):
            has_current = np.isfinite(snapshot.phasors[at, 1])
            if site.unit is not None:
                self.place[at] = 2 * (n_buses + model.n_branches) + site.unit
                self.modelled[site.unit] &= not has_current
                continue
            if site.branch is None:
                self.place[at] = site.bus + n_buses * (site.kind == "load")
            else:
                self.place[at] = 2 * (n_buses + site.branch) + (site.end or 0)
            if has_current:
                if site.branch is None:
                    self.load_rows[site.bus] = n_rows
                else:
                    self.end_rows[site.branch, site.end] = n_rows
                self.own_rows[at], n_rows = n_rows, n_rows + 1
        self.voltage_rows = n_rows + np.arange(len(self.voltages))
        self.row_buses = np.r_[:n_buses, self.bus[self.own_rows >= 0], self.bus[self.voltages]]
        self.n_rows = len(self.row_buses)
        regulated = model.terminals[self.modelled & model.regulates]
        self.set_points = np.setdiff1d(regulated, self.bus[self.voltages])
        _refuse_twins(sites, self.place)


def _refuse_twins(sites: tuple, places: Array) -> None:
    order = np.argsort(places, kind="stable")
    for at in np.flatnonzero(np.diff(places[order]) == 0)[:1]:
        first, second = (sites[row].name for row in order[at : at + 2])
        raise ValueError(
            f"Sites {first!r} and {second!r} have the same place in the grid. Leave one out, "
            f"with sites={{{second!r}: None}}."
        )
