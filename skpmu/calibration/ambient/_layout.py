"""The quantities of one operating point, each a weighted sum of unknowns with their priors.

What is unknown of each load, unit or channel is mostly shared among them: a level is the sum of a
common unknown, which the data settle, and its own. Keys with a record's number are its own.
"""

from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.calibration._unknowns import TORQUE_WIDTH, Terms, Unknowns
from skpmu.calibration.ambient._network import Sources
from skpmu.calibration.ambient._records import SiteSpectra
from skpmu.calibration.ambient._units import PlannedUnits
from skpmu.grid._system import PowerSystem

N_KNOTS = 6  # of the noises' spectra, which are straight between them on logarithmic axes
EXPONENTS = np.array([1.5, 2.0])  # of the voltage in P and in Q, before any data
# The first words of the keys of the unknowns that are no part of the grid.
NOISES = (
    *("noise", "load noise", "turbine noise", "sensor noise"),
    *("model error", "own error", "pmu", "gain"),
)

_LEVEL_WIDTH, _OWN_LEVEL_WIDTH = 3.0, 1.0  # of the logarithm of a density
_OWN_ERROR_WIDTH = 1.5  # of the logarithm of a phasor's share of the model's error
DELAY_WIDTH = 0.01  # s
EXPONENT_WIDTH, MODEL_ERROR_WIDTH = 0.8, 10.0
IDLE_WIDTH, OWN_IDLE_WIDTH = 0.4, 0.15  # of the share of a governor's action that is lost
# Machine data come from like tests and like fits, so they err alike by this share of their width.
_SHARED = 0.7
_GAIN_WIDTH = 0.003  # of a current, once the static estimate has corrected it
_DOUBTED_GAIN_WIDTH, _BASE_WIDTH = 0.05, 0.3  # of one in doubt, and of what all those share
_FILTER_WIDTH = 3e-5  # s²; the filter of class P takes 2e-5 ω² off a phasor


class Layout:
    """Groups of quantities: ``slots`` has their places, and ``matrix`` their weights."""

    def __init__(self, unknowns: Unknowns, groups: dict[str, list[Terms]]) -> None:
        self._unknowns = unknowns
        self._terms = [terms for group in groups.values() for terms in group]
        starts = [0, *accumulate(map(len, groups.values()))]
        self.slots = dict(zip(groups, starmap(slice, pairwise(starts)), strict=True))
        self.size = len(self._terms)

    def named(self, values: Array) -> dict[str, Array]:
        return {name: values[slot] for name, slot in self.slots.items()}

    def matrix(self) -> sparse.csr_array:
        columns, weights = zip(*(term for terms in self._terms for term in terms), strict=True)
        starts = [0, *accumulate(map(len, self._terms))]
        return sparse.csr_array((weights, columns, starts), (self.size, len(self._unknowns)))


class Leeway(NamedTuple):
    """What the static estimate of an operating point leaves open."""

    record: int
    lines: Array  # the standard deviation of each series admittance, as a share
    is_measured: Array  # by unit

    @classmethod
    def of(cls, system: PowerSystem, spectra: SiteSpectra, record: int) -> "Leeway":
        network = system.network
        variances = spectra.state.covariance().diagonal()[: len(network.lines)]
        seen = [site.branch for site in spectra.currents if site.branch is not None]
        # A unit's output also shows where all the branches from its bus have a PMU.
        unseen = network.closed & ~np.isin(np.arange(len(network.lines)), seen)
        is_measured = ~np.isin(system.terminals, network.ends[unseen])
        is_measured[[site.unit for site in spectra.currents if site.unit is not None]] = True
        return cls(record, np.sqrt(np.maximum(variances, 1e-8)), is_measured)


def grid_groups(
    unknowns: Unknowns, units: PlannedUnits, sources: Sources, leeway: Leeway
) -> dict[str, list[Terms]]:
    """The quantities that the modes depend on."""
    term, buses = unknowns.term, units.system.network.buses[sources.loads].tolist()
    return {
        "units": [
            t for k in range(len(units.builds)) for t in _unit_terms(unknowns, units, k, leeway)
        ],
        "exponents": [
            term(("exponent", part), EXPONENT_WIDTH) + term(("exponent", part, bus), 0.3)
            for bus in buses
            for part in "PQ"
        ],
        "lines": [term(("line", k), leeway.lines[k]) for k in sources.lines.tolist()],
    }


