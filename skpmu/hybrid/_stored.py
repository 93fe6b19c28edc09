"""What a fitted estimator keeps, as plain arrays, and the score and predictions that follow."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from skpmu._typing import Array
from skpmu.frame._channels import listed
from skpmu.grid._flows import power_flow, series_admittances, with_series_errors
from skpmu.grid._system import PowerSystem
from skpmu.grid.formats._tables import PQ, PV, SLACK
from skpmu.hybrid._fit import each_terminal
from skpmu.hybrid._grid_fit import GridFit
from skpmu.hybrid._terminals import Terminals
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._noise import UnitNoise
from skpmu.hybrid.identify._unit_fit import UnitFit
from skpmu.hybrid.network._network_fit import NetworkFit
from skpmu.hybrid.network._reduction import Reduction
from skpmu.hybrid.units._inverter import Inverter
from skpmu.hybrid.units._machine import Machine
from skpmu.hybrid.units._stand_in import stand_ins
from skpmu.hybrid.units._unit import Prior

Plain: TypeAlias = dict[str, Any]


def plain_unit(fit: UnitFit) -> Plain:
    """A learnt unit. The covariance of its constants is `spread`ᵀ `spread`."""
    unit = fit.unit
    assert fit.noise is not None
    stored = {"voltage": unit.voltage, "power": unit.power, "constants": unit.constants}
    stored |= {"spread": root(fit.covariance).T @ unit.constant_slopes()} | fit.noise._asdict()
    if isinstance(unit, Machine):
        stored |= {"reactance": unit.reactance, "feeds": unit.feeds}
    return stored


def plain_network(model: GridFit, system: PowerSystem) -> Plain:
    """The operating point, and how the network departs from the grid's."""
    network, at = model.network, model.network.reduction
    power = at.gains * [fit.unit.power for fit in model.fits]
    return {
        "units": model.names,
        "generation": power,
        "line_errors": series_admittances(at.network)[0] / series_admittances(system.network)[0]
        - 1,
        "closed": at.network.closed,
        "spread": network.loading @ root(network.covariance),
    } | {name: getattr(at, name) for name in ("voltage", "demand", "exponents", "gains")}


def root(covariance: Array) -> Array:
    """L with L Lᵀ = `covariance`."""
    variances, directions = linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))


def score_of(units: dict[str, Plain], edges: Array, terminals: Terminals) -> float:
    """The mean log-likelihood of the units' P and Q, given their voltages."""
    if absent := [name for name in units if name not in terminals.names]:
        raise ValueError(f"X has no usable phasors of {listed(absent)}, which the fit had.")
    data = dict(zip(terminals.names, each_terminal(terminals, Bands(edges)), strict=True))
    return float(np.mean([_unit(own).log_likelihood(data[name]) for name, own in units.items()]))


def moved_to(
    other: PowerSystem, system: PowerSystem, network: Plain, units: dict[str, Plain], edges: Array
) -> GridFit:
    """A fit of `system`, at the power flow of another grid.

    What the fit corrected stays corrected, and the other grid's departures from the fitted one
    are added to the loads, the dispatch and the voltage set points of the record.
    """
    if not (
        other.units == system.units
        and np.array_equal(other.network.buses, system.network.buses)
        and np.array_equal(other.terminals, system.terminals)
    ):
        raise ValueError(
            f"{other.name} has other buses or machines than {system.name}. Derive it from the "
            "grid of the fit, as without_line, with_line and with_loading do."
        )
    known = {line: k for k, line in enumerate(system.network.lines)}
    lines = np.array([known.get(line, -1) for line in other.network.lines])
    is_known, closed = lines >= 0, other.network.closed
    closed = np.where(
        is_known & (closed == system.network.closed[lines]), network["closed"][lines], closed
    )
    corrected = with_series_errors(
        replace(other.network, closed=closed), network["line_errors"][lines] * is_known
    )
    spread = np.vstack(
        [network["spread"][lines] * is_known[:, None], network["spread"][len(known) :]]
    )

    names, before, after = network["units"], system.point.schedule, other.point.schedule
    running = [system.units.index(name) for name in names]
    buses, demand = system.terminals[running], network["demand"] + after.demand - before.demand
    power = network["generation"] + (after.generation - before.generation)[running].real
    injection, start, kinds = -demand, network["voltage"].copy(), np.full(len(demand), PQ)
    np.add.at(injection, buses, power)
    start[buses] *= np.abs(after.voltage / before.voltage)[buses]
    kinds[buses[(after.kinds[buses] != PQ) | np.isin(names, system.machines)]] = PV
    kinds[buses[np.argmax(after.kinds[buses] == SLACK)]] = SLACK
    voltage = power_flow(corrected, kinds, injection, start)
    at = Reduction(corrected, buses, voltage, demand, network["exponents"], network["gains"])
    # Units on one bus share what it must supply beyond their schedule, by their size.
    sizes = np.abs(power) + 1e-6
    shares = sizes / np.bincount(at.port_of, sizes)[at.port_of]
    power = (
        power + shares * (at.generation - (injection + demand)[at.ports])[at.port_of]
    ) / at.gains

    measured = np.isin(names, list(units))
    others = stand_ins(other, at, {int(k): power[k] for k in np.flatnonzero(~measured)}, names)
    fits = [
        UnitFit.of(others[k])
        if k in others
        else _unit(units[name] | {"voltage": abs(voltage[bus]), "power": power[k]})
        for k, (name, bus) in enumerate(zip(names, buses, strict=True))
    ]
    return GridFit(names, measured, fits, NetworkFit.of(at, sparse.csr_array(spread)), Bands(edges))


def _unit(stored: Plain) -> UnitFit:
    prior = Prior.linear(stored["constants"], stored["spread"])
    common = stored["voltage"], stored["power"], prior, np.zeros(len(stored["spread"]))
    is_machine = "feeds" in stored
    unit = (
        Machine(*common, stored["reactance"], stored["feeds"]) if is_machine else Inverter(*common)
    )
    return replace(UnitFit.of(unit), noise=UnitNoise(stored["sensor"], stored["process"]))
