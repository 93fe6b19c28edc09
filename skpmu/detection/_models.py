"""What a record is compared with: the operator's grid, or a reference period."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.detection._motion import Motion, read_motion
from skpmu.grid import Grid, Line
from skpmu.numerics._band_spectrum import BandSpectrum, pooled_spectrum
from skpmu.numerics._swing_whittle import SwingHypothesis, fit_swing_spectrum

# Sizes of a typical change, as fractions of the couplings that it touches.
_MACHINE_CHANGE = 0.15
_PAIR_CHANGE = 0.3
_NEIGHBOURS = 4
# Standard deviations for a tolerance of one. A uniform spread has 0.58; the rest is margin.
_LOADING_SD = 0.75
_MACHINE_SD = 0.05
_PAIR_SD = 0.1
_REFERENCE_SD = 0.5  # without a grid, the effect of the moved angles is an error too
_LOADING_STEP = 0.02
_WIDEST_BAND = (0.6, 22.0)  # rad/s


class Comparison(NamedTuple):
    """One record against the assumed system, and the changes of K = J/M that might explain it."""

    spectrum: BandSpectrum
    hypothesis: SwingHypothesis
    switched: Array  # (lines, n, n), the exact change that each line makes
    generic: Array  # (m, n, n)


class GridModel:
    """The grid's swing equations at the angles of each record."""

    def __init__(self, grid: Grid, tolerance: float) -> None:
        self.grid, self.tolerance = grid, tolerance
        self.machines = tuple(grid.machines)
        self.lines: list[Line] = [*grid.outages(), *grid.open_lines()]
        self.surprises: dict[tuple, float] = {}
        self._inertia = grid.inertia.to_numpy()[:, None]
        rates = (grid.damping / grid.inertia).to_numpy()
        # Many published cases give no damping. It is fitted anyway, and needs only a start.
        self._damping = np.where(rates > 0.01, rates, np.median(rates[rates > 0.01].tolist() or 1))
        stiffness = self._stiffness(grid)
        self._band = _swing_band(stiffness, self._damping)
        self._generic, self._loose = _generic_changes(stiffness, np.abs(stiffness), tolerance)
        self._by_observed: dict[tuple[str, ...], tuple[Array, Array]] = {}

    def read(self, frame: pd.DataFrame, dt: float | None) -> Motion:
        return read_motion(frame, dt, self.machines, self.grid.inertia.to_dict())

    def compare(self, motion: Motion) -> Comparison:
        spectrum = motion.spectrum(self._band, np.median(self._damping) / 2)
        angles = dict(zip(motion.machines, [*spectrum.mean_angles, 0.0], strict=True))
        stiffness = self._stiffness(self.grid, angles)
        switched = self.grid.switched_jacobians(self.lines, angles=angles) / self._inertia
        if motion.machines not in self._by_observed:
            self._by_observed[motion.machines] = (
                self._errors(list(motion.machines)),
                self._hidden_swings(list(motion.machines)),
            )
        errors, hidden = self._by_observed[motion.machines]
        differences = _differences(self.machines, motion.machines)
        hypothesis = SwingHypothesis(stiffness, self._damping, differences, errors)
        return Comparison(spectrum, hypothesis, switched + hidden - stiffness, self._generic)

    def _stiffness(self, grid: Grid, angles: pd.Series | dict | None = None) -> Array:
        return grid.jacobian(angles=angles).to_numpy() / self._inertia

    @cached_property
    def _moved_grids(self) -> list[Grid]:
        """The grid with its power flow solved anew, then with each load or dispatch lowered."""
        grid, factor = self.grid, 1 - _LOADING_STEP
        moves: list[dict] = [{}, {"load": factor, "dispatch": factor}]
        moves += [{"load": {load: factor}} for load in grid.loads]
        moves += [{"dispatch": {machine: factor}} for machine in grid.machines]
        return [grid.with_loading(**move) for move in moves]

    def _errors(self, observed: list[str]) -> Array:
        """How far the model at the observed angles strays when loads and dispatch move."""
        if self.tolerance == 0:
            return self._loose[:1]
        base, *moved = self._moved_grids
        strays = [self._stiffness(g) - self._stiffness(base, g.angles[observed]) for g in moved]
        scale = self.tolerance * _LOADING_SD / _LOADING_STEP
        return _principal(np.concatenate([scale * np.array(strays), self._loose]))

    def _hidden_swings(self, observed: list[str]) -> Array:
        """What each line adds to K by moving the angles of the machines that have no PMU."""
        n = len(self.machines)
        swings = np.zeros((len(self.lines), n, n))
        outages = set(self.grid.outages())
        for at, line in enumerate(self.lines if len(observed) < n else ()):
            after = self.grid.without_line(*line) if line in outages else self.grid.with_line(*line)
            with suppress(ValueError):  # no equilibrium to take the angles from
                guess = self.grid.switched_jacobians([line], angles=after.angles[observed])[0]
                swings[at] = self._stiffness(after) - guess / self._inertia
        return swings


@lru_cache(maxsize=4)
def grid_model(grid: Grid, tolerance: float) -> GridModel:
    """One model for every clone of a detector, so that they share their work."""
    return GridModel(grid, tolerance)


