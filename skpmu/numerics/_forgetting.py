"""Exponential forgetting, fixed or adapted to sudden changes.

After Sheng and Wang, "Online Measurement-Based Estimation of Dynamic System State Matrix in
Ambient Conditions", sections II-B and II-C.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from skpmu._typing import Array
from skpmu.numerics._moments import LaggedMoments

# The watch renews its picture of the steady state every so many samples of the stream, not of
# a chunk, so that chunking cannot change what it notices.
RENEWAL = 250
# One bad frame is no change.
_RUN = 3
_TAIL_PROBABILITY = 1e-9


def smoothing_weights(alphas: Array) -> tuple[Array, float]:
    """Unroll m ← (1 - α) m + α x: the weight of each new sample, and the factor on the old."""
    survival = np.cumprod((1 - alphas)[::-1])[::-1]
    return alphas * np.append(survival[1:], 1.0), float(survival[0])


@dataclass(frozen=True)
class Forgetting:
    """The smoothing factor of each sample in turn (Algorithm 1).

    `beta` is None for a fixed factor. `count` is the number of samples taken so far.
    """

    alpha: float
    beta: float | None = None
    w: float = 0.0
    watching: bool = False
    count: int = 0
    last_change: int | None = None
    watch: "_Watch | None" = None

    def announced(self) -> "Forgetting":
        """The state in which the next sample starts a new regime."""
        return replace(self, last_change=self.count, watch=None)

    def room(self) -> float:
        """How many samples may be taken before `renewed` is due."""
        return RENEWAL - self.count % RENEWAL if self.watching else np.inf

    def _alphas(self, samples: Array) -> Array:
        if self.beta is None or self.last_change is None:
            return np.full(len(samples), self.alpha)
        age = samples - self.last_change
        transient = 1 / (self.beta + np.maximum(age, 0) * self.w)
        return np.where(age >= 0, np.maximum(transient, self.alpha), self.alpha)

    def take(self, rows: Array) -> tuple["Forgetting", Array, int | None]:
        """The next state, the factor of each row, and the row at which a change was noticed."""
        state, noticed = self, None
        if self.watch is not None:
            watch, noticed = self.watch.scan(rows)
            state = replace(self, watch=watch)
            if noticed is not None:
                state = replace(self, watch=None, last_change=self.count + noticed)
        samples = self.count + np.arange(len(rows))
        alphas = np.maximum(self._alphas(samples), state._alphas(samples))
        return replace(state, count=self.count + len(rows)), alphas, noticed

    def renewed(self, moments: LaggedMoments, n_regressors: int) -> "Forgetting":
        """Compare the coming samples with these moments, if it is time and they are settled."""
        if not self.watching or self.count % RENEWAL:
            return self
        since = self.count - (self.last_change or 0)
        if since < min(1 / self.alpha, 8 * RENEWAL) or moments.weight == 0:
            return self
        try:
            factor = np.linalg.cholesky(moments.covariance[:n_regressors, :n_regressors])
        except np.linalg.LinAlgError:
            return replace(self, watch=None)
        watch = _Watch(moments.mean[:n_regressors], np.linalg.inv(factor))
        return replace(self, watch=watch if self.watch is None else self.watch.passed_to(watch))


@dataclass(frozen=True)
class _Watch:
    """Notices states far outside the ambient cloud, whatever its colour and sensor noise.

    A covariance from few swings makes new samples look farther out than they are, so the limit
    is scaled by the distances seen out of sample, and the first stretch only measures those.
    """

    mean: Array
    whitener: Array
    inflation: float | None = None
    total: float = 0.0
    run: int = 0

    def scan(self, rows: Array) -> tuple["_Watch", int | None]:
        d = len(self.mean)
        distances = (((rows[:, :d] - self.mean) @ self.whitener.T) ** 2).sum(axis=1)
        total = self.total + float(distances.sum()) / d
        if self.inflation is None:
            return replace(self, total=total), None
        positions = np.arange(len(rows))
        outside = distances > chdtri(d, _TAIL_PROBABILITY) * self.inflation**2
        runs = positions - np.maximum.accumulate(np.where(outside, -1 - self.run, positions))
        noticed = int(np.argmax(runs >= _RUN)) if runs.max() >= _RUN else None
        return replace(self, total=total, run=int(runs[-1])), noticed

    def passed_to(self, successor: "_Watch") -> "_Watch":
        seen = max(self.total / RENEWAL, 1.0)
        inflation = seen if self.inflation is None else 0.75 * self.inflation + 0.25 * seen
        return replace(successor, inflation=inflation, run=self.run)
