"""From a record and a model to a p-value, and to the place of the change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.exceptions import NotFittedError

from skpmu._typing import Array
from skpmu.detection._location import Location, location_tables
from skpmu.detection.swings._bayes_factor import exact_evidence, expected_change, significance
from skpmu.detection.swings._comparison import Comparison
from skpmu.detection.swings._distance import (
    distance_from_grid,
    distance_from_reference,
    estimated_matrix,
)
from skpmu.detection.swings._grid_model import GridModel, grid_model
from skpmu.detection.swings._gross import gross_significance
from skpmu.detection.swings._motion import RelativeMotion
from skpmu.detection.swings._reference_model import ReferenceModel
from skpmu.detection.swings._swing_whittle import Quadratic, fit_swing_spectrum
from skpmu.frame._channels import COI
from skpmu.grid import Grid

Model = GridModel | ReferenceModel

_REMEMBERED_RECORDS = 20_000
_MAX_EXPANSIONS = 4
_BEYOND_DOUBT = 30.0  # a significance that needs no second test


@dataclass(frozen=True, eq=False)
class SwingEvidence:
    """The detector's parameters, and the reference period that stands in for a grid."""

    grid: Grid | None
    estimator: Any
    tolerance: float
    dt: float | None
    reference: ReferenceModel | None
    reference_matrix: pd.DataFrame | None

    @property
    def model(self) -> Model:
        if self.grid is not None:
            return grid_model(self.grid, self.tolerance)
        if self.reference is None:
            raise NotFittedError("Without a grid, call fit on a reference period first.")
        return self.reference

    def read(self, frame: pd.DataFrame) -> RelativeMotion:
        return self.model.read(frame, self.dt)

    def check(self, frames: list[pd.DataFrame]) -> None:
        for frame in frames:
            self.read(frame)

    def learn(self, intact: list[pd.DataFrame]) -> tuple[ReferenceModel, pd.DataFrame | None]:
        if not intact:
            raise ValueError("Without a grid, fit needs a reference: a record with the label 0.")
        reference = ReferenceModel(intact, self.dt, self.tolerance)
        if self.estimator is None:
            return reference, None
        return reference, estimated_matrix(self.estimator, intact, self.dt)

    def statistics(self, frames: list[pd.DataFrame]) -> Array:
        """−log p of each record by the model, or the logarithm of the papers' distance."""
        if self.estimator is None:
            return np.array([_significance(self.model, self.read(frame)) for frame in frames])
        self.check(frames)
        return np.log(np.maximum([self._distance(frame) for frame in frames], 1e-12))

    def locate(self, frame: pd.DataFrame) -> Location:
        return _location(self.model, self.read(frame))

    def _distance(self, frame: pd.DataFrame) -> float:
        if self.grid is not None:
            return distance_from_grid(self.estimator, frame, self.grid, self.dt)
        return distance_from_reference(self.estimator, frame, self.reference_matrix, self.dt)


def _significance(model: Model, motion: RelativeMotion) -> float:
    """−log of the p-value. It is remembered, since cross-validation asks again in each fold."""
    key = motion.fingerprint()
    value = model.significances.get(key)
    if value is None:
        spectrum, hypothesis, switched, generic = model.compare(motion)
        fit = fit_swing_spectrum(spectrum, hypothesis)
        value = significance(fit.along(np.concatenate([switched, generic])), len(switched))
        if value < _BEYOND_DOUBT:
            value = max(value, gross_significance(fit, motion))
        if len(model.significances) >= _REMEMBERED_RECORDS:
            model.significances.clear()
        model.significances[key] = value
    return value


def _location(model: Model, motion: RelativeMotion) -> Location:
    """Weigh each line as one that switched, and estimate the change at each machine."""
    comparison = model.compare(motion)
    probabilities, change = _weigh_lines(comparison) if model.lines else _free_change(comparison)
    changes = _by_machine(change, comparison.hypothesis.stiffness)
    real = [at for at, name in enumerate(model.machines) if name != COI]
    machines = [model.machines[at] for at in real]
    return location_tables(model.lines, probabilities, machines, changes[real])


def _expanded(comparison: Comparison, change: Array, directions: Array) -> Quadratic:
    hypothesis = comparison.hypothesis
    moved = hypothesis._replace(stiffness=hypothesis.stiffness + change)
    return fit_swing_spectrum(comparison.spectrum, moved).along(directions)


def _weigh_lines(comparison: Comparison) -> tuple[Array, Array]:
    """The likelihood is quadratic only nearby, so expand it again about the best line so far."""
    switched, count = comparison.switched, len(comparison.switched)
    centre, visited = np.zeros_like(switched[0]), set()
    for _ in range(_MAX_EXPANSIONS):
        directions = np.concatenate([switched - centre, switched, comparison.generic])
        likelihood = _expanded(comparison, centre, directions)
        probabilities = softmax(exact_evidence(likelihood, count))
        beyond = Quadratic(likelihood.score[count:], likelihood.information[count:, count:])
        change = centre + np.tensordot(expected_change(beyond), directions[count:], 1)
        best = int(probabilities.argmax())
        if best in visited:
            break
        visited.add(best)
        centre = switched[best]
    return probabilities, change


def _free_change(comparison: Comparison) -> tuple[Array, Array]:
    generic = comparison.generic
    likelihood = _expanded(comparison, np.zeros_like(generic[0]), generic)
    return np.zeros(0), np.tensordot(expected_change(likelihood), generic, 1)


def _by_machine(change: Array, stiffness: Array) -> Array:
    """The change in each machine's row of K, in units of a typical row."""
    return np.linalg.norm(change, axis=1) / np.median(np.linalg.norm(stiffness, axis=1))
