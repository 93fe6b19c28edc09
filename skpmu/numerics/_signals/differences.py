"""Speeds from sampled angles, by a difference that leaves one-lag estimators unbiased.

A one-lag estimator reads damping from the variance of the speed's step from one frame to the
next. Any ordinary difference averages the speed over a frame or two, which shrinks that step:
under white forcing the backward difference keeps 2/3 of the damping and the central one 5/12.
Adding a multiple of the angle's fourth difference restores the step's variance and leaves the
band of the modes almost alone.
"""

from functools import reduce
from operator import iadd

import numpy as np

from skpmu._typing import Array

# Weights on four successive angle steps, oldest first, centred on the frame between the middle two.
_FOURTH_ORDER = np.array([-1.0, 7.0, 7.0, -1.0]) / 12
_FOURTH_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0])

# Neighbouring second differences of the angle correlate by 1/4 under white forcing and by 1/2
# under forcing held over each frame. Well below zero, they are sensor noise.
_LOWEST_CORRELATION, _HIGHEST_CORRELATION = -0.1, 0.5
_SMOOTHNESS_MARGIN = 0.1  # the sampling error of a correlation from a hundred frames
_MIN_SAMPLES = 50  # with fewer, that error exceeds the margin by far
LONGEST_LAG = 20  # frames; a good part of a mode's cycle at the usual rates
# At these lags the forcing's own correlation is over, and the modes' remains.
_MODAL_LAGS = range(4, LONGEST_LAG)
_MODAL_WEIGHTS = np.hanning(len(_MODAL_LAGS) + 2)[1:-1]


def differentiate(steps: Array, dt: float, sharpening: float | Array = 0.0) -> Array:
    """Speed at each frame from the ``(n - 1, p)`` steps of the angles between frames.

    A NaN step spoils the four frames that use it. The two ends are extrapolated, so that a
    complete record gives a complete result.
    """
    n = len(steps) + 1
    padded = np.pad(steps, ((2, 2), (0, 0)), mode="reflect", reflect_type="odd")
    weights = (_FOURTH_ORDER[:, None] + _FOURTH_DIFFERENCE[:, None] * sharpening) / dt
    return reduce(iadd, (w * padded[k : k + n] for k, w in enumerate(weights)))


def matched_sharpening(records: list[Array]) -> float:
    """The sharpening that gives the speed's steps their true variance.

    ``records`` holds angle steps, with gaps of up to `LONGEST_LAG` frames at their true length.
    One value serves all channels, since differences between channels must be filtered alike. It
    is zero where nothing is to be restored: when the forcing is smooth, or sensor noise covers it.
    """
    spacer, found = np.full(LONGEST_LAG + 1, np.nan), []
    for channel in zip(*(steps.T for steps in records), strict=True):
        rough = _forcing(np.concatenate([x for steps in channel for x in (np.diff(steps), spacer)]))
        found.append([_autocorrelation(rough, 1), _autocorrelation(rough, 2)])
    first, second = np.ma.median(np.ma.masked_invalid(found), axis=0).filled(np.nan)
    if not first > -0.8:  # sensor noise alone gives -0.8
        return 0.0
    correlation = min((4 + 6 * first) / (7 + 8 * first), _HIGHEST_CORRELATION)
    second_if_white = (1 - 4 * correlation) / (6 - 8 * correlation)
    if correlation < _LOWEST_CORRELATION or second > second_if_white + _SMOOTHNESS_MARGIN:
        return 0.0
    true_variance = 1 + 2 * correlation  # differencing keeps the sum of the autocovariances
    missing = true_variance - _output_variance(_FOURTH_ORDER, correlation)
    return float(np.sqrt(missing / _output_variance(_FOURTH_DIFFERENCE, correlation)))


def _forcing(bends: Array) -> Array:
    """The second difference of a channel's forcing, from that of its angle.

    A mode obeys x'' + w² x = forcing, and w² is taken from the channel's autocovariance.
    """
    curvature, middle = np.diff(bends, 2), bends[1:-1]
    usable = ~np.isnan(curvature)
    known, earlier = np.where(usable, [curvature, middle], 0), np.nan_to_num(middle)
    left, right = np.transpose([known[:, lag:] @ earlier[:-lag] for lag in _MODAL_LAGS])
    # The second term keeps w² near zero where noise is all that the autocovariance shows.
    power = _MODAL_WEIGHTS @ right**2 + 1000 * (known[1] @ known[1]) ** 2 / (usable.sum() + 1)
    return curvature + np.clip(-(_MODAL_WEIGHTS @ (left * right)) / (power or 1), 0, 2) * middle


def _autocorrelation(values: Array, lag: int) -> float:
    """NaN without enough data."""
    paired = ~np.isnan(values[:-lag] + values[lag:])
    early, late = values[:-lag][paired], values[lag:][paired]
    power = (early @ early + late @ late) / 2
    return early @ late / power if len(early) >= _MIN_SAMPLES and power > 0 else np.nan


def _output_variance(weights: Array, correlation: float) -> float:
    """Variance of a filtered sequence of unit variance whose neighbours alone correlate."""
    return float(weights @ weights + 2 * correlation * weights[1:] @ weights[:-1])