class ReferenceModel:
    """Swing equations fitted on a reference period, with that fit's own uncertainty."""

    def __init__(self, frames: Sequence[pd.DataFrame], dt: float | None, tolerance: float) -> None:
        first = read_motion(frames[0], dt)
        self.machines = first.machines
        self.lines: list[Line] = []
        self.surprises: dict[tuple, float] = {}
        motions = [first, *(self.read(frame, dt) for frame in frames[1:])]
        if any(motion.machines != self.machines for motion in motions):
            raise ValueError("Every record of the reference period needs the same machines.")

        n = len(self.machines)
        nyquist = np.pi / max(motion.dt for motion in motions)
        self._band = (_WIDEST_BAND[0], min(_WIDEST_BAND[1], nyquist))
        self._stiffness = _rough_stiffness(self._pooled(motions, 0.5))
        self._damping = np.ones(n)
        differences = _differences(self.machines, self.machines)
        for _ in range(2):
            low, high = _swing_band(self._stiffness, self._damping)
            self._band = (low, min(high, nyquist))
            spectrum = self._pooled(motions, np.median(self._damping) / 2)
            entries = _entry_changes(self._stiffness)
            hypothesis = SwingHypothesis(self._stiffness, self._damping, differences, entries)
            fit = fit_swing_spectrum(spectrum, hypothesis)
            self._stiffness, self._damping = _with_weakest_at_zero(fit.stiffness), fit.damping

        sampling = np.tensordot(np.linalg.cholesky(fit.error_covariance()).T, entries, 1)
        # Fitted couplings are uncertain, so even the weakest may change noticeably.
        sizes = np.abs(self._stiffness) + np.abs(self._stiffness.diagonal())[:, None] / (3 * n)
        self._generic, loose = _generic_changes(self._stiffness, sizes, tolerance)
        moved = entries * tolerance * _REFERENCE_SD
        self._errors = _principal(np.concatenate([sampling, 2 * loose, moved]))

    def read(self, frame: pd.DataFrame, dt: float | None) -> Motion:
        return read_motion(frame, dt, self.machines)

    def compare(self, motion: Motion) -> Comparison:
        spectrum = motion.spectrum(self._band, np.median(self._damping) / 2)
        differences = _differences(self.machines, motion.machines)
        hypothesis = SwingHypothesis(self._stiffness, self._damping, differences, self._errors)
        return Comparison(spectrum, hypothesis, self._generic[:0], self._generic)

    def _pooled(self, motions: list[Motion], decay: float) -> BandSpectrum:
        spectra = [motion.spectrum(self._band, decay / 2) for motion in motions]
        return pooled_spectrum(spectra, max(min(decay / 4, 0.1), self._band[1] / 600))


def _differences(machines: tuple[str, ...], observed: tuple[str, ...]) -> Array:
    rows = np.eye(len(machines))[[machines.index(name) for name in observed]]
    return rows[:-1] - rows[-1]


def _swing_band(stiffness: Array, damping: Array) -> tuple[float, float]:
    """From well below the slowest mode to well above the fastest, in rad/s."""
    squares = np.sort(np.abs(np.linalg.eigvals(stiffness)))[1:]
    slowest = min(np.sqrt(squares[0]), squares[0] / np.median(damping))
    return 0.1 * slowest, 2 * np.sqrt(squares[-1])


def _balanced(couplings: Array) -> Array:
    """Set the diagonals so that turning all angles together changes no power."""
    return couplings - couplings.sum(axis=-1)[..., None] * np.eye(couplings.shape[-1])


def _generic_changes(stiffness: Array, sizes: Array, tolerance: float) -> tuple[Array, Array]:
    """Weaken one machine's couplings, or one pair's: as typical changes, and as model errors."""
    n = len(stiffness)
    unit, sizes = np.eye(n), sizes * (1 - np.eye(n))
    machines = _balanced(sizes * (unit[:, :, None] + unit[:, None, :]))
    nearest = np.argsort(-sizes, axis=1)[:, : min(_NEIGHBOURS, n - 1)]
    first, second = np.array(
        sorted({(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row})
    ).T
    links = unit[first, :, None] * unit[second, None, :]
    pairs = _balanced(sizes * (links + links.mT))
    changes = np.concatenate([_MACHINE_CHANGE * machines, _PAIR_CHANGE * pairs])
    return changes, tolerance * np.concatenate([_MACHINE_SD * machines, _PAIR_SD * pairs])


def _entry_changes(stiffness: Array) -> Array:
    """A broad prior on each coupling alone."""
    n = len(stiffness)
    entries = np.eye(n * n)[~np.eye(n, dtype=bool).ravel()].reshape(-1, n, n)
    own = np.abs(stiffness.diagonal())
    return _balanced(entries * (np.abs(stiffness) + (own + own.mean())[:, None] / (2 * n)))


def _principal(errors: Array) -> Array:
    """The same Gaussian spread from as few independent errors as it needs."""
    _, sizes, axes = np.linalg.svd(errors.reshape(len(errors), -1), full_matrices=False)
    kept = sizes >= 1e-4 * sizes[0]
    return (sizes[kept, None] * axes[kept]).reshape(-1, *errors.shape[1:])


def _rough_stiffness(spectrum: BandSpectrum) -> Array:
    """K from the covariances of speeds and angles in the band, Cωω Cδδ⁻¹."""
    speeds = np.tensordot(spectrum.counts, spectrum.power.real, 1)
    angles = np.tensordot(spectrum.counts / spectrum.omega**2, spectrum.power.real, 1)
    relative = np.pad(np.linalg.solve(angles, speeds).T, (0, 1))
    relative[:, -1] = -relative.sum(axis=1)
    return _with_weakest_at_zero(relative)


def _with_weakest_at_zero(stiffness: Array) -> Array:
    """Fix the row that differences leave open: some machine hardly feels each of the others."""
    n = len(stiffness)
    shift = np.where(np.eye(n, dtype=bool), -np.inf, stiffness).max(axis=0)
    heaviest = np.argmin(stiffness.diagonal() - shift)
    shift[heaviest] -= shift.sum()
    return stiffness - shift
