"""The electromechanical modes of a linearised grid, by dense or by sparse methods."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from skpmu._typing import Array
from skpmu.grid._small_signal import SmallSignal
from skpmu.numerics._modal import Modes, frequency_and_damping

BAND_HZ = 0.1, 2.5
# Beyond so many states, only the modes under `_MOST_DAMPING` are sought.
_MOST_DENSE_STATES, _MOST_DAMPING = 2500, 0.1
_MODES_PER_SHIFT = 40
_TAKES_PART = 0.1  # the share of a mode's participation that counts


def mode_summary(linear: SmallSignal) -> pd.DataFrame:
    """The table of `Grid.modes`."""
    equations, system = linear.equations, linear.equations.system
    is_large = len(equations.states) > _MOST_DENSE_STATES
    modes = sparse_modes(linear) if is_large else oscillations(linear.state_matrix)
    parts = np.abs(modes.left * modes.right)
    lacking = system.dyr.lacking if system.dyr else {}
    is_lacking = np.array([build.name in lacking for build in equations.builds])[equations.owners]
    frequency, damping = frequency_and_damping(modes.eigenvalues)
    table = pd.DataFrame(
        {
            "frequency_hz": frequency,
            "damping_ratio": damping,
            "eigenvalue": modes.eigenvalues,
            "swing": is_swing(modes, equations.n_machines),
            "incomplete": is_lacking @ parts > _TAKES_PART * parts.sum(axis=0),
        }
    )
    return table[in_band(modes.eigenvalues)].reset_index(drop=True).rename_axis("mode")


def in_band(eigenvalues: Array) -> Array:
    frequency = eigenvalues.imag / (2 * np.pi)
    return (frequency >= BAND_HZ[0]) & (frequency <= BAND_HZ[1])


def oscillations(state_matrix: Array) -> Modes:
    """The oscillatory modes by rising frequency. Repeated real eigenvalues do them no harm."""
    values, left, right = scipy.linalg.eig(state_matrix, left=True)
    kept = np.flatnonzero(values.imag > 1e-6)
    kept = kept[np.argsort(values.imag[kept], kind="stable")]
    return _paired(values[kept], right[:, kept], left[:, kept].conj())


def angle_share(modes: Modes, n_machines: int) -> Array:
    """The rotor angles' part in each mode. With their signs, they cancel in the common mode."""
    parts = modes.left * modes.right
    return np.abs(parts[:n_machines].sum(axis=0)) / np.abs(parts).sum(axis=0)


def is_swing(modes: Modes, n_machines: int) -> Array:
    """The n − 1 modes in which the rotor angles take most part, unless that is next to none."""
    share = angle_share(modes, n_machines)
    rank = np.argsort(np.argsort(-share))
    return (rank < n_machines - 1) & (share > _TAKES_PART / 2)


def sparse_modes(linear: SmallSignal) -> Modes:
    """The lightly damped modes in the band, by Arnoldi's method with shifts and inverses.

    Each shift yields all the eigenvalues in a disc. The discs are laid up the band until they
    cover the wedge of damping ratios from −`_MOST_DAMPING` / 2 to `_MOST_DAMPING`.
    """
    found = list(_discs(linear))
    values, right, left = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
    order = np.argsort(values.imag)
    order = order[frequency_and_damping(values[order])[1] < _MOST_DAMPING]
    return _paired(values[order], right[:, order], left[:, order])


def _discs(linear: SmallSignal) -> Iterator[tuple[Array, Array, Array]]:
    fx, fv, _, gx, gv, _ = linear.slopes
    whole, n = sparse.block_array([[fx, fv], [gx, gv]], format="csc"), fx.shape[0]
    on_states = sparse.diags_array(1.0 * (np.arange(whole.shape[0]) < n), format="csc")
    slope = _MOST_DAMPING / np.sqrt(1 - _MOST_DAMPING**2)
    low, top = 2 * np.pi * np.array(BAND_HZ)
    count, reach = _MODES_PER_SHIFT, 0.0
    while low < top:
        height = low + reach
        shift = height * (1j - slope / 4)
        factors = splu(whole - shift * on_states)
        values, right = _nearest(factors, n, count, "N")
        radius, half_width = 1 / np.abs(values).min(), 0.75 * slope * height
        covered = np.sqrt(max(radius**2 - (half_width + slope * radius) ** 2, 0))
        if covered <= reach:
            count, reach = (2 * count, 0.0) if reach == 0 else (count, 0.9 * covered)
            continue
        inverses, left = _nearest(factors, n, count, "T")
        eigenvalues = shift + 1 / values
        kept = (eigenvalues.imag >= low) & (eigenvalues.imag < height + covered)
        partner = np.abs(values[kept, None] - inverses).argmin(axis=1)
        yield eigenvalues[kept], right[:, kept], left[:, partner]
        low, reach = height + covered, 0.8 * covered


def _nearest(factors: sparse.linalg.SuperLU, n: int, count: int, side: str) -> tuple[Array, Array]:
    """The largest eigenvalues of (A − shift)⁻¹ or of its transpose, and their vectors."""
    padding = np.zeros(factors.shape[0] - n)
    inverse = LinearOperator(
        (n, n), lambda x: factors.solve(np.append(x, padding), side)[:n], dtype=complex
    )
    start = np.random.default_rng(0).standard_normal(n).astype(complex)
    return eigs(inverse, min(count, n - 2), v0=start, tol=1e-8)


def _paired(values: Array, right: Array, left: Array) -> Modes:
    return Modes(values, right, left / (left * right).sum(axis=0))
