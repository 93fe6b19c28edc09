"""The operator's grid, and how far it may be off while it still counts as holding."""

from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.detection.swings._comparison import (
    Comparison,
    difference_map,
    generic_changes,
    swing_band,
)
from skpmu.detection.swings._motion import RelativeMotion, read_motion
from skpmu.detection.swings._swing_whittle import SwingHypothesis
from skpmu.grid import Grid, Line

# Standard deviations for a tolerance of one.
_LOADING_SD = 0.75  # a uniform spread has 0.58; the rest is margin
_PARAMETER_SD = 1 / 3  # of a typical change, for set points and impedances that are slightly off
_LOADING_STEP = 0.02


class GridModel:
    """The grid's swing equations at the angles of each record."""

    def __init__(self, grid: Grid, tolerance: float) -> None:
        self.grid, self.tolerance = grid, tolerance
        self.machines = tuple(grid.machines)
        self.lines: list[Line] = [*grid.outages(), *grid.open_lines()]
        self.significances: dict[tuple, float] = {}
        self._inertia = grid.inertia.to_numpy()[:, None]
        rates = (grid.damping / grid.inertia).to_numpy()
        # Many published cases give no damping. It is fitted anyway, and needs only a start.
        self._damping = np.where(rates > 0.01, rates, np.median(rates[rates > 0.01].tolist() or 1))
        stiffness = self._stiffness(grid)
        self._band = swing_band(stiffness, self._damping)
        self._generic = generic_changes(np.abs(stiffness))
        self._by_observed: dict[tuple[str, ...], tuple[Array, Array]] = {}

    def read(self, frame: pd.DataFrame, dt: float | None) -> RelativeMotion:
        motion = read_motion(frame, dt, self.machines, self.grid.inertia.to_dict())
        motion.check_means(self.grid.angles[list(motion.machines)].to_numpy())
        return motion

    def compare(self, motion: RelativeMotion) -> Comparison:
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
        differences = difference_map(self.machines, motion.machines)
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
            return np.zeros_like(self._generic[:1])
        base, *moved = self._moved_grids
        strays = [self._stiffness(g) - self._stiffness(base, g.angles[observed]) for g in moved]
        scale = self.tolerance * _LOADING_SD / _LOADING_STEP
        loose = self.tolerance * _PARAMETER_SD * self._generic
        return _principal(np.concatenate([scale * np.array(strays), loose]))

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


def _principal(errors: Array) -> Array:
    """The same Gaussian spread from as few independent errors as it needs."""
    _, sizes, axes = np.linalg.svd(errors.reshape(len(errors), -1), full_matrices=False)
    kept = sizes >= 1e-4 * sizes[0]
    return (sizes[kept, None] * axes[kept]).reshape(-1, *errors.shape[1:])
