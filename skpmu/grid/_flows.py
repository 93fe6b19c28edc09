"""The power flows of a network and their derivatives, written once.

Real rows and columns go bus by bus: [P, Q] against [θ, ln V].
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.grid._network import Network, OperatingPointError
from skpmu.grid.formats._case import PQ, PV


def branch_flows(network: Network, voltage: Array) -> tuple[Array, Array]:
    """The power into each end of each branch, were it in service, and its gradient.

    Both are complex, (n_branches, 2) and (n_branches, 2, 2, 2). The gradient's last two axes are
    the end whose voltage moves, and [θ, ln V].
    """
    at_ends = voltage[network.ends]
    terms = at_ends[:, :, None] * np.conj(network.stamps * at_ends[:, None, :])
    flows = terms.sum(axis=2)
    own = flows[:, :, None] * np.eye(2)
    return flows, np.stack([1j * (own - terms), own + terms], axis=-1)


def flow_jacobian(
    network: Network, voltage: Array, demand: Array | float = 0.0, exponents: Array | complex = 0j
) -> sparse.csc_array:
    """∂[P, Q] / ∂[θ, ln V] of what each bus must be fed, (2 n_buses, 2 n_buses).

    That is the power into its branches, its shunt and its load, which draws `demand` at this
    voltage. With `exponents` α + jβ, the load's P goes with V^α and its Q with V^β.
    """
    buses, ends = np.arange(len(voltage)), network.ends[network.closed]
    gradients = branch_flows(network, voltage)[1][network.closed]
    rows, columns = np.broadcast_arrays(ends[..., None, None], 2 * ends[:, None, :, None] + [0, 1])
    own = 2 * np.abs(voltage) ** 2 * np.conj(network.shunt)
    own = own + np.real(exponents) * np.real(demand) + 1j * np.imag(exponents) * np.imag(demand)
    values = np.r_[gradients.ravel(), own]
    rows, columns = 2 * np.r_[rows.ravel(), buses], np.r_[columns.ravel(), 2 * buses + 1]
    entries = np.r_[values.real, values.imag], (np.r_[rows, rows + 1], np.tile(columns, 2))
    return sparse.csc_array(entries, shape=(2 * len(voltage),) * 2)


def power_flow(network: Network, kinds: Array, injection: Array, start: Array) -> Array:
    """Bus voltages by Newton's method, without reactive limits. ``start`` has the set points."""
    admittance, voltage = network.admittance(), start.astype(complex)
    # Rounding leaves a larger mismatch at the ends of a bus tie.
    tolerance = np.clip(1e-14 * np.abs(admittance.data).max(), 1e-9, 1e-6)
    free = np.flatnonzero(np.c_[(kinds == PV) | (kinds == PQ), kinds == PQ])
    with np.errstate(all="ignore"), suppress(RuntimeError):  # of a singular matrix
        for _ in range(25):
            miss = (injection - voltage * np.conj(admittance @ voltage)).view(float)[free]
            if np.abs(miss).max(initial=0) < tolerance:
                return voltage
            step = np.zeros(2 * len(voltage))
            step[free] = splu(flow_jacobian(network, voltage)[free][:, free]).solve(miss)
            voltage = voltage * (1 + step[1::2]) * np.exp(1j * step[::2])
    raise OperatingPointError(
        "The power flow does not converge, so the grid has no equilibrium. Lower the loads, check "
        "base_mva, or store voltages nearer the solution with the buses (Vm and Va_deg in a bus "
        "table; of a case file, save the solved case)."
    )


def series_admittances(network: Network) -> tuple[Array, Array]:
    """Each branch's series admittance, were it in service, and its complex turns ratio."""
    r, x, _, tap, shift = network.parameters.T
    return 1 / (r + 1j * x), np.where(tap == 0, 1, tap) * np.exp(1j * np.deg2rad(shift))


def series_flows(network: Network, voltage: Array) -> Array:
    """The part of `branch_flows` that is proportional to the series admittance."""
    series, ratio = series_admittances(network)
    inner = voltage[network.ends] / np.c_[ratio, np.ones(len(ratio))]
    return inner * np.conj(series[:, None] * (inner - inner[:, ::-1]))


def with_series_errors(network: Network, errors: Array) -> Network:
    """The network with each series admittance multiplied by 1 + `errors`, which may be complex."""
    impedance = 1 / (series_admittances(network)[0] * (1 + errors))
    parameters = np.c_[impedance.real, network.parameters[:, 1:]]
    return replace(network, parameters=parameters).with_reactance(slice(None), impedance.imag)  # type: ignore[arg-type]
