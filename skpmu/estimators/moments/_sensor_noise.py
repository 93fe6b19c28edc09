"""Whether a record shows sensor noise or a filter, at the cost of one pass over it.

Either one correlates successive one-step errors. That makes the second differences, or bends, of a
channel larger or smaller than the fit expects.
"""

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.moments._regression import Regression
from skpmu.numerics._moments import BLOCK_ROWS

_CERTAIN = 4.5  # standard deviations, which chance reaches on one channel in 300,000
_LEAST_SMOOTHING = 0.1  # a smaller positive correlation hardly biases the damping
FEWEST_PAIRS = 1000  # with fewer, noise may not show yet
_ROUNDING = 1e-13  # of a variance


def bend_sums(series: Array, weights: Array | None) -> Array:
    """The weighted sum of each channel's squared bends, and last the sum of the weights."""
    sums = np.zeros(series.shape[1] + 1)
    for start in range(2, len(series), BLOCK_ROWS):
        block = series[start - 2 : start + BLOCK_ROWS].T
        steps = block[:, 1:] - block[:, :-1]
        early, late = steps[:, :-1], steps[:, 1:]
        if weights is None and not np.isnan(steps[0].sum()):
            squares = np.vecdot(early, early) - np.vecdot(early, late)
            sums[:-1] += 2 * squares + steps[:, -1] ** 2 - steps[:, 0] ** 2
            sums[-1] += late.shape[1]
        else:
            bends = late - early
            own = ~np.isnan(bends[0]) * (1.0 if weights is None else weights[start:][:BLOCK_ROWS])
            sums[:-1] += np.where(own > 0, bends, 0.0) ** 2 @ own
            sums[-1] += own.sum()
    return sums


def shows_noise(fit: Regression, bends: Array) -> bool:
    """Whether this least-squares fit at one frame calls for instruments.

    Noise on any sensor makes its correlation negative, and a PMU's filter makes all positive.
    """
    r, moments = fit.working.n_regressors, fit.moments
    if not (share := min(bends[-1] / moments.weight, 1.0)):
        return False
    # A bend is (F - I)² x[t - 1] + (F - 2 I) e[t - 1] + e[t].
    F, errors, n = fit.coefficients[:r], fit.error_covariances[0][:r, :r], moments.n_effective
    if n < FEWEST_PAIRS and fit.working.layout.machines:
        # A root that no dynamics has tells of noise where the record is too short for the test.
        roots = np.linalg.eigvals(F)
        if (roots.real[roots.imag == 0] < 0).any():
            return True
    step = F - np.eye(r)
    curved, carried = step @ step @ fit.factor, step - np.eye(r)
    smooth, related = np.vecdot(curved, curved), carried @ errors
    rough = np.abs(np.vecdot(related, carried) + errors.diagonal())
    rough += _ROUNDING * fit.factor.diagonal() ** 2
    # The fit's own coefficients correlate its errors, the more the larger it is.
    correlations = 1 + (smooth - bends[:-1] / bends[-1]) / rough + np.trace(F) / n
    # Beside a gap or an end there are pairs without a bend.
    unmatched = 2 * max(1 - share, 1 / n) * (1 + smooth / rough) ** 2
    chance = _CERTAIN * np.sqrt((1 + unmatched) / (share * n))
    # An exact angle carries its speed's errors on, so that smoothness lowers its figure too.
    is_carried = related.diagonal() > 0
    if (correlations + is_carried * max(correlations.max(), 0) < -chance).any():
        return True
    smoothing = np.where(is_carried, -correlations, correlations)
    return bool(2 * np.count_nonzero(smoothing > np.maximum(chance, _LEAST_SMOOTHING)) > r)
