"""The classical model: constant voltages behind reactances, on a Kron-reduced network."""

import numpy as np

from skpmu._typing import Array
from skpmu.grid._network import OperatingPointError
from skpmu.numerics import _linalg

NO_EQUILIBRIUM = (
    "The grid has lost its equilibrium: no stable rotor angles near the old ones carry the "
    "machines' power. Choose a milder change, or lower the transfers with with_loading."
)


def kron_reduction(impedance: Array, reactance: Array) -> Array:
    """Admittance matrix among the machines' internal nodes.

    ``impedance``, of shape (..., n, n), is the bus impedance matrix among the terminals, with
    loads and machine reactances counted as shunts.
    """
    link = 1 / (1j * reactance)
    return np.diag(link) - link[:, None] * impedance * link


def switched_impedances(impedance: Array, n_terminals: int, ends: Array, stamps: Array) -> Array:
    """The leading block of ``impedance`` after adding each two-port, by Woodbury's identity."""
    among_ends = impedance[ends[:, :, None], ends[:, None, :]]
    to_ends = impedance[:n_terminals, ends].transpose(1, 0, 2)
    from_ends = impedance[ends, :n_terminals]
    coupling = np.linalg.solve(np.eye(2) + stamps @ among_ends, stamps)
    return impedance[:n_terminals, :n_terminals] - to_ends @ coupling @ from_ends


def electrical_power(admittance: Array, emf: Array) -> Array:
    return (emf * np.conj(admittance @ emf)).real


def power_jacobian(admittance: Array, emf: Array) -> Array:
    """∂Pe/∂δ for one reduced admittance matrix or a stack of them."""
    jacobian = (np.outer(emf, np.conj(emf)) * np.conj(admittance)).imag.copy()
    diagonal = np.arange(len(emf))
    jacobian[..., diagonal, diagonal] -= jacobian.sum(axis=-1)
    return jacobian


def swing_matrix(jacobian: Array, inertia: Array, damping: Array) -> Array:
    """State matrix of M dω/dt = −J δ − D ω over [δ; ω]."""
    return _linalg.swing_matrix(jacobian / inertia[:, None], np.diag(damping / inertia))


def equilibrium_angles(
    admittance: Array, emf: Array, power: Array, inertia: Array, share: Array
) -> Array:
    """Stable angles at which the machines' surplus Pm − Pe is in proportion to ``share``.

    Newton's method starts from the angles of ``emf`` and keeps their centre of inertia.
    """
    n = len(emf)
    angles = np.angle(emf)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, n], bordered[n, :n] = share / share.sum(), inertia / inertia.sum()
    for _ in range(60):
        phasors = np.abs(emf) * np.exp(1j * angles)
        bordered[:n, :n] = power_jacobian(admittance, phasors)
        surplus = power - electrical_power(admittance, phasors)
        step = np.linalg.solve(bordered, np.append(surplus, 0))[:n]
        largest = np.abs(step).max()
        # Short steps keep to the branch of solutions on which the grid started.
        angles = angles + step * 0.3 / max(largest, 0.3)
        if largest < 1e-9:
            stiffness = np.linalg.eigvals(bordered[:n, :n] / inertia[:, None])
            if stiffness.real.min() > -1e-9 * np.abs(stiffness).max():
                return angles
            break
    raise OperatingPointError(NO_EQUILIBRIUM)
