"""How many channels and lags a record can support in the subspace identification."""

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.modes._subspace import CanonicalStates, Horizon, window_starts
from skpmu.numerics._signals.steps import mean_of, usual_run

_LEAST_WINDOWS = 100  # with fewer, chance correlations are as large as a mode's
# These bound the time of a fit. The first holds every state of 50 machines, and the others reach
# over a cycle of the slowest modes at 10 steps a second.
_MOST_COMPONENTS, _MOST_NEAR, _FAR_REACH = 110, 40, 40
_MANY_COMPONENTS = 60  # more leave too few lags


def channels_worth_their_gaps(steps: Array) -> Array:
    """Which channels to keep, as a window is lost to all if one of them has a gap in it."""
    known = ~np.isnan(steps)
    if not known.any():
        return known.any(axis=0)
    span = int(min(2 * _FAR_REACH, usual_run(known.any(axis=1)) / 3)) + 1
    counts = np.array([len(window_starts(own, span)) for own in known.T])

    def worth(kept: Array) -> float:
        return len(window_starts(known[:, kept].all(axis=1), span)) * np.sqrt(kept.sum())

    choices = [counts >= max(least, 1) for least in np.unique(counts)]
    # Channels that are equally complete may yet be there at different times.
    choices.append(known[known[:, np.argmax(counts)]].mean(axis=0) > 0.9)
    return max(choices, key=worth)


def canonical_states(steps: Array, gap: int) -> CanonicalStates | None:
    """Analyse as many components and lags as the record supports; None if it supports none."""
    complete = ~np.isnan(steps).any(axis=1)
    reach = int((usual_run(complete) / 3 - gap - 1) / 2)
    if reach < 3:
        return None
    n_windows = len(window_starts(complete, 2 * min(reach, _FAR_REACH + 10) + gap + 1))
    if n_windows < _LEAST_WINDOWS:
        return None
    components = _leading_components(steps, complete, min(_MOST_COMPONENTS, n_windows // 24))
    if components.shape[1] == 0:
        return None
    horizon = _horizon(components.shape[1], n_windows, reach, gap)
    return CanonicalStates(components, horizon)


def _leading_components(steps: Array, complete: Array, most: int) -> Array:
    """At most `most` principal components, which repeated channels add nothing to."""
    steps = steps - steps[complete].mean(axis=0)
    # Scaling by roughness, not by size, lets neither units nor drift nor noise set the ranking.
    roughness = np.sqrt(mean_of(np.diff(steps, axis=0) ** 2))
    scaled = steps / np.where(roughness > 0, roughness, np.inf)
    smooth = (scaled[:-2] + scaled[1:-1] + scaled[2:])[window_starts(complete, 3)]
    powers, directions = np.linalg.eigh(smooth.T @ smooth / len(smooth))
    directions = directions[:, powers > 1e-7][:, ::-1]
    if directions.shape[1] > most:
        # Of many channels' noise, the strongest has the rhythm that it was chosen for.
        if (n_lasting := _count_lasting(smooth, directions.shape[1])) == 0:
            return _leading_components(steps[:, :most], complete, most)
        most = min(n_lasting, most)
    elif directions.shape[1] > _MANY_COMPONENTS:
        # Components of mere noise take the place of lags, and overstate a slow mode's damping.
        bends = np.diff(scaled, axis=0)[window_starts(complete, 3)]
        if (has_memory := _has_memory(smooth, bends, directions)).any():
            directions = directions[:, has_memory]
    return scaled @ directions[:, :most]


def _count_lasting(rows: Array, rank: int) -> int:
    """How many principal components of the first half of `rows` stand out in the second as well."""
    first, second = np.array_split(rows, 2)
    directions = np.linalg.eigh(first.T @ first)[1][:, ::-1][:, :rank]
    powers = np.mean((second @ directions) ** 2, axis=0)
    return int(np.sum(powers > np.median(powers) * (1 + 10 / np.sqrt(len(second)))))


def _has_memory(smooth: Array, bends: Array, directions: Array) -> Array:
    """Which components are smoother than white noise, whose steps give a third of the bends' power.

    The margin covers chance, and the choice of the `directions` by the same rows.
    """
    ratios = np.sum((smooth @ directions) ** 2, axis=0) / np.sum((bends @ directions) ** 2, axis=0)
    return 3 * ratios > (1 + np.sqrt(2 * len(ratios) / len(smooth))) ** 2


def _horizon(n_components: int, n_windows: int, reach: int, gap: int) -> Horizon:
    """Many lags of few channels, or few of many, within `reach` steps on each side."""
    affordable = min(n_windows / 12, 500) / n_components
    wanted = max(2.5 * np.sqrt(min(n_windows, 20_000)) / n_components, 8)
    n_features = max(round(min(wanted, affordable)), 3)
    n_far = 2 if n_features > 4 else 1
    n_near = min(n_features - n_far, _MOST_NEAR, 2 * reach // 3)
    rest = min(reach - n_near, _FAR_REACH)
    if n_far == 2 and rest >= 8:
        return Horizon(n_near, (rest // 4, rest - rest // 4), gap)
    return Horizon(n_near, (min(rest, _FAR_REACH // 2),), gap)
