"""Which channels, components and lags a record can support in the subspace identification."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from skpmu._typing import Array
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.steps import usual_run, zero_filled

LEAST_WINDOWS = 100  # with fewer, chance correlations are as large as a mode's
# These bound the time of a fit. The first holds every state of 50 machines.
_MOST_COMPONENTS, _MOST_REGRESSORS, _MOST_ROWS = 110, 500, 12_000
# Levels. The far stretches hold a cycle of the slow modes, at ten levels a second. Their means
# change slowly and so correlate much by chance, which only a few components can afford.
_FAR, _N_SLOW = (8, 8, 16), 4
_REACH, _STEPS_PER_REACH = 36, 45
_ROWS_PER_CHANNEL = 8
_SEGMENT = 32  # steps, of the spectra that tell a component from white noise


class View(NamedTuple):
    """What is seen of the channels: some components of them, in windows of a past and a future.

    Each side is cut into stretches, and gives the changes between their mean levels. Short ones
    near the present carry the fast states, and long ones the slow and the faint.

    Attributes
    ----------
    used : bool ndarray of shape (n_channels,)
    weights : ndarray of shape (n_used, n_components)
    widths : tuple of int
        The levels in each stretch, from the present outward.
    """

    used: Array
    weights: Array
    widths: tuple[int, ...]

    @property
    def reach(self) -> int:
        return sum(self.widths)

    @property
    def span(self) -> int:
        """The steps in a window: past, future, and one more for the future a step later."""
        return 2 * self.reach

    @property
    def sizes(self) -> list[int]:
        """The components that each change between two stretches is taken of."""
        size = self.weights.shape[1]
        return [size if width == 1 else min(size, _N_SLOW) for width in self.widths[:-1]]

    def features(self, steps: Array) -> tuple[Array, Array]:
        """The past and the future, (n_steps − span + 2, n_features), at each present.

        Only those are right whose steps are all known.
        """
        components = zero_filled(steps[:, self.used]) @ self.weights
        n, size, reach = len(steps) - self.span + 2, components.shape[1], self.reach
        levels = np.vstack([np.zeros(size), np.cumsum(components, axis=0)])
        means = {width: _moving_mean(levels, width) for width in set(self.widths)}
        edges, columns = np.cumsum([0, *self.widths]), np.cumsum([0, *self.sizes])
        past, future = np.empty((2, n, columns[-1]))
        for at, own in enumerate(map(slice, columns, columns[1:])):
            start, middle, stop = edges[at : at + 3]
            near, far = (means[width][:, : self.sizes[at]] for width in self.widths[at : at + 2])
            np.subtract(near[reach - middle :][:n], far[reach - stop :][:n], out=past[:, own])
            np.subtract(far[reach + middle :][:n], near[reach + start :][:n], out=future[:, own])
        return past, future

    def starts(self, steps: Array) -> Array:
        """The first step of each window that has no gap."""
        broken = np.r_[0, np.cumsum(np.isnan(steps[:, self.used]).any(axis=1))]
        return np.flatnonzero(broken[self.span :] == broken[: max(len(broken) - self.span, 0)])


def _moving_mean(levels: Array, width: int) -> Array:
    """Row t is the mean of `width` rows from t on."""
    return uniform_filter1d(levels, width, axis=0, origin=-(width // 2)) if width > 1 else levels


def view_of(steps: Array, memory: float = np.inf) -> View | None:
    """As many components and lags as `memory` of these steps support; None if they support none."""
    known = ~np.isnan(steps)
    used = channels_worth_their_gaps(known)
    complete = known[:, used].all(axis=1) & used.any()
    # Far stretches cost windows and raise the level of chance, which a short record cannot spare.
    affordable = np.clip(complete.sum() // _STEPS_PER_REACH, _REACH // 3, _REACH)
    reach = int(min(usual_run(complete) / 6, affordable))
    n_windows = min(_count_windows(complete, 2 * reach), memory)
    if reach < 4 or n_windows < LEAST_WINDOWS:
        return None
    rows = np.flatnonzero(complete)[-_MOST_ROWS:]
    sample = steps[np.ix_(rows, used)].astype(float)
    sample -= sample.mean(axis=0)
    weights = _components(sample)[:, : int(min(_MOST_COMPONENTS, n_windows / 24))]
    weights = weights @ _slow_first(sample @ weights)
    # Many lags of few components, or few of many: each regressor raises the level of chance.
    size = max(weights.shape[1], 1)
    wanted = max(1.2 * np.sqrt(min(n_windows, 20_000)) / size, 4)
    affordable = min(n_windows / 12, _MOST_REGRESSORS) / size
    return View(used, weights, _widths(max(round(min(wanted, affordable)), 3), reach))


def _widths(n_near: int, reach: int) -> tuple[int, ...]:
    """Single levels, and as many of the far stretches as lie within the `reach`."""
    n_near = min(n_near, 3 * reach // 4)
    edges = np.unique(np.minimum(np.cumsum([n_near, *_FAR]), reach))
    return (1,) * n_near + tuple(np.diff(edges).tolist())


def channels_worth_their_gaps(known: Array) -> Array:
    """Which channels to keep, as a window is lost to all if one of them has a gap in it."""
    if known.all() or not known.any():
        return np.any(known, axis=0)
    span = int(min(2 * _REACH, usual_run(np.any(known, axis=1)) / 3)) + 1
    counts = np.array([_count_windows(own, span) for own in known.T])

    def worth(kept: Array) -> float:
        return _count_windows(np.all(known[:, kept], axis=1), span) * np.sqrt(kept.sum())

    choices = [counts >= max(least, 1) for least in np.unique(counts)]
    # Channels that are equally complete may yet be there at different times.
    choices.append(known[known[:, np.argmax(counts)]].mean(axis=0) > 0.9)
    return max(choices, key=worth)


def _count_windows(complete: Array, span: int) -> int:
    starts, stops = run_edges(complete)
    return int(np.maximum(stops - starts - span + 1, 0).sum())


def _components(steps: Array) -> Array:
    """The weights of the principal components that are more than white noise, the largest first.

    Those of mere noise would take the place of lags, and overstate a slow mode's damping.
    """
    # Scaling by roughness, not by size, lets neither units nor drift nor noise set the ranking.
    roughness = np.diff(steps, axis=0).std(axis=0)
    scales = 1 / np.where(roughness > 0, roughness, np.inf)
    mixing = np.diag(scales)
    if len(scales) > (most := len(steps) // _ROWS_PER_CHANNEL):
        # Among so many, some sum of mere noise would have any rhythm.
        mixing = mixing @ np.linalg.qr(np.random.default_rng(0).normal(size=(len(scales), most))).Q
    steps = steps @ mixing
    smooth = steps[:-2] + steps[1:-1] + steps[2:]
    powers, directions = np.linalg.eigh(smooth.T @ smooth / len(smooth))
    directions = directions[:, powers > 1e-7][:, ::-1][:, : 2 * _MOST_COMPONENTS]

    n_segments = len(steps) // _SEGMENT
    levels = np.cumsum(steps[: n_segments * _SEGMENT] @ directions, axis=0)
    segments = levels.T.reshape(-1, n_segments, _SEGMENT)
    spectra = (np.abs(scipy.fft.rfft(segments)[..., 1:-1]) ** 2).sum(axis=1)
    # The margin covers chance, and the choice of the directions by the same rows.
    margin = (1 + 2 * np.sqrt(len(powers) / len(steps))) ** 2 * (1 + 4 / np.sqrt(n_segments))
    return mixing @ directions[:, spectra.max(axis=1) > margin * np.median(spectra, axis=1)]


def _slow_first(steps: Array) -> Array:
    """A rotation whose first directions have the largest share of their steps in slow swings."""
    if steps.shape[1] <= _N_SLOW:
        return np.eye(steps.shape[1])
    means = _moving_mean(steps, _FAR[0])
    swings = means[_FAR[0] :] - means[: -_FAR[0]]
    return np.linalg.qr(scipy.linalg.eigh(swings.T @ swings, steps.T @ steps)[1][:, ::-1]).Q
