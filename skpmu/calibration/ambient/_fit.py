"""From spectra to a posterior, and the likelihood of other spectra under it."""

from collections.abc import Iterator
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns, prior_cost, prior_precision
from skpmu.calibration.ambient._bands import Resolution
from skpmu.calibration.ambient._density import Scene
from skpmu.calibration.ambient._layout import NOISES
from skpmu.calibration.ambient._posterior import Posterior
from skpmu.calibration.ambient._records import SiteSpectra
from skpmu.calibration.ambient._search import Point, Problem, search
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._model import models

MOST_STEPS = 60
_ROUGH_STEPS = 5
_MANY_UNKNOWNS = 1500  # beyond, the information takes most of the time
_SPACING = 0.045  # of the nodes, as in `Resolution`
_LOOSEST = 1.4  # times the spacing that the fitted modes ask for
_NEIGHBOURS = 0.2  # of the frequency, over which a fault of the model's form keeps its sign


class _Effort(NamedTuple):
    """The spacings of the nodes at each stage, and how far the search goes at each resolution."""

    rough: float
    rough_guide: float
    guide: float
    errors: float
    precision: type
    steps: int
    rounds: int


_USUAL = _Effort(0.15, 0.18, 0.12, 0.07, np.float64, MOST_STEPS, 3)
_LARGE = _Effort(0.22, 0.45, 0.22, 0.11, np.float32, 10, 1)


class AmbientFit(NamedTuple):
    case: PowerSystem
    problem: Problem
    point: Point
    posterior: Posterior
    dispersion: float  # by which the information was divided
    was_stable: bool
    gain_pulls: Array  # on each current's ratio and angle, in their priors' widths
    gain_variances: Array  # of those
    gain_errors: Array  # the standard errors of the first scene's gains


def fit_model(
    system: PowerSystem, spectra: list[SiteSpectra], prior_width: float, steps: Iterator[object]
) -> AmbientFit:
    problem = _problem(system, spectra, prior_width)
    unknowns, start = problem.unknowns, _stable_start(problem)
    effort = _LARGE if len(unknowns) > _MANY_UNKNOWNS else _USUAL
    point = Point(_rough_fit(problem, start, effort, steps), np.inf, np.zeros(0))
    everything, poles = np.ones(len(start), bool), problem.poles(point.x)
    # What is left matters as little, for each unknown, in a large problem as in a small one.
    close_enough = max(0.5, (len(start) / 800) ** 2.5)
    # The nodes follow the modes, so a fit that sharpens a mode is done again.
    # A phasor's own error could hide a unit that is still far off, so a small fit frees it late.
    early = everything if effort is _LARGE else ~unknowns.among(["own error"])
    stages = (2 * _SPACING, early, 16), *[(_SPACING, everything, 1)] * effort.rounds
    for stage, (spacing, free, slack) in enumerate(stages):
        problem = problem.at(Resolution(spacing, 3, poles))
        guide = problem.at(Resolution(effort.guide, 1, poles))
        own = islice(steps, effort.steps)
        point = search(problem, guide, point.x, free, own, slack * close_enough, point.damping)
        scene, poles = problem.scenes[0], problem.poles(point.x)
        needed = Resolution(_SPACING, 3, poles).nodes(scene.spectra)
        gaps = np.diff(np.interp(scene.bands.omega, needed, np.arange(len(needed))))
        if stage and gaps.max() < _LOOSEST:
            break

    fine = problem.at(Resolution(effort.errors, 1, poles))
    information = fine.information(point.x, everything, effort.precision)
    precision, kept = np.diag(prior_precision(point.x)), ~unknowns.among(NOISES)
    covariance = np.linalg.inv(information + precision)
    if (dispersion := _dispersion(problem, point, information, covariance)) > 1:
        covariance = np.linalg.inv(information / dispersion + precision)
    dispersion, gains = max(dispersion, 1.0), unknowns.among(["gain"])
    # The search stops sooner than a faint pull would show, so one more step is taken for it.
    pulled = point.x - covariance @ (point.slope / dispersion + precision @ point.x)
    rows = problem.matrices[0][problem.scenes[0].layout.slots["gains"]]
    errors = np.sqrt((rows * (rows @ covariance)).sum(axis=1))
    keys = list(compress(unknowns.index, kept))
    moments = point.x[kept], covariance[np.ix_(kept, kept)]
    posterior = Posterior(scene.units.system, scene.leeway, prior_width, keys, *moments)
    of_gains = pulled[gains], covariance.diagonal()[gains], errors
    return AmbientFit(system, problem, point, posterior, dispersion, not start.any(), *of_gains)


def _rough_fit(problem: Problem, x: Array, effort: _Effort, steps: Iterator[object]) -> Array:
    """The noises, and then all that the model's error uncovers as it falls from a large start."""
    unknowns, first = problem.unknowns, problem.at(Resolution(2 * effort.rough))
    x = search(first, first, x, unknowns.among(NOISES[:4]), range(3), 100).x
    rough, guide = (problem.at(Resolution(own)) for own in (effort.rough, effort.rough_guide))
    free = ~unknowns.among(["own error"])
    return search(rough, guide, x, free, islice(steps, _ROUGH_STEPS), 100).x


def gain_over_planning(
    system: PowerSystem, spectra: list[SiteSpectra], posterior: Posterior
) -> float:
    """In nats a second. The records get numbers of their own, and so share no unknown of one."""
    problem = _problem(system, spectra, posterior.prior_width, first=-len(spectra))
    unknowns, known = problem.unknowns, dict(zip(posterior.keys, posterior.mean, strict=True))
    calibrated = np.array([known.get(key, 0.0) for key in unknowns.index])
    fine = Resolution(_SPACING, 3, problem.poles(calibrated))
    free, costs = unknowns.among([*NOISES, "output", "line", "exponent"]), []
    for x in (np.zeros(len(unknowns)), calibrated):
        x = x * ~free
        for spacing, steps in ((5 * _SPACING, 3), (2.5 * _SPACING, MOST_STEPS)):
            coarse = problem.at(Resolution(spacing))
            x = search(coarse, coarse, x, free, range(steps), 3).x
        costs.append(problem.at(fine).cost(x) - prior_cost(x))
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
        if (problem.poles(size * safer).real < 0).all():
            return size * safer
    raise ValueError(
        "The planning model is so unstable at the record's operating point that no nearby "
        "constants make it stable. Grid.modes() and the grid's notes show where to look. Check "
        "also that each site is in its right place."
    )


def _dispersion(problem: Problem, point: Point, information: Array, covariance: Array) -> float:
    """How much more the bands pull the unknowns about than chance would have them."""
    places = np.concatenate([np.log(scene.bands.omega) // _NEIGHBOURS for scene in problem.scenes])
    pulls = np.add.reduceat(point.gradients, np.flatnonzero(np.diff(places, prepend=np.nan)))
    return float((pulls @ covariance * pulls).sum() / (covariance * information).sum())
