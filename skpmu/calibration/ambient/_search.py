"""The likeliest unknowns given all operating points, by damped Fisher scoring."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns, prior_cost, prior_precision
from skpmu.calibration.ambient._bands import BLUR, Resolution
from skpmu.calibration.ambient._curvature import StepCurvature
from skpmu.calibration.ambient._density import MODEL_ERROR, Density, Scene
from skpmu.calibration.ambient._layout import MODEL_ERROR_WIDTH
from skpmu.calibration.ambient._likelihood import cost_of, gradients_of, information_of
from skpmu.calibration.ambient._modes import Linearised

_SLIGHT_DAMPING = 5.0  # for each nat that is close enough; more would hide how far there is to go
_FASTEST_FALL = 0.12  # of the variance of the model's error, in one step
_LONGEST_STEP = 1.5  # in any prior's widths; a longer one can land in another valley
_LARGEST_CHANGE = 2.5  # of any quantity in one step, such as the logarithm of a variance
_FELT = 0.01  # of the prior's information


class Point(NamedTuple):
    x: Array
    cost: float  # with the prior's
    gradients: Array  # of the likelihood alone, a row for each band
    damping: float = 1.0  # with which the search arrived
    is_converged: bool = False

    @property
    def slope(self) -> Array:
        """The likelihood's gradient."""
        return self.gradients.sum(axis=0)

    @property
    def gradient(self) -> Array:
        return self.slope + prior_precision(self.x) * self.x


class Problem:
    """The cost of the unknowns, given some scenes."""

    def __init__(self, unknowns: Unknowns, scenes: list[Scene]) -> None:
        self.unknowns, self.scenes = unknowns, scenes
        self.matrices = [scene.layout.matrix() for scene in scenes]
        self._aliases: list[Array | None] = [None] * len(scenes)
        self._felt = [np.ones(scene.layout.size, bool) for scene in scenes]

    @property
    def widths(self) -> Array:
        """The most that each unknown moves a quantity."""
        return abs(sparse.vstack(self.matrices)).max(axis=0).toarray().clip(1e-300)

    def at(self, resolution: Resolution) -> "Problem":
        """With other bands. The aliases are those of the first unknowns that it is given."""
        return Problem(self.unknowns, [scene.at(resolution) for scene in self.scenes])

    def densities(self, x: Array, has_slopes: bool) -> Iterator[Density]:
        for k, (scene, matrix) in enumerate(zip(self.scenes, self.matrices, strict=True)):
            density = Density(scene, matrix @ x, self._aliases[k], has_slopes)
            self._aliases[k] = density.aliases
            yield density

    def cost(self, x: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                cost = sum(map(cost_of, self.densities(x, False))) + prior_cost(x)
        except np.linalg.LinAlgError:
            return np.inf
        return cost if np.isfinite(cost) else np.inf

    def poles(self, x: Array) -> Array:
        """Of the oscillations at all the operating points."""
        return np.concatenate(
            [
                Linearised(scene.units, scene.sources, scene.layout.named(matrix @ x), False).poles
                for scene, matrix in zip(self.scenes, self.matrices, strict=True)
            ]
        )

    def point(self, x: Array) -> Point:
        costs, gradients = zip(*map(gradients_of, self.densities(x, True)), strict=True)
        gradients = tuple(
            own @ matrix for own, matrix in zip(gradients, self.matrices, strict=True)
        )
        return Point(x, sum(costs) + prior_cost(x), np.vstack(gradients))

    def information(self, x: Array, free: Array, precision: type = np.float32) -> Array:
        """The quantities that the data hardly touch are left out from then on."""
        total = np.zeros((len(x),) * 2)
        for density, matrix, felt in zip(
            self.densities(x, True), self.matrices, self._felt, strict=True
        ):
            wanted = felt & (abs(matrix) @ free > 0)
            own, rows = information_of(density, wanted, precision), matrix[wanted]
            total += rows.T @ (rows.T @ own).T
            felt[wanted] = own.diagonal() * (rows * rows).sum(axis=1) > _FELT
        return total


def search(
    problem: Problem,
    guide: Problem,
    x: Array,
    free: Array,
    steps: Iterable[object],
    close_enough: float,
    damping: float = 1.0,
) -> Point:
    """Step until the cost has under ``close_enough`` nats to fall.

    The steps are shaped by the information of the ``guide``, which may have wider bands.
    """
    point, fall, easing, is_stale = problem.point(x), np.inf, 4, True
    reach = np.minimum(_LONGEST_STEP, _LARGEST_CHANGE / problem.widths)
    model_errors = problem.unknowns.among(["model error"])
    # Scoring is linear in a variance, and would take its logarithm down by one at most.
    is_hastened = model_errors & ~free[problem.unknowns.among(["own error"])].any()

    def moved(x: Array, step: Array) -> Array:
        factor = np.maximum(1 + MODEL_ERROR_WIDTH * step, _FASTEST_FALL)
        return x + np.where(is_hastened, np.log(factor) / MODEL_ERROR_WIDTH, step)

    def error_at(x: Array) -> Array:
        return np.hypot(MODEL_ERROR * np.exp(MODEL_ERROR_WIDTH * x[model_errors] / 2), BLUR)

    for _ in steps:
        if is_stale:
            curvature, anchor = StepCurvature(guide.information(point.x, free), free), point.x
        while True:
            step_for = curvature.solver(damped := prior_precision(point.x) + damping)
            step = step_for(point.gradient)
            if not (excess := np.abs(step / reach).max()) > 1:
                break
            damping = max(np.clip(excess**2, 3, 30) * damping, 0.3)
        expected = -step @ (point.gradient - damping * step) / 2
        if expected < close_enough and damping < _SLIGHT_DAMPING * close_enough:
            return point._replace(damping=damping, is_converged=True)
        trial, there = moved(point.x, step), None
        cost = problem.cost(trial)
        if np.isfinite(cost) and point.cost - cost < 0.6 * expected:
            # A straight step leaves a curved valley. A second, short one falls back into it.
            there = problem.point(trial)
            if curvature.stiffen(trial - point.x, there.slope - point.slope, damped):
                step_for = curvature.solver(damped)
            back = moved(trial, np.clip(step_for(there.gradient), -reach, reach))
            if (second := problem.cost(back)) < cost:
                cost, trial, there = second, back, None
        gain = (point.cost - cost) / expected
        damping *= 1 / easing if gain > 0.6 else 1 if gain > 0.25 else 4
        if gain > 0:
            point, fall = there or problem.point(trial), point.cost - cost
        else:
            damping, easing = max(damping, 0.5), 2
        if expected < close_enough / 100:
            break
        is_stale = (
            0 < gain < 0.25
            or np.abs(np.log(error_at(point.x) / error_at(anchor))).max() > 0.25
            or np.std(point.x - anchor) > 0.25
        )
    return point._replace(damping=damping, is_converged=fall < 10 * close_enough)