def noise_groups(
    unknowns: Unknowns, sources: Sources, demand: Array, spectra: SiteSpectra, record: int
) -> dict[str, list[Terms]]:
    """The quantities of the noises and of the PMUs."""
    term, system = unknowns.term, sources.system
    buses = system.network.buses[sources.loads].tolist()
    level = term(("noise", record), _LEVEL_WIDTH)
    loads = [level + term(("load noise", bus), _OWN_LEVEL_WIDTH) for bus in buses]
    knots = [term(("noise", record, knot), 1.0) for knot in range(N_KNOTS)]
    stations = spectra.stations.tolist()
    gain_width = _DOUBTED_GAIN_WIDTH if spectra.is_doubted else _GAIN_WIDTH
    base = term(("pmu", "base"), _BASE_WIDTH) if spectra.is_doubted else []
    return {
        # A load wanders mostly in one direction of P + jQ, and less across it.
        "main noise": loads,
        "cross noise": [
            own + term(("load noise", "cross"), 2.0) + term(("load noise", "cross", bus), 0.7)
            for own, bus in zip(loads, buses, strict=True)
        ],
        "direction": [
            term(("load noise", "direction"), 0.5 * angle)
            + term(("load noise", "direction", bus), 0.15)
            for bus, angle in zip(buses, np.arctan(demand.imag / demand.real), strict=True)
        ],
        "turbine noise": [
            level
            + term(("turbine noise",), _LEVEL_WIDTH)
            + term(("turbine noise", unit), _OWN_LEVEL_WIDTH)
            for unit in system.units
        ],
        "load shape": knots,
        "turbine shape": [own + term(("turbine noise", k), 0.5) for k, own in enumerate(knots)],
        "sensor noise": [
            term(("sensor noise",), _LEVEL_WIDTH)
            + term(("sensor noise", part), _OWN_LEVEL_WIDTH)
            + term(("sensor noise", part, site), _OWN_LEVEL_WIDTH)
            for part, site in spectra.labels
        ],
        # No grid is quite linear, and some phasors show that far more than others.
        "model error": [
            term(("model error", record), MODEL_ERROR_WIDTH)
            + term(("own error", part[0], site), _OWN_ERROR_WIDTH)
            for part, site in spectra.labels
        ],
        "aliases": [term(("noise", record, "aliases"), 2.0)],
        "delays": [term(("pmu", "delay", bus), DELAY_WIDTH) for bus in stations],
        "filters": [term(("pmu", "filter", bus), _FILTER_WIDTH) for bus in stations],
        "gains": [
            term(("gain", record, site.name, part), gain_width) + (base if part == 0 else [])
            for site in spectra.currents
            for part in range(2)
        ],
    }


def _unit_terms(unknowns: Unknowns, units: PlannedUnits, k: int, leeway: Leeway) -> list[Terms]:
    """A unit's errors, in the order that `PlannedUnits` takes them."""
    term, build = unknowns.term, units.builds[k]
    power = units.system.point.schedule.generation[k]
    found = [term(constant.key, constant.width) for constant in units.constants[k]]
    for own, constant in zip(found, units.constants[k], strict=True):
        if constant.is_structural:
            own += term(("shared", constant.model, constant.name), _SHARED * constant.width)
        if constant.name == "D":
            own += term(("torque",), TORQUE_WIDTH * power.real / build.rating["size"])
    idle = term(("idle governor",), IDLE_WIDTH) + term(
        ("idle governor", build.name), OWN_IDLE_WIDTH
    )
    widths = abs(power) * (
        np.array([0.005, 0.01]) if leeway.is_measured[k] else np.array([0.03, 0.05])
    )
    return [
        *found,
        idle,
        *(term(("output", leeway.record, build.name, j), widths[j]) for j in range(2)),
    ]
