"""From spectra to a posterior, and the likelihood of other spectra under it."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns, prior_cost, prior_precision
from skpmu.calibration.ambient._density import MODEL_ERROR, Scene
from skpmu.calibration.ambient._layout import MODEL_ERROR_WIDTH, NOISES
from skpmu.calibration.ambient._posterior import Posterior
from skpmu.calibration.ambient._records import SiteSpectra
from skpmu.calibration.ambient._search import Point, Problem, search
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._model import models

MOST_STEPS = 40
_COARSE_STEPS = 5  # on merged bands, while the model is still far off
_MANY_UNKNOWNS = 1500  # beyond, the information takes most of the time, and gets wider bands
_NEIGHBOURS = 8  # bands over which a fault of the model's form keeps its sign


class Fit(NamedTuple):
    case: PowerSystem
    problem: Problem
    point: Point
    posterior: Posterior
    dispersion: float  # by which the information was divided
    model_error: float
    was_stable: bool


def fit_model(
    system: PowerSystem, spectra: list[SiteSpectra], prior_width: float, steps: Iterator[object]
) -> Fit:
    problem = _problem(system, spectra, prior_width)
    unknowns, is_large = problem.unknowns, len(problem.unknowns) > _MANY_UNKNOWNS
    fine, middle, coarse, coarsest = (problem.coarser(f * (1 + is_large)) for f in (1, 2, 4, 8))
    x, everything = _stable_start(problem), np.ones(len(unknowns), bool)
    was_stable = not x.any()
    x = search(coarsest, coarsest, x, unknowns.among(NOISES[:4]), range(3), 100).x
    x = search(
        coarse, coarsest if is_large else coarse, x, everything, islice(steps, _COARSE_STEPS), 100
    ).x
    # What is left matters as little, for each unknown, in a large problem as in a small one.
    point = search(
        problem,
        coarse if is_large else middle,
        x,
        everything,
        steps,
        max(0.5, len(x) / 500),
        prunes=True,
    )

    information = fine.information(point.x, everything)
    precision, kept = np.diag(prior_precision(point.x)), ~unknowns.among(NOISES)
    covariance = np.linalg.inv(information + precision)
    if (dispersion := _dispersion(point, information, covariance)) > 1:
        covariance = np.linalg.inv(information / dispersion + precision)
    scene = problem.scenes[0]
    keys = [key for key, is_kept in zip(unknowns.index, kept, strict=True) if is_kept]
    moments = point.x[kept], covariance[np.ix_(kept, kept)]
    error = MODEL_ERROR * np.exp(
        MODEL_ERROR_WIDTH * point.x[unknowns.among(["model error"])].max() / 2
    )
    return Fit(
        case=system,
        problem=problem,
        point=point,
        posterior=Posterior(scene.units.system, scene.leeway, prior_width, keys, *moments),
        dispersion=max(dispersion, 1.0),
        model_error=float(error),
        was_stable=was_stable,
    )


def gain_over_planning(
    system: PowerSystem, spectra: list[SiteSpectra], posterior: Posterior
) -> float:
    """In nats a second. The records get numbers of their own, and so share no unknown of one."""
    problem = _problem(system, spectra, posterior.prior_width, first=-len(spectra))
    unknowns, known = problem.unknowns, dict(zip(posterior.keys, posterior.mean, strict=True))
    coarse = problem.coarser(4)
    free, costs = unknowns.among([*NOISES, "output", "line", "exponent"]), []
    for x in (np.zeros(len(unknowns)), np.array([known.get(key, 0.0) for key in unknowns.index])):
        x = search(coarse, coarse, x * ~free, free, range(MOST_STEPS), 3).x
        costs.append(problem.cost(x) - prior_cost(x))
    return float((costs[0] - costs[1]) / sum(own.seconds for own in spectra))


def _problem(
    system: PowerSystem, spectra: list[SiteSpectra], prior_width: float, first: int = 0
) -> Problem:
    unknowns = Unknowns()
    scenes = [Scene(unknowns, system, own, k, prior_width) for k, own in enumerate(spectra, first)]
    return Problem(unknowns, scenes)


def _stable_start(problem: Problem) -> Array:
    """The planning model, with more D and lower gains if it needs them to be stable."""
    safer = np.zeros(len(problem.unknowns))
    for constants, build in zip(
        problem.scenes[0].units.constants, problem.scenes[0].units.builds, strict=True
    ):
        gains = {
            (d.model, name)
            for d in build.devices
            if d.role != "machine"
            for name in models()[d.model].gains.split()
        }
        for constant in constants:
            is_gain = (constant.model, constant.name) in gains and constant.name.startswith("K")
            safer[problem.unknowns.index[constant.key]] = 3 * (constant.name == "D") - is_gain
    for size in (0, 0.5, 1, 2, 3, 5):
        if problem.growth(size * safer) < 0:
            return size * safer
    raise ValueError(
        "The planning model is so unstable at the record's operating point that no nearby "
        "constants make it stable. Grid.modes() and the grid's notes show where to look."
    )


def _dispersion(point: Point, information: Array, covariance: Array) -> float:
    """How much more the bands pull the unknowns about than chance would have them."""
    pulls = np.add.reduceat(point.gradients, np.arange(0, len(point.gradients), _NEIGHBOURS))
    return float((pulls @ covariance * pulls).sum() / (covariance * information).sum())
