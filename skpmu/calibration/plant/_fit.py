"""A unit's likeliest constants given its events, by Gauss and Newton's method on white misses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.calibration._unknowns import Constant, prior_cost, prior_precision
from skpmu.calibration.plant._replay import N_START, Replay
from skpmu.calibration.plant._whitening import START_LEVELS, Whitening, likelier_levels

MOST_STEPS = 25
_SHARED_WIDTHS = [0.03, 0.004, 0.005]  # the step-up reactance, and the current's gain and phase
_NUDGE = 1e-4  # in the priors' widths
_DAMPINGS = np.array([0, 0.3, 3, 30, 300, 3e3, 3e4])
_FINEST = 0.2  # step in the logarithms of the noises' levels
_CLOSE_ENOUGH = 0.3  # nats


class PlantFit(NamedTuple):
    errors: Array  # of the constants, and then those that all events share
    spreads: Array
    levels: Array
    is_converged: bool


def fit_plant(
    replays: list[Replay], constants: list[Constant], size: float, steps: Iterable[object]
) -> PlantFit:
    shared = np.r_[[constant.width for constant in constants], _SHARED_WIDTHS]
    n, widths = len(shared), np.concatenate([shared, *(r.start_widths for r in replays)])
    places = [np.r_[:n, n + N_START * k : n + N_START * (k + 1)] for k in range(len(replays))]
    x, levels, reach, is_converged = np.zeros(len(widths)), START_LEVELS, 1.0, False
    for _ in steps:
        filters = [
            Whitening(r, (x * widths)[at], size) for r, at in zip(replays, places, strict=True)
        ]
        nudged = [(x[at] + _NUDGE * np.eye(len(at) + 1, len(at), -1)) * widths[at] for at in places]
        parts = _misses(filters, replays, nudged)
        if reach >= _FINEST:
            old, levels = levels, likelier_levels(parts, levels, reach)
            reach /= 2 if (levels == old).all() or reach < 1 else 1
        curvature, gradient, cost = (
            np.diag(prior_precision(x)),
            prior_precision(x) * x,
            prior_cost(x),
        )
        for (whitening, misses), at in zip(parts, places, strict=True):
            white = whitening.whitened(misses, levels)
            slopes = (white[:, 1:] - white[:, :1]) / _NUDGE
            curvature[np.ix_(at, at)] += slopes.T @ slopes
            gradient[at] += slopes.T @ white[:, 0]
            cost += white[:, 0] @ white[:, 0] / 2
        left = gradient @ np.linalg.solve(curvature, gradient) / 2
        if is_converged := bool(reach < _FINEST and left < _CLOSE_ENOUGH):
            break
        # Steps of several lengths cost no more to replay than one.
        moves = np.array(
            [-np.linalg.solve(curvature + d * np.eye(len(x)), gradient) for d in _DAMPINGS]
        )
        trials = np.vstack(
            [x, x + moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True) / 2, 1)]
        )
        with np.errstate(all="ignore"):
            parts = _misses(filters, replays, [(trials * widths)[:, at] for at in places])
            costs = sum((f.whitened(misses, levels) ** 2).sum(axis=0) / 2 for f, misses in parts)
        costs += np.array([prior_cost(trial) for trial in trials])
        x = trials[np.nanargmin(costs)]
        if is_converged := bool(reach < _FINEST and cost - np.nanmin(costs) < _CLOSE_ENOUGH):
            break
    spreads = np.sqrt(np.linalg.inv(curvature).diagonal())
    return PlantFit((x * widths)[:n], (spreads * widths)[:n], levels, is_converged)


def _misses(
    filters: list[Whitening], replays: list[Replay], sets: list[Array]
) -> list[tuple[Whitening, Array]]:
    triples = zip(filters, replays, sets, strict=True)
    return [
        (whitening, whitening.misses(replay.currents(own))) for whitening, replay, own in triples
    ]


def predicted_current(replay: Replay, errors: Array, levels: Array, size: float) -> Array:
    """The unit's current all through a record, from a start that is fitted before its event."""
    rest = np.r_[errors, np.zeros(N_START)]
    nudged = rest + _NUDGE * np.pad(np.diag(replay.start_widths), [(1, 0), (len(errors), 0)])
    whitening = Whitening(replay, rest, size)
    misses = whitening.misses(replay.currents(nudged, max(replay.play.n_before, 2)))
    white = whitening.whitened(misses, levels)
    slopes = (white[:, 1:] - white[:, :1]) / _NUDGE
    step = np.linalg.solve(slopes.T @ slopes + np.eye(N_START), -slopes.T @ white[:, 0])
    return replay.currents(np.r_[errors, step * replay.start_widths][None])[0]
