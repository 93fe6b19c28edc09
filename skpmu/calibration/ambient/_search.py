"""The likeliest unknowns given all operating points, by damped Fisher scoring."""

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns, prior_cost, prior_precision
from skpmu.calibration.ambient._density import Aliases, Density, Scene
from skpmu.calibration.ambient._layout import MODEL_ERROR_WIDTH
from skpmu.calibration.ambient._likelihood import cost_of, gradients_of, information_of
from skpmu.calibration.ambient._modes import Linearised

_FASTEST_FALL = 0.12  # of the variance of the model's error, in one step
_LONGEST_STEP = 1.5  # in any prior's widths; a longer one can land in another valley
_FELT = 0.01  # of the prior's information


class Point(NamedTuple):
    x: Array
    cost: float  # with the prior's
    gradients: Array  # of the likelihood alone, a row for each band
    is_converged: bool = False


class Problem:
    """The cost of the unknowns, given some scenes."""

    def __init__(self, unknowns: Unknowns, scenes: list[Scene]) -> None:
        self.unknowns, self.scenes = unknowns, scenes
        self.matrices = [scene.layout.matrix() for scene in scenes]
        self._aliases = [Aliases() for _ in scenes]
        self._felt = [np.ones(scene.layout.size, bool) for scene in scenes]

    def coarser(self, factor: int) -> "Problem":
        other = Problem(self.unknowns, [scene.coarser(factor) for scene in self.scenes])
        other._felt = self._felt
        return other

    def densities(self, x: Array, has_slopes: bool) -> Iterator[Density]:
        for scene, matrix, aliases in zip(self.scenes, self.matrices, self._aliases, strict=True):
            yield Density(scene, matrix @ x, aliases, has_slopes)

    def cost(self, x: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                cost = sum(map(cost_of, self.densities(x, False))) + prior_cost(x)
        except np.linalg.LinAlgError:
            return np.inf
        return cost if np.isfinite(cost) else np.inf

    def growth(self, x: Array) -> float:
        """The largest real part of an oscillation, at the first operating point."""
        scene = self.scenes[0]
        values = scene.layout.named(self.matrices[0] @ x)
        return Linearised(scene.units, scene.sources, values, False).growth

    def point(self, x: Array, renews_aliases: bool = True) -> Point:
        if renews_aliases:
            self._aliases = [Aliases() for _ in self.scenes]
        costs, gradients = zip(*map(gradients_of, self.densities(x, True)), strict=True)
        gradients = tuple(
            own @ matrix for own, matrix in zip(gradients, self.matrices, strict=True)
        )
        return Point(x, sum(costs) + prior_cost(x), np.vstack(gradients))

    def information(self, x: Array, free: Array, prunes: bool = False) -> Array:
        """With ``prunes``, the quantities that the data hardly touch are left out from now on."""
        total = np.zeros((len(x),) * 2)
        for density, matrix, felt in zip(
            self.densities(x, True), self.matrices, self._felt, strict=True
        ):
            wanted = felt & (abs(matrix) @ free > 0)
            own, rows = information_of(density, wanted), matrix[wanted]
            total += rows.T @ (rows.T @ own).T
            if prunes:
                felt[wanted] = own.diagonal() * (rows * rows).sum(axis=1) > _FELT
        return total


def search(
    problem: Problem,
    guide: Problem,
    x: Array,
    free: Array,
    steps: Iterable[object],
    close_enough: float,
    prunes: bool = False,
) -> Point:
    """Step until the cost has under ``close_enough`` nats to fall.

    The steps are shaped by the information of the ``guide``, which may have wider bands.
    """
    point, damping, fall = problem.point(x), 1.0, np.inf
    information, is_stale = np.zeros(0), True
    model_errors = problem.unknowns.among(["model error"])

    def gradient_at(point: Point) -> Array:
        return (point.gradients.sum(axis=0) + prior_precision(point.x) * point.x)[free]

    def moved(point: Point, step: Array) -> Array:
        change = np.zeros(len(x))
        change[free] = step
        # Scoring is linear in a variance, and would take its logarithm down by one at most.
        factor = np.maximum(1 + MODEL_ERROR_WIDTH * change[model_errors], _FASTEST_FALL)
        change[model_errors] = np.log(factor) / MODEL_ERROR_WIDTH
        return point.x + change

    for _ in steps:
        if is_stale:
            information = guide.information(point.x, free, prunes=prunes)
        gradient = gradient_at(point)
        curvature = (information + np.diag(prior_precision(point.x)))[np.ix_(free, free)]
        left = gradient @ cho_solve(cho_factor(curvature), gradient) / 2
        if left < close_enough or (left < 10 * close_enough and fall < close_enough):
            return point._replace(is_converged=True)
        for _ in range(12):
            factors = cho_factor(curvature + damping * np.eye(len(gradient)))
            step = -cho_solve(factors, gradient)
            if np.abs(step).max() > _LONGEST_STEP:
                damping = max(5 * damping, 0.3)
                continue
            trial, expected = moved(point, step), -step @ (gradient + curvature @ step / 2)
            cost = problem.cost(trial)
            if np.isfinite(cost) and point.cost - cost < 0.6 * expected:
                # A straight step leaves a curved valley. A second, short one falls back into it.
                there = problem.point(trial, renews_aliases=False)
                back = moved(there, np.clip(-cho_solve(factors, gradient_at(there)), -1, 1))
                cost, trial = min((cost, trial), (problem.cost(back), back), key=itemgetter(0))
            fall = point.cost - cost
            damping *= 1 / 4 if fall > 0.6 * expected else 1 if fall > 0.25 * expected else 4
            if fall > 0:
                break
            damping = max(damping, 0.5)
        else:
            return point._replace(is_converged=left < 10 * close_enough)
        is_stale = (
            fall < 0.5 * expected
            or np.abs(trial - point.x)[model_errors].max() > 0.05
            or np.abs(step).max() > 1
        )
        point = problem.point(trial)
    return point
