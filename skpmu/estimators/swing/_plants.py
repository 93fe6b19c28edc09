"""Like units on one bus, which the loads move as one machine.

Their swings against each other hardly show, and would leave a fit of all units free to go astray.
So each such plant is fitted as one machine. The difference d of two of its units then obeys

    d'' + γ d' + k d = a small share of what drives the plant,

with one stiffness k for the plant. That share is coherent with the plant's own motion, so k can be
found even where d lies under the sensor noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from skpmu._typing import Array
from skpmu.estimators.swing._errors import SwingEstimate
from skpmu.estimators.swing._spectra import Motion, fourier_coefficients
from skpmu.frame._channels import COI
from skpmu.frame._layout import StateLayout
from skpmu.frame._reference import reference_maps
from skpmu.numerics._gaps import bridged
from skpmu.numerics._modal import decompose, mode_standard_errors
from skpmu.numerics._moments import lagged_covariances

# Shares of the units' own variance that their difference may have: at all, and if it is faint.
_AS_ONE, _AS_ONE_IF_FAINT = 1e-3, 1e-2
_FAINT = 10.0  # times the variance of the sensor noise
# Against its own bus, k = ω_s E V / (2 H x'). This is for H = 4 s and x' = 0.3, with its spread.
_USUAL_STIFFNESS, _STIFFNESS_SD = 170.0, 0.35
_BIN, _BAND = 0.1, (2.0, 32.0)  # rad/s
_FREQUENCIES = np.arange(5.0, 26.0, _BIN / 2)  # √k
_RESONANCES = np.r_[0.0, np.geomspace(0.03, 1e8, 20)]  # over the sensor noise
_LEAST_DAMPING = 5 * _BIN  # the bins blur a sharper resonance
_BY_CHANCE = 8.0  # nats that a search over k gains on each difference that is only noise
_TIES = 3
_UNLIKE = 0.02  # how far the units of a plant differ in k
_UNKNOWN_SHARE = 0.5  # the relative doubt in a unit's share of its plant, without the inertias


def _maps(layout: StateLayout, n: int, inertia: Array | None) -> tuple[Array, Array]:
    """To the columns from the states of n machines, and back. A reference eliminates the last."""
    if layout.reference is None:
        return np.eye(2 * n), np.eye(2 * n)
    names = tuple(map(str, range(n)))
    is_centred = layout.reference == COI and inertia is not None
    return reference_maps(
        names,
        COI if is_centred else names[-1],
        inertia if is_centred else None,
        layout.has_reference_speed,
    )[1:]


class Plants:
    """The machines of a frame, grouped. `machines` and `inertia` are as in `machines_and_inertia`.

    A reference whose weights are unknown counts as one more machine, which joins no plant.
    """

    def __init__(
        self,
        stretches: Sequence[Array],
        layout: StateLayout,
        machines: tuple[str, ...],
        inertia: Array | None,
    ) -> None:
        n = layout.n_angles + (layout.reference is not None)
        weights = inertia if inertia is not None and len(inertia) == n else None
        self._to_columns, self._to_units = _maps(layout, n, weights)
        self._speeds = [stretch @ self._to_units[n:].T for stretch in stretches]
        as_one, self.are_alike = _move_as_one(self._speeds)
        if layout.reference == COI and weights is None:
            as_one[-1] = as_one[:, -1] = False
        count, labels = connected_components(as_one)
        # Each plant is named for its last unit, which keeps an eliminated machine last.
        lasts = np.sort([np.flatnonzero(labels == label)[-1] for label in range(count)])
        self.members = 1.0 * (labels[:, None] == labels[lasts])
        known = lasts[lasts < len(machines)]
        self.machines = tuple(machines[at] for at in known)
        self.inertia = (
            None if inertia is None else (inertia @ self.members[: len(inertia)])[: len(known)]
        )
        self.layout = StateLayout.of(
            self.machines[: count - n + layout.n_angles],
            layout.reference,
            layout.has_reference_speed,
        )
        shares = self.members.T * (1.0 if inertia is None else np.r_[inertia, 1.0][:n])
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        to_columns, to_plants = _maps(self.layout, count, None if weights is None else self.inertia)
        self._of_plants = to_columns, to_plants
        self._average = to_columns @ np.kron(np.eye(2), self._shares) @ self._to_units
        self._lift = self._to_columns @ np.kron(np.eye(2), self.members) @ to_plants

    def __bool__(self) -> bool:
        """Whether any machines move as one."""
        return len(self.members) > self.members.shape[1]

    def merged(self, stretches: Sequence[Array]) -> list[Array]:
        """The states of the plants."""
        return [stretch @ self._average.T for stretch in stretches]

    def _of_each(self, values: Array) -> Array:
        """From those of `machines`. A reference that is not among them gets their median."""
        own = values[: len(self.machines)]
        return np.r_[own, np.median(own)][: len(self._shares)]

    def local_stiffness(self, estimate: SwingEstimate, dt: float) -> tuple[Array, Array]:
        """Each plant's k and its standard error; zero for a single unit."""
        (n, count), rates = self.members.shape, self._of_each(estimate.damping).clip(_LEAST_DAMPING)
        units = [np.flatnonzero(column) for column in self.members.T]
        contrasts = [np.eye(n)[:, own] @ linalg.null_space(np.ones((1, len(own)))) for own in units]
        channels = np.hstack([self._shares.T, *contrasts])
        speeds = bridged([speeds @ channels for speeds in self._speeds])
        found = fourier_coefficients(Motion([x[:, :0] for x in speeds], speeds, dt))
        band = slice(*np.searchsorted(found.omega, _BAND))
        omega, values = found.omega[band], found.motion[band, :n]
        ends = count + np.cumsum([len(own) - 1 for own in units])
        couplings = (self._of_plants[1] @ estimate.state_matrix @ self._of_plants[0])[
            count:, :count
        ]
        results = np.zeros((2, count))
        for plant, (own, end) in enumerate(zip(units, ends, strict=True)):
            if len(own) > 1:
                differences = values[:, end + 1 - len(own) : end]
                # The plant's acceleration and speed, and its angles against its closest neighbours.
                speed, ties = values[:, plant], np.argsort(-couplings[plant])[:_TIES]
                angles = (speed[:, None] - values[:, ties]) / (1j * omega[:, None])
                drives = np.c_[1j * omega * speed, speed, angles]
                evidence = _evidence(omega, drives, differences, rates[plant])
                results[:, plant] = _stiffness(evidence, -couplings[plant, plant])
        return results[0], results[1]

    def expanded(self, estimate: SwingEstimate, stiffness: Array, errors: Array) -> SwingEstimate:
        """The estimate for the plants, as one for all their units."""
        members, lift, n, p = self.members, self._lift, len(self._lift) // 2, self.layout.n_angles
        apart = np.eye(len(members)) - members @ self._shares

        def within(local: Array, damping: Array) -> Array:
            """The part of the state matrix that acts on the units' differences."""
            pulls = [np.c_[members @ values] * apart for values in (local, self._of_each(damping))]
            return (
                self._to_columns
                @ np.block([[0 * apart, apart], [-x for x in pulls]])
                @ self._to_units
            )

        matrix = lift @ estimate.state_matrix @ self._average + within(stiffness, estimate.damping)
        variances = lift**2 @ estimate.standard_errors**2 @ self._average**2
        variances += within(errors, estimate.damping_errors) ** 2
        if self.inertia is None:  # the shares then decide how a plant's column is split
            pulls = matrix[n:, :n] + np.eye(len(matrix) - n, n) * (local := members[:n] @ stiffness)
            variances[n:, :n] += (_UNKNOWN_SHARE * pulls * (local > 0)) ** 2
        matrix[:n], variances[:n] = np.eye(n, len(matrix), n), 0.0
        is_fixed = np.abs(matrix) < 1e-12 * np.abs(matrix).max()  # zero but for rounding
        matrix[is_fixed] = variances[is_fixed] = 0.0
        return SwingEstimate(
            matrix,
            np.sqrt(variances),
            self._mode_errors(estimate, matrix, stiffness, errors),
            members @ self._of_each(estimate.damping),
            members @ self._of_each(estimate.damping_errors),
            lift[n:, p:] @ estimate.forcing @ lift[n:, p:].T,
            estimate.correlation_time,
        )

    def _mode_errors(
        self, estimate: SwingEstimate, matrix: Array, stiffness: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Each mode is one of the plants', or the local one of a plant."""
        drop_zero = len(estimate.mode_errors[0]) < len(decompose(estimate.state_matrix).eigenvalues)
        shared = np.flatnonzero(stiffness)
        rates, spreads = (
            self._of_each(x)[shared] for x in (estimate.damping, estimate.damping_errors)
        )
        local = -rates / 2 + np.sqrt(rates**2 / 4 - stiffness[shared] + 0j)
        real, imaginary = spreads / 2, errors[shared] / (2 * np.abs(local))
        of_local = mode_standard_errors(local, real**2 + imaginary**2, real**2 - imaginary**2)
        known = np.r_[decompose(estimate.state_matrix, drop_zero).eigenvalues, local]
        nearest = np.abs(decompose(matrix, drop_zero).eigenvalues[:, None] - known).argmin(axis=1)
        frequency, damping = np.hstack([estimate.mode_errors, of_local])[:, nearest]
        return frequency, damping


def _move_as_one(speeds: Sequence[Array]) -> tuple[Array, bool]:
    """For each pair of machines; and False if some pair counts only since noise hides its swing."""
    centred = [x - x.mean(axis=1, keepdims=True) for x in speeds]
    now, next_, later = lagged_covariances(centred, [0, 1, 2])[0]
    smooth = (4 * next_ - later) / 3  # at lag zero, but without the white sensor noise
    total, moving = (np.diag(c)[:, None] + np.diag(c) - c - c.T for c in (now, smooth))
    own, noise = np.minimum.outer(np.diag(smooth), np.diag(smooth)), total - moving
    limit = (_FAINT * noise).clip(_AS_ONE * own, _AS_ONE_IF_FAINT * own)
    # Machines that hardly rise above the noise themselves cannot show that they are alike.
    as_one = (moving < limit) & (noise < _AS_ONE_IF_FAINT * own)
    return as_one, bool((moving < _AS_ONE * own)[as_one].all())


def _evidence(omega: Array, drives: Array, differences: Array, rate: float) -> Array:
    """The log-likelihood of each of `_FREQUENCIES`, from Fourier coefficients.

    Each difference of speeds is a resonance under white sensor noise. Some combination of `drives`
    excites it, and a noise of its own.
    """
    _, firsts, counts = np.unique(omega // _BIN, return_index=True, return_counts=True)
    centres, tiny = np.add.reduceat(omega, firsts) / counts, np.finfo(float).tiny
    drives = drives / (np.linalg.norm(drives, axis=0) + tiny)
    power = np.add.reduceat(np.abs(differences) ** 2, firsts) + tiny
    cross, among = (
        np.add.reduceat(drives.conj()[:, :, None] * x[:, None], firsts)
        for x in (differences, drives)
    )
    response = 1j * centres * rate / (_FREQUENCIES[:, None] ** 2 - centres**2 + 1j * centres * rate)
    gains = np.abs(response) ** 2

    weights = 1 / (1 + _RESONANCES[:, None, None] * gains)
    related = np.tensordot(weights * response.conj(), cross, 1).real
    normal = np.tensordot(weights * gains, among.real, 1)
    normal += 1e-9 * np.trace(normal, axis1=2, axis2=3)[..., None, None] * np.eye(drives.shape[1])
    explained = (related * np.linalg.solve(normal, related)).sum(axis=2)
    left = (weights @ power - explained) / power.sum(axis=0)
    costs = len(omega) * np.log(left.clip(1e-15)) - (np.log(weights) @ counts)[..., None]
    return np.logaddexp(0.0, -costs.min(axis=0) - _BY_CHANCE).sum(axis=1)


def _stiffness(evidence: Array, against_grid: float) -> tuple[float, float]:
    """The posterior's mean and spread of k.

    The plant's tie to the grid is its tie to its own bus in series with the network, so is weaker.
    """
    stiffness = _FREQUENCIES**2
    prior = -((np.log(stiffness / _USUAL_STIFFNESS) / _STIFFNESS_SD) ** 2) / 2
    chances = softmax(
        evidence + prior - np.log(_FREQUENCIES) - _BY_CHANCE * (stiffness < against_grid)
    )
    mean = chances @ stiffness
    return float(mean), float(np.hypot(np.sqrt(chances @ (stiffness - mean) ** 2), _UNLIKE * mean))
